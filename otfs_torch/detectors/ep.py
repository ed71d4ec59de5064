"""Expectation propagation."""

from torch import Tensor

from otfs_torch._checks import check_number, check_steps
from otfs_torch.detectors.distortion import Distortion
from otfs_torch.detectors.ep_messages import hedged
from otfs_torch.detectors.equalizing import EqualizingDetector
from otfs_torch.linear.equalizer import DEFAULT_TOLERANCE, Equalizer
from otfs_torch.linear.operator import LinkOperator
from otfs_torch.modem.constellations import Constellation

DEFAULT_DAMPING = 0.7


class EPDetector(EqualizingDetector):
    """Alternates an LMMSE step with a symbol denoiser, each passing on only what is new.

    This is expectation propagation (Céspedes, Olmos, Sánchez-Fernández and Pérez-Cruz,
    "Expectation Propagation Detection for High-Order High-Dimensional MIMO Systems"). Where symbols
    share a variance it is also called OAMP. It is called as every `Detector` is, and works with
    any padding, pulse, channel and precoder.

    Args:
        iterations: the number of LMMSE steps.
        damping: the weight of the new prior against the last one.

    The other arguments are those of `LMMSEDetector`.
    """

    def __init__(
        self,
        iterations: int = 10,
        damping: float = DEFAULT_DAMPING,
        *,
        solver: str = "auto",
        tolerance: float = DEFAULT_TOLERANCE,
        cg_steps: int | None = None,
        distortion: Distortion | None = None,
    ) -> None:
        super().__init__(solver, tolerance, cg_steps, distortion)
        self.iterations = check_steps("iterations", iterations)
        self.damping = check_number("damping", damping, positive=True, maximum=1)

    def _detect(
        self,
        y: Tensor,
        operator: LinkOperator,
        constellation: Constellation,
        noise_var: Tensor,
        prior: Tensor | None,
    ) -> Tensor:
        equalizer = Equalizer(self._solver, operator, noise_var)
        body = operator._front_end.from_cells(y)
        mean, variance = self._first_prior(equalizer, constellation, prior)
        first = evidence = self._equalize(equalizer, body, mean, variance)
        damping = self.damping, self.damping
        for _ in range(self.iterations - 1):
            belief = evidence.belief(constellation, prior)
            doubt, slope = equalizer.pool(belief[1]), evidence.in_units(belief[1])
            mean, variance = evidence.next_prior((mean, variance), belief[0], doubt, slope, damping)
            evidence = self._equalize(equalizer, body, mean, variance, evidence.estimate, belief)
            if equalizer.pools_rows:
                misfit = evidence.misfit(evidence.belief(constellation, prior))
                evidence = evidence.checked(misfit, first)
        llr = constellation.llr_from_evidence(*evidence.natural(), prior)
        if self.iterations == 1 or not evidence.needs_hedge:
            return llr
        return hedged(llr, constellation.llr_from_evidence(*first.natural(), prior))

    def extra_repr(self) -> str:
        return f"iterations={self.iterations}, damping={self.damping:g}"

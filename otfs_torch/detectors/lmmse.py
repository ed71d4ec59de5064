"""Linear minimum-mean-square-error detection."""

from torch import Tensor

from otfs_torch.detectors.distortion import Distortion
from otfs_torch.detectors.equalizing import EqualizingDetector
from otfs_torch.linear.iterative_solver import DEFAULT_TOLERANCE
from otfs_torch.linear.operator import LinkOperator
from otfs_torch.modem.constellations import Constellation


class LMMSEDetector(EqualizingDetector):
    """Linear minimum-mean-square-error detection: `x̂ = (AᴴA + σ²I)⁻¹·Aᴴ·y`.

    The estimate is made unbiased, then demapped with each symbol's error variance. Variances that
    the solver only predicts are checked against the estimates' own scatter. It works with any
    waveform, padding, pulse, channel and precoder.

    `detector(y, operator, constellation, noise_var, prior=None)` takes the received cells
    `[B, M, N]` (`[B, N, M]` for OFDM) to LLRs `[B, K·bits_per_symbol]`; see `Detector.forward`.

    Args:
        solver: `"auto"`, `"cg"`, `"banded"`, `"blocks"` or `"dense"`; see `Equalizer`.
        tolerance: where conjugate gradients stop, as a share of the estimate's RMS error.
        cg_steps: the most steps of one solve, or None for as many as `tolerance` needs.
        distortion: a `Distortion`, which says what is known of the transmitter's amplifier.

    Example:
        >>> import torch, otfs_torch as ot
        >>> link = ot.Link(ot.Grid(16, 8, "cp", 2), detector=ot.LMMSEDetector())
        >>> paths = ot.Paths(torch.tensor([1, 0.5j]), torch.tensor([0, 2]), torch.tensor([0, 1.5]))
        >>> bits = torch.randint(2, (4, link.num_bits))
        >>> received = ot.DDChannel(link.grid)(link.transmit(bits), paths, 1e-3)
        >>> int(((link.receive(received, paths, 1e-3) > 0) != bits).sum())
        0
    """

    def __init__(
        self,
        *,
        solver: str = "auto",
        tolerance: float = DEFAULT_TOLERANCE,
        cg_steps: int | None = None,
        distortion: Distortion | None = None,
    ) -> None:
        super().__init__(solver, tolerance, cg_steps, distortion)

    def detect(
        self,
        y: Tensor,
        operator: LinkOperator,
        constellation: Constellation,
        noise_var: Tensor,
        prior: Tensor | None,
    ) -> Tensor:
        equalizer = self._equalizer(operator, noise_var)
        mean, variance = self._first_prior(equalizer, constellation, prior)
        evidence = self._linear_step(equalizer, operator.layout.from_cells(y), mean, variance)
        if not equalizer.solver.is_exact:
            # One EM step on the error's scale, weighted against its own sampling error of 1/K.
            seen = evidence.misfit(evidence.posterior(constellation, prior)).mean(-1, keepdim=True)
            uncertainty = _prediction_error(operator, variance.mean(-1, keepdim=True) / noise_var)
            weight = uncertainty * operator.num_symbols
            correction = (1 + weight) / (1 + weight * seen)
            evidence = evidence.scaled(equalizer.solver.if_predicted(correction, 1.0))
        return constellation.llr_from_evidence(*evidence.natural(), prior)


def _prediction_error(operator: LinkOperator, snr: Tensor) -> Tensor:
    """The squared relative error `[B, 1]` to expect of a precision that H(t, f) predicts.

    It is 0 for a channel that stands still, and grows as the fades move.
    """
    by_time = (1 + snr.unsqueeze(-1) * operator.power_map()).reciprocal().mean(-1)
    return (by_time / by_time.mean(-1, keepdim=True) - 1).square().mean(-1, keepdim=True)

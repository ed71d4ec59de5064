"""Linear minimum-mean-square-error detection."""

from torch import Tensor

from otfs_torch.detectors.distortion import Distortion
from otfs_torch.detectors.equalizing import EqualizingDetector
from otfs_torch.linear.iterative_solver import DEFAULT_TOLERANCE
from otfs_torch.linear.operator import LinkOperator
from otfs_torch.modem.constellations import Constellation

_LARGEST_CUT = 0.5


class LMMSEDetector(EqualizingDetector):
    """`x̂ = (AᴴA + σ²I)⁻¹·Aᴴ·y`, unbiased, then demapped with each symbol's error variance.

    It is called as every `Detector` is, and works with any padding, pulse, channel and precoder.

    Args:
        solver: `"cg"` is matrix-free conjugate gradients, with variances predicted from the
            channel's time-frequency response and checked against the estimates' own scatter.
            `"blocks"` factorises each OFDM symbol's matrix and `"dense"` the frame's; their
            variances are exact. `"auto"` takes `"dense"` up to 128 symbols, `"blocks"` for OFDM or
            shaped pulses up to M = 256, and `"cg"` otherwise.
        tolerance: conjugate gradients stop, frame by frame, when their estimated error is this
            share of the RMS error that noise and interference cause anyway.
        cg_steps: the most steps of one solve. By default there are as many as `tolerance` needs,
            or 32 where nothing can stop early: under `torch.compile`, `torch.export` and `vmap`.
        distortion: what the receiver knows of the transmitter's amplifier.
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
            weight = uncertainty / (uncertainty + 1 / operator.num_symbols)
            evidence = evidence.scaled(1 / (1 + weight * (seen - 1).clamp_min(-_LARGEST_CUT)))
        return constellation.llr_from_evidence(*evidence.natural(), prior)


def _prediction_error(operator: LinkOperator, snr: Tensor) -> Tensor:
    """The squared relative error `[B, 1]` to expect of a precision that H(t, f) predicts.

    It is 0 for a channel that stands still, and grows as the fades move.
    """
    by_time = (1 + snr.unsqueeze(-1) * operator.power_map()).reciprocal().mean(-1)
    return (by_time / by_time.mean(-1, keepdim=True) - 1).square().mean(-1, keepdim=True)

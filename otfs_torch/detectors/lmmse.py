"""Linear minimum-mean-square-error detection."""

from torch import Tensor

from otfs_torch.detectors.distortion import Distortion
from otfs_torch.detectors.equalizing import EqualizingDetector
from otfs_torch.linear.equalizer import DEFAULT_TOLERANCE, Equalizer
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

    def _detect(
        self,
        y: Tensor,
        operator: LinkOperator,
        constellation: Constellation,
        noise_var: Tensor,
        prior: Tensor | None,
    ) -> Tensor:
        equalizer = Equalizer(self._solver, operator, noise_var)
        mean, variance = self._first_prior(equalizer, constellation, prior)
        body = operator._front_end.from_cells(y)
        evidence = self._equalize(equalizer, body, mean, variance)
        uncertainty = equalizer.uncertainty(variance)
        if uncertainty is not None:
            # One EM step on the error's scale, weighted against its own sampling error of 1/K.
            seen = evidence.misfit(evidence.belief(constellation, prior)).mean(-1, keepdim=True)
            weight = uncertainty / (uncertainty + 1 / operator.num_symbols)
            evidence = evidence.scaled(1 / (1 + weight * (seen - 1).clamp_min(-_LARGEST_CUT)))
        return constellation.llr_from_evidence(*evidence.natural(), prior)

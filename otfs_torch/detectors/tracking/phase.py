"""The oscillator's phase through the frame."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from otfs_torch._tensors import clamped, power
from otfs_torch.detectors.tracking.base import FAULT_LOGIT, Tracker, Tuning, prior_variances
from otfs_torch.detectors.tracking.residuals import TINY, SentResidual

# The samples that share one phase. At 0.012 rad a sample that leaves an error of −37 dB.
_BLOCK = 8
# Of one sample's step, in radians.
_STEP_DEVIATIONS = (1e-3, 2.5e-3, 6e-3, 0.015, 0.035)


class Phase(Tracker):
    """A decision-directed Wiener smoother for a random walk of unknown rate.

    The cosine transform makes the walk's components independent, so each is shrunk on its own.
    All antennas share the phase.
    """

    def __init__(self, zeros: Tensor, samples: int) -> None:
        super().__init__(zeros)
        self._samples, blocks = samples, -(-samples // _BLOCK)
        self._turn_to(zeros.expand(-1, blocks))
        index = torch.arange(blocks + 1, dtype=zeros.dtype, device=zeros.device)
        # A walk from 0 has a mean whose variance is that of the index √3/π.
        roughness = (2 * (clamped(index, 3**0.5 / math.pi) * (math.pi / 2 / blocks)).sin()).square()
        self._priors = _BLOCK * prior_variances(_STEP_DEVIATIONS, zeros) / roughness

    def update(self, residual: SentResidual, tuning: Tuning) -> None:
        energy = self._by_block(residual.energy)
        level = clamped(energy.mean(-1, keepdim=True), TINY)
        # Dividing by the mean level alone would overshoot in the strong blocks.
        step = self._by_block(residual.gain_score.imag) / (energy + level)
        measured = self._angles + step * (2 * tuning.step / residual.information)
        cosines = torch.fft.rfft(torch.cat([measured, measured.flip(-1)], -1), norm="ortho")
        variance = tuning.variance / (2 * level * residual.information)
        logit = FAULT_LOGIT + tuning.logit
        gain = self.shrinkage(power(cosines), variance, self._priors, 1, logit)
        self._turn_to(torch.fft.irfft(cosines * gain, norm="ortho")[:, : energy.shape[-1]])
        self.error_power = self._angles.square().mean(-1, keepdim=True)

    def anchor(self) -> Tensor:
        """Takes whole quarter turns out, so that the frame starts near the phase 0.

        The decisions cannot tell such a turn of QAM, and a long frame may drift by more than half
        of one. Returns the factor `[B, 1]` by which the symbols then turn.
        """
        turn = (self._angles[:, :1].detach() * (2 / math.pi)).round() * (math.pi / 2)
        self._turn_to(self._angles - turn)
        return torch.complex(turn.cos(), turn.sin())

    def removed_from(self, body: Tensor) -> Tensor:
        """Received bodies `[B, rx·M·N]`, turned back."""
        return (body.unflatten(-1, (-1, self._samples)) * self._turns).flatten(1)

    def _turn_to(self, angles: Tensor) -> None:
        turns = torch.complex(angles.cos(), -angles.sin()).unsqueeze(-1).expand(-1, -1, _BLOCK)
        self._angles, self._turns = angles, turns.flatten(1)[:, None, : self._samples]

    def _by_block(self, values: Tensor) -> Tensor:
        antennas = values.unflatten(-1, (-1, self._samples))
        if missing := -self._samples % _BLOCK:
            antennas = pad(antennas, (0, missing))
        return antennas.unflatten(-1, (-1, _BLOCK)).sum(-1).sum(1)

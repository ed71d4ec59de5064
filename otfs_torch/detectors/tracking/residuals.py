"""What one EP step leaves unexplained, at the receiver and at the transmitter."""

from dataclasses import dataclass

import torch
from torch import Tensor

from otfs_torch._tensors import clamped, largest, power
from otfs_torch.detectors.ep_messages import Evidence
from otfs_torch.modem.constellations import SoftSymbols

# Keeps quotients and their gradients finite in a frame that tells nothing of its symbols.
TINY = 1e-6
# The energy that a received sample of exactly 0 counts as. Its square is still a float32.
SILENCE = 1e-19


@dataclass(frozen=True, eq=False)
class ReceivedResidual:
    """The received body less the linear step's fit to it.

    Attributes:
        values: `[B, n]`.
        energy: their squared size.
        free: `[B, 1]`, the share of the n dimensions that the symbols have not used up. Noise of
            the variance σ² leaves a residual of the power `free·σ²`.
        noise_var: `[B, 1]`, the σ² that would leave this residual.
        symbol_error: `[B, 1]`, the energy that mistaking a symbol for its neighbour would leave.
    """

    values: Tensor
    energy: Tensor
    free: Tensor
    noise_var: Tensor
    symbol_error: Tensor

    @classmethod
    def of(cls, values: Tensor, free: Tensor, symbol_error: Tensor) -> "ReceivedResidual":
        energy = power(values)
        return cls(values, energy, free, energy.mean(-1, keepdim=True) / free, symbol_error)


class SentResidual:
    """The gradient of the denoiser's log-likelihood by the sent samples.

    Attributes:
        samples: `[B, n]`, the posterior mean of the sent body, pilot included.
        energy: their squared size.
        score: `[B, n]`, the gradient by the conjugate of each sample.
        gain_score: `[B, n]`, the same by a complex gain on each sample.
        information: `[B, 1]`, the Fisher information on one sample.
        variance: `[B, 1]`, of a sample around `samples`.
        slope: `[B, 1]`, the denoiser's mean derivative: 0 if it is sure, 1 if it adds nothing.
        misfit: `[B, 1]`, the estimate's squared error as the posterior sees it, over the predicted.
    """

    def __init__(self, evidence: Evidence, posterior: SoftSymbols) -> None:
        (mean, variance), operator = posterior, evidence.equalizer.operator
        precision, layout = evidence.precision, operator.layout
        error, gain = evidence.estimate - mean, layout.data_gain
        variance, distance = (_pooled_like(precision, each) for each in (variance, power(error)))
        slopes, distances = precision * variance, precision * distance
        self.slope = _mean(slopes)
        self.misfit = self.slope + _mean(distances)
        # The score's variance and its derivative agree only if the model holds. With the larger,
        # a wrong model neither overshoots nor passes for evidence.
        both = _mean(precision * distances), _mean(precision * (1 - slopes))
        self.information = clamped(largest(*both), TINY) / gain**2
        load = mean.shape[-1] / (layout.num_tx * layout.grid.num_cells)
        self.variance = (load * gain**2) * _mean(variance)
        self.samples = layout.body(mean)
        self.energy = power(self.samples)
        # The posterior mean follows the estimate's error, which would pass for a gain.
        echo = self.slope / (gain * clamped(_mean(power(mean)), TINY))
        weighted = scaled_by_group(error, precision / gain)
        score = torch.addcmul(weighted, mean, echo.to(mean.dtype), value=-1)
        self.score = operator.symbols.dual().forward(score)
        self.gain_score = self.samples.conj() * self.score


def scaled_by_group(values: Tensor, pooled: Tensor) -> Tensor:
    """Complex `values` `[B, K]` times real ones for G equal runs of them, `[B, G]`."""
    groups = values.unflatten(-1, (pooled.shape[-1], -1))
    return (groups * pooled.to(values.dtype).unsqueeze(-1)).flatten(-2)


def _pooled_like(pooled: Tensor, values: Tensor) -> Tensor:
    if pooled.shape[-1] == values.shape[-1]:
        return values
    return values.unflatten(-1, (pooled.shape[-1], -1)).mean(-1)


def _mean(values: Tensor) -> Tensor:
    return values.mean(-1, keepdim=True)

"""What one EP step leaves unexplained, at the receiver and at the transmitter."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from otfs_torch._tensors import clamped, largest, power
from otfs_torch.detectors.ep_messages import Evidence
from otfs_torch.modem.constellations import SoftSymbols

# Keeps quotients finite in a frame that is empty, or that the channel does not pass.
TINY = 1e-12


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
        score: `[B, n]`, the gradient by the conjugate of each sample.
        information: `[B, 1]`, the Fisher information on one sample.
        variance: `[B, 1]`, of a sample around `samples`.
        slope: `[B, 1]`, the denoiser's mean derivative: 0 if it is sure, 1 if it adds nothing.
        misfit: `[B, 1]`, the estimate's squared error as the posterior sees it, over the predicted.
    """

    def __init__(self, evidence: Evidence, posterior: SoftSymbols) -> None:
        mean, variance = posterior
        self._operator, self._mean = evidence.equalizer.operator, mean
        precision, layout = evidence.equalizer.spread(evidence.precision), self._operator.layout
        self._precision, self._error = precision, evidence.estimate - mean
        slopes, distances = precision * variance, precision * power(self._error)
        self.slope = _mean(slopes)
        self.misfit = self.slope + _mean(distances)
        # The score's variance and its derivative agree only if the model holds. With the larger,
        # a wrong model neither overshoots nor passes for evidence.
        both = _mean(precision * distances), _mean(precision * (1 - slopes))
        self.information = clamped(largest(*both), TINY) / layout.data_gain**2
        load = mean.shape[-1] / (layout.num_tx * layout.grid.num_cells)
        self.variance = (load * layout.data_gain**2) * _mean(variance)

    @cached_property
    def samples(self) -> Tensor:
        return self._operator.layout.body(self._mean)

    @cached_property
    def energy(self) -> Tensor:
        """`|samples|²`."""
        return power(self.samples)

    @cached_property
    def score(self) -> Tensor:
        # The posterior mean follows the estimate's error, which would pass for a gain.
        echo = self.slope / clamped(_mean(power(self._mean)), TINY)
        scale = 1 / self._operator.layout.data_gain
        score = self._error * (scale * self._precision)
        score = torch.addcmul(score, self._mean, (scale * echo).to(score.dtype), value=-1)
        return self._operator.symbols.dual().forward(score)

    @cached_property
    def gain_score(self) -> Tensor:
        """`[B, n]`, the gradient by the conjugate of a complex gain on each sample."""
        return self.samples.conj() * self.score


def _mean(values: Tensor) -> Tensor:
    return values.mean(-1, keepdim=True)

"""The noise's level and its impulses."""

import math

import torch
from torch import Tensor
from torch.nn.functional import softplus

from otfs_torch._tensors import clamped, largest, power
from otfs_torch.detectors.tracking.base import FAULT_LOGIT, Tracker, Tuning, prior_variances
from otfs_torch.detectors.tracking.residuals import SILENCE, TINY, ReceivedResidual

# Of the logarithm of true over stated noise: about 1, 4 and 13 dB.
_LEVEL_DEVIATIONS = (0.3, 1.0, 3.0)
# While the symbols are unsure, the residual also reflects errors in EP's own variances. This is
# the deviation that they give its logarithm when the symbols use up every dimension.
_MODEL_ERROR = 0.3
# The estimate stays within 60 dB of the stated noise, so that it cannot overflow.
_MOST_LEVEL = math.log(1e6)

# The estimate starts no lower than this share of a symbol error's energy: 22 dB for 16-QAM.
# Faults far above the noise would otherwise make the first decisions wrong and certain.
_FIRST_LEVEL = 1 / 64

# Weaker impulses than this, over the background, cannot be told from its tail.
_WEAKEST_IMPULSE = 10.0
# The share of samples that impulses hit: where the estimate starts, and its limits.
_FIRST_RATE, _LEAST_RATE, _MOST_RATE = 0.01, 1e-3, 0.3
# Unsure symbols leave a residual with heavy tails of its own, which must not be blanked. So the
# background is raised by `free` to the minus this power.
_CAUTION = 0.7
# The symbols absorb all but `free` of an impulse, so the step is raised by `free` to the minus this
# power. At 0 strong impulses make half as many errors again, and from 0.7 the steps overshoot.
_BOOST = 0.5
# A wrong OTFS symbol leaves a few strong samples too, and blanking those would confirm it. So the
# background counts as at least this share of the received power of an error between neighbours.
_LEAST_BACKGROUND = 1 / 64
# The mean logarithm of an exponential variable is this far below that of its mean.
_EULER = 0.5772156649


class NoiseLevel(Tracker):
    """The noise variance, by the fixed point of MacKay, "Bayesian Interpolation".

    Attributes:
        level: `[B, 1]`, the natural logarithm of the estimate over the stated variance.
    """

    def __init__(self, zeros: Tensor, symbol_error: Tensor) -> None:
        """`symbol_error` is `ReceivedResidual`'s, over the stated variance."""
        super().__init__(zeros)
        self.level = clamped(_FIRST_LEVEL * symbol_error, 1).log()

    def update(self, excess: Tensor, residual: ReceivedResidual, tuning: Tuning) -> None:
        """`excess` `[B, 1]` is the residual's noise over the variance that the step assumed."""
        free = residual.free
        measured = self.level + tuning.step * clamped(excess, TINY).log()
        variance = 1 / (residual.values.shape[-1] * free) + (_MODEL_ERROR * (1 - free)).square()
        priors = prior_variances(_LEVEL_DEVIATIONS, free)
        gain = self.shrinkage(
            measured.square(), tuning.variance * variance, priors, 1, tuning.logit
        )
        self.level = clamped(gain * measured, -_MOST_LEVEL, _MOST_LEVEL)


class Impulses(Tracker):
    """Bernoulli-Gaussian impulses, whose rate and power are fitted by expectation-maximisation.

    Attributes:
        values: `[B, n]`, what to subtract from the received body, or None before the first update.
        remaining: `[B, 1]`, the share of the residual's power that the last update left.
    """

    def __init__(self, zeros: Tensor) -> None:
        super().__init__(zeros)
        self.values: Tensor | None = None
        self.remaining = zeros + 1
        self._rate, self._power = zeros + _FIRST_RATE, zeros

    def update(self, residual: ReceivedResidual, tuning: Tuning) -> None:
        noise, energy = residual.values, residual.energy
        if self.values is not None:
            noise = noise + self.values
            energy = power(noise)
        total = energy.mean(-1, keepdim=True)
        floor = TINY * TINY * total + SILENCE
        # Unlike the mean, the geometric mean hardly feels the impulses.
        background = ((energy + floor).log().mean(-1, keepdim=True) + _EULER).exp()
        background = background * residual.free**-_CAUTION
        background = tuning.variance * largest(
            background, _LEAST_BACKGROUND * residual.symbol_error
        )
        odds = clamped(self._power / background, _WEAKEST_IMPULSE)
        share, scaled = 1 - 1 / odds, energy * ((1 - 1 / odds) / background)
        logits = scaled + (self._rate.logit() - odds.log())
        is_hit = clamped(logits, -30).sigmoid()

        # The log-likelihood of a sample over that under Gaussian noise of any greater power.
        gaussian = clamped(total / background, 1)
        evidence = softplus(logits).mean(-1, keepdim=True) + (-self._rate).log1p()
        evidence = energy.shape[-1] * (evidence + gaussian.log() + 1 - gaussian)
        self.probability = clamped(evidence + (FAULT_LOGIT + tuning.logit), -30).sigmoid()

        rate, weighted = is_hit.mean(-1, keepdim=True), is_hit * energy
        self._rate = clamped(rate, _LEAST_RATE, _MOST_RATE)
        self._power = weighted.mean(-1, keepdim=True) / rate
        # The extrinsic estimate: less its mean derivative, as EP's own denoiser passes it on.
        weight = self.probability * share
        steepness = torch.addcmul(weighted, weighted, is_hit, value=-1).mean(-1, keepdim=True)
        slope = clamped(weight * (rate + steepness * share / background), high=0.5)
        factor = torch.addcmul(-slope / (1 - slope), is_hit, weight / (1 - slope))
        boost = is_hit * (tuning.step * residual.free**-_BOOST - 1)
        self.values = (noise + boost * residual.values) * factor
        left = ((1 - factor).square() * energy).mean(-1, keepdim=True)
        self.remaining = left / largest(residual.noise_var * residual.free, floor)
        self.error_power = weight * rate * self._power

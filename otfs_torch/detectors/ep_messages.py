"""What passes between EP's linear step and its denoiser, in the classical and the learned form.

Variances and precisions are pooled, as `Equalizer.pool` describes.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import softplus

from otfs_torch._tensors import clamped, constants, largest, log_sum_exp, power
from otfs_torch.linear.equalizer import Equalizer
from otfs_torch.modem.constellations import Constellation, SoftSymbols
from otfs_torch.modem.stream_map import StreamMap

# The stored models were trained with all of these, so a change means training them again.

# The extrinsic mean is divided by 1 − slope. Nearer to 1, rows overshoot and errors multiply.
_LARGEST_SLOPE = 0.85
# The least prior variance over the evidence's. Undamped, a surer one locks EP on wrong symbols.
_SUREST_PRIOR = 3e-3
# The posterior explains part of the error away, so the true excess is larger than what is seen.
# With no cut at all, an untold amplifier doubles the errors.
_EXCESS_GAIN = 2.5
# Scatter within this many standard deviations is chance. Cutting for it too costs errors.
_CHANCE_DEVIATIONS = 1.5
# The cut is at most the gain in precision since step 0, to this power. That keeps EP exact over
# AWGN, and a power of 1 would leave too little of the cut behind an untold amplifier.
_INTERFERENCE_REACH = 8
# On small frames EP sometimes settles on a wrong answer and is sure of it. A 7% share of its first,
# linear step keeps the LLRs calibrated and hardly changes a decision.
_LINEAR_SHARE_LOGIT = -2.6
# Larger frames are calibrated without it, and it would make their LLRs too unsure.
_MOST_MIXED_SYMBOLS = 128
# The shares of a symbol's power that may be left where the estimated channel is wrong.
_KEPT_POWERS = (0.99, 0.9, 0.5, 0.1)
# The log-odds of each against a sound frame. Noise hides the points of a weak frame, and higher
# odds would weaken its LLRs too.
_LOST_LOGIT = -3.0
# The log-likelihood that each fitted coefficient of the channel gains on a frame of mere noise.
_OVERFIT = 1.0
# A sound frame's residual holds this much of the pilot, in units of chance, once in e⁹ frames.
_FALSE_LOCK = 9.0
# A gain error of this size leaves as much of the pilot without being a false lock.
_HARMLESS_GAIN_ERROR = 0.03
# Noise alone passes this many standard deviations once in millions of frames.
_WRONG_FRAME = 5

# The logits for each symbol that `unless_lost` holds at once: all those of QPSK, in a fifth of the
# operations, and no more memory than one case of 64-QAM takes. It changes no result.
_MOST_LOGITS = 64


@dataclass(frozen=True, eq=False)
class Evidence:
    """The result of a linear step: `estimate = x + CN(0, 1 / precision)`, `[B, K]` and `[B, G]`."""

    equalizer: Equalizer
    estimate: Tensor
    precision: Tensor

    def natural(self) -> tuple[Tensor, Tensor]:
        """The form that `Constellation.logits_from_evidence` takes."""
        precision = self.equalizer.spread(self.precision)
        return self.estimate * precision, precision

    def posterior(self, constellation: Constellation, prior: Tensor | None) -> SoftSymbols:
        """The denoiser: each symbol's mean and variance, given the bits' `prior` LLRs too."""
        return constellation.moments_from_evidence(*self.natural(), prior)

    def scaled(self, factor: float | Tensor) -> "Evidence":
        """The same estimate with `factor` times the precision: a number, pooled, or `[B, K]`."""
        by_symbol = getattr(factor, "shape", ())[-1:] == self.estimate.shape[-1:]
        precision = self.equalizer.spread(self.precision) if by_symbol else self.precision
        return Evidence(self.equalizer, self.estimate, precision * factor)

    def without_leverage(self, leverage: Tensor, mean: Tensor | None) -> "Evidence":
        """As if each cell had been left out of a channel estimate that has this `leverage` `[B]`.

        That estimate shrinks the residual by `1 − leverage`, and so the step from the prior `mean`.
        """
        weight = (1 - leverage).reciprocal().unsqueeze(-1)
        step = weight * (self.estimate if mean is None else self.estimate - mean)
        return Evidence(self.equalizer, step if mean is None else mean + step, self.precision)

    def noise_left(
        self, body: Tensor, mean: Tensor | None, variance: Tensor, leverage: Tensor
    ) -> Tensor:
        """The noise `[B]` in a cell of `body`, from what the step on this prior leaves of it.

        That is the residual of its posterior mean, over the cells that the symbols have not used
        up. The evidence is `without_leverage`, and the residual still shrunk by `leverage` `[B]`.
        """
        spread, kept, cells = self.equalizer.spread, 1 - leverage, body.shape[-1]
        odds = spread(variance) * spread(self.precision)
        used = (odds / (1 + odds)).expand(self.estimate.shape)
        step = used * kept.unsqueeze(-1) * (self.estimate if mean is None else self.estimate - mean)
        residual = body - self.equalizer.operator.to_body(step if mean is None else mean + step)
        return power(residual).sum(-1) / (kept.square() * clamped(cells - used.sum(-1), 1))

    def unless_lost(
        self, constellation: Constellation, prior: Tensor | None, leverage: Tensor
    ) -> "Evidence":
        """Weakened for the frames whose estimates do not gather round the constellation's points.

        A wrong channel leaves only `c·x` of each symbol, and interference of the power 1 − c². The
        result is the mean of the evidence under a few values of c, by their posterior probability.
        A channel estimate with this `leverage` `[B]` makes even noise gather, which is discounted.
        Each stream is judged alone.
        """
        layout, estimate = self.equalizer.operator.layout, self._by_stream(self.estimate)
        error = self._by_stream(self.equalizer.spread(self.precision)).reciprocal()
        prior = None if prior is None else self._by_stream(prior)
        kept = constants((1, *_KEPT_POWERS), error.dtype, error.device).view(-1, 1, 1)
        is_lost, amplitude, energy, spread = kept < 1, kept.sqrt(), power(estimate), 1 + error
        excess = clamped((energy / spread).mean(-1, keepdim=True), 1)
        inverse = torch.where(is_lost, excess * spread - kept, error).reciprocal()
        gains, precisions = amplitude * inverse, kept * inverse
        fits = []
        some = max(1, _MOST_LOGITS // constellation.order)
        for gain, precision in zip(gains.split(some), precisions.split(some), strict=True):
            known = estimate * gain, precision, None if prior is None else prior.unsqueeze(0)
            fits.append(log_sum_exp(constellation.logits_from_evidence(*known)))
        scores = (torch.cat(fits) - energy * inverse + inverse.log()).sum(-1, keepdim=True)
        # Every antenna fits its coefficients, and each stream has its share of them.
        cells = estimate.shape[-1] * layout.num_rx / layout.num_tx
        fitted = _OVERFIT * cells * self._by_stream(leverage.unsqueeze(-1))
        weights = (scores + is_lost * _LOST_LOGIT - kept * fitted).softmax(0)
        precision = (weights * precisions).sum(0)
        estimate = estimate * ((weights * gains).sum(0) / precision)
        return Evidence(self.equalizer, self._joined(estimate), self._joined(precision))

    def unless_falsely_locked(self, posterior: SoftSymbols) -> "Evidence":
        """Weakened for the frames whose residual still holds a superimposed pilot.

        A shifted or turned channel explains the data as well as the true one, with other symbols.
        Only the pilot then fails to cancel. Each stream is judged alone.
        """
        layout = self.equalizer.operator.layout
        if layout.data_gain == 1:
            return self
        with torch.no_grad():
            pilot = layout.symbols.dual().adjoint(layout.pilot_body()) / layout.data_gain
            pilot, residual = (
                part.unflatten(-1, (layout.num_tx, -1))
                for part in (pilot, self.estimate - posterior[0])
            )
            energy = power(pilot).sum(-1, keepdim=True)
            left = power((residual * pilot.conj()).sum(-1, keepdim=True) / energy)
            chance = power(residual).mean(-1, keepdim=True) / energy + _HARMLESS_GAIN_ERROR**2
            # The floor keeps each LLR's sign.
            trust = torch.sigmoid(_FALSE_LOCK - left / chance).clamp_min(1e-6)
        return self.scaled(self.equalizer.spread(trust.squeeze(-1)))

    def is_unexplained(self, body: Tensor, symbols: Tensor) -> Tensor:
        """Bool `[B, 1]`: whether the `symbols` `[B, K]` leave more of `body` than noise would."""
        left = power(body - self.equalizer.operator.to_body(symbols)).mean(-1, keepdim=True)
        return left > self.equalizer.noise_var * (1 + _WRONG_FRAME * body.shape[-1] ** -0.5)

    def _by_stream(self, values: Tensor) -> Tensor:
        """`[B, tx·G or 1]` with each stream as a frame."""
        symbols = self.equalizer.operator.symbols
        if not isinstance(symbols, StreamMap):
            return values
        return symbols.as_frames(values.expand(len(self.estimate), -1))

    def _joined(self, values: Tensor) -> Tensor:
        return values.reshape(len(self.estimate), -1)

    def in_units(self, variance: Tensor) -> Tensor:
        """Variances `[B, K]` over that of the estimate's error, pooled."""
        pool = self.equalizer.pool
        if self.precision.shape[-1] < variance.shape[-1]:
            return pool(variance) * self.precision
        return pool(variance * self.precision)

    def misfit(self, posterior: SoftSymbols) -> Tensor:
        """The estimate's squared error as `posterior` sees it, over the predicted one, pooled."""
        return self.in_units(power(self.estimate - posterior[0]) + posterior[1])

    def checked(self, misfit: Tensor, first: "Evidence") -> "Evidence":
        """With less precision in the delay rows that scatter more than chance allows.

        Rows that have settled on wrong symbols show it only so, and would never leave them.
        Only interference can be to blame, so the cut is bounded by what cancelling it has gained
        since the `first` step. Over AWGN there is none. The equalizer must pool rows.
        """
        rows = self.equalizer.solver.rows()
        excess = rows.average(misfit) - 1 - _CHANCE_DEVIATIONS * rows.sampling_error
        cut = (1 + _EXCESS_GAIN * excess.clamp_min(0)).reciprocal()
        deepest = (first.precision / self.precision).clamp_max(1) ** _INTERFERENCE_REACH
        return self.scaled(torch.maximum(cut, deepest))

    def next_prior(
        self,
        prior: tuple[Tensor | None, Tensor],
        mean: Tensor,
        variance: Tensor,
        slope: Tensor,
        damping: tuple[float | Tensor, float | Tensor],
    ) -> tuple[Tensor, Tensor]:
        """The denoiser's `mean` and `variance` less their echo of the estimate, damped.

        `slope` is its mean derivative. From 1 up, the echo could not be divided out, so it is
        capped. `damping` is the weight of the new mean and of the new variance against `prior`.
        """
        spread, (old_mean, old_variance) = self.equalizer.spread, prior
        slope = clamped(slope, high=_LARGEST_SLOPE)
        boost = (1 - slope).reciprocal()
        weight = damping[0] * boost
        if mean.device.type == "cpu":  # It would convert each symbol's copy after `spread`.
            weight, slope = weight.to(mean.dtype), slope.to(mean.dtype)
        extrinsic = spread(weight) * torch.addcmul(mean, spread(slope), self.estimate, value=-1)
        if old_mean is not None:
            kept = 1 - damping[0]
            extrinsic = extrinsic + old_mean * (spread(kept) if isinstance(kept, Tensor) else kept)
        variance = old_variance + damping[1] * (variance * boost - old_variance)
        floor = _SUREST_PRIOR / clamped(self.equalizer.pool(self.precision), 1)
        return extrinsic, largest(variance, floor)

    @property
    def may_settle_wrongly(self) -> bool:
        """Whether so few symbols may meet that the LLRs need `mixed_with_linear`."""
        symbols = self.equalizer.operator.symbols
        return symbols.num_symbols <= _MOST_MIXED_SYMBOLS or symbols.may_be_local

    @property
    def linear_shift(self) -> float:
        """The `shift` of `mixed_with_linear` that these symbols ask for."""
        symbols = self.equalizer.operator.symbols
        return math.log(symbols.local_odds) if symbols.num_symbols > _MOST_MIXED_SYMBOLS else 0.0


def mixed_with_linear(llr: Tensor, linear: Tensor, shift: float | Tensor = 0) -> Tensor:
    """Mix a share of the `linear` LLRs' probabilities into `llr`'s. `shift` moves its logit."""
    logit = _LINEAR_SHARE_LOGIT + shift
    one = torch.logaddexp(-softplus(-llr), logit - softplus(-linear))
    return one - torch.logaddexp(-softplus(llr), logit - softplus(linear))

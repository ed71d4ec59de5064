"""The amplifier's curve, in amplitude and phase."""

import torch
from torch import Tensor

from otfs_torch._tensors import (
    cholesky_factor,
    constants,
    full_precision,
    matmul,
    power,
    widened,
)
from otfs_torch.detectors.tracking.base import FAULT_LOGIT, Tracker, Tuning, prior_variances
from otfs_torch.detectors.tracking.residuals import TINY, SentResidual

# Of the distortion's amplitude: −36 to −14 dB.
_CURVE_DEVIATIONS = (0.015, 0.04, 0.1, 0.2)
# Curves are smooth, so the variances of the cubic and of the next two terms fall like this.
_TERM_SHARES = (1.0, 0.25, 0.04)
# Of a gain that the channel lacks, as behind a coarse converter or a clipped pilot.
_GAIN_DEVIATIONS = (0.01, 0.03, 0.1)
# An unsure denoiser pulls its symbols inwards, which gives the measured gain about this error.
_GAIN_MODEL_ERROR = 0.02
# Where a sample holds few symbols, its posterior mean is small when they are unsure, which looks
# like a curve. This scales that error, and without it a single carrier makes 4 times the errors.
_FEW_SYMBOLS_ERROR = 5.0
# The terms are nearly the same function on a signal of one amplitude, such as a single carrier.
_RIDGE = 1e-4


class Curve(Tracker):
    """`a(s) = s·(1 + Σ_k θ_k·t^k)`, a cubic in `t = |s|²/(|s|² + 2)` with complex coefficients.

    Unlike a polynomial in |s|², it stays bounded on the rare peaks. The terms are made orthonormal
    on each frame's own samples, and the first, a real gain, is judged apart from the others.

    Attributes:
        gain: the tracker of that gain. Without `has_gain`, the curve keeps the signal's power.
    """

    def __init__(self, zeros: Tensor, pulse: Tensor, has_gain: bool) -> None:
        """`pulse` `[B or 1, n]` is the body of one symbol."""
        super().__init__(zeros)
        energy = power(pulse.detach())
        # One over the number of symbols that share a sample.
        share = energy.square().sum(-1, keepdim=True) / (energy.sum(-1, keepdim=True) ** 2 + TINY)
        self._bias = _FEW_SYMBOLS_ERROR * share.square()
        self.gain, self._has_gain = Tracker(zeros), has_gain
        # The real and imaginary parts lie along the second axis here.
        self._coefficients = zeros.unsqueeze(-1).expand(-1, 2, 1 + len(_TERM_SHARES))

    def update(self, residual: SentResidual, tuning: Tuning, gain_tuning: Tuning) -> Tensor:
        """Returns the expected `a(s)/s − 1` of each sample, `[B, n]`."""
        with full_precision(residual.energy):
            return self._update(residual, tuning, gain_tuning)

    def _update(self, residual: SentResidual, tuning: Tuning, gain_tuning: Tuning) -> Tensor:
        energy, count = residual.energy, residual.energy.shape[-1]
        # The mean of s·|s|² is that of s times |mean|² + 2·variance. t is centred and scaled.
        level = 1.4 - 4 / (energy + 2 * (residual.variance + 1))
        square = level.square()
        terms = torch.stack([torch.ones_like(level), level, square, square * level], 1)
        identity = torch.eye(terms.shape[1], dtype=terms.dtype, device=terms.device)
        gram = matmul(terms * energy.unsqueeze(1), terms.mT) / count
        root = cholesky_factor(widened(gram + (_RIDGE * gram[:, :1, :1] + TINY) * identity))
        inverse = torch.linalg.solve_triangular(root, identity.to(root.dtype), upper=False)
        root, inverse = root.to(gram.dtype), inverse.to(gram.dtype)

        variance = (count * residual.information).reciprocal()
        scores = matmul(terms, torch.view_as_real(residual.gain_score))
        step = matmul(inverse, scores).mT * variance.unsqueeze(-1)
        before = matmul(self._coefficients, root)
        bias = self._bias * residual.slope / residual.information
        curve = self._curve(before[..., 1:], step[..., 1:], variance + bias.square(), tuning)
        gain = self._gain(before[:, 0, :1], step[:, 0, :1], variance, residual.slope, gain_tuning)
        linear = torch.stack([gain, torch.zeros_like(gain)], 1)
        self._coefficients = matmul(torch.cat([linear, curve], -1), inverse)
        return torch.complex(*matmul(self._coefficients, terms).unbind(1))

    def _curve(self, before: Tensor, step: Tensor, variance: Tensor, tuning: Tuning) -> Tensor:
        measured = before + step * (tuning.step + torch.zeros_like(variance)).unsqueeze(-1)
        shares = constants(_TERM_SHARES, variance.dtype, variance.device)
        priors, logit = prior_variances(_CURVE_DEVIATIONS, variance), FAULT_LOGIT + tuning.logit
        energy = measured.square().sum(1)
        gain = self.shrinkage(energy, tuning.variance * variance, priors * shares, 2, logit)
        self.error_power = (gain.square() * energy).sum(-1, keepdim=True)
        return gain.unsqueeze(1) * measured

    def _gain(
        self, before: Tensor, step: Tensor, variance: Tensor, slope: Tensor, tuning: Tuning
    ) -> Tensor:
        # The power stays the same, so the gain is expected to fall by half the distortion's.
        expected = -self.error_power / 2
        if not self._has_gain:
            return expected
        measured = before + tuning.step * step - expected
        variance = tuning.variance * (variance / 2 + _GAIN_MODEL_ERROR**2 * slope)
        priors, logit = prior_variances(_GAIN_DEVIATIONS, variance), FAULT_LOGIT + tuning.logit
        found = measured * self.gain.shrinkage(measured.square(), variance, priors, 1, logit)
        self.gain.error_power = found.square()
        return expected + found

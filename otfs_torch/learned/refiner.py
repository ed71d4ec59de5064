"""A channel estimator that learns how sparse the channel is in Doppler."""

from collections.abc import Sequence
from contextlib import nullcontext

import torch
from torch import Tensor, nn

from otfs_torch._tensors import cholesky_factor, matmul, power
from otfs_torch.channel.descriptions import LowRankTaps
from otfs_torch.estimation.estimates import ChannelEstimate
from otfs_torch.estimation.estimators import fitted_prior
from otfs_torch.estimation.reception import PilotReception
from otfs_torch.estimation.sparse_doppler import evidence_by_delay, ray_coefficients
from otfs_torch.learned.correction import Correction, factor, log_feature, magnitude
from otfs_torch.modem.constellations import SoftSymbols

# Keeps a strong path's spectrum a few tones wide, since the path lies between them.
# Stored models depend on it.
_SHARPEST_PEAK = 100


class ChannelRefiner(nn.Module):
    """LMMSE estimation under a Doppler spectrum that a network chooses for each delay.

    The spectrum mixes Jakes fading with a peak around the likeliest single tone. The network sees
    how strong that tone is and how much it leaves unexplained. Untrained, it keeps to Jakes
    fading, as `LMMSEEstimator` does, and so it does on a frame that single rays cannot explain.
    """

    def __init__(self, hidden: int, steps: Sequence[int]) -> None:
        super().__init__()
        self._aided = [step for step in steps if step]
        self.network = Correction(4, hidden, 3, stages=2 if self._aided else 1)
        # How far each data-aided estimate is followed. It starts at 0, which leaves plain EP.
        self.uptake = nn.Parameter(torch.zeros(len(self._aided))) if self._aided else None

    def forward(
        self,
        reception: PilotReception,
        before: ChannelEstimate | None,
        posterior: SoftSymbols | None,
        step: int,
    ) -> ChannelEstimate:
        """The estimate for `step`, from the pilot, the symbols' `posterior` and that `before`."""
        coefficients, error_var = self._estimate(reception, posterior)
        channel = reception.model.channel(coefficients)
        if self.uptake is not None and before is not None:
            share = (3 * self.uptake[self._aided.index(step)]).tanh().to(error_var.dtype)
            weights = before.channel.weights + share * (channel.weights - before.channel.weights)
            channel = LowRankTaps(weights, channel.basis, channel.first_lag)
            error_var = before.error_var + share.clamp_min(0) * (error_var - before.error_var)
        return ChannelEstimate(channel, error_var, reception.noise_var)

    def _estimate(
        self, reception: PilotReception, data: SoftSymbols | None
    ) -> tuple[Tensor, Tensor]:
        """The coefficients `[B, D, R]` and error variance `[B]`, from the pilot and soft `data`."""
        # The evidence is costly to differentiate, so only a pilot that learns has that done.
        learns = reception.layout.pilot_body().requires_grad
        with nullcontext() if learns else torch.no_grad():
            gram, matched = reception.evidence(data and (data[0].detach(), data[1].detach()))
        with torch.no_grad():
            deviation = fitted_prior(reception, gram, matched)
            smooth, _ = reception.posterior(gram, matched, deviation)
            shapes = ray_coefficients(reception.model).to(gram.dtype)
            scores, explained, resolution = _tone_scores(gram, matched, smooth, shapes)
            level = deviation.square().sum(-1)
            best = scores.amax(-1)
            rest = explained - best
            rank, powers = smooth.shape[-1], reception.pair_power.unsqueeze(-1)
            features = [
                best.log1p().clamp_max(8) - 2,
                (rest / rank).clamp(-1, 3),
                log_feature(level * resolution) - 1,
                log_feature(level.view(len(powers), -1) / powers).view_as(level) + 1,
            ]
            # Noise leaves about rank/2 unexplained. Far more at any delay means that the channel
            # is not made of single rays, and then what the network has learned does not apply.
            applies = (2.5 - rest.amax(-1, keepdim=True) / rank).clamp(0, 1)
            # With fractional delays, each direction of the delay basis mixes several rays.
            applies = applies * (reception.model.pilot.early_taps == 0)
            peak = (scores - best.unsqueeze(-1)) / (1 + best.unsqueeze(-1) / _SHARPEST_PEAK)
        sparsity, sharpness, scale = self.network(features, int(data is not None))
        narrow = (applies * (1 - (-3 * magnitude(sparsity)).exp())).unsqueeze(-1)
        rays = (factor(sharpness).unsqueeze(-1) * peak).softmax(-1)
        spectrum = (1 - narrow) / len(shapes) + narrow * rays
        spectrum = spectrum * (level * factor(2 * applies * scale, reach=6)).unsqueeze(-1)
        # Factored relative to Jakes fading, whose weakest terms would be lost in rounding.
        jakes = power(shapes).mean(0).sqrt()
        unit = shapes / jakes
        covariance = matmul(unit.mT * spectrum.unsqueeze(-2), unit.conj())
        ridge = 1e-5 * covariance.diagonal(dim1=-2, dim2=-1).real.sum(-1, keepdim=True) + 1e-30
        root = cholesky_factor(covariance + torch.diag_embed(ridge.expand_as(deviation)))
        return reception.posterior(gram, matched, jakes.unsqueeze(-1) * root)


def _tone_scores(
    gram: Tensor, matched: Tensor, smooth: Tensor, shapes: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Log-likelihood gains at each delay, the other delays held at the `smooth` estimate.

    Returns the gain `[B, D, G]` of each tone alone, the gain `[B, D]` of the smooth estimate, and
    the precision `[B, D]` with which a tone's amplitude is measured.
    """
    blocks, cleaned = evidence_by_delay(gram, matched, smooth)
    cleaned, own = cleaned.squeeze(-1), matmul(blocks, smooth.unsqueeze(-1)).squeeze(-1)
    precision = ((matmul(shapes.conj(), blocks)) * shapes).sum(-1).real.clamp_min(1e-20)
    explained = (smooth.conj() * (2 * cleaned - own)).sum(-1).real
    return power(matmul(cleaned, shapes.mH)) / precision, explained, precision.mean(-1)

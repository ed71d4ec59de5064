"""Priors on the channel's coefficients θ `[B, D, R]`, each a mixture of Gaussian hypotheses."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor, nn

from otfs_torch._tensors import (
    flushed,
    from_pairs,
    full_precision,
    gather,
    inner,
    matmul,
    power,
    real_dtype,
    to_pairs,
)
from otfs_torch.estimation.memo import Memo

# A delay's power as a share of the channel's.
_PATH_LEVELS = (1.0, 0.3, 0.1, 0.03, 0.005)
# How many delays are expected to hold a path, unless that is more than half of them.
_EXPECTED_PATHS = 4
# Profiles start at this many delays at most, which bounds their memory.
_MOST_ONSETS = 8
# The narrowest profile's decay, in samples.
_NARROWEST = 0.1


class Components(NamedTuple):
    """A likelihood along directions in which both it and a hypothesis are diagonal.

    Attributes:
        fits: |b|² along each, times its gain.
        gains: the posterior variance along each.
        growth: the prior variance over that.
    """

    fits: Tensor
    gains: Tensor
    growth: Tensor

    def scores(self) -> Tensor:
        """The log-likelihood of each direction, which passes no gradient."""
        return self.fits.detach() - self.growth.detach().log()


class Likelihood:
    """`2·Re(θᴴb) − π·θᴴ(G ⊗ I)θ`, which is what a known signal with no structure in time gives.

    G `[D, D]` says how alike the delays look within the signal's band.

    Attributes:
        matched: b, `[B, D, R]`.
        precision: π, `[B]`.
        channel_power: `[B]`, which scales the hypotheses.
        memo: what it shares with the other likelihoods of its reception.
        own_memo: what `ChannelPrior.scores` and `belief` share of this one.
        pooled: sums the scores of the antennas that share their hypotheses.
    """

    def __init__(
        self,
        matched: Tensor,
        precision: Tensor,
        channel_power: Tensor,
        memo: Memo | None = None,
        pooled: Callable[[Tensor], Tensor] = lambda scores: scores,
    ) -> None:
        self.matched, self.precision, self.channel_power = matched, precision, channel_power
        self.memo, self.own_memo, self.pooled = memo or Memo(), Memo(), pooled


class Belief(NamedTuple):
    """A posterior whose mean is a block-diagonal matrix times b.

    Attributes:
        blocks: one for each delay, `[B, D, R, R]`, or for each time function, `[B, R, D, D]`.
        by_delay: which of the two.
        error_var: `[B]`, the expected power of the error within the band.
    """

    blocks: Tensor
    by_delay: bool
    error_var: Tensor

    def gain(self, columns: Tensor) -> Tensor:
        """That matrix times `[B, D·R, n]`."""
        count, size = self.blocks.shape[1:3]
        if self.by_delay:
            return matmul(self.blocks, columns.unflatten(1, (count, size))).flatten(1, 2)
        by_time = columns.unflatten(1, (size, count)).transpose(1, 2)
        return matmul(self.blocks, by_time).transpose(1, 2).flatten(1, 2)


class ChannelPrior(nn.Module, ABC):
    """Hypotheses on the channel, along the last axis of `log_prior`.

    Attributes:
        log_prior: their log-probabilities, but for a constant.
        features: `[3, *log_prior.shape]`: each one's delay, Doppler shift and width or level, all
            from −1 to 1, for a network that learns other probabilities.
    """

    log_prior: Tensor
    features: Tensor
    _band: Tensor

    def __init__(self, band: Tensor, log_prior: Tensor, features: list[Tensor]) -> None:
        super().__init__()
        self._keep(_band=band, features=torch.stack(torch.broadcast_tensors(*features)))
        self._keep(log_prior=log_prior.expand(self.features.shape[1:]).clone())

    def band(self, dtype: torch.dtype) -> Tensor:
        """G, `[D, D]`."""
        return from_pairs(self._band, dtype)

    def within_band(self, coefficients: Tensor) -> Tensor:
        """G·θ for θ `[B, D, R]`."""
        return matmul(self.band(coefficients.dtype), coefficients)

    @abstractmethod
    def scores(self, likelihood: Likelihood) -> Tensor:
        """Their log-likelihoods `[B, *log_prior.shape]`, which pass no gradient."""

    @abstractmethod
    def belief(self, likelihood: Likelihood, weights: Tensor) -> Belief:
        """The mixture of the hypotheses' posteriors under their probabilities `weights`."""

    def components(self, likelihood: Likelihood) -> Components:
        """The likelihood along this prior's directions."""
        return likelihood.own_memo.get(self, "components", lambda: self._components(likelihood))

    @abstractmethod
    def _components(self, likelihood: Likelihood) -> Components: ...

    def _keep(self, **tables: Tensor) -> None:
        for name, table in tables.items():
            stored = to_pairs(table) if table.is_complex() else table
            self.register_buffer(name, stored, persistent=False)


class RayPrior(ChannelPrior):
    """Each whole delay is empty, or holds Jakes fading or one ray, at one of a few levels.

    Its hypotheses are `[D, 1 + L·(1 + Q)]` for L levels and Q Doppler shifts.

    Args:
        delays: D.
        time_prior: `[R]`, the shares of Jakes fading.
        rays: `[Q, R]`, the coefficients of evenly spaced Doppler shifts.
        slopes: `[Q, R]`, their standard deviation for a shift between two of these.
    """

    _shapes: Tensor
    _outer: Tensor
    _shares: Tensor
    _hypothesis_of: Tensor
    _level_of: Tensor
    _levels: Tensor

    def __init__(self, delays: int, time_prior: Tensor, rays: Tensor, slopes: Tensor) -> None:
        count, levels = len(rays), torch.tensor(_PATH_LEVELS, dtype=torch.float64)
        busy = min(0.5, _EXPECTED_PATHS / delays)
        kinds = torch.tensor([1 / 2] + [1 / 2 / count] * count).double() * busy / len(levels)
        shifts = torch.cat([levels.new_zeros(1), torch.linspace(-1, 1, count).double()])
        # Fading has no one shift, so its level has the other sign.
        heights = torch.linspace(1, 0.2, len(levels)).double().unsqueeze(-1).repeat(1, count + 1)
        heights[:, 0] *= -1
        super().__init__(
            torch.eye(delays, dtype=torch.complex128),
            torch.cat([kinds.new_full((1,), 1 - busy), kinds.repeat(len(levels))]).log(),
            [
                torch.linspace(-1, 1, delays).double().unsqueeze(-1),
                nn.functional.pad(shifts.repeat(len(levels)), (1, 0)),
                nn.functional.pad(heights.flatten(), (1, 0)),
            ],
        )
        spread = power(slopes).sum(-1).mean()
        axes = torch.eye(len(time_prior), dtype=rays.dtype)
        shapes = torch.cat([axes, rays, slopes * spread.clamp_min(1e-30).rsqrt()])
        shares = torch.cat([time_prior, spread.new_ones(count), spread.expand(count)])
        kind = torch.cat([torch.zeros(len(axes)).long(), (1 + torch.arange(count)).repeat(2)])
        level = torch.arange(len(levels))
        outer = to_pairs(shapes.unsqueeze(-1) * shapes.conj().unsqueeze(-2)).flatten(1)
        self._keep(
            _shapes=shapes.mH,
            # Products with mere rounding would be subnormal, and slow.
            _outer=nn.functional.hardshrink(outer, 1e-14),
            _shares=levels.unsqueeze(-1) * shares,
            _hypothesis_of=(1 + (1 + count) * level.unsqueeze(-1) + kind).flatten(),
            _level_of=nn.functional.pad(1 + level.repeat_interleave(1 + count), (1, 0)),
            _levels=levels,
        )
        self._sizes = len(time_prior), count, count

    def scores(self, likelihood: Likelihood) -> Tensor:
        fading, rays, slopes = self.components(likelihood).scores().split(self._sizes, -1)
        busy = torch.cat([fading.sum(-1, keepdim=True), rays + slopes], -1)
        return likelihood.pooled(nn.functional.pad(busy.flatten(-2), (1, 0)))

    def belief(self, likelihood: Likelihood, weights: Tensor) -> Belief:
        fits, gains, _ = self.components(likelihood)
        matched, outer = likelihood.matched, self._tables(likelihood)[2]
        weights = gather(flushed(weights), self._hypothesis_of)
        weighted = weights.unflatten(-1, gains.shape[-2:]) * gains
        mixed, rank = weighted.sum(-2), matched.shape[-1]
        with full_precision(mixed):
            blocks = torch.view_as_complex(matmul(mixed, outer).unflatten(-1, (rank, rank, 2)))
        mean = (blocks * matched.unsqueeze(-2)).sum(-1)
        scatter = (weighted * fits).flatten(-2).sum(-1, keepdim=True)
        error_var = mixed.sum((1, 2)) + (scatter - inner(mean, mean)).relu().sum((1, 2))
        return Belief(blocks, True, error_var)

    def within_band(self, coefficients: Tensor) -> Tensor:
        return coefficients  # Its G is the identity.

    def level_features(self) -> Tensor:
        """`[2, 1 + L]`: whether a delay is busy and how strongly, if empty and at each level."""
        height = nn.functional.pad(1 + self._levels.log() / 2, (1, 0))
        return torch.stack(
            [nn.functional.pad(torch.ones_like(self._levels), (1, 0), value=-1), height]
        )

    def from_levels(self, values: Tensor) -> Tensor:
        """Values `[..., 1 + L]` for being empty and for each level, as one for each hypothesis."""
        return gather(values, self._level_of)

    def _components(self, likelihood: Likelihood) -> Components:
        """Along S shapes: the fits are `[B, D, L, S]`, and the others `[B, 1, L, S]`."""
        shapes, shares, _ = self._tables(likelihood)
        amounts = power(matmul(likelihood.matched, shapes))
        variances = likelihood.channel_power.view(-1, 1, 1, 1) * shares
        growth = 1 + likelihood.precision.view(-1, 1, 1, 1) * variances
        return _components_of(amounts.unsqueeze(-2), variances, growth)

    def _tables(self, likelihood: Likelihood) -> tuple[Tensor, Tensor, Tensor]:
        """The conjugate shapes `[R, S]`, their shares `[L, S]` and their outer products."""
        dtype = likelihood.matched.dtype
        real = real_dtype(dtype)
        return likelihood.memo.get(
            self,
            "tables",
            lambda: (from_pairs(self._shapes, dtype), self._shares.to(real), self._outer.to(real)),
        )


class ProfilePrior(ChannelPrior):
    """Jakes fading under one of H delay profiles, which decay exponentially from some delay on.

    Args:
        band: G.
        time_prior: `[R]`, the shares of Jakes fading.
        delays: `[P]`, evenly spaced from 0 to the latest, in samples.
        paths: `[P, D]`, the coefficients of a path at each of them.
    """

    _modes: Tensor
    _strengths: Tensor
    _time_prior: Tensor

    def __init__(self, band: Tensor, time_prior: Tensor, delays: Tensor, paths: Tensor) -> None:
        span = max(float(delays[-1]), _NARROWEST)
        octaves = math.ceil(math.log2(2 * span / _NARROWEST)) + 1
        onsets = torch.linspace(0, span, min(_MOST_ONSETS, 2 * math.ceil(span)) + 1).double()[:-1]
        pairs = [(0.0, octave) for octave in range(octaves)]
        pairs += [(float(onset), octave) for onset in onsets[1:] for octave in (2, octaves - 2)]
        onset, octave = torch.tensor(pairs, dtype=torch.float64).unbind(-1)
        # Half of the belief goes to the profiles that start at 0, where timing puts a first path.
        log_prior = -torch.where(onset == 0, octaves, len(pairs) - octaves).double().log()
        super().__init__(
            band, log_prior, [2 * onset / span - 1, onset * 0, 2 * octave / octaves - 1]
        )
        since = delays - onset.unsqueeze(-1)
        exponents = -since / (_NARROWEST * 2 ** octave.unsqueeze(-1))
        profiles = exponents.masked_fill(since < 0, -math.inf).softmax(-1)
        values, vectors = torch.linalg.eigh((paths.mT * profiles.unsqueeze(-2)) @ paths)
        roots = (vectors * values.clamp_min(0).sqrt().unsqueeze(-2)).to(band.dtype)
        # In these modes both the prior and the likelihood are diagonal.
        strengths, turns = torch.linalg.eigh(roots.mH @ band @ roots)
        self._keep(
            _modes=(roots @ turns).mT.flatten(0, 1),
            _strengths=strengths.clamp_min(0),
            _time_prior=time_prior,
        )

    def scores(self, likelihood: Likelihood) -> Tensor:
        return likelihood.pooled(self.components(likelihood).scores().sum((-2, -1)))

    def belief(self, likelihood: Likelihood, weights: Tensor) -> Belief:
        fits, gains, _ = self.components(likelihood)
        matched = likelihood.matched
        modes = from_pairs(self._modes, matched.dtype)
        weighted = flushed(weights)[..., None, None] * gains
        scaled = weighted.flatten(1, 2).mT.unsqueeze(-2) * modes.mT
        blocks = matmul(scaled, modes.conj())
        mean = (blocks * matched.mT.unsqueeze(-2)).sum(-1)
        in_band = self._strengths.to(gains.dtype).unsqueeze(-1) * weighted
        energy = (matmul(mean, self.band(mean.dtype).mT) * mean.conj()).real.sum((1, 2))
        scatter = (in_band * fits).sum((1, 2, 3)) - energy
        return Belief(blocks, False, in_band.sum((1, 2, 3)) + scatter.clamp_min(0))

    def _components(self, likelihood: Likelihood) -> Components:
        """In the modes `[B, H, D, R]`."""
        matched = likelihood.matched
        amounts = power(matmul(from_pairs(self._modes, matched.dtype).conj(), matched))
        variances = likelihood.channel_power.view(-1, 1, 1, 1) * self._time_prior.to(amounts.dtype)
        strengths = self._strengths.to(amounts.dtype).unsqueeze(-1)
        growth = 1 + likelihood.precision.view(-1, 1, 1, 1) * strengths * variances
        return _components_of(amounts.unflatten(1, self._strengths.shape), variances, growth)


def _components_of(amounts: Tensor, variances: Tensor, growth: Tensor) -> Components:
    gains = variances / growth
    return Components(gains * amounts, gains, growth)

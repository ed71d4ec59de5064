"""EP's denoiser between the streams' symbols that lie in the same place.

EP takes the other symbols for Gaussian noise, which holds where many disturb a little. With
antennas a few disturb a lot, and EP settles on wrong pairs of them and is sure of those. Here each
pair keeps its joint likelihood, and the neighbour is summed over its points. See Cseke and Heskes,
"Approximate Marginals in Latent Gaussian Models".
"""

from typing import NamedTuple

import torch
from torch import Tensor

from otfs_torch._tensors import clamped, power
from otfs_torch.detectors.ep_messages import Evidence
from otfs_torch.kernels.pairs import Neighbours
from otfs_torch.linear import streams
from otfs_torch.linear.equalizer import Equalizer
from otfs_torch.modem.stream_map import StreamMap

# Keeps 1 − overlap above single precision's rounding, where two streams have the same channel.
_MOST_OVERLAP = 0.9999
# All the others of four streams. Among more streams each disturbs less, and the cost would grow.
_MOST_PAIRS = 3
# Until this step the priors are so wide that pairs gain nothing. One step later, highly correlated
# streams have begun to settle wrongly.
FIRST_PAIRED_STEP = 2


class PairedEvidence(NamedTuple):
    """The arguments of `Constellation.moments_beside`, for symbols as `[B, K]`."""

    weighted: Tensor
    precision: Tensor
    neighbours: Neighbours
    priors: tuple[Tensor, Tensor] | None


class StreamPairs:
    """The pairs' likelihoods after the `linear` step, whose prior had this `mean` and `variance`.

    Pooled values stay so here, as `[B, tx, groups, 1]` beside `[B, tx, groups, symbols]`. Those of
    a symbol's n neighbours have one more axis in front.

    Attributes:
        overlap: the squared cosine between the channels of a pair, from 0 to 1.
        strength: the squared correlation of its errors.
        share: how much a neighbour counts.
    """

    def __init__(self, linear: Evidence, mean: Tensor | None, variance: Tensor) -> None:
        symbols = linear.equalizer.operator.symbols
        assert isinstance(symbols, StreamMap)
        coupling, count = _coupling(linear.equalizer, symbols, variance), symbols.num_streams
        groups = max(
            coupling.shape[-1], *(v.shape[-1] // count for v in (linear.precision, variance))
        )
        self._symbols, self._shape = symbols, (len(linear.estimate), count, groups, -1)
        coupling = coupling.repeat_interleave(groups // coupling.shape[-1], -1).unsqueeze(-1)
        self._others = _strongest_others(coupling)
        coupling = coupling.transpose(0, 1).gather(0, self._others)
        self.overlap = overlap = power(coupling)
        # Neighbours that disturb the same symbol tell of each other too. Plain sums lose EP's way.
        self.share = (1 + overlap.sum(0) - overlap).reciprocal()

        precision, variance = self.grouped(linear.precision), self.grouped(variance)
        left = (1 + precision * variance).reciprocal()
        gain, posterior_var = precision * variance * left, variance * left
        other_left, other_gain = self.of_others(left), self.of_others(gain)
        # The strength s solves s = overlap·(gain + s·left)·(other_gain + s·other_left).
        half = (1 - overlap * (gain * other_left + other_gain * left)) / 2
        square = half.square() - overlap.square() * gain * other_gain * left * other_left
        per_overlap = gain * other_gain / (half + clamped(square, 1e-12).sqrt())
        self.strength = clamped(overlap * per_overlap, high=_MOST_OVERLAP)

        # The inverse of a pair's posterior covariance, less the priors, is its likelihood.
        other_var, rest = self.of_others(posterior_var), 1 - self.strength
        self._excess = self.strength / (rest * posterior_var)
        other_excess = self.strength / (rest * other_var)
        self._slope = coupling * ((per_overlap / (posterior_var * other_var)).sqrt() / rest)
        estimate = linear.estimate.reshape(self._shape)
        self._centre = estimate * gain
        if mean is not None:
            self._centre = torch.addcmul(self._centre, mean.reshape(self._shape), left)
        self._other_centre = self.of_others(self._centre)
        offset = torch.addcmul(
            self.of_others(estimate * precision), self._other_centre, other_excess
        )
        self._offset = torch.addcmul(offset, self._slope, self._centre, value=-1)
        self._precision, self._other_precision = precision, self.of_others(precision) + other_excess

    def beside(self, evidence: Evidence, prior: Tensor | None) -> PairedEvidence:
        """With `evidence` for the symbols' own, and the bits' `prior` LLRs.

        Where that is less sure than the linear step was, the neighbours count less too.
        """
        trusted = self.grouped(evidence.precision)
        share = self.share * clamped(trusted / self._precision, high=1)
        excess = (share * self._excess).sum(0)
        pull = (-share * self._slope.conj() * self._other_centre).sum(0)
        weighted = torch.addcmul(pull, evidence.estimate.reshape(self._shape), trusted)
        weighted = torch.addcmul(weighted, self._centre, excess)
        precision = (trusted + excess).expand(weighted.shape)
        parts = self._offset, self._slope, self._other_precision, share
        neighbours = Neighbours(*(part.expand(self._offset.shape).flatten(2) for part in parts))
        priors = None
        if prior is not None:
            priors = prior, self.of_others(prior.reshape(self._shape)).flatten(2)
        return PairedEvidence(weighted.flatten(1), precision.flatten(1), neighbours, priors)

    def grouped(self, pooled: Tensor) -> Tensor:
        """Pooled values, or one for each symbol, in the shape that they have here."""
        frames, count, groups, _ = self._shape
        values = self._symbols.as_frames(pooled.expand(frames, -1))
        if values.shape[-1] < groups:
            values = values.repeat_interleave(groups // values.shape[-1], -1)
        return values.reshape(frames, count, groups, -1)

    def of_others(self, values: Tensor) -> Tensor:
        """`grouped` values at each symbol's neighbours."""
        if (count := self._shape[1]) - 1 <= _MOST_PAIRS:
            return torch.stack([values.roll(-shift, 1) for shift in range(1, count)])
        source = values.transpose(0, 1).unsqueeze(2).expand(-1, -1, count, -1, -1)
        return source.gather(0, self._others.expand(-1, -1, -1, -1, values.shape[-1]))


def _coupling(equalizer: Equalizer, symbols: StreamMap, variance: Tensor) -> Tensor:
    """`[B, tx, tx, groups]`: minus the cosine between two channels, as H(t, f) predicts it.

    The other symbols count as interference. Unlike the correlation of the errors, it does not
    depend on the pair's own variances, which differ from row to row.
    """
    grams = equalizer.operator.gram_map()
    plane = symbols.on_plane(variance, *grams.shape[-2:]) / equalizer.noise_var[..., None, None]
    covariance = streams.unexplained(grams, plane)
    means = symbols.stream.mean_met(covariance.flatten(0, 2)).unflatten(0, covariance.shape[:3])
    left = means.diagonal(dim1=1, dim2=2).real.mT
    both = clamped(left.unsqueeze(1) * left.unsqueeze(2), 1e-30)
    kept = 1 - left.unsqueeze(1) * (1 - power(means) / both)
    coupling = means * clamped(both * kept * kept.transpose(1, 2), 1e-30).rsqrt()
    return coupling * (_MOST_OVERLAP / clamped(power(coupling), _MOST_OVERLAP)).sqrt()


def _strongest_others(coupling: Tensor) -> Tensor:
    """For each symbol, its neighbours' streams `[n, B, tx, groups, 1]`."""
    count = coupling.shape[1]
    own = torch.arange(count, device=coupling.device).view(-1, 1, 1)
    if count - 1 <= _MOST_PAIRS:
        return ((own + own[1:, None, None]) % count).expand(-1, *coupling[:, 0].shape)
    overlap = power(coupling.detach()).masked_fill(own == own[:, None], -1)
    return overlap.topk(_MOST_PAIRS, 1).indices.transpose(0, 1)

"""Learned factors on what the streams tell each other, and on what each of them passes on."""

import torch
from torch import Tensor, nn

from otfs_torch.detectors.stream_pairs import FIRST_PAIRED_STEP, StreamPairs
from otfs_torch.learned.correction import Correction, factor, log_feature
from otfs_torch.learned.steps import Factors


class StreamNetworks(nn.Module):
    """One set of factors for each group of a stream's symbols that shares a prior.

    Where streams overlap, their remaining errors cancel each other at the receiver. EP's
    independent priors cannot say so, and these networks see the overlap.
    """

    def __init__(self, hidden: int, iterations: int) -> None:
        super().__init__()
        self._first = min(FIRST_PAIRED_STEP, iterations - 1)
        stages, outputs = iterations - self._first, len(Factors._fields)
        self.pair = Correction(8, hidden, 2, stages)
        self.between = Correction(9, hidden, outputs, stages - 1) if stages > 1 else None

    def weigh(self, pairs: StreamPairs, features: list[Tensor], step: int) -> Tensor:
        """Scales `pairs.share`, and returns a factor `[B, G]` on the symbols' own precision.

        `features` are `step_features`.
        """
        own = [pairs.grouped(feature).mean(-1, keepdim=True) for feature in features]
        inputs = [*own, pairs.of_others(own[1]), pairs.of_others(own[2]), 2 * pairs.share - 1]
        inputs += [_closeness(pairs.overlap), _closeness(pairs.strength)]
        share, trust = self.pair(inputs, step - self._first)
        pairs.share = pairs.share * factor(share, reach=1)
        return factor(trust.mean(0), reach=1.5).flatten(1)

    def update(
        self, pairs: StreamPairs, features: list[Tensor], slope: Tensor, step: int
    ) -> Factors:
        """As `StepNetworks.update`, for each group on its own."""
        assert self.between is not None
        features = [*features, log_feature(slope, 1)]
        own = [pairs.grouped(feature).mean(-1, keepdim=True) for feature in features]
        nearest = [_closeness(part).amax(0) for part in (pairs.overlap, pairs.strength)]
        around = [pairs.of_others(own[-1]).mean(0), own[-1].mean((1, 2), keepdim=True)]
        outputs = self.between([*own, *nearest, *around], step - self._first)
        return Factors(*factor(outputs, reach=1.5).flatten(2))


def _closeness(overlap: Tensor) -> Tensor:
    return -torch.log1p(-overlap) / 2 - 0.5

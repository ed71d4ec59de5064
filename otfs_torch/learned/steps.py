"""Learned damping and variances for unrolled EP."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from otfs_torch._tensors import affine, clamped
from otfs_torch.detectors.ep_loop import EPState
from otfs_torch.detectors.ep_messages import Evidence
from otfs_torch.learned.correction import Correction, Packed, factor, log_feature

# Refuses a mistyped count before its weights are allocated.
MOST_ITERATIONS = 1000
# Left free, training drives the rows' variances apart, for hardly fewer errors and half as many
# conjugate-gradient steps again. Stored models depend on it.
_MOST_ROW_DAMPING = 0.9


class Factors(NamedTuple):
    """Factors on what one step passes on. `trust` is on the next step's precision."""

    slope: Tensor
    variance: Tensor
    mean_damping: Tensor
    variance_damping: Tensor
    trust: Tensor


def denoised(state: EPState) -> tuple[Tensor, Tensor]:
    """The denoiser's variance and its mean derivative, both pooled."""
    assert state.posterior is not None
    return state.equalizer.pool(state.posterior[1]), state.evidence.in_units(state.posterior[1])


def learned_prior(
    state: EPState, variance: Tensor, slope: Tensor, learned: Factors, damping: float
) -> tuple[Tensor, Tensor]:
    """EP's next prior with `learned` factors, from what `denoised` gives."""
    assert state.posterior is not None
    most = max(damping, _MOST_ROW_DAMPING) if state.equalizer.solver.pools_rows else 1
    weights = damping * learned.mean_damping, clamped(damping * learned.variance_damping, high=most)
    before, after = (state.mean, state.variance), (state.posterior[0], variance * learned.variance)
    return state.evidence.next_prior(before, *after, slope * learned.slope, weights)


def step_features(
    linear: Evidence, variance: Tensor, misfit: Tensor, *ratios: Tensor
) -> list[Tensor]:
    """The state of a linear step that had the prior `variance`, for each group of symbols.

    The `log_feature` of any further `ratios` follows those three.
    """
    precision = linear.equalizer.pool(linear.precision)
    stacked = torch.stack(torch.broadcast_tensors(precision, precision * variance, *ratios))
    first, second, *others = log_feature(stacked)
    return [first - 1, second, clamped(misfit, 0.05, 20).log(), *others]


def progress(variance: Tensor, prior_variance: Tensor) -> Tensor:
    """The denoiser's `variance` over that of the step's prior, as far as the networks know it."""
    return clamped(variance / prior_variance, 1e-3)


class StepNetworks(nn.Module):
    """Factors on EP's variances and damping, one for each group of symbols that shares a prior."""

    def __init__(self, hidden: int, iterations: int) -> None:
        super().__init__()
        outputs = len(Factors._fields)
        self.between = Correction(5, hidden, outputs, iterations - 1) if iterations > 1 else None
        self.last = Correction(3, hidden, 2)

    def pack(self) -> Packed | None:
        """The weights that every `update` of one call shares."""
        return None if self.between is None else self.between.pack()

    def update(
        self,
        features: list[Tensor],
        slope: Tensor,
        step: int,
        by_frame: bool,
        packed: Packed | None,
    ) -> Factors:
        """`features` are `step_features` with the step's `progress`, and `packed` is from `pack`.

        With `by_frame`, all groups of a frame get the same factors.
        """
        assert self.between is not None
        features = [*features[:3], affine(clamped(slope, high=3), 2, -1), *features[3:]]
        if by_frame:
            features = [feature.mean(-1, keepdim=True) for feature in features]
        return Factors(*factor(self.between(features, step, packed), reach=1.5))

    def finish(self, features: list[Tensor]) -> tuple[Tensor, Tensor]:
        """A factor on the last step's precision, and `mixed_with_linear`'s shift `[B, 1]`."""
        trust, shift = self.last(features)
        return factor(trust), 3 * shift.mean(-1, keepdim=True).tanh()

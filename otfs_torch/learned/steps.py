"""Learned damping and variances for unrolled EP."""

from typing import NamedTuple

from torch import Tensor, nn

from otfs_torch.detectors.ep_messages import Evidence
from otfs_torch.learned.correction import Correction, factor, log_feature


class Factors(NamedTuple):
    """Factors on what one step passes on. `trust` is on the next step's precision."""

    slope: Tensor
    variance: Tensor
    mean_damping: Tensor
    variance_damping: Tensor
    trust: Tensor


def step_features(linear: Evidence, variance: Tensor, misfit: Tensor) -> list[Tensor]:
    """The state of a linear step that had the prior `variance`, for each group of symbols."""
    precision = linear.equalizer.pool(linear.precision)
    return [
        log_feature(precision) - 1,
        log_feature(precision * variance),
        misfit.clamp(0.05, 20).log(),
    ]


class StepNetworks(nn.Module):
    """Factors on EP's variances and damping, one for each group of symbols that shares a prior."""

    def __init__(self, hidden: int, iterations: int) -> None:
        super().__init__()
        outputs = len(Factors._fields)
        self.between = Correction(5, hidden, outputs, iterations - 1) if iterations > 1 else None
        self.last = Correction(3, hidden, 2)

    def update(
        self, features: list[Tensor], slope: Tensor, progress: Tensor, step: int, by_frame: bool
    ) -> Factors:
        """`progress` is the denoiser's variance over the step's prior variance.

        With `by_frame`, all groups of a frame get the same factors.
        """
        assert self.between is not None
        features = [*features, 2 * slope.clamp_max(3) - 1, log_feature(progress.clamp_min(1e-3))]
        if by_frame:
            features = [feature.mean(-1, keepdim=True) for feature in features]
        return Factors(*factor(self.between(features, step), reach=1.5))

    def finish(self, features: list[Tensor]) -> tuple[Tensor, Tensor]:
        """A factor on the last step's precision, and `mixed_with_linear`'s shift `[B, 1]`."""
        trust, shift = self.last(features)
        return factor(trust), 3 * shift.mean(-1, keepdim=True).tanh()

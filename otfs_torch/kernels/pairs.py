"""The denoiser of symbols that have strong neighbours, in one pass. It has no gradient."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from otfs_torch.kernels.operators import define

# Logits reach this size, so a term that is smaller than its rounding may be left out of a sum.
_USUAL_LOGIT = 1e3


class Neighbours(NamedTuple):
    """What n other symbols say of each symbol x. All four broadcast to `[n, ..., K]`.

    Given x, a neighbour has the evidence `weighted = offset + slope·x` of this `precision`. The
    logarithm of that likelihood, summed over its points, counts `share` times in x's logit.
    """

    offset: Tensor
    slope: Tensor
    precision: Tensor
    share: Tensor


def fused_pairs(
    weighted: Tensor,
    precision: Tensor,
    neighbours: Neighbours,
    points: Tensor,
    levels: Tensor | None,
    for_llrs: bool,
) -> tuple[Tensor, Tensor, Tensor]:
    """The means and variances in the shape of `weighted`, and if asked for the LLRs.

    `levels` are those of each axis of square QAM.
    """
    shape, count = weighted.shape, len(neighbours.offset)
    beside = (part.expand(count, *shape).flatten(1) for part in neighbours)
    sure = math.inf
    if levels is not None:
        # With this squared spacing, the third level lies `spacing·precision` below the first.
        spacing, eps = 6 / (len(points) - 1), torch.finfo(precision.dtype).eps
        sure = -math.log(_USUAL_LOGIT * eps) / spacing if len(levels) > 2 else -math.inf
    levels = points[:0] if levels is None else levels.to(points.dtype)
    own = weighted.flatten(), precision.expand(shape).flatten()
    mean, variance, llrs = _KERNEL(*own, *beside, points, levels, sure, for_llrs)
    return mean.view(shape), variance.view(shape), llrs.view(*shape[:-1], shape[-1] * llrs.shape[1])


def _outputs(weighted: Tensor, precision: Tensor, *rest: Tensor) -> list[Tensor]:
    *_, points, _levels, _sure, for_llrs = rest
    bits = int(points.shape[0]).bit_length() - 1 if for_llrs else 0
    llrs = precision.new_empty(precision.shape[0], bits)
    return [weighted.new_empty(weighted.shape), precision.new_empty(precision.shape), llrs]


_KERNEL = define(
    "pairs.paired_posterior",
    "(Tensor weighted, Tensor precision, Tensor offsets, Tensor slopes, Tensor precisions, "
    "Tensor shares, Tensor points, Tensor levels, float sure, bool for_llrs) "
    "-> (Tensor, Tensor, Tensor)",
    _outputs,
)

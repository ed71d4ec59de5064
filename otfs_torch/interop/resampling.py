"""Bringing a channel's coefficients to one value a sample."""

import torch
from torch import Tensor

from otfs_torch._tensors import real_dtype


def interpolate(values: Tensor, series: Tensor, positions: Tensor) -> Tensor:
    """Rows `[B, T, L]` of `values` `[R, S, L]`: from `series` `[B]`, at `positions` `[B, T]`.

    The interpolation is the cubic through the four nearest rows, or through all if there are fewer.
    """
    series, steps = series.unsqueeze(-1), values.shape[1]
    if not positions.is_floating_point():
        return values[series, positions]
    count = min(4, steps)
    first = (positions.floor().long() - 1).clamp(0, steps - count)
    total = values.new_zeros(())
    for node in range(count):
        weight = torch.ones_like(positions)
        for other in set(range(count)) - {node}:
            weight = weight * (positions - first - other) / (node - other)
        weight = weight.to(real_dtype(values.dtype)).unsqueeze(-1)
        total = total + weight * values[series, first + node]
    return total

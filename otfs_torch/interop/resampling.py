"""Bringing a channel's coefficients to one value a sample, and the power that this costs."""

import itertools

import torch
from torch import Tensor

from otfs_torch._checks import is_readable, warn
from otfs_torch._tensors import inner, power, real_dtype

_NODES = 4
# Halfway between two snapshots, a cubic is off by this share of their fourth difference.
_MIDPOINT_ERROR = 3 / 128
# −30 dB, which one ray reaches at 6 snapshots a Doppler period.
_FAITHFUL_ERROR = 1e-3
# Row d holds 2 − 2·cos(dω) in powers of x = 2 − 2·cos ω, the power gain of one difference.
_IN_DIFFERENCES = ((1, 0, 0), (4, -1, 0), (9, -6, 1))


def interpolate(values: Tensor, series: Tensor, positions: Tensor) -> Tensor:
    """Rows `[B, T, L]` of `values` `[R, S, L]`: from `series` `[B]`, at `positions` `[B, T]`.

    The interpolation is the cubic through the four nearest rows, or through all if there are fewer.
    """
    series = series.unsqueeze(-1)
    if not positions.is_floating_point():
        return values[series, positions]
    first, weights = _cubic(positions, values.shape[1])
    total = values.new_zeros(())
    for node, weight in enumerate(weights):
        weight = weight.to(real_dtype(values.dtype)).unsqueeze(-1)
        total = total + weight * values[series, first + node]
    return total


def mean_cut_power(values: Tensor, times: Tensor, num_starts: int) -> Tensor:
    """The power `[R]` that `interpolate` gives at `start + times`, over all starts and `times`.

    It is exact: each product of two rows of `values` `[R, S, L]` counts as often as it is used.
    """
    steps = values.shape[1]
    usage = times.new_zeros(_NODES, steps + 1, dtype=torch.float64)
    # Only the first start and the last two meet the ends. The others shift one pattern along.
    edges = {min(max(edge, 0), num_starts) for edge in (0, 1, num_starts - 2, num_starts - 1)}
    for start, stop in itertools.pairwise(sorted({*edges, num_starts})):
        first, weights = _cubic(start + times, steps)
        for one, other in itertools.combinations_with_replacement(range(len(weights)), 2):
            weight = weights[one] * weights[other] * (1 if one == other else 2)
            usage[other - one].index_add_(0, first + one, weight)
            usage[other - one].index_add_(0, first + one + stop - start, -weight)
    usage = usage.cumsum(-1) / (num_starts * len(times))
    total = usage.new_zeros(len(values))
    for gap in range(min(_NODES, steps) if times.is_floating_point() else 1):
        products = inner(values[:, : steps - gap], values[:, gap:]).squeeze(-1)
        total += products.double() @ usage[gap, : steps - gap]
    return total


def lost_power(values: Tensor, positions: Tensor) -> Tensor:
    """The power `[R]` that `interpolate` takes from steadily fading `values` at `positions` `[T]`.

    The loss at each frequency is a polynomial in x, so the powers of the snapshots' differences
    give it. For dense snapshots it is as small as the interpolation's own error.
    """
    first, weights = _cubic(positions, values.shape[1])
    used, count = values[:, int(first[0]) : int(first[-1]) + len(weights)], len(weights)
    total = power(values[:, 0, 0]) * 0
    for order in range(1, count):
        share = sum(
            (weights[one] * weights[other]).mean() * _IN_DIFFERENCES[other - one - 1][order - 1]
            for one, other in itertools.combinations(range(count), 2)
        )
        total = total + float(share) * power(used.diff(order, 1)).sum(-1).mean(-1)
    return total


def warn_if_sparse(values: Tensor, source: str, rate_name: str) -> None:
    """Warn if cubics cannot follow the snapshots `values` `[R, S, L]`."""
    if not is_readable(values) or not values.any():
        return
    values, order = values.detach(), min(_NODES, values.shape[1] - 1)
    growth = float(power(values.diff(order, 1)).mean() / power(values).mean())
    # Fewer than five snapshots have no fourth difference, so a lower one stands in for it.
    error = _MIDPOINT_ERROR**2 * growth ** (_NODES / order)
    if error > _FAITHFUL_ERROR:
        warn(
            f"{source}: the snapshots are too sparse or too noisy to interpolate faithfully, so "
            "the fading between them is wrong, though its power is restored. Take at least 8 "
            f"snapshots a Doppler period, and check {rate_name}"
        )


def _cubic(positions: Tensor, steps: int) -> tuple[Tensor, list[Tensor]]:
    """The first row that each position uses, and the weights of it and of the next ones."""
    if not positions.is_floating_point():
        return positions, [torch.ones_like(positions, dtype=torch.float64)]
    count = min(_NODES, steps)
    first = (positions.floor().long() - 1).clamp(0, steps - count)
    weights = []
    for node in range(count):
        weight = torch.ones_like(positions)
        for other in set(range(count)) - {node}:
            weight = weight * (positions - first - other) / (node - other)
        weights.append(weight)
    return first, weights

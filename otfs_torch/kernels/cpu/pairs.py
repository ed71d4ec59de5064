"""A symbol's posterior beside neighbours that are summed out, one symbol to a lane."""

import math

from otfs_torch.kernels.cpu.compiling import inner
from otfs_torch.kernels.cpu.lanes import (
    exp,
    imag,
    log,
    maximum,
    ones,
    pair,
    plus_product,
    real,
    total,
    where_above,
    zero,
)
from otfs_torch.kernels.cpu.memory import (
    Array,
    Pointer,
    Value,
    complex_lanes,
    entries,
    flush_denormals,
    keep,
    lane_count,
    real_lanes,
    restore,
    workspace,
)
from otfs_torch.kernels.cpu.posteriors import (
    find_llrs,
    moments_of,
    score,
    score_axes,
    store_llrs,
    subtract_largest,
)
from otfs_torch.kernels.cpu.runs import load, store

# Points to a pass, whose logits stay in the fastest cache.
_RUN = 16


@inner
def _sum_out(fits: Pointer, tops: Pointer, count: int, order: int) -> None:
    """For `count` runs of `order` logits: their largest in `tops`, and then the sums under it.

    It takes one pass for each step, so that no step waits for the one before.
    """
    for run in range(count):
        tops[run] = subtract_largest(fits + run * order, order)
    for index in range(count * order):
        fits[index] = exp(fits[index])
    for run in range(count):
        summed = zero(fits)
        for i in range(order):
            summed += fits[run * order + i]
        tops[count + run] = summed


@inner
def _add_neighbour(
    own: Pointer, spare: Pointer, points: Array, levels: Array, neighbour: tuple[Value, ...]
) -> None:
    (offset, slope, tight, share), width = neighbour, len(levels) or len(points)
    for first in range(0, len(points), _RUN):
        count, fits = min(_RUN, len(points) - first), spare + 2 * _RUN
        for i in range(count):
            seen = plus_product(offset, slope, zero(spare) + points[first + i])
            if len(levels):
                score_axes(fits + i * width, entries(levels), width, seen, tight)
            else:
                score(real_lanes(fits) + i * width, entries(points), width, seen, tight)
        if len(levels):
            _sum_out(fits, spare, count, width)
            for i in range(count):
                top, summed = spare[i], spare[count + i]
                own[first + i] += share * (real(top) + imag(top) + log(real(summed) * imag(summed)))
        else:
            tops = real_lanes(spare)
            _sum_out(real_lanes(fits), tops, count, width)
            for i in range(count):
                own[first + i] += share * (tops[i] + log(tops[count + i]))


@inner
def _add_sure_neighbour(
    own: Pointer, spare: Pointer, points: Array, levels: Array, neighbour: tuple[Value, ...]
) -> None:
    """The same where only the two likeliest levels of each axis count."""
    offset, slope, tight, share = neighbour
    both, gaps = pair(tight, tight), spare + len(points)
    for i in range(len(points)):
        seen = plus_product(offset, slope, zero(spare) + points[i])
        best = second = ones(spare) * -math.inf
        for k in range(len(levels)):
            level = levels[k].real
            logit = seen * (level + level) - both * (level * level)
            second = maximum(second, where_above(logit, best, best, logit))
            best = maximum(best, logit)
        spare[i], gaps[i] = best, second - best
    for i in range(len(points)):
        gaps[i] = exp(gaps[i]) + ones(spare)
    for i in range(len(points)):
        top = real(spare[i]) + imag(spare[i])
        own[i] += share * (top + log(real(gaps[i]) * imag(gaps[i])))


def paired_posterior(
    weighted: Array,
    precision: Array,
    offsets: Array,
    slopes: Array,
    precisions: Array,
    shares: Array,
    points: Array,
    levels: Array,
    sure: float,
    for_llrs: bool,
    mean: Array,
    variance: Array,
    llrs: Array,
) -> None:
    (neighbours, size), order = offsets.shape, len(points)
    memory, mode = workspace(order + _RUN * (order + 2)), flush_denormals()
    spare = complex_lanes(memory, weighted) + order
    own = real_lanes(complex_lanes(memory, weighted))
    for at in range(0, size, lane_count(weighted)):
        given, sureness = load(entries(weighted), at, size), load(entries(precision), at, size)
        score(own, entries(points), order, given, sureness)
        for row in range(0, neighbours * size, size):
            offset = load(entries(offsets) + row, at, size)
            slope = load(entries(slopes) + row, at, size)
            tight = load(entries(precisions) + row, at, size)
            share = load(entries(shares) + row, at, size)
            if total(where_above(tight, sure, zero(own), zero(own) + 1)) == 0:
                _add_sure_neighbour(own, spare, points, levels, (offset, slope, tight, share))
            else:
                _add_neighbour(own, spare, points, levels, (offset, slope, tight, share))
        if for_llrs:
            find_llrs(real_lanes(spare), own, order, llrs.shape[1])
            store_llrs(llrs, at, spare)
        centre, spread = moments_of(own, entries(points), order, zero(spare))
        store(entries(mean), at, size, centre)
        store(entries(variance), at, size, spread)
    restore(mode)
    keep(memory)

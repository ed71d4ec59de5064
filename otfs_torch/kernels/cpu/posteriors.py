"""A symbol's posterior over the points, one symbol to a lane, with no logits in memory.

With `by_axis`, `points` are the real levels of a square constellation, and I and Q are apart.
"""

from otfs_torch.kernels.cpu.compiling import inner
from otfs_torch.kernels.cpu.lanes import (
    dot,
    exp,
    imag,
    log,
    maximum,
    ones,
    over,
    pair,
    real,
    times,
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
    numbers,
    real_lanes,
    restore,
    workspace,
)
from otfs_torch.kernels.cpu.runs import load, store

# Vectors to a pass. One vector's steps wait for each other, and those of a run overlap.
_RUN = 16


@inner
def score(logits: Pointer, points: Pointer, order: int, weighted: Value, precision: Value) -> None:
    for i in range(order):
        point = points[i]
        energy = point.real * point.real + point.imag * point.imag
        logits[i] = dot(weighted, point + point) - precision * energy


@inner
def subtract_largest(logits: Pointer, order: int) -> Value:
    largest = logits[0]
    for i in range(1, order):
        largest = maximum(largest, logits[i])
    for i in range(order):
        logits[i] -= largest
    return largest


@inner
def moments_of(shares: Pointer, points: Pointer, order: int, origin: Value) -> tuple[Value, Value]:
    """Turns the logits in `shares` into probabilities. `origin` is a complex 0."""
    summed, mean, variance = zero(shares), origin, zero(shares)
    subtract_largest(shares, order)
    for i in range(order):
        shares[i] = exp(shares[i])
        summed += shares[i]
    scale = 1 / summed
    for i in range(order):
        shares[i] *= scale
        mean += shares[i] * points[i]
    for i in range(order):
        variance += shares[i] * dot(mean - points[i], mean - points[i])
    return mean, variance


@inner
def score_axes(
    logits: Pointer, levels: Pointer, order: int, weighted: Value, precision: Value
) -> None:
    """The logits of I as real parts and those of Q as imaginary ones, so that neither waits."""
    both = pair(precision, precision)
    for i in range(order):
        level = levels[i].real
        logits[i] = weighted * (level + level) - both * (level * level)


@inner
def _axis_moments(weights: Pointer, levels: Pointer, order: int) -> tuple[Value, Value]:
    """For the `weights` of I and of Q, which need not sum to 1."""
    summed = mean = variance = zero(weights)
    for i in range(order):
        summed, mean = summed + weights[i], mean + weights[i] * levels[i].real
    scale = over(ones(weights), summed)
    mean = times(mean, scale)
    for i in range(order):
        away = mean - ones(weights) * levels[i].real
        variance += times(weights[i], times(away, away))
    return mean, dot(variance, scale)


@inner
def _axis(value: Value, axis: int, by_axis: bool) -> Value:
    if not by_axis:
        return value
    return pair(imag(value) if axis else real(value), 0)


@inner
def _joined(so_far: Value, value: Value, axis: int) -> Value:
    return pair(real(so_far), real(value)) if axis else value


@inner
def _denoise_by_axis(
    weighted: Array, precision: Array, levels: Array, mean: Array, variance: Array, shares: Pointer
) -> None:
    size, order, width = len(weighted), len(levels), lane_count(weighted)
    for first in range(0, size, _RUN * width):
        run = range(first, min(size, first + _RUN * width), width)
        for k, at in enumerate(run):
            given, sureness = load(entries(weighted), at, size), load(entries(precision), at, size)
            score_axes(shares + k * order, entries(levels), order, given, sureness)
            subtract_largest(shares + k * order, order)
        for index in range(len(run) * order):
            shares[index] = exp(shares[index])
        for k, at in enumerate(run):
            centre, spread = _axis_moments(shares + k * order, entries(levels), order)
            store(entries(mean), at, size, centre)
            store(entries(variance), at, size, spread)


def posterior_moments(
    weighted: Array, precision: Array, points: Array, by_axis: bool, mean: Array, variance: Array
) -> None:
    size, order = len(weighted), len(points)
    memory, mode = workspace(order * _RUN), flush_denormals()
    shares = complex_lanes(memory, mean)
    if by_axis:
        _denoise_by_axis(weighted, precision, points, mean, variance, shares)
    else:
        for at in range(0, size, lane_count(weighted)):
            given, sureness = load(entries(weighted), at, size), load(entries(precision), at, size)
            score(real_lanes(shares), entries(points), order, given, sureness)
            centre, spread = moments_of(real_lanes(shares), entries(points), order, zero(shares))
            store(entries(mean), at, size, centre)
            store(entries(variance), at, size, spread)
    restore(mode)
    keep(memory)


def posterior_moments_backward(
    weighted: Array,
    precision: Array,
    points: Array,
    by_axis: bool,
    of_mean: Array,
    of_variance: Array,
    of_weighted: Array,
    of_precision: Array,
    of_points: Array,
) -> None:
    size, order = len(weighted), len(points)
    memory, mode = workspace(2 * order), flush_denormals()
    sums = complex_lanes(memory, weighted)
    origin, shares = zero(sums), real_lanes(sums + order)
    for i in range(order):
        sums[i] = origin
    for at in range(0, size, lane_count(weighted)):
        given, sureness = load(entries(weighted), at, size), load(entries(precision), at, size)
        pulled, widened = load(entries(of_mean), at, size), load(entries(of_variance), at, size)
        by_weighted, by_precision = origin, real(origin)
        for axis in range(1 + by_axis):
            seen, pull, moved = _axis(given, axis, by_axis), _axis(pulled, axis, by_axis), origin
            score(shares, entries(points), order, seen, sureness)
            mean, variance = moments_of(shares, entries(points), order, origin)
            for i in range(order):
                point = origin + points[i]
                away = point - mean
                by_logit = shares[i] * (dot(pull, away) + widened * (dot(away, away) - variance))
                moved += by_logit * away
                by_precision -= by_logit * dot(away, point + mean)
                sums[i] += 2 * by_logit * (seen - sureness * point)
                sums[i] += shares[i] * (pull + 2 * widened * away)
            by_weighted = _joined(by_weighted, 2 * moved, axis)
        store(entries(of_weighted), at, size, by_weighted)
        store(entries(of_precision), at, size, by_precision)
    for i in range(order):
        of_points[i] = complex(total(real(sums[i])), total(imag(sums[i])))
    restore(mode)
    keep(memory)


@inner
def _with_term(largest: Value, summed: Value, logit: Value, one: Value) -> tuple[Value, Value]:
    """Adds `exp(logit)` to `summed·exp(largest)`."""
    ratio = exp(where_above(logit, largest, largest - logit, logit - largest))
    summed = where_above(logit, largest, times(summed, ratio) + one, summed + ratio)
    return maximum(logit, largest), summed


@inner
def _log_odds(logits: Pointer, order: int, bit: int) -> Value:
    """Each side is summed under its own largest term, so that no LLR saturates."""
    of_zero, of_one = logits[0], logits[bit]
    if order == 2:
        return of_one - of_zero
    for_zero = for_one = one = ones(logits)
    for i in range(1, order):
        if not i & bit:
            of_zero, for_zero = _with_term(of_zero, for_zero, logits[i], one)
            of_one, for_one = _with_term(of_one, for_one, logits[i + bit], one)
    return of_one - of_zero + log(over(for_one, for_zero))


@inner
def find_llrs(found: Pointer, logits: Pointer, order: int, bits: int) -> None:
    for bit in range(bits):
        found[bit] = _log_odds(logits, order, order >> (bit + 1))


@inner
def store_llrs(llrs: Array, at: int, found: Pointer) -> None:
    """One vector for each bit, into the rows of `llrs` from `at` on."""
    (size, bits), width = llrs.shape, lane_count(llrs)
    for bit in range(bits):
        source, target = numbers(found) + bit * width, entries(llrs) + (at * bits + bit)
        for lane in range(min(width, size - at)):
            target[lane * bits] = source[lane]


def posterior_llrs(
    weighted: Array, precision: Array, points: Array, by_axis: bool, llrs: Array
) -> None:
    (size, bits), order, width = llrs.shape, len(points), lane_count(weighted)
    memory = workspace(order + bits)
    logits = complex_lanes(memory, weighted)
    found = logits + order
    for at in range(0, size, width):
        given, sureness = load(entries(weighted), at, size), load(entries(precision), at, size)
        if by_axis:
            score_axes(logits, entries(points), order, given, sureness)
            for place in range(bits // 2):
                found[place] = _log_odds(logits, order, order >> (place + 1))
        else:
            score(real_lanes(logits), entries(points), order, given, sureness)
            find_llrs(real_lanes(found), real_lanes(logits), order, bits)
        store_llrs(llrs, at, found)
    keep(memory)


@inner
def _add_side(
    by_logit: Pointer, logits: Pointer, order: int, bit: int, side: int, gradient: Value
) -> None:
    """Shares `gradient` out among the points whose `bit` is `side`, by their probabilities."""
    largest, summed, shares = logits[side], zero(logits), by_logit + order
    for i in range(order):
        if i & bit == side:
            largest = maximum(largest, logits[i])
    for i in range(order):
        shares[i] = exp(logits[i] - largest) if i & bit == side else zero(logits)
        summed += shares[i]
    for i in range(order):
        by_logit[i] += shares[i] * (gradient / summed)


def posterior_llrs_backward(
    weighted: Array,
    precision: Array,
    points: Array,
    by_axis: bool,
    of_llrs: Array,
    of_weighted: Array,
    of_precision: Array,
    of_points: Array,
) -> None:
    """`of_llrs` is `[bits, symbols]`."""
    (bits, size), order, axes = of_llrs.shape, len(points), 1 + by_axis
    memory, mode = workspace(3 * order), flush_denormals()
    sums = complex_lanes(memory, weighted)
    origin, logits = zero(sums), real_lanes(sums + order)
    by_logit = logits + order
    for i in range(order):
        sums[i] = origin
    for at in range(0, size, lane_count(weighted)):
        given, sureness = load(entries(weighted), at, size), load(entries(precision), at, size)
        by_weighted, by_precision = origin, real(origin)
        for axis in range(axes):
            seen, moved = _axis(given, axis, by_axis), origin
            score(logits, entries(points), order, seen, sureness)
            for i in range(order):
                by_logit[i] = real(origin)
            for place in range(bits // axes):
                gradient = load(entries(of_llrs) + (place * axes + axis) * size, at, size)
                bit = order >> (place + 1)
                for side in (0, bit):
                    _add_side(by_logit, logits, order, bit, side, gradient * (1 if side else -1))
            for i in range(order):
                point = origin + points[i]
                moved += by_logit[i] * point
                by_precision -= by_logit[i] * dot(point, point)
                sums[i] += 2 * by_logit[i] * (seen - sureness * point)
            by_weighted = _joined(by_weighted, 2 * moved, axis)
        store(entries(of_weighted), at, size, by_weighted)
        store(entries(of_precision), at, size, by_precision)
    for i in range(order):
        of_points[i] = complex(total(real(sums[i])), total(imag(sums[i])))
    restore(mode)
    keep(memory)

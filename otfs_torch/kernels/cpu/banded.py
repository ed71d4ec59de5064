"""The exact LMMSE step through short cyclic taps, one block of samples to a lane."""

import numpy as np

from otfs_torch.kernels.cpu import bands
from otfs_torch.kernels.cpu.compiling import inner
from otfs_torch.kernels.cpu.lanes import conj, dot, plus_product, real, zero
from otfs_torch.kernels.cpu.memory import (
    Array,
    Pointer,
    complex_lanes,
    entries,
    flush_denormals,
    keep,
    lane_count,
    read,
    real_lanes,
    restore,
    rows_of,
    workspace,
    write,
)


@inner
def _plan(lags: Array, order: Array, taps: Array, inputs: int) -> tuple[Array, int, int]:
    """Where in `order` each output's taps lead, `[outputs, L]` and −1 if nowhere.

    It also gives the band's width, and the samples of one antenna.
    """
    _, count, outputs = taps.shape
    places, slots = np.empty(inputs, np.intp), np.empty((outputs, count), np.intp)
    period = inputs * len(lags) // count
    for time in range(inputs):
        places[time] = -1
    for place in range(len(order)):
        places[order[place]] = place
    width = 0
    for time in range(outputs):
        lowest, highest = inputs, 0
        for tap in range(count):
            source = tap // len(lags) * period + (time - lags[tap % len(lags)]) % period
            slots[time, tap] = slot = places[source]
            if slot >= 0:
                lowest, highest = min(lowest, slot), max(highest, slot)
        width = max(width, highest - lowest)
    return slots, width, period


@inner
def _add_two_antennas(
    gram: Pointer, taps: Pointer, held: Pointer, slots: Array, width: int, period: int
) -> None:
    """They meet the same samples, so their products share each test and each store."""
    length, count = slots.shape
    for time in range(period):
        places, upper, lower = entries(slots) + time * count, held, held + count
        # The taps lie a power of two apart, and would evict each other from the cache.
        for tap in range(count):
            upper[tap], lower[tap] = taps[tap * length + time], taps[tap * length + time + period]
        for tap in range(count):
            if places[tap] >= 0:
                row = gram + places[tap] * width
                first, second = conj(upper[tap]), conj(lower[tap])
                for other in range(count):
                    j = places[other]
                    if j >= places[tap]:
                        partial = plus_product(row[j], first, upper[other])
                        row[j] = plus_product(partial, second, lower[other])


@inner
def _build_gram(
    gram: Pointer, taps: Pointer, slots: Array, size: int, width: int, period: int
) -> None:
    """Two spare values for each of an output's taps must follow `taps`."""
    length, count = slots.shape
    for index in range(size * (width + 1)):
        gram[index] = zero(gram)
    paired = length - length % (2 * period)
    for start in range(0, paired, 2 * period):
        _add_two_antennas(gram, taps + start, taps + slots.size, slots, width, period)
    for time in range(paired, length):
        places = entries(slots) + time * count
        for tap in range(count):
            if places[tap] >= 0:
                row, factor = gram + places[tap] * width, conj(taps[tap * length + time])
                for other in range(count):
                    j = places[other]
                    if j >= places[tap]:
                        row[j] = plus_product(row[j], factor, taps[other * length + time])


@inner
def _factorise(
    factors: Pointer, gram: Pointer, ridge: Pointer, jitter: float, size: int, width: int
) -> None:
    for index in range(size * (width + 1)):
        factors[index] = gram[index]
    for i in range(size):
        factors[i * width + i] += ridge[i] + real(gram[i * width + i]) * jitter
    bands.factorise(factors, size, width)


@inner
def _subtract_echoes(body: Pointer, sent: Pointer, taps: Pointer, slots: Array) -> None:
    length, count = slots.shape
    for time in range(length):
        places, echo = entries(slots) + time * count, zero(body)
        for tap in range(count):
            if places[tap] >= 0:
                echo = plus_product(echo, taps[tap * length + time], sent[places[tap]])
        body[time] -= echo


@inner
def _match(matched: Pointer, body: Pointer, taps: Pointer, slots: Array, size: int) -> None:
    length, count = slots.shape
    for i in range(size):
        matched[i] = zero(matched)
    for time in range(length):
        places = entries(slots) + time * count
        for tap in range(count):
            i = places[tap]
            if i >= 0:
                matched[i] = plus_product(matched[i], conj(taps[tap * length + time]), body[time])


def banded_lmmse(
    taps: Array,
    body: Array,
    mean: Array,
    ridge: Array,
    order: Array,
    lags: Array,
    jitter: float,
    step: Array,
    gain: Array,
    variance: Array,
) -> None:
    count, size, length = len(body), len(order), max(body.shape[1], mean.shape[1])
    slots, width, period = _plan(lags, order, taps, mean.shape[1])
    area = size * (width + 1)
    memory, mode = (
        workspace(2 * area + slots.size + 5 * length + 2 * taps.shape[1]),
        flush_denormals(),
    )
    gram = complex_lanes(memory, body)
    factors, left = gram + area, gram + 2 * area
    given, ordered, ridges = left + length, left + 2 * length, left + 3 * length
    gains, channel = left + 4 * length, left + 5 * length
    for first in range(0, count, lane_count(body)):
        read(real_lanes(channel), rows_of(taps), first, count)
        read(real_lanes(left), rows_of(body), first, count)
        read(real_lanes(given), rows_of(ridge), first, count)
        for i in range(size):
            real_lanes(ridges)[i] = real_lanes(given)[order[i]]
        read(real_lanes(given), rows_of(mean), first, count)
        for i in range(size):
            ordered[i] = given[order[i]]
        _build_gram(gram, channel, slots, size, width, period)
        _factorise(factors, gram, real_lanes(ridges), jitter, size, width)
        _subtract_echoes(left, ordered, channel, slots)
        _match(ordered, left, channel, slots, size)
        bands.solve(factors, ordered, size, width)
        bands.invert(factors, factors, left, size, width)
        bands.find_gains(real_lanes(gains), gram, factors, real_lanes(ridges), size, width)
        for time in range(length):
            given[time] = left[time] = zero(left)
        for i in range(size):
            given[order[i]] = ordered[i]
            real_lanes(left)[order[i]] = real_lanes(gains)[i]
        write(real_lanes(given), rows_of(step), first, count)
        write(real_lanes(left), rows_of(gain), first, count)
        for i in range(size):
            real_lanes(left)[order[i]] = real(factors[i * width + i])
        write(real_lanes(left), rows_of(variance), first, count)
    restore(mode)
    keep(memory)


@inner
def _tap_gradient(
    taps: Pointer,
    moved: Pointer,
    vectors: Pointer,
    gap: int,
    slots: Array,
    width: int,
    spare: Pointer,
) -> None:
    """In place. `vectors` holds the residual e, −H·u, u and the posterior mean, `gap` apart."""
    length, count = slots.shape
    for time in range(length):
        places = entries(slots) + time * count
        for tap in range(count):
            spare[tap] = taps[tap * length + time]
        for tap in range(count):
            found, j = zero(taps), places[tap]
            if j >= 0:
                for other in range(count):
                    i = places[other]
                    if i >= 0:
                        entry = moved[i * width + j] if i <= j else conj(moved[j * width + i])
                        found = plus_product(found, spare[other], entry)
                found = plus_product(found * 2, vectors[time], conj(vectors[2 * gap + j]))
                found = plus_product(found, vectors[gap + time], conj(vectors[3 * gap + j]))
            taps[tap * length + time] = found


def banded_lmmse_backward(
    taps: Array,
    body: Array,
    mean: Array,
    ridge: Array,
    order: Array,
    lags: Array,
    jitter: float,
    of_step: Array,
    of_gain: Array,
    of_variance: Array,
    of_taps: Array,
    of_body: Array,
    of_mean: Array,
    of_ridge: Array,
) -> None:
    """With C the inverse, `u = C·of_step` gives the step's gradient, and −C·dQ·C the rest."""
    count, size, length = len(body), len(order), max(body.shape[1], mean.shape[1])
    slots, width, period = _plan(lags, order, taps, mean.shape[1])
    area = size * (width + 1)
    memory, mode = (
        workspace(3 * area + slots.size + 8 * length + 3 * taps.shape[1]),
        flush_denormals(),
    )
    inverse = complex_lanes(memory, body)
    factors, moved, left = inverse + area, inverse + 2 * area, inverse + 3 * area
    echo, pulled, point = left + length, left + 2 * length, left + 3 * length
    step, ridges, gains = left + 4 * length, left + 5 * length, left + 6 * length
    channel, given = left + 7 * length, left + (7 * length + slots.size + 2 * taps.shape[1])
    for first in range(0, count, lane_count(body)):
        read(real_lanes(channel), rows_of(taps), first, count)
        read(real_lanes(left), rows_of(body), first, count)
        read(real_lanes(echo), rows_of(ridge), first, count)
        read(real_lanes(given), rows_of(mean), first, count)
        read(real_lanes(step), rows_of(of_step), first, count)
        for i in range(size):
            real_lanes(ridges)[i] = real_lanes(echo)[order[i]]
            point[i], pulled[i] = given[order[i]], step[order[i]]
        _build_gram(inverse, channel, slots, size, width, period)
        _factorise(factors, inverse, real_lanes(ridges), jitter, size, width)
        bands.invert(factors, inverse, step, size, width)
        _subtract_echoes(left, point, channel, slots)
        _match(step, left, channel, slots, size)
        bands.solve(factors, step, size, width)
        bands.solve(factors, pulled, size, width)
        _subtract_echoes(left, step, channel, slots)

        read(real_lanes(gains), rows_of(of_gain), first, count)
        read(real_lanes(given), rows_of(of_variance), first, count)
        for index in range(area):
            moved[index] = zero(moved)
        for i in range(size):
            by_gain = real_lanes(ridges)[i] * real_lanes(gains)[order[i]]
            moved[i * width + i] += real_lanes(given)[order[i]] - by_gain
        bands.differentiate_inverse(moved, factors, inverse, given, size, width)
        for time in range(length):
            given[time] = echo[time] = zero(echo)
        for i in range(size):
            own = real(inverse[i * width + i]) * real_lanes(gains)[order[i]]
            real_lanes(given)[order[i]] = real(moved[i * width + i]) - own - dot(pulled[i], step[i])
            point[i] += step[i]
        write(real_lanes(given), rows_of(of_ridge), first, count)

        _subtract_echoes(echo, pulled, channel, slots)
        _match(step, echo, channel, slots, size)
        for time in range(length):
            given[time], gains[time] = zero(echo), zero(echo) - echo[time]
        for i in range(size):
            given[order[i]] = step[i]
        write(real_lanes(given), rows_of(of_mean), first, count)
        write(real_lanes(gains), rows_of(of_body), first, count)
        _tap_gradient(channel, moved, left, length, slots, width, given)
        write(real_lanes(channel), rows_of(of_taps), first, count)
    restore(mode)
    keep(memory)

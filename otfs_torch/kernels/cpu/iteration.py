"""A whole solve by preconditioned conjugate gradients, one frame to a lane."""

from typing import NamedTuple

import numpy as np

from otfs_torch.kernels.cpu.compiling import inner
from otfs_torch.kernels.cpu.fourier import transform
from otfs_torch.kernels.cpu.lanes import conj, dot, maximum, plus_product, total, where_above, zero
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
from otfs_torch.kernels.cpu.tones import Places, analyse, synthesise, turn


class _Channel(NamedTuple):
    """`sent` and `back` are waveforms with `margin` spare samples at both ends."""

    taps: Pointer
    lags: Pointer
    num_lags: int
    sources: Pointer
    num_samples: int
    samples: Pointer
    cells: int
    margin: int
    sent: Pointer
    back: Pointer
    num_turns: int
    turns: Pointer
    returns: Pointer


@inner
def _there_and_back(body: Pointer, received: Pointer, subtracts: bool, channel: _Channel) -> None:
    """`Hᴴ(H·body − received)` in place, in one pass over the taps."""
    sent, back, lags, length = channel.sent, channel.back, channel.lags, channel.num_samples
    for i in range(-channel.margin, length + channel.margin):
        sent[i] = body[channel.sources[i]] if 0 <= i < length else zero(sent)
        back[i] = zero(back)
    turn(sent, channel.turns, channel.num_turns)
    for time in range(channel.cells):
        i = channel.samples[time]
        taps, echo = channel.taps + i, zero(body) - received[time] if subtracts else zero(body)
        for tap in range(channel.num_lags):
            echo = plus_product(echo, taps[tap * length], sent[i - lags[tap]])
        for tap in range(channel.num_lags):
            back[i - lags[tap]] = plus_product(back[i - lags[tap]], conj(taps[tap * length]), echo)
        body[time] = zero(body)
    turn(back, channel.returns, channel.num_turns)
    for i in range(length):
        body[channel.sources[i]] += back[i]


def conjugate_gradients(
    right: Array,
    body: Array,
    point: Array,
    ridge: Array,
    balance: Array,
    weights: Array,
    threshold: Array,
    taps: Array,
    lags: Array,
    sources: Array,
    samples: Array,
    gains: Array,
    dual_gains: Array,
    matrices: Array,
    slots: Array,
    positions: Array,
    roots: Array,
    turns: Array,
    shape: Array,
    relative: float,
    limit: int,
    solution: Array,
    unfinished: Array,
) -> None:
    (count, size), cells, length, tones = right.shape, len(samples), len(sources), len(positions)
    columns, height, width, margin = shape[0], shape[1], shape[2], shape[5]
    waveform, area = length + 2 * margin, len(lags) * length
    memory = workspace(area + 2 * waveform + 4 * cells + 5 * size + 3 * tones + columns * width + 4)
    first_body, mode = complex_lanes(memory, right), flush_denormals()
    second_body, received = first_body + (cells + 1), first_body + (2 * cells + 2)
    filters, found = real_lanes(received + cells), received + 2 * cells
    residual, direction, image = found + size, found + 2 * size, found + 3 * size
    ridges = real_lanes(found + 4 * size)
    balances, bound = ridges + size, ridges + 2 * size
    own, dual = found + (5 * size + 1), found + (5 * size + 1 + tones)
    gained = dual + tones
    sent = gained + (area + margin)
    turned, prefix = min(turns.shape[1], cells), max(turns.shape[1] - cells, 0)
    forth, back = entries(turns), entries(turns) + turns.shape[1]
    channel = _Channel(
        *(gained, entries(lags), len(lags), entries(sources), length, entries(samples), cells),
        *(margin, sent, sent + waveform, prefix, forth, back),
    )
    at = Places(
        *(size, entries(slots), columns, height, width, entries(positions), tones, cells),
        *(shape[3], shape[4], entries(roots), gained + (area + 2 * waveform)),
        *(turned, forth + prefix, back + prefix),
    )
    # A literal 1 would compile the FFT a second time.
    block, unit = weights.shape[2], np.intp(1)
    mixing, dual_mixing = entries(matrices), entries(matrices) + 2 * tones * width
    for first in range(0, count, lane_count(right)):
        read(real_lanes(gained), rows_of(taps), first, count)
        read(real_lanes(own), rows_of(gains), first, count)
        read(real_lanes(dual), rows_of(dual_gains), first, count)
        read(real_lanes(residual), rows_of(right), first, count)
        read(ridges, rows_of(ridge), first, count)
        read(balances, rows_of(balance), first, count)
        read(filters, rows_of(weights), first, count)
        read(bound, rows_of(threshold), first, count)
        for i in range(size):
            found[i] = direction[i] = image[i] = zero(found)
        if len(body):
            read(real_lanes(received), rows_of(body), first, count)
            read(real_lanes(direction), rows_of(point), first, count)
        energy = active = nothing = zero(bound)
        # Step 0 finds the first residual.
        for step in range(limit + 1):
            if step or len(body):
                made, spare = synthesise(first_body, second_body, direction, mixing, own, at)
                _there_and_back(made, received, step == 0, channel)
                analyse(image, made, spare, mixing, own, at)
            stride, curvature = nothing + 1, nothing
            if step:
                for i in range(size):
                    image[i] += ridges[i] * direction[i]
                    curvature += dot(direction[i], image[i])
                stride = where_above(curvature * active, nothing, energy / curvature, nothing)
                for i in range(size):
                    found[i] += stride * direction[i]
            for i in range(size):
                residual[i] -= stride * image[i]
                image[i] = residual[i] * balances[i]

            made, spare = synthesise(first_body, second_body, image, dual_mixing, dual, at)
            made, spare = transform(made, spare, at.roots, cells, block, unit)
            for i in range(cells):
                made[i] *= filters[i]
            made, spare = transform(made, spare, at.roots + cells, cells, block, unit)
            analyse(image, made, spare, dual_mixing, dual, at)
            before, energy = energy, nothing
            for i in range(size):
                image[i] *= balances[i]
                energy += dot(residual[i], image[i])

            carried = where_above(before * active, nothing, energy / before, nothing)
            if step == 0:
                bound[0] = maximum(bound[0], energy * relative)
            active = where_above(energy, bound[0], nothing + 1, nothing)
            if total(active) == 0:
                break
            for i in range(size):
                direction[i] = image[i] + carried * direction[i]
        bound[0] = active
        write(real_lanes(found), rows_of(solution), first, count)
        write(bound, rows_of(unfinished), first, count)
    restore(mode)
    keep(memory)

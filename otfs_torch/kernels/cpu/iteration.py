"""A whole solve by preconditioned conjugate gradients, one frame to a lane."""

from typing import NamedTuple

import numpy as np

from otfs_torch.kernels.cpu.compiling import inner
from otfs_torch.kernels.cpu.fourier import transform
from otfs_torch.kernels.cpu.lanes import (
    conj,
    dot,
    maximum,
    pair,
    plus_product,
    total,
    where_above,
    zero,
)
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
    """`sent` and `back` hold each stream's waveform, with `margin` spare samples at both ends."""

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
    num_tx: int
    num_rx: int


def arrange_taps(taps: Array, samples: Array, arranged: Array) -> None:
    (count, rows, length), cells = taps.shape, len(samples)
    memory = workspace(length)
    held, target = complex_lanes(memory, taps), complex_lanes(arranged, taps)
    data, stored, stride, _ = rows_of(taps)
    for first in range(0, count, lane_count(taps)):
        for row in range(rows):
            one = data + 2 * row * length, stored, stride, 2 * length
            read(real_lanes(held), one, first, count)
            for time in range(cells):
                target[time * rows + row] = held[samples[time]]
        target = target + cells * rows
    keep(memory)


@inner
def _there_and_back(
    body: Pointer, received: Pointer, subtracts: bool, taps: Pointer, channel: _Channel
) -> None:
    """`Hᴴ(H·body − received)` in place, in one pass over the taps."""
    lags, length, streams = channel.lags, channel.num_samples, channel.num_tx
    gap, count = length + 2 * channel.margin, channel.num_lags
    for stream in range(streams):
        own = body + stream * (channel.cells + 1)
        sent, back = channel.sent + stream * gap, channel.back + stream * gap
        for i in range(-channel.margin, length + channel.margin):
            sent[i] = own[channel.sources[i]] if 0 <= i < length else zero(sent)
            back[i] = zero(back)
        turn(sent, channel.turns, channel.num_turns)
    for time in range(channel.cells):
        i = channel.samples[time]
        for antenna in range(channel.num_rx):
            seen = received + antenna * channel.cells
            echo = zero(body) - seen[time] if subtracts else zero(body)
            for stream in range(streams):
                row, sent = taps + stream * count, channel.sent + (stream * gap + i)
                for tap in range(count):
                    echo = plus_product(echo, row[tap], sent[-lags[tap]])
            for stream in range(streams):
                row, back = taps + stream * count, channel.back + (stream * gap + i)
                for tap in range(count):
                    back[-lags[tap]] = plus_product(back[-lags[tap]], conj(row[tap]), echo)
            taps = taps + streams * count
    for stream in range(streams):
        own, back = body + stream * (channel.cells + 1), channel.back + stream * gap
        turn(back, channel.returns, channel.num_turns)
        for time in range(channel.cells):
            own[time] = zero(body)
        for i in range(length):
            own[channel.sources[i]] += back[i]


@inner
def _filter(spectra: Pointer, spare: Pointer, filters: Pointer, streams: int, cells: int) -> None:
    """Into `spare`. Each cell's Hermitian matrix has its imaginary parts below the diagonal."""
    gap = cells + 1
    for row in range(streams):
        target, own = spare + row * gap, filters + (row * streams + row) * cells
        for i in range(cells):
            target[i] = spectra[row * gap + i] * own[i]
        for column in range(streams):
            if column != row:
                low, high, sign = min(row, column), max(row, column), 1 if row < column else -1
                reals = filters + (low * streams + high) * cells
                imags = filters + (high * streams + low) * cells
                for i in range(cells):
                    entry = pair(reals[i], imags[i] * sign)
                    target[i] = plus_product(target[i], entry, spectra[column * gap + i])


@inner
def _synthesise_streams(
    body: Pointer,
    spare: Pointer,
    symbols: Pointer,
    mixing: Pointer,
    gains: Pointer,
    at: Places,
    streams: int,
) -> tuple[Pointer, Pointer]:
    buffers: tuple[Pointer, Pointer] = body, spare
    # The first stream comes last, and its buffers then start those of all.
    for stream in range(streams - 1, -1, -1):
        start, own = stream * (at.cells + 1), symbols + stream * at.num_symbols
        buffers = synthesise(body + start, spare + start, own, mixing, gains, at)
    return buffers


@inner
def _analyse_streams(
    symbols: Pointer,
    body: Pointer,
    spare: Pointer,
    mixing: Pointer,
    gains: Pointer,
    at: Places,
    streams: int,
) -> None:
    for stream in range(streams):
        start = stream * (at.cells + 1)
        analyse(symbols + stream * at.num_symbols, body + start, spare + start, mixing, gains, at)


@inner
def _transform_streams(
    body: Pointer, spare: Pointer, roots: Pointer, cells: int, block: int, unit: int, streams: int
) -> tuple[Pointer, Pointer]:
    buffers: tuple[Pointer, Pointer] = body, spare
    for stream in range(streams - 1, -1, -1):
        start = stream * (cells + 1)
        buffers = transform(body + start, spare + start, roots, cells, block, unit)
    return buffers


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
    streams, antennas = shape[6], shape[7]
    waveform, area = streams * (length + 2 * margin), cells * taps.shape[2]
    bodies, planes = streams * (cells + 1), (antennas + streams * streams) * cells
    memory = workspace(
        2 * (waveform + bodies) + planes + 5 * size + 3 * tones + columns * width + 2
    )
    first_body, mode = complex_lanes(memory, right), flush_denormals()
    second_body, received = first_body + bodies, first_body + 2 * bodies
    filters, found = real_lanes(received + antennas * cells), received + planes
    residual, direction, image = found + size, found + 2 * size, found + 3 * size
    ridges = real_lanes(found + 4 * size)
    balances, bound = ridges + size, ridges + 2 * size
    own, dual = found + (5 * size + 1), found + (5 * size + 1 + tones)
    sent = dual + (tones + margin)
    turned, prefix = min(turns.shape[1], cells), max(turns.shape[1] - cells, 0)
    forth, back = entries(turns), entries(turns) + turns.shape[1]
    channel = _Channel(
        *(entries(lags), len(lags), entries(sources), length, entries(samples), cells),
        *(margin, sent, sent + waveform, prefix, forth, back, streams, antennas),
    )
    at = Places(
        *(
            size // streams,
            entries(slots),
            columns,
            height,
            width,
            entries(positions),
            tones,
            cells,
        ),
        *(shape[3], shape[4], entries(roots), dual + (tones + 2 * waveform)),
        *(turned, forth + prefix, back + prefix),
    )
    # A literal 1 would compile the FFT a second time.
    block, unit = weights.shape[2], np.intp(1)
    mixing, dual_mixing = entries(matrices), entries(matrices) + 2 * tones * width
    for first in range(0, count, lane_count(right)):
        gained = complex_lanes(taps, right) + first // lane_count(right) % len(taps) * area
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
                made, spare = _synthesise_streams(
                    first_body, second_body, direction, mixing, own, at, streams
                )
                _there_and_back(made, received, step == 0, gained, channel)
                _analyse_streams(image, made, spare, mixing, own, at, streams)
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

            made, spare = _synthesise_streams(
                first_body, second_body, image, dual_mixing, dual, at, streams
            )
            made, spare = _transform_streams(made, spare, at.roots, cells, block, unit, streams)
            _filter(made, spare, filters, streams, cells)
            made, spare = _transform_streams(
                spare, made, at.roots + cells, cells, block, unit, streams
            )
            _analyse_streams(image, made, spare, dual_mixing, dual, at, streams)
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

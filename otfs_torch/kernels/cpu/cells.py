"""The inverse of a small matrix in each time-frequency cell, consecutive cells to a vector."""

from otfs_torch.kernels.cpu import bands
from otfs_torch.kernels.cpu.compiling import inner
from otfs_torch.kernels.cpu.lanes import conj, dot, real, where_above, zero
from otfs_torch.kernels.cpu.memory import (
    Array,
    Pointer,
    complex_lanes,
    entries,
    flush_denormals,
    keep,
    lane_count,
    real_lanes,
    restore,
    workspace,
)
from otfs_torch.kernels.cpu.runs import load, store


@inner
def _invert_two(snr: Pointer, inverse: Pointer, gains: Pointer) -> None:
    """The three calls of `bands` for two streams, in registers, at a fraction of their time."""
    first = 1 / real(inverse[0])
    share = snr[1] * first
    lower = 1 / (real(inverse[3]) - dot(share, snr[1]))
    upper, edge = first + dot(share, share) * lower, zero(snr) - share * lower
    inverse[0], inverse[1], inverse[3] = zero(snr) + upper, edge, zero(snr) + lower
    across = dot(snr[1], edge)
    gains[0] = where_above(0.5, upper, 1 - upper, real(snr[0]) * upper + across)
    gains[1] = where_above(0.5, lower, 1 - lower, real(snr[3]) * lower + across)


def invert_cells(
    grams: Array, roots: Array, jitter: float, whole: bool, inverse: Array, gain: Array, rest: Array
) -> None:
    (frames, size, cells), given = gain.shape, roots.shape[2]
    memory, mode = workspace(2 * size * size + 3 * size), flush_denormals()
    snr = complex_lanes(memory, grams)
    found, spare = snr + size * size, snr + 2 * size * size
    scales, unit = real_lanes(spare + size), real_lanes(spare + 2 * size)
    for i in range(size):
        unit[i] = zero(unit) + 1
    for frame in range(frames):
        source = entries(grams) + frame % len(grams) * size * size * cells
        target = entries(inverse) + frame * size * size * cells
        for at in range(0, cells, lane_count(grams)):
            for i in range(size):
                row = entries(roots) + (frame * size + i) * given
                scales[i] = load(row, at, cells) if given > 1 else zero(unit) + row[0]
            for i in range(size):
                for j in range(i, size):
                    entry = load(source + (i * size + j) * cells, at, cells)
                    found[i * size + j] = snr[i * size + j] = entry * (scales[i] * scales[j])
                found[i * size + i] += real(snr[i * size + i]) * jitter + 1
            if size == 2:
                _invert_two(snr, found, scales)
            else:
                bands.factorise(found, size, size)
                bands.invert(found, found, spare, size, size)
                bands.find_gains(scales, snr, found, unit, size, size)
            for i in range(size):
                store(entries(gain) + (frame * size + i) * cells, at, cells, scales[i])
                store(
                    entries(rest) + (frame * size + i) * cells, at, cells, real(found[i * size + i])
                )
                for j in range(i, size if whole else 0):
                    store(target + (j * size + i) * cells, at, cells, conj(found[i * size + j]))
                    store(target + (i * size + j) * cells, at, cells, found[i * size + j])
    restore(mode)
    keep(memory)

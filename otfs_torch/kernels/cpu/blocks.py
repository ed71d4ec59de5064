"""The factors of many small Hermitian matrices, one to a lane, and solves with them.

They stay in their lanes, as the rows of the upper triangle. Takahashi's inverse gives only the
variances, since as a solver it would cost errors above 50 dB in single precision.
"""

from otfs_torch.kernels.cpu import bands
from otfs_torch.kernels.cpu.lanes import conj, dot, plus_product, real, total, zero
from otfs_torch.kernels.cpu.memory import (
    Array,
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
from otfs_torch.kernels.cpu.runs import load, store


def factorise_blocks(
    gram: Array, ridge: Array, jitter: float, packed: Array, gain: Array, variance: Array
) -> None:
    (count, size), width = ridge.shape, lane_count(gram)
    memory, mode = workspace(2 * size * size + 2 * size), flush_denormals()
    given = complex_lanes(memory, gram)
    found, ridges = given + size * size, real_lanes(given + 2 * size * size)
    spare, target = given + (2 * size + 1) * size, entries(packed)
    data, stored, stride, _ = rows_of(gram)
    for first in range(0, count, width):
        read(ridges, rows_of(ridge), first, count)
        # A row-major matrix is a band whose rows have one spare entry.
        for i in range(size):
            at, start = i * size, i - i % (width // 2)
            part = data + 2 * (at + start), stored, stride, 2 * (size - start)
            read(real_lanes(given + (at + start)), part, first, count)
            for j in range(i, size):
                found[at + j] = given[at + j]
            found[at + i] += ridges[i] + real(given[at + i]) * jitter
        bands.factorise(found, size, size)
        for i in range(size):
            for j in range(i, size):
                store(target, 0, width, found[i * size + j])
                target = target + width
        bands.invert(found, found, spare, size, size)
        bands.find_gains(real_lanes(spare), given, found, ridges, size, size)
        write(real_lanes(spare), rows_of(gain), first, count)
        for i in range(size):
            ridges[i] = real(found[i * size + i])
        write(ridges, rows_of(variance), first, count)
    restore(mode)
    keep(memory)


def solve_blocks(vectors: Array, packed: Array, solutions: Array) -> None:
    (count, size), width = vectors.shape, lane_count(vectors)
    memory, mode = workspace(size), flush_denormals()
    vector = complex_lanes(memory, vectors)
    for first in range(0, count, width):
        read(real_lanes(vector), rows_of(vectors), first, count)
        energy, row = real(zero(vector)), entries(packed) + first * packed.shape[1]
        for i in range(size):
            energy += dot(vector[i], vector[i])
        # Frames that have converged are zeros, and their factors need not be fetched.
        rows = size if total(energy) != 0 else 0
        for i in range(rows):
            known = zero(vector) - vector[i]
            for j in range(i + 1, size):
                factor = conj(load(row + (j - i) * width, 0, width))
                vector[j] = plus_product(vector[j], known, factor)
            row = row + (size - i) * width
        for i in range(rows - 1, -1, -1):
            row, later = row + (i - size) * width, zero(vector)
            for j in range(size - 1, i, -1):
                later = plus_product(later, load(row + (j - i) * width, 0, width), vector[j])
            vector[i] = vector[i] * real(load(row, 0, width)) - later
        write(real_lanes(vector), rows_of(solutions), first, count)
    restore(mode)
    keep(memory)

"""The inverses of many small Hermitian matrices, one to a lane.

An inverse stays in its lane, as the rows of its upper triangle. Applying it is bound by memory.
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


def invert_blocks(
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
        bands.invert(found, found, spare, size, size)
        bands.find_gains(real_lanes(spare), given, found, ridges, size, size)
        write(real_lanes(spare), rows_of(gain), first, count)
        for i in range(size):
            ridges[i] = real(found[i * size + i])
            for j in range(i, size):
                store(target, 0, width, found[i * size + j])
                target = target + width
        write(ridges, rows_of(variance), first, count)
    restore(mode)
    keep(memory)


def apply_inverses(vectors: Array, packed: Array, products: Array) -> None:
    (count, size), width = vectors.shape, lane_count(vectors)
    memory, mode = workspace(2 * size), flush_denormals()
    given = complex_lanes(memory, vectors)
    found = given + size
    for first in range(0, count, width):
        read(real_lanes(given), rows_of(vectors), first, count)
        energy, source = real(zero(given)), entries(packed) + first * packed.shape[1]
        for i in range(size):
            found[i], energy = zero(given), energy + dot(given[i], given[i])
        # Frames that have converged are zeros, and their matrices need not be fetched.
        for i in range(size if total(energy) != 0 else 0):
            own = given[i]
            summed = found[i] + own * real(load(source, 0, width))
            for j in range(i + 1, size):
                entry = load(source + (j - i) * width, 0, width)
                summed = plus_product(summed, entry, given[j])
                found[j] = plus_product(found[j], conj(entry), own)
            found[i], source = summed, source + (size - i) * width
        write(real_lanes(found), rows_of(products), first, count)
    restore(mode)
    keep(memory)

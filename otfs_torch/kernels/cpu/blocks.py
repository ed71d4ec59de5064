"""The inverses of many small Hermitian matrices, one to a lane."""

from otfs_torch.kernels.cpu import bands
from otfs_torch.kernels.cpu.lanes import conj, real
from otfs_torch.kernels.cpu.memory import (
    Array,
    complex_lanes,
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


def invert_blocks(gram: Array, ridge: Array, jitter: float, inverse: Array, gain: Array) -> None:
    count, size = ridge.shape
    memory, mode = workspace(2 * size * size + 2 * size), flush_denormals()
    given = complex_lanes(memory, gram)
    found, ridges = given + size * size, given + 2 * size * size
    spare = ridges + size
    for first in range(0, count, lane_count(gram)):
        read(given, rows_of(gram), first, count)
        read(ridges, rows_of(ridge), first, count)
        # A row-major matrix is a band whose rows have one spare entry.
        for i in range(size):
            at = i * size
            for j in range(i, size):
                found[at + j] = given[at + j]
            found[at + i] += real_lanes(ridges)[i] + real(given[at + i]) * jitter
        bands.factorise(found, size, size)
        bands.invert(found, found, spare, size, size)
        bands.find_gains(real_lanes(spare), given, found, real_lanes(ridges), size, size)
        for i in range(size):
            for j in range(i):
                found[i * size + j] = conj(found[j * size + i])
        write(found, rows_of(inverse), first, count)
        write(spare, rows_of(gain), first, count)
    restore(mode)
    keep(memory)

"""Hermitian band matrices in `Lanes`: LDLᴴ factors, solves, and the band of the inverse.

Row i holds its columns i to i + width, and entry (i, j) lies at `i·width + j`. A full matrix is a
band of width `size − 1`. The factors are `Uᴴ·D·U`, stored as U with 1/D on its diagonal.
"""

from otfs_torch.kernels.cpu.compiling import inner
from otfs_torch.kernels.cpu.lanes import conj, dot, plus_product, real, sqrt, where_above, zero
from otfs_torch.kernels.cpu.memory import Pointer, Value


@inner
def factorise(band: Pointer, size: int, width: int) -> None:
    """In place. A pivot below 0 makes its lane NaN."""
    # Two pivots at a time halve the stores to the rows below them.
    for i in range(0, size - 1, 2):
        upper, lower = band + i * width, band + (i + 1) * width
        stop, further = min(size, i + width + 1), min(size, i + width + 2)
        first = _invert_pivot(upper + i)
        if width:
            share = upper[i + 1] * first
            for k in range(i + 1, stop):
                lower[k] = plus_product(lower[k], zero(band) - conj(share), upper[k])
            upper[i + 1] = share
        second = _invert_pivot(lower + (i + 1))
        for j in range(i + 2, further):
            below, low = band + j * width, lower[j] * second
            by_low = zero(band) - conj(low)
            if j < stop:
                high = upper[j] * first
                by_high = zero(band) - conj(high)
                for k in range(j, stop):
                    partial = plus_product(below[k], by_high, upper[k])
                    below[k] = plus_product(partial, by_low, lower[k])
                upper[j] = high
            if further > stop:
                below[stop] = plus_product(below[stop], by_low, lower[stop])
            lower[j] = low
    if size % 2:
        _invert_pivot(band + (size - 1) * (width + 1))


@inner
def _invert_pivot(pivot: Pointer) -> Value:
    root = sqrt(real(pivot[0]))
    scale = 1 / (root * root)
    pivot[0] = zero(pivot) + scale
    return scale


@inner
def solve(factors: Pointer, vector: Pointer, size: int, width: int) -> None:
    """In place."""
    for i in range(size):
        row, known = factors + i * width, zero(vector) - vector[i]
        for j in range(i + 1, min(size, i + width + 1)):
            vector[j] = plus_product(vector[j], known, conj(row[j]))
    for i in range(size - 1, -1, -1):
        row, later = factors + i * width, zero(vector)
        # The newest entry comes last, so the others need not wait for it.
        for j in range(min(size - 1, i + width), i, -1):
            later = plus_product(later, row[j], vector[j])
        vector[i] = vector[i] * real(row[i]) - later


@inner
def subtract_row_product(
    target: Pointer, row: Pointer, band: Pointer, start: int, stop: int, width: int
) -> None:
    """`target[j] −= Σ_k row[k]·band[k, j]`, for j and k from `start` to `stop`."""
    # Two rows at a time halve the stores, and their sums need not wait for each other.
    for k in range(start, stop - 1, 2):
        upper, lower, first, second = band + k * width, band + (k + 1) * width, row[k], row[k + 1]
        above = plus_product(first * real(upper[k]), second, conj(upper[k + 1]))
        below = plus_product(second * real(lower[k + 1]), first, upper[k + 1])
        first, second = zero(band) - first, zero(band) - second
        for j in range(k + 2, stop):
            high, low, factor = upper[j], lower[j], row[j]
            target[j] = plus_product(plus_product(target[j], first, high), second, low)
            above = plus_product(above, factor, conj(high))
            below = plus_product(below, factor, conj(low))
        target[k] -= above
        target[k + 1] -= below
    if (stop - start) % 2:
        last = stop - 1
        target[last] -= row[last] * real(band[last * width + last])


@inner
def invert(factors: Pointer, inverse: Pointer, spare: Pointer, size: int, width: int) -> None:
    """The band of the inverse by Takahashi's recursion, which may overwrite `factors`.

    `spare` holds `size` values.
    """
    for i in range(size - 1, -1, -1):
        row, stop = factors + i * width, min(size, i + width + 1)
        for j in range(i + 1, stop):
            spare[j] = zero(spare)
        subtract_row_product(spare, row, inverse, i + 1, stop, width)
        diagonal = real(row[i])
        for j in range(i + 1, stop):
            diagonal -= dot(row[j], spare[j])
            inverse[i * width + j] = spare[j]
        inverse[i * width + i] = zero(spare) + diagonal


@inner
def find_gains(
    gains: Pointer, gram: Pointer, inverse: Pointer, ridge: Pointer, size: int, width: int
) -> None:
    """The real diagonal of `inverse·gram`, where `inverse` is that of `gram + diag(ridge)`."""
    for i in range(size):
        gains[i] = zero(gains)
    for i in range(size):
        at = i * width
        summed = gains[i] + real(gram[at + i]) * real(inverse[at + i])
        for j in range(i + 1, min(size, i + width + 1)):
            term = dot(gram[at + j], inverse[at + j])
            summed += term
            gains[j] += term
        # Each form cancels where the other is accurate.
        rest = ridge[i] * real(inverse[at + i])
        gains[i] = where_above(0.5, rest, 1 - rest, summed)


@inner
def differentiate_inverse(
    change: Pointer, factors: Pointer, inverse: Pointer, spare: Pointer, size: int, width: int
) -> None:
    """Turn a band's `change` into that of its `inverse`, by the derivative of both recursions."""
    for i in range(size):
        row, moved, stop = factors + i * width, change + i * width, min(size, i + width + 1)
        scale, pivot_moved = real(row[i]), real(moved[i])
        for j in range(i + 1, stop):
            below, share_moved = change + j * width, (moved[j] - row[j] * pivot_moved) * scale
            factor = zero(change) - conj(row[j])
            factor_moved = zero(change) - conj(share_moved) / scale
            for k in range(j, stop):
                partial = plus_product(below[k], factor, moved[k])
                below[k] = plus_product(partial, factor_moved, row[k])
            moved[j] = share_moved
        moved[i] = zero(change) - pivot_moved * scale * scale
    for i in range(size - 1, -1, -1):
        row, moved, stop = factors + i * width, change + i * width, min(size, i + width + 1)
        for j in range(i + 1, stop):
            spare[j] = zero(spare)
        subtract_row_product(spare, moved, inverse, i + 1, stop, width)
        subtract_row_product(spare, row, change, i + 1, stop, width)
        diagonal = real(moved[i])
        for j in range(i + 1, stop):
            diagonal -= dot(moved[j], inverse[i * width + j]) + dot(row[j], spare[j])
            moved[j] = spare[j]
        moved[i] = zero(change) + diagonal

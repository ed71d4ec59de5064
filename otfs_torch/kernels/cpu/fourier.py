"""Stockham's FFT on `Lanes`, of any length that divides that of its table of roots."""

from otfs_torch.kernels.cpu.compiling import inner
from otfs_torch.kernels.cpu.lanes import plus_product, times_j
from otfs_torch.kernels.cpu.memory import Pointer


@inner
def transform(
    values: Pointer, spare: Pointer, roots: Pointer, size: int, length: int, stride: int
) -> tuple[Pointer, Pointer]:
    """The unscaled DFT along the middle axis of `size` values, as `[any, length, stride]`.

    `roots[k]` is `exp(∓j2π·k/size)`, whose sign sets the direction. Returns the buffer with the
    result, and then the other one.
    """
    source, target = values, spare
    for start in range(0, size, length * stride):
        source, target, left, run = values, spare, length, stride
        while left > 1:
            radix = 4 if left % 4 == 0 else 2
            while left % radix:
                radix += 1
            left //= radix
            turn = size // (left * radix)
            if radix == 4:
                _stage_of_4(source + start, target + start, roots, turn, left, run)
            elif radix == 2:
                _stage_of_2(source + start, target + start, roots, turn, left, run)
            else:
                _stage(source + start, target + start, roots, turn, left, run, radix)
            source, target, run = target, source, run * radix
    return source, target


@inner
def _stage_of_4(x: Pointer, y: Pointer, roots: Pointer, turn: int, count: int, run: int) -> None:
    gap = count * run
    # The inverse transform differs only in that outputs 1 and 3 change places.
    plus = 1 if roots[turn * count].imag > 0 else 3
    for p in range(count):
        by_plus, by_minus = roots[plus * p * turn], roots[(4 - plus) * p * turn]
        by_half, source, target = roots[2 * p * turn], x + p * run, y + 4 * p * run
        for q in range(run):
            a, b, c, d = source[q], source[q + gap], source[q + 2 * gap], source[q + 3 * gap]
            even, odd, rest, turned = a + c, b + d, a - c, times_j(b - d)
            target[q] = even + odd
            target[q + plus * run] = (rest + turned) * by_plus
            target[q + 2 * run] = (even - odd) * by_half
            target[q + (4 - plus) * run] = (rest - turned) * by_minus


@inner
def _stage_of_2(x: Pointer, y: Pointer, roots: Pointer, turn: int, count: int, run: int) -> None:
    for p in range(count):
        root, source, target = roots[p * turn], x + p * run, y + 2 * p * run
        for q in range(run):
            a, b = source[q], source[q + count * run]
            target[q], target[q + run] = a + b, (a - b) * root


@inner
def _stage(
    x: Pointer, y: Pointer, roots: Pointer, turn: int, count: int, run: int, radix: int
) -> None:
    for p in range(count):
        for q in range(run):
            source = x + (p * run + q)
            for j in range(radix):
                summed, phase = source[0], 0
                for k in range(1, radix):
                    phase += j if phase + j < radix else j - radix
                    root = roots[phase * count * turn]
                    summed = plus_product(summed, source[k * count * run], root)
                y[(radix * p + j) * run + q] = summed * roots[p * j * turn]

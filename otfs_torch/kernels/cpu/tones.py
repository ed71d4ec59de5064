"""Symbols to the body and back on `Lanes`, as `modem.symbol_map.Tones` describes."""

from typing import NamedTuple

from otfs_torch.kernels.cpu.compiling import inner
from otfs_torch.kernels.cpu.fourier import transform
from otfs_torch.kernels.cpu.lanes import conj, plus_product, zero
from otfs_torch.kernels.cpu.memory import Pointer


class Places(NamedTuple):
    """What a map shares with its dual. Both buffers of `cells` values have room for one more.

    `returns` are the conjugates of `turns`.
    """

    num_symbols: int
    slots: Pointer
    columns: int
    height: int
    width: int
    positions: Pointer
    num_tones: int
    cells: int
    length: int
    stride: int
    roots: Pointer
    padded: Pointer
    num_turns: int
    turns: Pointer
    returns: Pointer


@inner
def turn(values: Pointer, turns: Pointer, count: int) -> None:
    for i in range(count):
        values[i] = plus_product(zero(values), turns[i], values[i])


@inner
def synthesise(
    body: Pointer, spare: Pointer, symbols: Pointer, matrices: Pointer, gains: Pointer, at: Places
) -> tuple[Pointer, Pointer]:
    """Returns the buffer with the body, and then the other one."""
    if at.columns:
        inputs = at.padded + at.num_tones
        for i in range(at.columns * at.width):
            inputs[i] = zero(inputs)
        for i in range(at.num_symbols):
            inputs[at.slots[i]] = symbols[i]
        _multiply(at.padded, matrices, inputs, at.columns, at.height, at.width)
        symbols = at.padded
    for i in range(at.cells):
        body[i] = zero(body)
    for i in range(at.num_tones):
        body[at.positions[i]] = symbols[i] * gains[i]
    buffers: tuple[Pointer, Pointer]
    buffers = transform(body, spare, at.roots + at.cells, at.cells, at.length, at.stride)
    turn(buffers[0], at.turns, at.num_turns)
    return buffers


@inner
def analyse(
    symbols: Pointer, body: Pointer, spare: Pointer, matrices: Pointer, gains: Pointer, at: Places
) -> None:
    """The adjoint of `synthesise`. `matrices` holds the matrices, and then their adjoints."""
    turn(body, at.returns, at.num_turns)
    tones = transform(body, spare, at.roots, at.cells, at.length, at.stride)[0]
    tones[at.cells] = zero(tones)
    found = at.padded if at.columns else symbols
    for i in range(at.num_tones):
        found[i] = tones[at.positions[i]] * conj(gains[i])
    if at.columns:
        outputs, adjoints = at.padded + at.num_tones, matrices + at.num_tones * at.width
        _multiply(outputs, adjoints, found, at.columns, at.width, at.height)
        for i in range(at.num_symbols):
            symbols[i] = outputs[at.slots[i]]


@inner
def _multiply(
    outputs: Pointer, matrices: Pointer, inputs: Pointer, count: int, height: int, width: int
) -> None:
    for block in range(count):
        matrix, given = matrices + block * height * width, inputs + block * width
        found, last = outputs + block * height, height - 1
        # Four rows at a time share each input, and need not wait for each other.
        for i in range(0, height, 4):
            j, k, m = min(i + 1, last), min(i + 2, last), min(i + 3, last)
            a = b = c = d = zero(given)
            for column in range(width):
                value, factors = given[column], matrix + column
                a = plus_product(a, factors[i * width], value)
                b = plus_product(b, factors[j * width], value)
                c = plus_product(c, factors[k * width], value)
                d = plus_product(d, factors[m * width], value)
            found[i], found[j], found[k], found[m] = a, b, c, d

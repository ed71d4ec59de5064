"""The rows of the banded kernel against the rate at which this core can multiply and add."""

from functools import partial

import torch

from benchmarks.rows import Row, Rows, duration
from benchmarks.timing import in_turns
from otfs_torch.kernels.banded import banded_lmmse

_FRAMES, _BLOCKS, _SAMPLES = 128, 16, 64
# Large enough that a product is bound by arithmetic, and not by memory.
_MATRIX = 1024


def banded() -> Rows:
    generator, count = torch.Generator().manual_seed(0), _FRAMES * _BLOCKS
    draw = partial(torch.randn, generator=generator, dtype=torch.complex64)
    body, mean, ridge = draw(count, _SAMPLES), draw(count, _SAMPLES), torch.ones(count, _SAMPLES)
    time = torch.arange(_SAMPLES)
    order = torch.stack([time, time.flip(0)], 1).flatten()[:_SAMPLES]
    left, right, product = torch.randn(3, _MATRIX, _MATRIX, generator=generator)
    for lags in (3, 7):
        ours, dense = in_turns(
            partial(
                banded_lmmse, draw(count, lags, _SAMPLES), body, mean, ridge, order, range(lags)
            ),
            partial(torch.mm, left, right, out=product),
            turns=30,
        )
        rate, work = _MATRIX**3 / dense, _BLOCKS * multiply_adds(_SAMPLES, lags)
        ours, limit = ours / _FRAMES, work / rate
        yield Row(
            f"The banded kernel, {lags} lags, {work:,} multiply-adds",
            duration(ours),
            f"at `torch.mm`'s {rate / 1e9:.0f} billion a second, {duration(limit)}",
            f"{limit / ours:.0%} of the limit",
        )


def multiply_adds(samples: int, lags: int) -> int:
    """The real multiply-adds of one cyclic block with consecutive lags, in the folded order.

    It follows the loops of `otfs_torch.kernels.cpu.banded` and `bands`. A complex product is four,
    and a product with no sum is one. Lone sums, divisions, square roots and moves are left out.
    """
    gram, echoes, match = 4 * lags * (lags + 1) // 2, 4 * lags, 4 * lags
    total, width = samples * (gram + echoes + match), 2 * (lags - 1)
    for row in range(samples):
        beside = min(width, samples - 1 - row)
        factorise = 2 + 2 * beside + 4 * beside * (beside + 1) // 2
        solve = 2 + 8 * beside
        invert = 4 * beside + 8 * beside * (beside - 1) // 2
        gains = 2 + 2 * beside
        total += factorise + solve + invert + gains
    return total

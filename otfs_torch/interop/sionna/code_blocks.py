"""Cutting a frame into 5G LDPC code blocks that Sionna can encode and decode."""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from otfs_torch.interop._extras import import_sionna

# The most information bits in a block of base graph 1 and of graph 2 (TS 38.212, 5.2.2).
_LONGEST_BLOCK, _LONGEST_LOW_RATE_BLOCK = 8448, 3840
# Longer blocks get graph 1 unless their rate is at most 1/4 (7.2.2), and graph 1 starts at 1/3.
_LONGEST_BLOCK_OF_ANY_RATE = 3824
# Sionna's own limits.
_SHORTEST_BLOCK, _HIGHEST_BLOCK_RATE = 12, 0.95
# The decoder's default. It is fixed here so that the code does not depend on that setting.
_STEPS = 20
# TS 38.212 has no lower rate without repetition, and TS 38.214 schedules none above 948/1024.
LOWEST_RATE, HIGHEST_RATE = 0.2, 0.92


class Segmentation(NamedTuple):
    """`blocks` equal code blocks, each with `k` information bits in `n` coded bits."""

    blocks: int
    k: int
    n: int


def segment(length: int, rate: float) -> Segmentation:
    """The fewest blocks for a frame of `length` coded bits, at a `rate` from 0.2 to 0.92."""
    longest = _LONGEST_BLOCK if rate >= 1 / 3 else _LONGEST_LOW_RATE_BLOCK
    cut = _cut(length, rate, math.ceil(length * rate / longest))
    while _has_no_graph(cut):
        cut = _cut(length, rate, cut.blocks + 1)
    if cut.k < _SHORTEST_BLOCK:
        raise ValueError(
            f"a code block needs {_SHORTEST_BLOCK} information bits, and {length} bits a frame "
            f"at rate {rate:g} give {cut.k}"
        )
    return cut


def segment_payload(length: int, bits: int) -> Segmentation:
    """The fewest blocks for `bits` information bits. Fewer than `blocks` bits are left to fill."""
    fewest = max(_SHORTEST_BLOCK, math.ceil(length * LOWEST_RATE - 1e-9))
    most = math.floor(length * HIGHEST_RATE + 1e-9)
    if not fewest <= bits <= most:
        fitting = f"{fewest} to {most} fit" if fewest <= most else "the frame is too short for any"
        raise ValueError(
            f"information_bits={bits} in a frame of {length} bits is rate {bits / length:.3g}; a "
            f"code needs a rate from {LOWEST_RATE} to {HIGHEST_RATE} and {_SHORTEST_BLOCK} "
            f"information bits, so {fitting}"
        )
    longest = _LONGEST_BLOCK if 3 * bits >= length else _LONGEST_LOW_RATE_BLOCK
    for blocks in itertools.count(-(-bits // longest)):
        cut = Segmentation(blocks, -(-bits // blocks), length // blocks)
        if not _has_no_graph(cut):
            break
    return cut


def block_encoder(k: int, n: int, **options: Any) -> Any:
    """Sionna's encoder on the standard's base graph, unless that could never be decoded."""
    build = import_sionna().fec.ldpc.LDPC5GEncoder
    encoder = build(k, n, **options)
    return encoder if _recovers_punctured_bits(encoder) else build(k, n, bg="bg1", **options)


def _recovers_punctured_bits(encoder: Any) -> bool:
    """The first 2Z bits are never sent, and a short block may have too few checks to find them."""
    checks, punctured = encoder.pcm, 2 * encoder.z
    unknown = np.ones(checks.shape[1])
    unknown[punctured : punctured + encoder.k_ldpc + encoder.n - encoder.k] = 0
    for _ in range(_STEPS):
        unknown[checks.T @ (checks @ unknown == 1) > 0] = 0
    return not unknown[:punctured].any()


def _has_no_graph(cut: Segmentation) -> bool:
    return cut.k > _LONGEST_BLOCK_OF_ANY_RATE and 1 / 4 < cut.k / cut.n < 1 / 3


def _cut(length: int, rate: float, blocks: int) -> Segmentation:
    n = length // blocks
    k = math.ceil(n * rate - 1e-9)
    # In a very short block, rounding up can pass the highest rate.
    return Segmentation(blocks, k - (k / n > _HIGHEST_BLOCK_RATE), n)

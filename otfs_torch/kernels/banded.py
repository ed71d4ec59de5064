"""The exact LMMSE step through short cyclic taps, whose Gram matrix is a band."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from otfs_torch._tensors import gather, gram_jitter, hermitian_inverse, matmul, real_dtype, scatter
from otfs_torch.kernels.operators import define, define_gradient, uses_kernels

_INPUTS = (
    "Tensor taps, Tensor body, Tensor mean, Tensor ridge, Tensor order, int[] lags, float jitter"
)


def banded_lmmse(
    taps: Tensor, body: Tensor, mean: Tensor, ridge: Tensor, order: Tensor, lags: Sequence[int]
) -> tuple[Tensor, Tensor, Tensor]:
    """`C·Hᴴ(body − H·mean)` and the diagonals of `C·HᴴH` and of `C = (HᴴH + diag(ridge))⁻¹`.

    `(H·s)[t] = Σ_j taps[j, t]·s[(t − lags[j]) mod n]`, in each of S blocks of n samples. `taps` is
    `[S, L, n]`, and is repeated if it has fewer blocks. The other values are `[S, n]`.

    With antennas, `body` holds n samples for each that receives, and `mean`, `ridge` and the
    results n for each that sends. `taps` is then `[S, tx·L, rx·n]`.

    `order` lists the unknown samples so that those within the lags' span of each other are at most
    twice that span apart, with all the streams of one time together. The other samples are 0, in
    `mean` and in the results.
    """
    solve = _KERNEL if uses_kernels(body) else _plain
    return solve(taps, body, mean, ridge, order, list(lags), gram_jitter(ridge))


def _plain(
    taps: Tensor,
    body: Tensor,
    mean: Tensor,
    ridge: Tensor,
    order: Tensor,
    lags: list[int],
    jitter: float,
) -> tuple[Tensor, Tensor, Tensor]:
    """The band as a block-tridiagonal matrix, which takes log n rounds of batched products."""
    (count, length), size, streams = mean.shape, len(order), taps.shape[1] // len(lags)
    width = max(1, min(size, streams * (2 * (max(lags) - min(lags)) + 1) - 1))
    blocks = 1 << ((size - 1) // width).bit_length()
    padded, time = blocks * width, torch.arange(length, device=body.device)
    sources = torch.stack([time.view(streams, -1).roll(lag, -1) for lag in lags], 1).flatten(0, 1)
    sources = sources.repeat(1, body.shape[1] * streams // length)
    places = time.new_full((length,), -1).scatter(0, order, time[:size])[sources]
    taps, places = taps.repeat(count // len(taps), 1, 1) * (places >= 0), places.clamp_min(0)
    left = body - (taps * mean[:, sources]).sum(1)
    matched = body.new_zeros(count, padded).index_add(
        1, places.flatten(), (taps.conj() * left.unsqueeze(1)).flatten(1)
    )
    # Each row holds its block on the diagonal, and the one to the left of that.
    column = places - (places.unsqueeze(1) // width - 1) * width
    kept = (column >= 0) & (column < 2 * width)
    index = places.unsqueeze(1) * 2 * width + column * kept
    products = (taps.conj().unsqueeze(2) * taps.unsqueeze(1) * kept).flatten(1)
    gram = body.new_zeros(count, padded * 2 * width).index_add(1, index.flatten(), products)
    beside, own = gram.view(count, blocks, width, 2, width).unbind(-2)
    ridge = pad(gather(ridge, order), (0, padded - size), value=1).view(count, blocks, width)
    raised = ridge + jitter * own.diagonal(dim1=-2, dim2=-1).real.detach()
    step, inverse, linked = _reduce(
        own + torch.diag_embed(raised), beside, matched.view(count, blocks, width, 1)
    )
    variance, across = inverse.diagonal(dim1=-2, dim2=-1).real, (linked * beside.conj()).real
    summed = ((inverse * own.conj()).real + across).sum(-1) + _later(across).sum(-2)
    # Each form of the gain cancels where the other is accurate.
    gain = torch.where(ridge * variance < 0.5, 1 - ridge * variance, summed)
    step, gain, variance = (
        scatter(part.flatten(1)[:, :size], order, length) for part in (step, gain, variance)
    )
    return step, gain, variance


def _reduce(own: Tensor, beside: Tensor, right: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Cyclic reduction of 2ᵏ blocks: the solution, and the same blocks of the inverse.

    Block i of `beside` couples it to block i − 1.
    """
    if own.shape[1] == 1:
        inverse = hermitian_inverse(own)
        return matmul(inverse, right), inverse, torch.zeros_like(inverse)
    width, odd = own.shape[-1], hermitian_inverse(own[:, 1::2])
    ties = torch.cat([beside[:, 1::2], _later(beside[:, ::2]).mH, right[:, 1::2]], -1)
    solved = matmul(odd, ties)
    before, after = matmul(ties[..., :-1].mH, solved).split(width, -2)
    after = _earlier(after)
    even_step, even_own, even_beside = _reduce(
        own[:, ::2] - before[..., :width] - after[..., width:-1],
        -after[..., :width],
        right[:, ::2] - before[..., -1:] - after[..., -1:],
    )
    later = [_later(part) for part in (even_beside, even_own, even_step)]
    known = torch.cat([even_own, later[0].mH, even_step], -1), torch.cat(later, -1)
    found = -matmul(solved[..., :-1], torch.cat(known, -2))
    odd_own = odd - matmul(found[..., :-1], solved[..., :-1].mH)
    pairs = (
        (even_step, solved[..., -1:] + found[..., -1:]),
        (even_own, odd_own),
        (_earlier(found[..., width:-1]).mH, found[..., :width]),
    )
    step, inverse, linked = (torch.stack(pair, 2).flatten(1, 2) for pair in pairs)
    return step, inverse, linked


def _later(blocks: Tensor) -> Tensor:
    return torch.cat([blocks[:, 1:], torch.zeros_like(blocks[:, :1])], 1)


def _earlier(blocks: Tensor) -> Tensor:
    return torch.cat([torch.zeros_like(blocks[:, :1]), blocks[:, :-1]], 1)


def _outputs(taps: Tensor, body: Tensor, mean: Tensor, *_: object) -> list[Tensor]:
    real = real_dtype(body.dtype)
    return [body.new_empty(mean.shape, dtype=dtype) for dtype in (body.dtype, real, real)]


def _gradients(taps: Tensor, body: Tensor, mean: Tensor, *_: object) -> list[Tensor]:
    of_mean, of_ridge, _ridge = _outputs(taps, body, mean)
    of_taps = taps.new_empty(len(body), *taps.shape[1:])
    return [of_taps, body.new_empty(body.shape), of_mean, of_ridge]


def _backward(needed: Sequence[bool], *values: object) -> list[Tensor | None]:
    taps = values[0]
    assert isinstance(taps, Tensor)
    # The ridge's gradient is a small difference of large terms once a symbol is nearly known.
    of_taps, of_body, of_mean, of_ridge = _BACKWARD(*map(_doubled, values))
    of_taps = of_taps.unflatten(0, (-1, len(taps))).sum(0).to(taps.dtype) if needed[0] else None
    real = real_dtype(taps.dtype)
    return [of_taps, of_body.to(taps.dtype), of_mean.to(taps.dtype), of_ridge.to(real)]


def _doubled(value: object) -> object:
    if isinstance(value, Tensor) and (value.is_complex() or value.is_floating_point()):
        return value.to(torch.promote_types(value.dtype, torch.float64))
    return value


_KERNEL = define("banded.banded_lmmse", f"({_INPUTS}) -> (Tensor, Tensor, Tensor)", _outputs)
_BACKWARD = define(
    "banded.banded_lmmse_backward",
    f"({_INPUTS}, Tensor a, Tensor b, Tensor c) -> (Tensor, Tensor, Tensor, Tensor)",
    _gradients,
)
define_gradient(_KERNEL, _backward, _plain)

"""Exact inverses of AᴴA + diag(ridge), or of its diagonal blocks."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from otfs_torch._checks import is_traced
from otfs_torch._tensors import gram_jitter, hermitian_inverse, matmul, power, take_frames
from otfs_torch.kernels.blocks import PackedInverses, fused_inverses, fuses_inverses
from otfs_torch.kernels.operators import uses_kernels
from otfs_torch.linear.operator import LinkOperator, check_columns
from otfs_torch.modem.symbol_map import SymbolMap

# On a CPU, the probes of this many samples at once stay in the cache.
_SAMPLES_AT_ONCE = 2**19


@dataclass(frozen=True, eq=False)
class BlockInverse:
    """The exact inverse of each diagonal block, `[B, blocks, n, n]`; one block is all of it."""

    symbols: SymbolMap | None
    matrices: Tensor | PackedInverses

    def __call__(self, vector: Tensor) -> Tensor:
        blocks = vector.unsqueeze(1) if self.symbols is None else self.symbols.to_blocks(vector)
        if isinstance(self.matrices, Tensor):
            solved = matmul(self.matrices, blocks.unsqueeze(-1)).squeeze(-1)
        else:
            solved = self.matrices @ blocks
        return solved.squeeze(1) if self.symbols is None else self.symbols.from_blocks(solved)

    def select(self, frames: Tensor) -> "BlockInverse":
        if isinstance(self.matrices, Tensor):
            return BlockInverse(self.symbols, take_frames(self.matrices, frames))
        return BlockInverse(self.symbols, self.matrices.select(frames))


def gram_blocks(operator: LinkOperator, whole: bool) -> Tensor:
    """The diagonal blocks of AᴴA, one for the `whole` frame or one for each OFDM symbol."""
    symbols = operator.symbols
    blocks = 1 if whole else symbols.num_blocks
    width = operator.num_symbols // blocks
    check_columns(operator, width)
    # Blocks hardly overlap in time, so one probe serves the same column of all of them.
    probes = torch.eye(width, dtype=operator.dtype, device=operator.device).unsqueeze(1)
    if not whole:
        probes = symbols.from_blocks(probes.unsqueeze(2).expand(-1, -1, blocks, -1))
    cells = operator.layout.num_rx * operator.layout.num_tx * operator.grid.num_cells
    at_once = max(1, _SAMPLES_AT_ONCE // (width * cells))
    if operator.num_frames <= at_once or not uses_kernels(probes) or is_traced():
        return _probed_gram(operator, probes, blocks)
    frames = torch.arange(operator.num_frames, device=operator.device).split(at_once)
    parts = [_probed_gram(operator.select(some), probes, blocks) for some in frames]
    return torch.cat(
        [part.expand(len(some), -1, -1, -1) for part, some in zip(parts, frames, strict=True)]
    )


def _probed_gram(operator: LinkOperator, probes: Tensor, blocks: int) -> Tensor:
    columns = operator.to_body(probes).unflatten(-1, (operator.layout.num_rx, blocks, -1))
    columns = columns.permute(1, 3, 0, 2, 4).contiguous().flatten(-2)
    return matmul(columns.conj(), columns.mT)


def invert_blocks(
    gram: Tensor, ridge: Tensor, symbols: SymbolMap | None
) -> tuple[Tensor | PackedInverses, Tensor]:
    """(gram + diag(ridge))⁻¹, and the pooled precision times σ². `ridge` is `[B, K]`.

    Outside tracers only the precision has a gradient; a solve gets its own implicitly.
    """
    by_block = ridge.unsqueeze(1) if symbols is None else symbols.variances_to_blocks(ridge)
    inverse: Tensor | PackedInverses
    needs_graph = torch.is_grad_enabled() and (gram.requires_grad or ridge.requires_grad)
    if not needs_graph and fuses_inverses(gram):
        inverse, gain, diagonal = fused_inverses(gram, by_block, gram_jitter(ridge))
        precision = gain.clamp_min(0) / diagonal
    else:
        inverse, precision = (_invert if is_traced() else _Invert.apply)(gram, by_block)
    if symbols is None:
        return inverse, precision.squeeze(1)
    variance = (precision + by_block).reciprocal()
    pooled = symbols.variances_from_blocks
    return inverse, pooled(precision * variance) / pooled(variance)


def dense(matrices: Tensor | PackedInverses) -> Tensor:
    return matrices if isinstance(matrices, Tensor) else matrices.dense()


def _invert(gram: Tensor, ridge: Tensor) -> tuple[Tensor, Tensor]:
    """C = (gram + diag(ridge))⁻¹ and 1/C_ii − ridge_i."""
    jitter = gram_jitter(ridge) * gram.diagonal(dim1=-2, dim2=-1).real.detach()
    inverse = hermitian_inverse(gram + torch.diag_embed((ridge + jitter).to(gram.dtype)))
    diagonal = inverse.diagonal(dim1=-2, dim2=-1).real
    # Each form of the gain cancels where the other is accurate.
    rest = ridge * diagonal
    gain = torch.where(rest < 0.5, 1 - rest, (inverse * gram.mT).sum(-1).real)
    return inverse, gain.clamp_min(0) / diagonal


class _Invert(torch.autograd.Function):
    """`_invert` with a backward pass of at most one matrix product.

    With u_i = C[:, i]/C_ii, precision i is `u_iᴴ·gram·u_i + Σ_{j≠i} ridge_j·|u_ij|²`, and u_i
    minimises that among vectors with a 1 at i, so it may be held fixed.
    """

    @staticmethod
    def forward(ctx: Any, gram: Tensor, ridge: Tensor) -> tuple[Tensor, Tensor]:
        inverse, precision = _invert(gram, ridge)
        ctx.save_for_backward(inverse)
        ctx.mark_non_differentiable(inverse)
        ctx.set_materialize_grads(False)
        return inverse, precision

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, _: None, gradient: Tensor | None) -> tuple[Tensor | None, Tensor | None]:
        if gradient is None:
            return None, None
        (inverse,) = ctx.saved_tensors
        diagonal = inverse.diagonal(dim1=-2, dim2=-1).real
        columns = inverse * diagonal.reciprocal().to(inverse.dtype).unsqueeze(-2)
        of_gram = of_ridge = None
        if ctx.needs_input_grad[0]:
            of_gram = matmul(columns * gradient.to(inverse.dtype).unsqueeze(-2), columns.mH)
        if ctx.needs_input_grad[1]:
            shares = power(columns)
            shares.diagonal(dim1=-2, dim2=-1).zero_()
            of_ridge = (shares * gradient.unsqueeze(-2)).sum(-1)
        return of_gram, of_ridge

"""The LMMSE system AᴴA + diag(ridge), and two ways to approximate its inverse."""

from dataclasses import dataclass
from typing import Any, Protocol

import torch
from torch import Tensor

from otfs_torch._checks import is_readable, is_traced
from otfs_torch._tensors import hermitian_inverse, matmul, power, take_frames
from otfs_torch.grid import Grid
from otfs_torch.linear.operator import LinkOperator
from otfs_torch.modem.symbol_map import SymbolMap

_SHORTEST_BLOCK = 8


class Inverse(Protocol):
    def __call__(self, vector: Tensor) -> Tensor: ...

    def select(self, frames: Tensor) -> "Inverse": ...


@dataclass(frozen=True, eq=False)
class NormalEquations:
    """The system for conjugate gradients. `ridge` is `[B, K or 1]`, in the vectors' dtype."""

    operator: LinkOperator
    ridge: Tensor
    inverse: Inverse

    def apply(self, vector: Tensor) -> Tensor:
        gram = self.operator._from_body(self.operator._to_body(vector))
        return torch.addcmul(gram, self.ridge, vector)

    def precondition(self, vector: Tensor) -> Tensor:
        return self.inverse(vector)

    def select(self, frames: Tensor) -> "NormalEquations":
        return NormalEquations(
            self.operator._select(frames), self.ridge[frames], self.inverse.select(frames)
        )


@dataclass(frozen=True, eq=False)
class OneTapInverse:
    """Divides by the channel's power in each time-frequency cell; `weights` is `[B, t, f]`."""

    symbols: SymbolMap
    weights: Tensor
    balance: Tensor | None

    @classmethod
    def build(cls, symbols: SymbolMap, powers: Tensor, ridge: Tensor) -> "OneTapInverse":
        """`powers` comes from `cell_powers`, and `ridge` is real and pooled, `[B, G]`."""
        if ridge.shape[-1] == 1:
            typical, balance = ridge, None
        else:
            typical = 1 / (1 / ridge).mean(-1, keepdim=True)
            level = powers.mean((1, 2)).unsqueeze(-1)
            balance = ((level + typical) / (level + ridge)).sqrt()
            balance = symbols.spread(torch.complex(balance, torch.zeros_like(balance)))
        weights = (powers + typical.unsqueeze(-1)).reciprocal()
        return cls(symbols.dual(), torch.complex(weights, torch.zeros_like(weights)), balance)

    def __call__(self, vector: Tensor) -> Tensor:
        if self.balance is not None:
            vector = vector * self.balance
        blocks = self.symbols.forward(vector).unflatten(-1, self.weights.shape[1:])
        filtered = torch.fft.ifft(torch.fft.fft(blocks) * self.weights)
        vector = self.symbols.adjoint(filtered.flatten(-2))
        return vector if self.balance is None else vector * self.balance

    def select(self, frames: Tensor) -> "OneTapInverse":
        balance = None if self.balance is None else self.balance[frames]
        return OneTapInverse(self.symbols.select(frames), self.weights[frames], balance)


def cell_powers(operator: LinkOperator) -> Tensor:
    """The diagonal of AᴴA in a block DFT of the body, `[B, blocks, length]`.

    It is the mean of |H(t, f)|² over each block, which fills the nulls that Doppler moves.
    """
    length = block_length(operator)
    blocks = operator.grid.num_cells // length
    powers = power(operator._transfer(2 * blocks, length)).unflatten(1, (blocks, 2)).mean(2)
    shaping = operator._symbols.spectral_power
    if shaping is None:
        return powers
    # Bin f of a block covers the frame's bins around f·blocks.
    return powers * shaping.roll(blocks // 2, -1).unflatten(-1, (length, blocks)).mean(-1)[:, None]


def is_guarded(grid: Grid) -> bool:
    """Whether padding keeps each OFDM symbol's echoes from the next."""
    return grid.padding != "rcp" and grid.pad_length > 0


def block_length(operator: LinkOperator) -> int:
    """The DFT length in which the channel is nearest to diagonal."""
    grid = operator.grid
    if is_guarded(grid):
        return grid.num_delay
    probe = torch.arange(1, 16, 2, device=operator.device) * (grid.num_samples - 1) // 16
    if not is_readable(probe) or grid.num_cells <= _SHORTEST_BLOCK:
        return grid.num_delay
    lags, now = operator._response.taps_at(probe)
    later = operator._response.taps_at(probe + 1)[1]
    profile = power(now.detach()).sum(-1).double()
    total = profile.sum(-1, keepdim=True).clamp_min(1e-300)
    centre = (profile * lags).sum(-1, keepdim=True) / total
    spread = float((profile * (lags - centre).abs() / total).sum(-1).mean())
    drift = float((power((later - now).detach()).sum((1, 2)) / total[:, 0]).mean())
    lengths = [n for n in _divisors(grid.num_cells) if n >= _SHORTEST_BLOCK]
    # Block edges leak in proportion to the delay spread, and long blocks blur the fading.
    return min(lengths, key=lambda n: (n < grid.num_cells) * spread / n + drift * n**2 / 12)


def _divisors(number: int) -> list[int]:
    small = [n for n in range(1, int(number**0.5) + 1) if number % n == 0]
    return sorted({*small, *(number // n for n in small)})


@dataclass(frozen=True, eq=False)
class BlockInverse:
    """The exact inverse of each diagonal block, `[B, blocks, n, n]`; one block is all of it."""

    symbols: SymbolMap | None
    matrices: Tensor

    def __call__(self, vector: Tensor) -> Tensor:
        blocks = vector.unsqueeze(1) if self.symbols is None else self.symbols.to_blocks(vector)
        solved = matmul(self.matrices, blocks.unsqueeze(-1)).squeeze(-1)
        return solved.squeeze(1) if self.symbols is None else self.symbols.from_blocks(solved)

    def select(self, frames: Tensor) -> "BlockInverse":
        return BlockInverse(self.symbols, take_frames(self.matrices, frames))


def gram_blocks(operator: LinkOperator, whole: bool) -> Tensor:
    """The diagonal blocks of AᴴA, one for the `whole` frame or one for each OFDM symbol."""
    symbols = operator._symbols
    blocks = 1 if whole else symbols.num_blocks
    width = operator.num_symbols // blocks
    operator._check_size(width)
    # Blocks hardly overlap in time, so one probe serves the same column of all of them.
    probes = torch.eye(width, dtype=operator.dtype, device=operator.device).unsqueeze(1)
    if not whole:
        probes = symbols.from_blocks(probes.unsqueeze(2).expand(-1, -1, blocks, -1))
    columns = operator._to_body(probes).unflatten(-1, (blocks, -1)).permute(1, 2, 0, 3)
    columns = columns.contiguous()
    return matmul(columns.conj(), columns.mT)


def invert_blocks(gram: Tensor, ridge: Tensor, symbols: SymbolMap | None) -> tuple[Tensor, Tensor]:
    """(gram + diag(ridge))⁻¹, and the pooled precision times σ². `ridge` is `[B, K]`.

    Outside tracers only the precision has a gradient; a solve gets its own implicitly.
    """
    by_block = ridge.unsqueeze(1) if symbols is None else symbols.variances_to_blocks(ridge)
    invert = _invert if is_traced() else _Invert.apply
    inverse, precision = invert(gram, by_block)
    if symbols is None:
        return inverse, precision.squeeze(1)
    variance = (precision + by_block).reciprocal()
    pooled = symbols.variances_from_blocks
    return inverse, pooled(precision * variance) / pooled(variance)


def _invert(gram: Tensor, ridge: Tensor) -> tuple[Tensor, Tensor]:
    """C = (gram + diag(ridge))⁻¹ and 1/C_ii − ridge_i."""
    # Rounding in the Gram matrix must not make it indefinite.
    energy = gram.diagonal(dim1=-2, dim2=-1).real.detach()
    jitter = 4 * torch.finfo(ridge.dtype).eps * energy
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

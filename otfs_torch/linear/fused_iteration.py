"""Conjugate gradients in one CPU kernel, for the links whose every stage it knows."""

import math
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor

from otfs_torch import functional
from otfs_torch._checks import is_readable
from otfs_torch._tensors import real_dtype
from otfs_torch._tensors import tones as roots_of_unity
from otfs_torch.channel.mimo_response import MIMOResponse
from otfs_torch.channel.response import ShiftResponse
from otfs_torch.channel.response_base import Response
from otfs_torch.kernels.iteration import arrange_taps, fused_conjugate_gradients
from otfs_torch.kernels.operators import WIDEST_VECTOR_BYTES, fills_half_a_vector, uses_kernels
from otfs_torch.kernels.taps import clipped_lags
from otfs_torch.linear import conjugate_gradients
from otfs_torch.linear.operator import LinkOperator
from otfs_torch.linear.preconditioner import approximate_inverse
from otfs_torch.linear.solver import Stopping
from otfs_torch.modem.sparsity import body_samples
from otfs_torch.modem.symbol_map import SymbolMap, Tones

# The kernel's FFT takes p² products for a prime factor p.
_SMALL_PRIMES = 2 * 3 * 5 * 7 * 11 * 13 * 17 * 19 * 23 * 29 * 31
# Up to this many cells, a lone frame in a whole vector beats PyTorch's cost for each operation.
_MOST_CELLS_ALONE = 2048
# With more working memory than this, the kernel waits for it, and is no faster than PyTorch.
_MOST_BYTES = 16 * 2**20
# Its complex vectors for each cell of a stream, beside the taps.
_VECTORS_PER_CELL = 14


class FusedIteration:
    """What all the solves on one operator share."""

    def __init__(self, operator: LinkOperator, tones: Tones, stopping: Stopping) -> None:
        grid, response, dtype = operator.grid, _pairs(operator), operator.dtype
        antennas = operator.layout.num_tx, operator.layout.num_rx
        assert isinstance(response, ShiftResponse)
        self.symbols, self.stopping, self.rotates = operator.symbols, stopping, tones.rotates
        self.received_cells = operator.layout.num_rx * grid.num_cells
        self.dtype, dual = dtype, self.symbols.dual().as_tones()
        assert dual is not None
        lags = clipped_lags(response.lags, grid.num_samples)
        cells = torch.arange(grid.num_cells, device=operator.device)
        sources = functional.add_prefix(cells.to(torch.complex128), grid).real.long()
        ones = cells.new_ones(1, len(tones.positions), dtype=dtype) * tones.length**-0.5
        cycles = cells.new_tensor([-1, 1], dtype=torch.float64) / grid.num_cells
        matrices, slots = ones.new_zeros(0), cells[:0]
        if tones.matrices is not None and dual.matrices is not None and tones.slots is not None:
            both = tones.matrices, tones.matrices.mH, dual.matrices, dual.matrices.mH
            matrices, slots = torch.cat([part.flatten() for part in both]).to(dtype), tones.slots
        turns = ones.new_zeros(0) if tones.turns is None else tones.turns.to(dtype)
        shape = (0, 0, 0) if tones.matrices is None else tones.matrices.shape
        rows, samples = math.prod(antennas) * len(lags), body_samples(grid, cells)
        taps = arrange_taps(response.gains.detach().reshape(-1, rows, grid.num_samples), samples)
        self.arguments: tuple[Any, ...] = (
            *(taps, lags, sources, samples),
            *(
                ones if each.gains is None else ones * each.gains.to(dtype)
                for each in (tones, dual)
            ),
            *(matrices, slots, tones.positions, roots_of_unity(cycles, 0, grid.num_cells, dtype)),
            torch.stack([turns, turns.conj()]),
            [*shape, tones.length, tones.stride, max(map(abs, lags)), *antennas],
        )

    @classmethod
    def build(cls, operator: LinkOperator, like: Tensor, stopping: Stopping) -> Self | None:
        """The iteration of the operator, or None where plain PyTorch must serve or is faster."""
        response, cells, layout = _pairs(operator), operator.grid.num_cells, operator.layout
        if not (uses_kernels(like) and is_readable(like) and isinstance(response, ShiftResponse)):
            return None
        vectors = layout.num_tx * (layout.num_rx * len(response.lags) + _VECTORS_PER_CELL)
        memory = 2 * WIDEST_VECTOR_BYTES * vectors * cells
        is_worthwhile = cells <= _MOST_CELLS_ALONE or fills_half_a_vector(operator.num_frames, like)
        is_smooth = pow(_SMALL_PRIMES, cells.bit_length(), cells) == 0
        fits = is_smooth and memory <= _MOST_BYTES and layout.is_rectangular
        if fits and is_worthwhile:
            with torch.no_grad():
                tones = operator.symbols.as_tones()
                if tones and (layout.has_plain_frame or tones.turns is not None):
                    return cls(operator, tones, stopping)
        return None

    def system(self, powers: Tensor, ridge: Tensor) -> "FusedSystem | None":
        """For a pooled `ridge`. None if the map's change of basis would not leave it diagonal."""
        symbols, ridge = self.symbols, ridge.detach()
        by_symbol = symbols.spread(ridge).expand(-1, symbols.num_symbols)
        if self.rotates and ridge.shape[-1] not in (1, symbols.num_rows):
            rounding = 100 * torch.finfo(ridge.dtype).eps
            if not torch.allclose(symbols.spread(symbols.pool(by_symbol)), by_symbol, rounding, 0):
                return None
        inverse = approximate_inverse(symbols, powers, ridge)
        balance = (
            torch.ones_like(by_symbol[:1]) if inverse.balance is None else inverse.balance.real
        )
        weights = inverse.weights.real
        if weights.ndim > 3:
            # The kernel takes a matrix's imaginary parts in the place of its lower triangle.
            stream = torch.arange(weights.shape[1])
            is_upper = (stream.unsqueeze(-1) <= stream)[..., None, None]
            weights = torch.where(is_upper, weights, -inverse.weights.imag).flatten(1, 3)
        weights = weights / weights.shape[-1]
        return FusedSystem(self, symbols, by_symbol, balance, weights)


def _pairs(operator: LinkOperator) -> Response:
    response = operator.response
    return response.pairs if isinstance(response, MIMOResponse) else response


@dataclass(frozen=True, eq=False)
class FusedSystem:
    """`AᴴA + diag(ridge)` with the preconditioner of `approximate_inverse`."""

    iteration: FusedIteration
    symbols: SymbolMap
    ridge: Tensor
    balance: Tensor
    weights: Tensor

    @torch.no_grad()
    def step(
        self, body: Tensor, mean: Tensor | None, guess: Tensor | None, threshold: Tensor
    ) -> Tensor:
        """The step from `mean`, as `Solver` defines it, starting at `guess`."""
        right = point = body.new_zeros(self.ridge.shape)
        body = body.expand(len(right), self.iteration.received_cells)
        if mean is not None:
            point = self.symbols.to_tone_basis(mean if guess is None else mean + guess)
        if guess is not None:
            right = self.symbols.to_tone_basis(guess * -self.ridge)
        step = self._solve(right, body, point, threshold, 0.0)
        return step if guess is None else step + guess

    @torch.no_grad()
    def __call__(self, vector: Tensor) -> Tensor:
        """The inverse applied to `[B, K]`, to the tolerance."""
        right, relative = self.symbols.to_tone_basis(vector), self.iteration.stopping.tolerance**2
        return self._solve(right, right[:0], right, self.ridge.new_zeros(1, 1), relative)

    def _solve(
        self, right: Tensor, body: Tensor, point: Tensor, threshold: Tensor, relative: float
    ) -> Tensor:
        _, steps, on_failure = self.iteration.stopping
        dtype, shape = self.iteration.dtype, self.ridge.shape
        vectors = right.to(dtype).expand(shape), body.to(dtype), point.to(dtype).expand(shape)
        reals = self.ridge, self.balance, self.weights, threshold
        system = *(part.to(real_dtype(dtype)) for part in reals), *self.iteration.arguments
        solution, unfinished = fused_conjugate_gradients(
            *vectors, *system, relative, steps or conjugate_gradients.MOST_STEPS
        )
        if steps is None and is_readable(unfinished) and unfinished.any():
            on_failure()
        return self.symbols.from_tone_basis(solution)

"""Giving up a few symbols to cancel leakage between the bins.

A frame leaks because it starts and stops abruptly, so nearly all of its leakage comes from a few
directions in symbol space. Sending nothing in those directions removes it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from otfs_torch import functional
from otfs_torch._tensors import gather, inverse_cholesky_factor, matmul, scatter
from otfs_torch.grid import Grid
from otfs_torch.precoding.masks import Band, within_bands

_ZERO_PADDING = 8
_SPARE_DIRECTIONS = 8
_ITERATIONS = 8


@dataclass(frozen=True, eq=False)
class Cancellation:
    """An isometry from J − r symbols into J dimensions, orthogonal to r directions.

    It puts the symbols in `slots`, then applies the block reflection `I − left·rightᴴ` that swaps
    the r empty slots with the directions. Symbols far from those slots hardly change.
    """

    slots: Tensor
    left: Tensor
    right: Tensor

    @classmethod
    def build(
        cls, directions: Tensor, empty: Tensor, slots: Tensor, dtype: torch.dtype
    ) -> "Cancellation":
        """`directions` is `[r, J]` with orthonormal rows."""
        identity = torch.eye(len(empty), dtype=directions.dtype, device=directions.device)
        right = directions + scatter(identity, empty, directions.shape[-1])
        inverse, _ = torch.linalg.inv_ex(identity + gather(directions, empty).conj())
        return cls(slots, (inverse.mT @ right).to(dtype), right.to(dtype))

    def forward(self, symbols: Tensor) -> Tensor:
        spread = scatter(symbols, self.slots, self.left.shape[-1])
        return spread - matmul(matmul(spread, self.right.mH), self.left)

    def adjoint(self, values: Tensor) -> Tensor:
        return gather(values - matmul(matmul(values, self.left.mH), self.right), self.slots)


def orthonormal_rows(rows: Tensor) -> Tensor:
    gram = rows @ rows.mH
    ridge = torch.diag_embed(1e-14 * gram.diagonal().real)
    return inverse_cholesky_factor(gram + ridge) @ rows


def leakiest_directions(
    forward: Callable[[Tensor], Tensor],
    adjoint: Callable[[Tensor], Tensor],
    grid: Grid,
    size: int,
    count: int,
    bands: Sequence[Band],
) -> Tensor:
    """The `[count, size]` leading eigenvectors of the energy that a map puts in `bands`."""
    points = _ZERO_PADDING * grid.num_samples
    frequencies = torch.fft.fftfreq(points, 1 / grid.sample_rate, dtype=torch.float64)
    inside = within_bands(frequencies, bands)
    if not inside.any():
        raise ValueError(f"out_of_band must hold a band in which to cancel leakage, got {bands!r}")

    def leak(rows: Tensor) -> Tensor:
        spectrum = torch.fft.fft(functional.add_prefix(forward(rows), grid), points)
        waveform = torch.fft.ifft(spectrum * inside)[..., : grid.num_samples]
        return adjoint(functional.add_prefix_adjoint(waveform, grid))

    # Subspace iteration, since the eigenvalues fall fast and the matrix may be large.
    shape = (min(size, count + _SPARE_DIRECTIONS), size)
    basis = torch.randn(shape, dtype=torch.complex128, generator=torch.Generator().manual_seed(0))
    for _ in range(_ITERATIONS):
        basis = torch.linalg.qr(leak(basis).mT).Q.mT
    _, vectors = torch.linalg.eigh(basis.conj() @ leak(basis).mT)
    return vectors[:, -count:].mT @ basis


def aligned(directions: Tensor, empty: Tensor) -> Tensor:
    """The basis of the directions' span nearest to the unit vectors of the `empty` slots."""
    left, _, right = torch.linalg.svd(directions[:, empty])
    return (left @ right).mH @ directions

"""Null-space linear precoding (Wang and Xia, "On the Spectrum of OTFS/VOFDM Signals")."""

import itertools
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from otfs_torch._checks import check_choice, check_count, check_finite, check_memory, check_type
from otfs_torch._tensors import (
    fft,
    from_pairs,
    gather,
    ifft,
    inverse_cholesky_factor,
    matmul,
    power,
    scatter,
    to_pairs,
    tones,
)
from otfs_torch.channel.response_base import Response
from otfs_torch.grid import Grid
from otfs_torch.modem.waveforms import Waveform
from otfs_torch.precoding.base import Precoder
from otfs_torch.precoding.column_maps import BinMap, DFTMixing, IdentityMixing, MatrixMixing
from otfs_torch.precoding.masks import check_spectrum_mask
from otfs_torch.precoding.systematic import check_condition, systematic_form

_SYSTEMATIC = ("systematic", "systematic-first-rows")
_MOST_PATCHES = 32
# Columns from and to, the bins in each, and their stretches as (source, target, length).
_Patch = tuple[int, int, int, list[tuple[int, int, int]]]


class NSLPPrecoder(Precoder):
    """Puts symbols `[..., num_symbols]` on a DD grid `[..., M, N]` whose spectrum obeys a mask.

    Column k of the grid alone feeds the bins k, N+k, 2N+k, … With J_k the allowed ones and F_k the
    map to them, it carries `P_k·x_k`, where `P_k = F_k[J_k]ᴴ·U_k` and `tr(P_kᴴ·P_k) = L_k`. The
    nulls hold for every U_k, and P_k is applied by FFTs. Symbols fill column 0 first.

    This is the null-space linear precoding of Wang and Xia, "On the Spectrum of OTFS/VOFDM Signals:
    PSD Analysis and Bandwidth Allocation". It needs an OTFS link, with no pilot or a
    `SuperimposedPilot`.

    Args:
        grid: `"rcp"`, or any padding of length 0. A prefix per symbol would fill the nulls.
        mask: bool `[M·N]` in FFT order, True where power is allowed; see `band_mask`.
        mixing: U_k. `"identity"` is the paper's choice, which is OFDM on M·N subcarriers. `"dft"`
            spreads each symbol over its column. `"learned"` starts from the identity.
            `"systematic"` leaves the symbols readable in well-conditioned rows; see `read_out`.
            `"systematic-first-rows"` is the paper's form of that, and is refused where its
            condition number is too large for the dtype. A list of N matrices `[|J_k|, L_k]` is used
            as given, each scaled to meet the power constraint.
        num_symbols: fewer symbols than allowed bins; the fullest columns give them up.
        orthonormal: keep the columns of a learned U_k orthonormal, not only its trace fixed.

    Attributes:
        condition_number: of a systematic form, the worst of the blocks that it inverts; else None.

    Example:
        >>> import torch, otfs_torch as ot
        >>> mask = torch.arange(32) % 3 > 0
        >>> precoder = ot.NSLPPrecoder(ot.Grid(8, 4, "rcp", 2), mask, mixing="dft")
        >>> dd = precoder(torch.ones(precoder.num_symbols, dtype=torch.complex64))
        >>> bool(ot.functional.dd_to_spectrum(dd)[~mask].abs().max() < 1e-6)
        True
    """

    mask: Tensor
    weights: Tensor
    _bins: Tensor
    _cells: Tensor
    _symbol_cells: Tensor
    _bin_slots: Tensor
    _symbol_slots: Tensor

    def __init__(
        self,
        grid: Grid,
        mask: Tensor,
        mixing: str | Sequence[Tensor] | Tensor = "identity",
        num_symbols: int | None = None,
        orthonormal: bool = True,
    ) -> None:
        check_spectrum_mask(grid, mask)
        by_column = mask.cpu().view(grid.shape).mT
        sizes = by_column.sum(-1).tolist()
        given = None if isinstance(mixing, str) else _checked_matrices(mixing, sizes)
        used = _share_out(sizes, num_symbols) if given is None else [u.shape[1] for u in given]
        if num_symbols not in (None, sum(used)):
            raise ValueError(f"num_symbols must be {sum(used)} for this mixing, got {num_symbols}")
        super().__init__(grid, sum(used))
        if isinstance(mixing, str):
            self.mixing = check_choice(
                "mixing", mixing, ("identity", "dft", "learned", *_SYSTEMATIC)
            )
        else:
            self.mixing = "given"
        self.orthonormal = orthonormal
        self._sizes, self._used = sizes, used
        column, subcarrier = by_column.nonzero().unbind(-1)
        bins = subcarrier * grid.num_doppler + column
        if self.mixing == "identity":
            bins = bins[_slots(used, max(sizes))[_slots(sizes, max(sizes))]]
        runs = itertools.groupby(zip(sizes, used, strict=True))
        self._runs = [(len(list(run)), size, count) for (size, count), run in runs if size]
        self.register_buffer("mask", mask.cpu().clone(), persistent=False)
        self.register_buffer("_bins", bins, persistent=False)
        cells = bins % grid.num_doppler * grid.num_delay + bins // grid.num_doppler
        self.register_buffer("_cells", cells, persistent=False)
        self._patches = _patches(cells, grid)
        self.condition_number: float | None = None
        if self.mixing in _SYSTEMATIC:
            given = self._solve_systematic(by_column)
        if self.mixing not in ("identity", "dft"):
            self._register_matrices(given)
        self.to(mask.device)

    def forward(self, symbols: Tensor) -> Tensor:
        self._check_symbols(symbols)
        columns = self._to_columns(self.symbol_map(symbols.dtype).mixed_pieces(symbols))
        return ifft(columns).mul_(self._twiddles(1, symbols.dtype)).mT

    def adjoint(self, dd: Tensor) -> Tensor:
        self._check_grid(dd)
        columns = fft(dd.mT.contiguous() * self._twiddles(-1, dd.dtype))
        return self.symbol_map(dd.dtype).unmix(gather(columns.flatten(-2), self._cells))

    def read_out(self, dd: Tensor) -> Tensor:
        """The symbols `[..., num_symbols]` in the rows of a systematic grid `[..., M, N]`.

        It only picks cells and undoes each column's scale, so the channel must be equalised first.
        """
        if self.mixing not in _SYSTEMATIC:
            raise ValueError(f"read_out needs a systematic mixing, got {self.mixing!r}")
        self._check_grid(dd)
        # As stored, each U_k puts its symbols in their rows divided by √M.
        norms = [
            power(u).sum((1, 2))
            for u in (from_pairs(self.weights, torch.float64), self._matrices())
        ]
        scale = (norms[0] / norms[1].clamp_min(1e-30) * self.grid.num_delay).sqrt()
        return gather((dd * scale.to(dd.dtype)).flatten(-2), self._symbol_cells)

    def _to_columns(self, pieces: list[Tensor]) -> Tensor:
        """One value for each allowed bin to the spectrum as `[..., N, M]`."""
        shape = self.grid.shape[::-1]
        if self._patches is None:
            flat = scatter(torch.cat(pieces, -1), self._cells, self.grid.num_cells)
            return flat.unflatten(-1, shape)
        values, later = pieces[0], list(pieces[1:])
        columns = values.new_zeros(*values.shape[:-1], *shape)
        for first, last, size, stretches in self._patches:
            values = later.pop(0) if later and not values.shape[-1] else values
            count = (last - first) * size
            block = values[..., :count].unflatten(-1, (last - first, size))
            values = values[..., count:]
            for source, target, length in stretches:
                part = block[..., source : source + length]
                columns[..., first:last, target : target + length] = part
        return columns

    def _twiddles(self, sign: int, dtype: torch.dtype) -> Tensor:
        """exp(±j2π·lk/(MN)) as `[N, M]`."""
        grid = self.grid
        column = torch.arange(grid.num_doppler, dtype=torch.float64, device=self._cells.device)
        return tones(column * (sign / grid.num_cells), 0, grid.num_delay, dtype)

    def _solve_systematic(self, by_column: Tensor) -> list[Tensor]:
        pivoted = self.mixing == "systematic"
        matrices, rows, worst = systematic_form(self.grid, by_column, self._used, pivoted)
        check_condition(worst, torch.float64)
        self.condition_number = worst
        cells = [row * self.grid.num_doppler + column for column, row in enumerate(rows)]
        self.register_buffer("_symbol_cells", torch.cat(cells), persistent=False)
        return matrices

    def symbol_map(
        self, dtype: torch.dtype, waveform: Waveform | None = None, response: Response | None = None
    ) -> BinMap:
        if self.mixing == "identity":
            return IdentityMixing(self.grid, self._bins)
        if self.mixing == "dft":
            return DFTMixing(self.grid, self._bins, self._runs)
        if self.condition_number is not None:
            check_condition(self.condition_number, dtype)
            check_condition(
                self.condition_number, torch.promote_types(self.weights.dtype, torch.float32)
            )
        unitary = self.mixing == "learned" and self.orthonormal and self._sizes == self._used
        slots = self._bin_slots, self._symbol_slots
        return MatrixMixing(self.grid, self._bins, self._matrices().to(dtype), *slots, unitary)

    def _register_matrices(self, given: Sequence[Tensor] | None) -> None:
        height, width = max(self._sizes), max(self._used)
        shape = (self.grid.num_doppler, height, width)
        check_memory(
            f"{shape[0]} mixing matrices of {height} × {width}",
            16 * shape[0] * height * width,
            "use 'identity' or 'dft' mixing",
        )
        bin_used, symbol_used = _slots(self._sizes, height), _slots(self._used, width)
        self.register_buffer("_bin_slots", bin_used.flatten().nonzero()[:, 0], persistent=False)
        self.register_buffer(
            "_symbol_slots", symbol_used.flatten().nonzero()[:, 0], persistent=False
        )
        if given is None:
            self.weights = nn.Parameter(to_pairs(torch.eye(height, width) * symbol_used[:, None]))
            return
        matrices = torch.zeros(shape, dtype=torch.complex128)
        for padded, matrix in zip(matrices, given, strict=True):
            padded[: matrix.shape[0], : matrix.shape[1]] = matrix.detach()
        self.register_buffer("weights", to_pairs(matrices), persistent=False)

    def _matrices(self) -> Tensor:
        """The U_k, zero-padded to `[N, J, L]`, with the power constraint applied."""
        matrices = from_pairs(self.weights, torch.float64)
        columns, height, width = matrices.shape
        rows = matrices.real.new_zeros(columns * height).index_fill(0, self._bin_slots, 1)
        used = matrices.real.new_zeros(columns * width).index_fill(0, self._symbol_slots, 1)
        used = used.view(columns, width)
        matrices = matrices * rows.view(columns, height, 1) * used.unsqueeze(1)
        if self.mixing == "learned" and self.orthonormal:
            gram = matmul(matrices.mH, matrices)
            # The small ridge keeps the factor defined should two columns ever coincide.
            ridge = 1 - used + 1e-14 * gram.diagonal(dim1=-2, dim2=-1).real
            matrices = matmul(matrices, inverse_cholesky_factor(gram + torch.diag_embed(ridge)).mH)
        count = used.sum(-1)
        energy = power(matrices).sum((1, 2)).where(count > 0, 1)
        return matrices * (count.sqrt() * energy.rsqrt()).view(-1, 1, 1)

    def constructor_arguments(self) -> dict[str, Any]:
        """The arguments that no attribute of their name holds, for model files."""
        mixing: str | list[Tensor] = self.mixing
        if self.mixing == "given":
            padded = from_pairs(self.weights, torch.float64)
            shapes = zip(padded, self._sizes, self._used, strict=True)
            mixing = [matrix[:size, :used] for matrix, size, used in shapes]
        return {"mixing": mixing}

    def extra_repr(self) -> str:
        return f"mixing={self.mixing!r}, num_symbols={self.num_symbols}"


def _patches(cells: Tensor, grid: Grid) -> list[_Patch] | None:
    """`cells` of `[N, M]` as a few rectangles, which copy much faster than a scatter, or None."""
    used = torch.zeros(grid.num_cells, dtype=torch.bool).index_fill(0, cells, True)
    patterns, counts = used.view(grid.shape[::-1]).unique_consecutive(dim=0, return_counts=True)
    edges = torch.nn.functional.pad(patterns, (1, 1)).diff()
    if edges.sum() > 2 * _MOST_PATCHES:
        return None
    patches, first = [], 0
    for row, count in zip(edges, counts.tolist(), strict=True):
        stretches, size = [], 0
        for start, stop in row.nonzero().view(-1, 2).tolist():
            stretches.append((size, start, stop - start))
            size += stop - start
        patches += [(first, first + count, size, stretches)] if size else []
        first += count
    return patches


def _slots(counts: Sequence[int], width: int) -> Tensor:
    return torch.arange(width) < torch.tensor(counts).unsqueeze(-1)


def _share_out(sizes: list[int], num_symbols: int | None) -> list[int]:
    if num_symbols is None:
        return sizes
    if check_count("num_symbols", num_symbols) > sum(sizes):
        raise ValueError(
            f"num_symbols must be at most the {sum(sizes)} allowed bins, got {num_symbols}"
        )
    # Fill the columns level by level.
    free = _slots(sizes, max(sizes)).mT
    taken = free & (free.flatten().cumsum(0).view(free.shape) <= num_symbols)
    return taken.sum(0).tolist()


def _checked_matrices(mixing: Sequence[Tensor] | Tensor, sizes: list[int]) -> list[Tensor]:
    if not isinstance(mixing, (Sequence, Tensor)):
        raise TypeError(f"mixing must be a name or matrices, got {type(mixing).__name__}")
    shared = isinstance(mixing, Tensor) and mixing.ndim == 2
    matrices = [torch.as_tensor(mixing)] * len(sizes) if shared else list(mixing)
    if len(matrices) != len(sizes):
        raise ValueError(f"mixing must hold {len(sizes)} matrices, got {len(matrices)}")
    for column, (matrix, size) in enumerate(zip(matrices, sizes, strict=True)):
        name = f"mixing[{column}]"
        check_type(name, matrix, Tensor)
        if matrix.ndim != 2 or matrix.shape[0] != size or matrix.shape[1] > size:
            raise ValueError(
                f"{name} must have shape [{size}, at most {size}], got {list(matrix.shape)}"
            )
        check_finite(name, matrix)
        if not matrix.ne(0).any(0).all():
            raise ValueError(f"{name} has a zero column, whose symbol would not be sent")
    if not any(matrix.shape[1] for matrix in matrices):
        raise ValueError("mixing must carry at least one symbol, and it carries none")
    return matrices

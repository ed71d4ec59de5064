"""Symbol maps that mix the allowed bins of each Doppler column: the U_k of NSLP.

Allowed bins are listed column by column, and within a column in FFT order.
"""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from otfs_torch._tensors import (
    fft,
    full_precision,
    gather,
    ifft,
    inverse_cholesky_factor,
    matmul,
    power,
    scatter,
    widened,
)
from otfs_torch.grid import Grid
from otfs_torch.kernels.fading import fading_sums
from otfs_torch.modem.symbol_map import SymbolMap, Tones

_MOST_TIMES = 32
_DUAL_RIDGE = 0.05


class BinMap(SymbolMap):
    """Symbols to the allowed `bins` of the spectrum by `mix`, then to the body by one FFT."""

    def __init__(self, grid: Grid, num_symbols: int, bins: Tensor) -> None:
        super().__init__(grid, num_symbols)
        self.bins = bins

    @abstractmethod
    def mix(self, symbols: Tensor) -> Tensor:
        """`[..., K]` to one value for each of `bins`."""

    @abstractmethod
    def unmix(self, values: Tensor) -> Tensor:
        """The adjoint of `mix`."""

    def mixed_pieces(self, symbols: Tensor) -> list[Tensor]:
        """`mix` in pieces that need not be joined. Each ends where the bins per column change."""
        return [self.mix(symbols)]

    def forward(self, symbols: Tensor) -> Tensor:
        return ifft(scatter(self.mix(symbols), self.bins, self.grid.num_cells))

    def adjoint(self, body: Tensor) -> Tensor:
        return self.unmix(gather(fft(body), self.bins))

    def resolution(self) -> tuple[int, int]:
        return min(2 * self.grid.num_doppler, _MOST_TIMES), self.grid.num_cells

    def on_bins(self, prior_var: Tensor) -> Tensor:
        """The variance `[B, bins]` that symbols of the variances `[B, K]` put on `bins`."""
        return prior_var

    def on_plane(self, prior_var: Tensor, times: int, bins: int) -> Tensor:
        variance = self.on_bins(prior_var.expand(-1, self.num_symbols))
        return scatter(variance, self.bins, bins).unsqueeze(1)

    def sums_on_bins(self, snr: Tensor, bin_var: Tensor) -> Tensor:
        """`fading_sums` of `bins`, as `[2, B, bins]`. Picking them from `snr` would cost more."""
        everywhere = scatter(bin_var.expand(-1, len(self.bins)), self.bins, self.grid.num_cells)
        return gather(torch.stack(fading_sums(snr, everywhere)), self.bins)

    def neighbour_mean(self, values: Tensor) -> Tensor:
        """Average `[B, bins]` over nearby bins, which Doppler couples and which fade together.

        They are a subcarrier's N, or fewer if the prefix allows for delays that set those apart.
        """
        grid = self.grid
        width = max(1, min(grid.num_doppler, grid.num_cells // max(1, 4 * grid.pad_length)))
        group = (self.bins // width).expand(values.shape)
        zeros = values.new_zeros(len(values), -(-grid.num_cells // width))
        counts = zeros[:1].scatter_add(-1, group[:1], torch.ones_like(values[:1])).clamp_min(1)
        return (zeros.scatter_add(-1, group, values) / counts).gather(-1, group)


class IdentityMixing(BinMap):
    """U = I: one symbol on each bin."""

    def __init__(self, grid: Grid, bins: Tensor) -> None:
        super().__init__(grid, len(bins), bins)
        self.cells, self.tone_length = bins, grid.num_cells

    def mix(self, symbols: Tensor) -> Tensor:
        return symbols

    def unmix(self, values: Tensor) -> Tensor:
        return values

    def as_tones(self) -> Tones:
        return Tones(self.bins, self.grid.num_cells)

    def pool(self, values: Tensor) -> Tensor:
        return self.neighbour_mean(values)

    def precision(self, snr: Tensor, prior_var: Tensor) -> Tensor:
        return torch.div(*self.sums_on_bins(snr, prior_var).unbind())


class DFTMixing(BinMap):
    """U_k = the first L_k columns of a DFT. `runs` lists (columns, bins each, symbols each)."""

    def __init__(self, grid: Grid, bins: Tensor, runs: Sequence[tuple[int, int, int]]) -> None:
        super().__init__(grid, sum(count * used for count, _, used in runs), bins)
        self._runs = runs

    def mix(self, symbols: Tensor) -> Tensor:
        return torch.cat(self.mixed_pieces(symbols), -1)

    def mixed_pieces(self, symbols: Tensor) -> list[Tensor]:
        return [
            fft(block if used == size else pad(block, (0, size - used))).flatten(-2)
            for block, size, used in self._by_run(symbols, of_bins=False)
        ]

    def unmix(self, values: Tensor) -> Tensor:
        blocks = self._by_run(values, of_bins=True)
        return torch.cat([ifft(block)[..., :used].flatten(-2) for block, _, used in blocks], -1)

    def as_tones(self) -> Tones | None:
        is_square = self.num_symbols == len(self.bins)
        return Tones(self.bins, self.grid.num_cells, rotates=True) if is_square else None

    def to_tone_basis(self, symbols: Tensor) -> Tensor:
        return self.mix(symbols)

    def from_tone_basis(self, values: Tensor) -> Tensor:
        return self.unmix(values)

    def pool(self, values: Tensor) -> Tensor:
        return self._column_means(values, of_bins=False, to_bins=False)

    def on_bins(self, prior_var: Tensor) -> Tensor:
        return self._column_means(prior_var, of_bins=False, to_bins=True)

    def precision(self, snr: Tensor, prior_var: Tensor) -> Tensor:
        sums = self.sums_on_bins(snr, self.on_bins(prior_var.expand(-1, self.num_symbols)))
        signal, rest = self._column_means(sums, of_bins=True, to_bins=False)
        return signal / rest

    def _column_means(self, values: Tensor, of_bins: bool, to_bins: bool) -> Tensor:
        """Each column's mean over its bins or symbols, repeated for its bins or symbols."""
        means = [
            (block.sum(-1) / max(1, block.shape[-1])).repeat_interleave(
                size if to_bins else used, -1
            )
            for block, size, used in self._by_run(values, of_bins)
        ]
        return torch.cat(means, -1)

    def _by_run(self, values: Tensor, of_bins: bool) -> list[tuple[Tensor, int, int]]:
        """For each run, its values as `[..., columns, each]`, and its bins and symbols a column."""
        shapes = [(count, size if of_bins else used) for count, size, used in self._runs]
        parts = values.split([count * width for count, width in shapes], -1)
        return [
            (part.unflatten(-1, shape), size, used)
            for part, shape, (_, size, used) in zip(parts, shapes, self._runs, strict=True)
        ]


class MatrixMixing(BinMap):
    """Any U_k, as zero-padded `matrices` `[N, J, L]`.

    `bin_slots` and `symbol_slots` place the bins in `[N·J]` and the symbols in `[N·L]`. `unitary`
    promises that each U_k is square and unitary.
    """

    def __init__(
        self,
        grid: Grid,
        bins: Tensor,
        matrices: Tensor,
        bin_slots: Tensor,
        symbol_slots: Tensor,
        unitary: bool,
    ) -> None:
        super().__init__(grid, len(symbol_slots), bins)
        self._matrices, self._unitary = matrices, unitary
        self._bin_slots, self._symbol_slots = bin_slots, symbol_slots
        self._adjoints = matrices.mH.resolve_conj()
        columns, height, width = matrices.shape
        self._mix = _Blocks(matrices, _sources(symbol_slots, columns * width), bin_slots)
        self._unmix = _Blocks(self._adjoints, _sources(bin_slots, columns * height), symbol_slots)
        self._means: tuple[bool, _Blocks, _Blocks] | None = None

    def mix(self, symbols: Tensor) -> Tensor:
        return self._mix(symbols)

    def unmix(self, values: Tensor) -> Tensor:
        return self._unmix(values)

    def as_tones(self) -> Tones:
        cells, (columns, height, _) = self.grid.num_cells, self._matrices.shape
        dropped = self.bins.new_full((columns * height,), cells)
        positions = dropped.scatter(0, self._bin_slots, self.bins)
        return Tones(positions, cells, matrices=self._matrices, slots=self._symbol_slots)

    def dual(self) -> SymbolMap:
        if self._unitary:
            return self
        gram = matmul(self._adjoints, self._matrices)
        ridge = _DUAL_RIDGE * torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device)
        factor = inverse_cholesky_factor(gram + ridge)
        matrices = matmul(matmul((1 + _DUAL_RIDGE) * self._matrices, factor.mH), factor)
        return MatrixMixing(
            self.grid, self.bins, matrices, self._bin_slots, self._symbol_slots, False
        )

    def pool(self, values: Tensor) -> Tensor:
        by_bin = self._over_symbols(values)
        # Delays as long as a symbol make neighbouring columns fade apart.
        alike = 2 * self.grid.pad_length <= self.grid.num_delay
        return self._over_bins(self.neighbour_mean(by_bin) if alike else by_bin)

    def on_bins(self, prior_var: Tensor) -> Tensor:
        return self._over_symbols(prior_var)

    def precision(self, snr: Tensor, prior_var: Tensor) -> Tensor:
        prior_var = prior_var.expand(-1, self.num_symbols)
        bin_var = self.on_bins(prior_var)
        bin_precision = torch.div(*self.sums_on_bins(snr, bin_var).unbind())
        if not self._unitary:
            return self._solved_precision(bin_precision, prior_var)
        unexplained = (1 + bin_var * bin_precision).reciprocal()
        return self._over_bins(bin_precision * unexplained) / self._over_bins(unexplained)

    def _solved_precision(self, bin_precision: Tensor, prior_var: Tensor) -> Tensor:
        columns, height, width = self._matrices.shape
        weights = scatter(bin_precision, self._bin_slots, columns * height).double()
        ridge = scatter(1 / prior_var, self._symbol_slots, columns * width).double()
        ridge = torch.where(ridge > 0, ridge, 1).unflatten(-1, (columns, width))
        matrices = self._matrices.to(torch.complex128)
        gram = matmul(matrices.mH, weights.unflatten(-1, (columns, height, 1)) * matrices)
        error = power(inverse_cholesky_factor(gram + torch.diag_embed(ridge))).sum(-2)
        return gather((1 / error - ridge).flatten(-2), self._symbol_slots).to(prior_var.dtype)

    def _over_symbols(self, values: Tensor) -> Tensor:
        """For each bin, the mean of the values of the symbols that feed it."""
        return self._weighted_means()[0](values)

    def _over_bins(self, values: Tensor) -> Tensor:
        """For each symbol, the mean of the values of the bins that it feeds."""
        return self._weighted_means()[1](values)

    def _weighted_means(self) -> tuple["_Blocks", "_Blocks"]:
        has_graph = torch.is_grad_enabled()
        if self._means is None or has_graph > self._means[0]:
            powers = power(self._matrices)
            self._means = has_graph, self._mix.as_means(powers), self._unmix.as_means(powers.mT)
        return self._means[1:]


@dataclass(frozen=True, eq=False)
class _Blocks:
    """Zero-padded `matrices` `[N, J, L]`, the value behind each input, and the outputs to keep."""

    matrices: Tensor
    sources: Tensor
    targets: Tensor

    def __call__(self, values: Tensor) -> Tensor:
        if values.ndim != 2:
            rows = self(values.reshape(-1, values.shape[-1]))
            return rows.reshape(*values.shape[:-1], len(self.targets))
        columns, _, width = self.matrices.shape
        # With the frames last, each index moves a whole row.
        inputs = values.mT.contiguous().index_select(0, self.sources).unflatten(0, (columns, width))
        with full_precision(values):
            mixed = torch.bmm(widened(self.matrices), widened(inputs)).to(values.dtype)
        return mixed.flatten(0, 1).index_select(0, self.targets).mT

    def as_means(self, powers: Tensor) -> "_Blocks":
        """Each output as the mean of its inputs, weighted by `powers`."""
        return replace(self, matrices=powers / powers.sum(-1, keepdim=True).clamp_min(1e-12))


def _sources(slots: Tensor, size: int) -> Tensor:
    """Spare inputs repeat the first value, which meets only zeros."""
    return scatter(torch.arange(len(slots), device=slots.device), slots, size)

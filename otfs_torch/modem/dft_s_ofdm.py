"""DFT-s-OFDM: a single carrier with OFDM's prefix."""

from typing import final

import torch
from torch import Tensor

from otfs_torch._checks import check_signal
from otfs_torch._tensors import fft, gather, ifft, scatter
from otfs_torch.grid import Grid
from otfs_torch.kernels.fading import fading_sums
from otfs_torch.modem.run_map import RunMap
from otfs_torch.modem.symbol_map import DataCells, SymbolMap, Tones
from otfs_torch.modem.waveforms import Waveform, delay_spread

# Samples of the channel in each OFDM symbol, as for OFDM.
_TIMES_PER_SYMBOL = 4


@final
class DFTsOFDM(Waveform):
    """DFT-spread OFDM: each row of the cells `[N, M]` goes through a DFT onto the subcarriers.

    On all M subcarriers the two DFTs cancel, and `s[nM+l] = X[n,l]`. Behind a `SubcarrierPrecoder`,
    J values go through a J-point DFT onto the J allowed ones. The padding must be `"cp"`. In a
    `Link` it is `waveform="dft-s-ofdm"`.

    Example:
        >>> import torch, otfs_torch as ot
        >>> link = ot.Link(ot.Grid(16, 4, "cp", 2), waveform="dft-s-ofdm")
        >>> sent = link.transmit(torch.randint(2, (link.num_bits,)))
        >>> torch.allclose(sent.abs(), torch.ones(72))
        True
    """

    @property
    def name(self) -> str:
        return "dft-s-ofdm"

    def modulate(self, cells: Tensor, grid: Grid) -> Tensor:
        check_signal("cells", cells, self.cell_shape(grid), "symbol, sample")
        return cells.flatten(-2)

    def demodulate(self, body: Tensor, grid: Grid) -> Tensor:
        check_signal("body", body, (grid.num_cells,), "samples without prefixes")
        return body.unflatten(-1, self.cell_shape(grid))

    def cell_shape(self, grid: Grid) -> tuple[int, int]:
        return grid.num_doppler, grid.num_delay

    def usable_cells(self, grid: Grid) -> Tensor:
        if grid.padding != "cp":
            raise ValueError(f"waveform='dft-s-ofdm' needs padding='cp', got {grid.padding!r}")
        return super().usable_cells(grid)

    def symbol_map(self, grid: Grid, data: DataCells) -> SymbolMap:
        return SingleCarrierMap(grid, data.index, data.is_even)

    def cell_spread(
        self, grid: Grid, frequency: Tensor, lag_power: Tensor, first_lag: int
    ) -> tuple[Tensor, Tensor]:
        return torch.eye(grid.num_doppler).double(), delay_spread(grid, lag_power, first_lag)


class SingleCarrierMap(RunMap):
    """Symbols on the `cells` of `[N, J]`, `even` if each OFDM symbol has as many.

    J is M, or the number of `subcarriers`. A symbol is one instant that covers the whole band, so
    runs of consecutive symbols are its rows.
    """

    within_symbols = True

    def __init__(
        self, grid: Grid, cells: Tensor, even: bool, subcarriers: Tensor | None = None
    ) -> None:
        super().__init__(grid, cells, grid.num_doppler if even else 1)
        self._subcarriers = subcarriers
        self._width = grid.num_delay if subcarriers is None else len(subcarriers)
        self._size = grid.num_doppler * self._width
        self.num_blocks = grid.num_doppler if even else 0
        if subcarriers is None and self.num_symbols == grid.num_cells:
            self.filled_rows = 0, grid.num_delay

    def forward(self, symbols: Tensor) -> Tensor:
        if self.num_symbols < self._size:
            symbols = scatter(symbols, self.cells, self._size)
        if self._subcarriers is None:
            return symbols
        tf = fft(symbols.unflatten(-1, (-1, self._width)))
        return ifft(scatter(tf, self._subcarriers, self.grid.num_delay)).flatten(-2)

    def adjoint(self, body: Tensor) -> Tensor:
        if self._subcarriers is not None:
            tf = fft(body.unflatten(-1, self.grid.shape[::-1]))
            body = ifft(gather(tf, self._subcarriers)).flatten(-2)
        return gather(body, self.cells) if self.num_symbols < self._size else body

    def as_tones(self) -> Tones | None:
        return Tones(self.cells, 1) if self._subcarriers is None else None

    def resolution(self) -> tuple[int, int]:
        return _TIMES_PER_SYMBOL * self.grid.num_doppler, self.grid.num_delay

    def in_band(self, values: Tensor) -> Tensor:
        return values if self._subcarriers is None else gather(values, self._subcarriers)

    def row_distances(self, dopplers: Tensor, lags: Tensor) -> Tensor:
        return lags / self.row_length

    def precision(self, snr: Tensor, prior_var: Tensor) -> Tensor:
        sums = torch.stack(fading_sums(self.in_band(snr).mT, prior_var))
        times = sums.shape[-1]
        centres = self.row_centres() + 0.5
        explained, rest = gather(sums, (centres * times / self._size).long())
        return explained / rest

    def to_samples(self, pooled: Tensor) -> Tensor:
        return self.spread(pooled).expand(-1, self.num_symbols)

    def from_samples(self, values: Tensor) -> Tensor:
        return self.pool(values)

    def variances_from_blocks(self, values: Tensor) -> Tensor:
        return self.pool(values.flatten(-2))

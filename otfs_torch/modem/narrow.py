"""OTFS and OFDM on J of the M subcarriers, as waveforms of their own.

A pilot with cells of its own lies on the narrow J × N grid, and its guard shows only there.
"""

import dataclasses

import torch
from torch import Tensor
from torch.nn.functional import pad

from otfs_torch import functional
from otfs_torch._tensors import fft, gather, ifft, matmul, phasor, power, scatter
from otfs_torch.grid import Grid
from otfs_torch.modem.sparsity import BodyTaps, Entries, delay_doppler_entries
from otfs_torch.modem.symbol_map import DataCells, DopplerSpreadMap, SymbolMap
from otfs_torch.modem.waveforms import OFDM, OTFS, Waveform, circulant

_OTFS, _OFDM = OTFS(), OFDM()


class NarrowOTFSMap(DopplerSpreadMap):
    """Symbols on all cells of a J × N delay-Doppler grid, or on `data`, on J subcarriers."""

    def __init__(self, grid: Grid, subcarriers: Tensor, data: DataCells | None = None) -> None:
        size = len(subcarriers) * grid.num_doppler
        super().__init__(grid, size if data is None else len(data.index))
        self._subcarriers, self._shape = subcarriers, (len(subcarriers), grid.num_doppler)
        self.cells = None if data is None else data.index
        rows = (0, len(subcarriers)) if data is None else data.rows
        self.num_rows, self.row_period = rows[1] - rows[0] if rows else 0, len(subcarriers)
        self.num_blocks = grid.num_doppler if rows else 0

    def forward(self, symbols: Tensor) -> Tensor:
        if self.cells is not None:
            symbols = scatter(symbols, self.cells, self._shape[0] * self._shape[1])
        tf = fft(self.to_time(symbols.unflatten(-1, self._shape)).mT.contiguous())
        return ifft(scatter(tf, self._subcarriers, self.grid.num_delay)).flatten(-2)

    def adjoint(self, body: Tensor) -> Tensor:
        tf = fft(body.unflatten(-1, self.grid.shape[::-1]))
        symbols = self.from_blocks(ifft(gather(tf, self._subcarriers)))
        return symbols if self.cells is None else gather(symbols, self.cells)

    def resolution(self) -> tuple[int, int]:
        return super().resolution()[0], self.grid.num_delay

    def in_band(self, values: Tensor) -> Tensor:
        return gather(values, self._subcarriers)


class _Narrow(Waveform):
    """`subcarriers` `[J]` lists the allowed ones by rising frequency."""

    subcarriers: Tensor

    def __init__(self, subcarriers: Tensor) -> None:
        super().__init__()
        self.register_buffer("subcarriers", subcarriers, persistent=False)

    def pilot_grid(self, grid: Grid) -> Grid:
        size = len(self.subcarriers)
        return dataclasses.replace(grid, num_delay=size, pad_length=min(grid.pad_length, size))

    def usable_cells(self, grid: Grid) -> Tensor:
        wide = _OFDM if self.name == "ofdm" else _OTFS
        return self.from_pilot_grid(wide.usable_cells(self.pilot_grid(grid)), grid)


class NarrowOFDM(_Narrow):
    """OFDM's cells `[N, M]`, of which only those on the allowed subcarriers are usable."""

    @property
    def name(self) -> str:
        return "ofdm"

    def from_pilot_grid(self, cells: Tensor, grid: Grid) -> Tensor:
        return scatter(cells, self.subcarriers.to(cells.device), grid.num_delay)

    def modulate(self, cells: Tensor, grid: Grid) -> Tensor:
        return _OFDM.modulate(cells, grid)

    def demodulate(self, body: Tensor, grid: Grid) -> Tensor:
        return _OFDM.demodulate(body, grid)

    def cell_shape(self, grid: Grid) -> tuple[int, int]:
        return _OFDM.cell_shape(grid)

    def symbol_map(self, grid: Grid, data: DataCells) -> SymbolMap:
        return _OFDM.symbol_map(grid, data)

    def cell_spread(
        self, grid: Grid, frequency: Tensor, lag_power: Tensor, first_lag: int
    ) -> tuple[Tensor, Tensor]:
        return _OFDM.cell_spread(grid, frequency, lag_power, first_lag)


class NarrowOTFS(_Narrow):
    """Cells `[M, N]`: the narrow delay-Doppler grid in J rows, then the forbidden subcarriers."""

    _order: Tensor

    def __init__(self, subcarriers: Tensor, grid: Grid) -> None:
        super().__init__(subcarriers)
        forbidden = torch.ones(grid.num_delay, dtype=torch.bool).index_fill(0, subcarriers, False)
        order = torch.cat([subcarriers, forbidden.nonzero()[:, 0]])
        self.register_buffer("_order", order, persistent=False)

    @property
    def name(self) -> str:
        return "otfs"

    def from_pilot_grid(self, cells: Tensor, grid: Grid) -> Tensor:
        return pad(cells, (0, 0, 0, grid.num_delay - len(self.subcarriers)))

    def modulate(self, cells: Tensor, grid: Grid) -> Tensor:
        blocks, size = ifft(cells).mT, len(self.subcarriers)
        tf = torch.cat([fft(blocks[..., :size]), blocks[..., size:]], -1)
        return ifft(scatter(tf, self._order, grid.num_delay)).flatten(-2)

    def demodulate(self, body: Tensor, grid: Grid) -> Tensor:
        tf = gather(fft(body.unflatten(-1, grid.shape[::-1])), self._order)
        size = len(self.subcarriers)
        return functional.zak(
            torch.cat([ifft(tf[..., :size]), tf[..., size:]], -1).flatten(-2), grid
        )

    def symbol_map(self, grid: Grid, data: DataCells) -> SymbolMap:
        return NarrowOTFSMap(grid, self.subcarriers, data)

    def couplings(self, taps: BodyTaps, grid: Grid, is_data: Tensor, count: int) -> Entries:
        narrow, device = self.pilot_grid(grid), is_data.device
        size, cells = narrow.num_delay, narrow.num_cells
        # Each narrow sample meets the channel as it is at that time.
        times = (2 * torch.arange(cells, device=device) * grid.num_delay + size) // (2 * size)
        shapes = self._narrow_taps(taps.lags, grid, taps.gains.dtype)
        gains = matmul(shapes.mT, gather(taps.gains, times))
        lags = torch.arange(size, device=device).expand(len(gains), -1)
        on_rows = BodyTaps(lags, gains, taps.sources, gather(taps.leftover, times))
        entries = delay_doppler_entries(on_rows, narrow, is_data[:cells], count)
        cell, gain, leftover = (pad(part, (0, grid.num_cells - cells)) for part in entries)
        return cell, gain, leftover

    def cell_spread(
        self, grid: Grid, frequency: Tensor, lag_power: Tensor, first_lag: int
    ) -> tuple[Tensor, Tensor]:
        lags = torch.arange(len(lag_power)) + first_lag
        by_row = lag_power @ power(self._narrow_taps(lags, grid, torch.complex128))
        spare = grid.num_delay - len(by_row)
        columns = _OTFS.cell_spread(grid, frequency, lag_power, first_lag)[1]
        return pad(circulant(by_row), (0, spare, 0, spare)), columns

    def _narrow_taps(self, lags: Tensor, grid: Grid, dtype: torch.dtype) -> Tensor:
        """The cyclic taps `[..., J]` that `lags` `[...]` make between the narrow rows."""
        cycles = lags.unsqueeze(-1) * self.subcarriers.to(lags.device).double() / grid.num_delay
        return torch.fft.ifft(phasor(-cycles, dtype))

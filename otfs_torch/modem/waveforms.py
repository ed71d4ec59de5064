"""Waveforms: how a frame's cells become its samples."""

from typing import final

import torch
from torch import Tensor

from otfs_torch import functional
from otfs_torch._tensors import fft, gather, ifft, power, scatter, tones
from otfs_torch.grid import Grid
from otfs_torch.modem.footprints import MeasuredPart
from otfs_torch.modem.sparsity import BodyTaps, Entries, delay_doppler_entries
from otfs_torch.modem.symbol_map import DataCells, DelayDopplerMap, SubcarrierMap, SymbolMap


class Waveform(MeasuredPart):
    """A unitary map from a frame's M·N cells to the M·N samples of its body, and their prefix.

    A waveform of your own subclasses this, defines `modulate` and `demodulate`, and goes to
    `Link(..., waveform=)`. It may hold parameters, as long as it stays unitary. LMMSE, EP and the
    neural detector then work with it: they measure where each cell lies in time and frequency.

    Example:
        >>> import torch, otfs_torch as ot
        >>> class SingleCarrier(ot.Waveform):
        ...     def modulate(self, cells, grid):
        ...         return cells.flatten(-2)
        ...     def demodulate(self, body, grid):
        ...         return body.unflatten(-1, grid.shape)
        >>> link = ot.Link(ot.Grid(16, 4, "cp", 2), waveform=SingleCarrier())
        >>> link.transmit(torch.zeros(link.num_bits)).shape
        torch.Size([72])
    """

    @property
    def name(self) -> str:
        """The class's name in lower case, which is what `Pilot.pattern` is told."""
        return type(self).__name__.lower()

    def modulate(self, cells: Tensor, grid: Grid) -> Tensor:
        """Cells `[..., *cell_shape]` to the body `[..., M·N]`, the samples without prefixes."""
        raise NotImplementedError(f"{type(self).__name__} must define modulate")

    def demodulate(self, body: Tensor, grid: Grid) -> Tensor:
        """The inverse of `modulate`, which is its adjoint too."""
        raise NotImplementedError(f"{type(self).__name__} must define demodulate")

    def cell_shape(self, grid: Grid) -> tuple[int, int]:
        """The shape of the cells, and so of the y that a detector gets; by default `[M, N]`."""
        return grid.shape

    def usable_cells(self, grid: Grid) -> Tensor:
        """The cells that may carry data or a pilot, bool `[*cell_shape]`; by default all.

        For `"zp"` padding, leave out those that make the last samples of each symbol.
        """
        if grid.padding == "zp" and grid.pad_length:
            raise ValueError(f"{type(self).__name__} must define usable_cells for padding='zp'")
        return torch.ones(self.cell_shape(grid), dtype=torch.bool)

    def pilot_grid(self, grid: Grid) -> Grid:
        """The grid that `Pilot.pattern` is asked for; by default the frame's own."""
        return grid

    def from_pilot_grid(self, cells: Tensor, grid: Grid) -> Tensor:
        """Values or a mask on the `pilot_grid`, as this waveform's cells."""
        return cells

    def add_prefix(self, body: Tensor, grid: Grid, pulse: Tensor | None = None) -> Tensor:
        """The body to the waveform `[..., T]`; by default `functional.add_prefix`."""
        return functional.add_prefix(body, grid, pulse)

    def add_prefix_adjoint(self, sent: Tensor, grid: Grid, pulse: Tensor | None = None) -> Tensor:
        """The adjoint of `add_prefix`. Define both or neither."""
        return functional.add_prefix_adjoint(sent, grid, pulse)

    def symbol_map(self, grid: Grid, data: DataCells) -> SymbolMap:
        """The map from symbols on the `data` cells to the body, for one call.

        A map of the waveform's own spares the receiver measuring where the symbols lie.
        """
        shape, cells = self.cell_shape(grid), data.index

        def forward(symbols: Tensor) -> Tensor:
            return self.modulate(scatter(symbols, cells, grid.num_cells).unflatten(-1, shape), grid)

        def adjoint(body: Tensor) -> Tensor:
            return gather(self.demodulate(body, grid).flatten(-2), cells)

        symbols = self._measured_map(grid, len(cells), forward, adjoint)
        symbols.cells = cells
        return symbols

    def couplings(self, taps: BodyTaps, grid: Grid, is_data: Tensor, count: int) -> Entries | None:
        """The `count` strongest entries in each row of the channel's matrix between the cells.

        Message passing needs them. `is_data` is bool `[M·N]`, over the flattened cells.

        Returns:
            Each entry's sent cell and gain, `[B, E, M·N]`, and the power `[B, M·N]` of the
                entries that were dropped; or None, the default, if the matrix is not sparse.
        """
        return None

    def cell_spread(
        self, grid: Grid, frequency: Tensor, lag_power: Tensor, first_lag: int
    ) -> tuple[Tensor, Tensor] | Tensor:
        """Matrices R and C: on average, a channel turns the cells' powers P into `R·P·Cᵀ`.

        Its Doppler shifts `frequency` `[Q]`, in cycles a sample, are equally likely, and its power
        by lag is `lag_power` `[L]`. Channel estimators learn from this how much data leaks into
        the pilot. The default spreads each cell evenly over all the others. A waveform whose
        flattened cells form a ring may return the shares `[M·N]` that move by each distance.
        """
        rows, columns = (torch.full((n, n), 1 / n).double() for n in self.cell_shape(grid))
        return rows, columns


@final
class OTFS(Waveform):
    """Cells `X[l,k]` on the delay-Doppler grid `[M, N]`, sent by the inverse Zak transform.

    `s[nM+l] = Σ_k X[l,k]·exp(j2π·nk/N) / √N`. In a `Link` it is `waveform="otfs"`.
    """

    def modulate(self, cells: Tensor, grid: Grid) -> Tensor:
        return functional.inverse_zak(cells)

    def demodulate(self, body: Tensor, grid: Grid) -> Tensor:
        return functional.zak(body, grid)

    def usable_cells(self, grid: Grid) -> Tensor:
        return (torch.arange(grid.num_delay) < grid.num_data_rows)[:, None].expand(grid.shape)

    def symbol_map(self, grid: Grid, data: DataCells) -> SymbolMap:
        return DelayDopplerMap(grid, data.index, data.rows)

    def couplings(self, taps: BodyTaps, grid: Grid, is_data: Tensor, count: int) -> Entries:
        return delay_doppler_entries(taps, grid, is_data, count)

    def cell_spread(
        self, grid: Grid, frequency: Tensor, lag_power: Tensor, first_lag: int
    ) -> tuple[Tensor, Tensor]:
        columns = _leakage(frequency * grid.symbol_period, grid.num_doppler)
        return delay_spread(grid, lag_power, first_lag), columns


@final
class OFDM(Waveform):
    """Cells `X[n,m]` on the time-frequency grid `[N, M]`, with a cyclic prefix on each symbol.

    `s[nM+l] = Σ_m X[n,m]·exp(j2π·ml/M) / √M`. In a `Link` it is `waveform="ofdm"`.
    """

    def modulate(self, cells: Tensor, grid: Grid) -> Tensor:
        return ifft(cells).flatten(-2)

    def demodulate(self, body: Tensor, grid: Grid) -> Tensor:
        return fft(body.unflatten(-1, self.cell_shape(grid)))

    def cell_shape(self, grid: Grid) -> tuple[int, int]:
        return grid.num_doppler, grid.num_delay

    def usable_cells(self, grid: Grid) -> Tensor:
        if grid.padding != "cp":
            raise ValueError(f"waveform='ofdm' needs padding='cp', got {grid.padding!r}")
        return super().usable_cells(grid)

    def symbol_map(self, grid: Grid, data: DataCells) -> SymbolMap:
        return SubcarrierMap(grid, data.index, data.is_even)

    def cell_spread(
        self, grid: Grid, frequency: Tensor, lag_power: Tensor, first_lag: int
    ) -> tuple[Tensor, Tensor]:
        return torch.eye(grid.num_doppler).double(), _leakage(frequency, grid.num_delay)


def delay_spread(grid: Grid, lag_power: Tensor, first_lag: int) -> Tensor:
    """The shares `[M, M]` in which a channel moves power between delay rows."""
    lags = (torch.arange(len(lag_power)) + first_lag) % grid.num_delay
    return circulant(lag_power.new_zeros(grid.num_delay).index_add(0, lags, lag_power))


def _leakage(cycles: Tensor, size: int) -> Tensor:
    ramps = tones(cycles, 0, size, torch.complex128)
    return circulant(power(torch.fft.fft(ramps, norm="forward")).mean(0))


def circulant(first_column: Tensor) -> Tensor:
    index = torch.arange(len(first_column))
    return first_column[(index.unsqueeze(-1) - index) % len(index)]

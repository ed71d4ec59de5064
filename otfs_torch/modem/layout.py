"""The fixed linear stages around the channel, as the receiver sees them."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from otfs_torch import functional
from otfs_torch._tensors import fft, ifft, power
from otfs_torch.grid import Grid
from otfs_torch.modem.symbol_map import SymbolMap


@dataclass(frozen=True, eq=False)
class FrontEnd:
    """Symbols to waveform, and waveform to the received grid, for one call.

    The received grid is `[M, N]` (delay, Doppler) for OTFS and `[N, M]` (symbol, subcarrier) for
    OFDM. `receive_pulse` has been through `whitened`, so the noise on that grid is white.
    """

    grid: Grid
    waveform: str
    symbols: SymbolMap
    transmit_pulse: Tensor | None
    receive_pulse: Tensor | None

    @property
    def is_rectangular(self) -> bool:
        return self.transmit_pulse is None and self.receive_pulse is None

    @property
    def cell_shape(self) -> tuple[int, int]:
        return self.grid.shape if self.waveform == "otfs" else self.grid.shape[::-1]

    def with_symbols(self, symbols: SymbolMap) -> "FrontEnd":
        return replace(self, symbols=symbols)

    def send(self, body: Tensor) -> Tensor:
        return functional.add_prefix(body, self.grid, self.transmit_pulse)

    def send_adjoint(self, waveform: Tensor) -> Tensor:
        return functional.add_prefix_adjoint(waveform, self.grid, self.transmit_pulse)

    def collect(self, waveform: Tensor) -> Tensor:
        return functional.remove_prefix(waveform, self.grid, self.receive_pulse)

    def collect_adjoint(self, body: Tensor) -> Tensor:
        return functional.remove_prefix_adjoint(body, self.grid, self.receive_pulse)

    def to_cells(self, body: Tensor) -> Tensor:
        if self.waveform == "otfs":
            return functional.zak(body, self.grid)
        return fft(body.unflatten(-1, self.cell_shape))

    def from_cells(self, cells: Tensor) -> Tensor:
        if self.waveform == "otfs":
            return functional.inverse_zak(cells)
        return ifft(cells).flatten(-2)

    def demodulate(self, waveform: Tensor) -> Tensor:
        return self.to_cells(self.collect(waveform))

    def body_samples(self, positions: Tensor) -> Tensor:
        """Where `positions` in the body lie in the waveform."""
        grid = self.grid
        symbol, row = positions // grid.num_delay, positions % grid.num_delay
        return symbol * grid.symbol_period + grid.prefix_length + row


def whitened(pulse: Tensor | None, grid: Grid) -> Tensor | None:
    """A receive pulse with each delay row rescaled to pass unit noise, which loses nothing."""
    if pulse is None:
        return None
    prefix = len(pulse) - grid.num_delay
    energy = power(pulse)
    rows = energy[prefix:] + torch.nn.functional.pad(energy[:prefix], (grid.num_delay - prefix, 0))
    gain = rows.where(rows > 0, 1).rsqrt()
    return pulse * torch.cat([gain[grid.num_delay - prefix :], gain])

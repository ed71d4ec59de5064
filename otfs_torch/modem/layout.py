"""One call's frame: where its symbols and pilot go, and the linear stages around the channel."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from otfs_torch import functional
from otfs_torch._tensors import power
from otfs_torch.grid import Grid
from otfs_torch.modem.symbol_map import SymbolMap
from otfs_torch.modem.waveforms import Waveform


@dataclass(frozen=True, eq=False)
class Layout:
    """A frame's body, `data_gain·symbols.forward(x) + pilot`, and its way to the air and back.

    `Link.layout` builds one for each call from the link's weights, so gradients reach them.

    Attributes:
        grid: the frame.
        waveform: turns cells into the body.
        symbols: turns data symbols into the body: the precoder's map, or the waveform's.
        pilot_cells: the pilot's values, in the shape of the cells, or None.
        transmit_pulse: None if it is rectangular.
        receive_pulse: likewise. It is scaled so that the noise on the received cells is white.
        data_gain: below 1 where the data gives some of its energy to a superimposed pilot.
        num_tx: the antennas that are folded into what is sent.
        num_rx: those that are folded into what is received.
    """

    grid: Grid
    waveform: Waveform
    symbols: SymbolMap
    pilot_cells: Tensor | None
    transmit_pulse: Tensor | None
    receive_pulse: Tensor | None
    data_gain: float = 1.0
    num_tx: int = field(default=1, kw_only=True)
    num_rx: int = field(default=1, kw_only=True)

    @property
    def is_rectangular(self) -> bool:
        """Whether both pulses are."""
        return self.transmit_pulse is None and self.receive_pulse is None

    @property
    def has_plain_frame(self) -> bool:
        """Whether `send` and `collect` only copy and drop samples, as the grid's padding says."""
        return self.is_rectangular and type(self.waveform).add_prefix is Waveform.add_prefix

    @property
    def cell_shape(self) -> tuple[int, int]:
        """The shape of a received grid: `[M, N]` for OTFS and `[N, M]` for OFDM."""
        return self.waveform.cell_shape(self.grid)

    def pilot_body(self) -> Tensor:
        """The pilot alone, `[1, M·N]`, of a layout that has one."""
        assert self.pilot_cells is not None
        return self.from_cells(self.pilot_cells.unsqueeze(0))

    def body(self, symbols: Tensor) -> Tensor:
        """Data symbols `[..., K]` to the body `[..., M·N]`, with the pilot."""
        data = self.symbols.forward(symbols)
        if self.pilot_cells is None:
            return data
        return torch.add(self.pilot_body()[0], data, alpha=self.data_gain)

    def send(self, body: Tensor) -> Tensor:
        """The body `[..., M·N]` to the waveform `[..., T]`: transmit pulse and prefixes."""
        return self.waveform.add_prefix(body, self.grid, self.transmit_pulse)

    def send_adjoint(self, sent: Tensor) -> Tensor:
        """The adjoint of `send`."""
        return self.waveform.add_prefix_adjoint(sent, self.grid, self.transmit_pulse)

    def collect(self, received: Tensor) -> Tensor:
        """The received waveform `[..., T]` to its body `[..., M·N]`."""
        return functional.remove_prefix(received, self.grid, self.receive_pulse)

    def collect_adjoint(self, body: Tensor) -> Tensor:
        """The adjoint of `collect`."""
        return functional.remove_prefix_adjoint(body, self.grid, self.receive_pulse)

    def to_cells(self, body: Tensor) -> Tensor:
        """A body `[..., M·N]` to its cells."""
        return self.waveform.demodulate(body, self.grid)

    def from_cells(self, cells: Tensor) -> Tensor:
        """The inverse of `to_cells`."""
        return self.waveform.modulate(cells, self.grid)

    def demodulate(self, received: Tensor) -> Tensor:
        """The received waveform `[..., T]` to the received grid."""
        return self.to_cells(self.collect(received))


def whitened(pulse: Tensor | None, grid: Grid) -> Tensor | None:
    """A receive pulse with each delay row rescaled to pass unit noise, which loses nothing."""
    if pulse is None:
        return None
    prefix = len(pulse) - grid.num_delay
    energy = power(pulse)
    rows = energy[prefix:] + torch.nn.functional.pad(energy[:prefix], (grid.num_delay - prefix, 0))
    gain = rows.where(rows > 0, 1).rsqrt()
    return pulse * torch.cat([gain[grid.num_delay - prefix :], gain])

"""The frame of a link with several antennas."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Self

from torch import Tensor

from otfs_torch.modem.layout import Layout
from otfs_torch.modem.stream_map import StreamMap


@dataclass(frozen=True, eq=False)
class AntennaLayout(Layout):
    """A `Layout` for each antenna, folded into one axis so that detectors need not know of them.

    Bodies are `[..., antennas·M·N]`, waveforms `[..., antennas·T]` and cells
    `[..., antennas·rows, columns]`, one antenna after the other. There are `num_tx` on the way to
    the channel, and `num_rx` behind it.

    Attributes:
        single: the layout of one antenna, without a pilot.
    """

    symbols: StreamMap
    single: Layout = field(kw_only=True)

    @classmethod
    def of(
        cls, single: Layout, num_tx: int, num_rx: int, pilot_cells: Tensor | None = None
    ) -> Self:
        """`pilot_cells` is `[num_tx·rows, columns]`."""
        symbols, pulses = (
            StreamMap(single.symbols, num_tx),
            (single.transmit_pulse, single.receive_pulse),
        )
        parts = single.grid, single.waveform, symbols, pilot_cells, *pulses, single.data_gain
        return cls(*parts, num_tx=num_tx, num_rx=num_rx, single=single)

    @property
    def cell_shape(self) -> tuple[int, int]:
        rows, columns = self.single.cell_shape
        return self.num_rx * rows, columns

    def send(self, body: Tensor) -> Tensor:
        return _each(self.single.send, body, self.grid.num_cells)

    def send_adjoint(self, sent: Tensor) -> Tensor:
        return _each(self.single.send_adjoint, sent, self.grid.num_samples)

    def collect(self, received: Tensor) -> Tensor:
        return _each(self.single.collect, received, self.grid.num_samples)

    def collect_adjoint(self, body: Tensor) -> Tensor:
        return _each(self.single.collect_adjoint, body, self.grid.num_cells)

    def to_cells(self, body: Tensor) -> Tensor:
        size = self.grid.num_cells
        bodies = body.unflatten(-1, (body.shape[-1] // size, size))
        return self.single.to_cells(bodies).flatten(-3, -2)

    def from_cells(self, cells: Tensor) -> Tensor:
        rows = self.single.cell_shape[0]
        grids = cells.unflatten(-2, (cells.shape[-2] // rows, rows))
        return self.single.from_cells(grids).flatten(-2)


def of_one_antenna(layout: Layout) -> Layout:
    return layout.single if isinstance(layout, AntennaLayout) else layout


def _each(stage: Callable[[Tensor], Tensor], folded: Tensor, length: int) -> Tensor:
    return stage(folded.unflatten(-1, (folded.shape[-1] // length, length))).flatten(-2)

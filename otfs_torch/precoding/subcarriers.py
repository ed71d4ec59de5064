"""OTFS or OFDM on some of the subcarriers of a frame with a prefix on every symbol."""

import torch
from torch import Tensor

from otfs_torch import functional
from otfs_torch._checks import check_type
from otfs_torch._tensors import fft, gather, ifft, scatter
from otfs_torch.channel.response import Response
from otfs_torch.grid import Grid
from otfs_torch.modem.symbol_map import DopplerSpreadMap, SubcarrierMap, SymbolMap
from otfs_torch.modem.waveforms import OFDM, Waveform
from otfs_torch.precoding.base import Precoder
from otfs_torch.precoding.masks import check_mask, in_frequency_order


class SubcarrierPrecoder(Precoder):
    """Puts symbols `[..., J·N]` on a DD grid `[..., M, N]` that uses only J of the M subcarriers.

    The symbols fill a J × N delay-Doppler grid X row by row. With m_j the allowed subcarriers by
    rising frequency, the time-frequency grid is `X_tf[n, m_j] = ISFFT(X)[n, j]`, and 0 elsewhere.
    In a `Link` with `waveform="ofdm"` the symbols go on those subcarriers directly. Links with
    disjoint masks are orthogonal, whichever of the two waveforms each has. It needs a link without
    a pilot.

    Args:
        grid: with `"cp"` padding.
        mask: bool `[M]` in FFT order, True where power is allowed; see `subcarrier_mask`.

    Example:
        >>> import torch, otfs_torch as ot
        >>> mask = torch.tensor([True, True, False, True])
        >>> precoder = ot.SubcarrierPrecoder(ot.Grid(4, 2, "cp", 1), mask)
        >>> dd = precoder(torch.randn(6, dtype=torch.complex64))
        >>> bool(ot.functional.isfft(dd)[:, ~mask].abs().max() < 1e-5)
        True
    """

    supports_ofdm = True
    mask: Tensor
    _subcarriers: Tensor
    _cells: Tensor

    def __init__(self, grid: Grid, mask: Tensor) -> None:
        check_type("grid", grid, Grid)
        if grid.padding != "cp":
            raise ValueError(
                f"the grid must have padding='cp', got {grid.padding!r}; "
                "for 'rcp' use NSLPPrecoder or SpreadPrecoder"
            )
        check_mask(mask, grid.num_delay, "the M subcarriers in FFT order")
        super().__init__(grid, int(mask.sum()) * grid.num_doppler)
        cells = mask.repeat(grid.num_doppler).nonzero()[:, 0]
        self.register_buffer("mask", mask.clone(), persistent=False)
        self.register_buffer("_subcarriers", in_frequency_order(mask), persistent=False)
        self.register_buffer("_cells", cells, persistent=False)

    def forward(self, symbols: Tensor) -> Tensor:
        self._check_symbols(symbols)
        return functional.zak(self.symbol_map(symbols.dtype).forward(symbols), self.grid)

    def adjoint(self, dd: Tensor) -> Tensor:
        self._check_grid(dd)
        return self.symbol_map(dd.dtype).adjoint(functional.inverse_zak(dd))

    def symbol_map(
        self, dtype: torch.dtype, waveform: Waveform | None = None, response: Response | None = None
    ) -> SymbolMap:
        if isinstance(waveform, OFDM):
            return SubcarrierMap(self.grid, self._cells, even=True)
        return _NarrowOTFS(self.grid, self._subcarriers)

    def extra_repr(self) -> str:
        return f"{len(self._subcarriers)} of {self.grid.num_delay} subcarriers"


class _NarrowOTFS(DopplerSpreadMap):
    def __init__(self, grid: Grid, subcarriers: Tensor) -> None:
        super().__init__(grid, len(subcarriers) * grid.num_doppler)
        self._subcarriers = subcarriers
        self.num_rows = self.row_period = len(subcarriers)
        self.num_blocks = grid.num_doppler

    def forward(self, symbols: Tensor) -> Tensor:
        tf = fft(self.to_blocks(symbols).contiguous())
        return ifft(scatter(tf, self._subcarriers, self.grid.num_delay)).flatten(-2)

    def adjoint(self, body: Tensor) -> Tensor:
        tf = fft(body.unflatten(-1, self.grid.shape[::-1]))
        return self.from_blocks(ifft(gather(tf, self._subcarriers)))

    def resolution(self) -> tuple[int, int]:
        return super().resolution()[0], self.grid.num_delay

    def in_band(self, values: Tensor) -> Tensor:
        return gather(values, self._subcarriers)

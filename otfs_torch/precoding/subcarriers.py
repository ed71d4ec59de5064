"""A waveform on some of the subcarriers of a frame with a prefix on every symbol."""

import torch
from torch import Tensor

from otfs_torch import functional
from otfs_torch._checks import check_type
from otfs_torch.channel.response_base import Response
from otfs_torch.grid import Grid
from otfs_torch.modem.dft_s_ofdm import DFTsOFDM, SingleCarrierMap
from otfs_torch.modem.narrow import NarrowOFDM, NarrowOTFS, NarrowOTFSMap
from otfs_torch.modem.otsm import OTSM, NarrowOTSMMap
from otfs_torch.modem.symbol_map import SubcarrierMap, SymbolMap
from otfs_torch.modem.waveforms import OFDM, OTFS, Waveform
from otfs_torch.precoding.base import Precoder
from otfs_torch.precoding.masks import check_mask, in_frequency_order


class SubcarrierPrecoder(Precoder):
    """Puts symbols `[..., J·N]` on a DD grid `[..., M, N]` that uses only J of the M subcarriers.

    The symbols fill a J × N delay-Doppler grid X row by row. With m_j the allowed subcarriers by
    rising frequency, the time-frequency grid is `X_tf[n, m_j] = ISFFT(X)[n, j]`, and 0 elsewhere.
    In a `Link` with `waveform="ofdm"` the symbols go on those subcarriers directly, and OTSM and
    DFT-s-OFDM likewise use J in place of M. Links with disjoint masks are orthogonal, whichever
    waveform each has. On OTFS and OFDM, an `EmbeddedPilot` or a `ScatteredPilot` lies on the narrow
    grid, so it obeys the mask too.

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
        if isinstance(waveform, DFTsOFDM):
            cells = torch.arange(self.num_symbols, device=self._cells.device)
            return SingleCarrierMap(self.grid, cells, True, self._subcarriers)
        kind = NarrowOTSMMap if isinstance(waveform, OTSM) else NarrowOTFSMap
        return kind(self.grid, self._subcarriers)

    def check_waveform(self, waveform: Waveform) -> None:
        if not isinstance(waveform, (OTFS, OFDM, OTSM, DFTsOFDM)):
            raise ValueError(
                "SubcarrierPrecoder needs waveform='otfs', 'ofdm', 'otsm' or 'dft-s-ofdm', got "
                f"{waveform.name!r}"
            )

    def narrowed(self, waveform: Waveform) -> Waveform | None:
        subcarriers = self._subcarriers.cpu()
        if isinstance(waveform, OFDM):
            return NarrowOFDM(subcarriers)
        return NarrowOTFS(subcarriers, self.grid) if isinstance(waveform, OTFS) else None

    def extra_repr(self) -> str:
        return f"{len(self._subcarriers)} of {self.grid.num_delay} subcarriers"

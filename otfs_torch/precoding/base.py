"""What every precoder offers."""

from torch import Tensor, dtype, nn

from otfs_torch import functional
from otfs_torch._checks import check_signal, check_type
from otfs_torch.channel.response import Response
from otfs_torch.grid import Grid
from otfs_torch.precoding.symbol_map import SymbolMap


class Precoder(nn.Module):
    """A linear map from symbols `[..., num_symbols]` to a DD grid `[..., M, N]`.

    A precoder of your own subclasses this and defines `forward` and `adjoint`. Keep
    `tr(PᴴP) = num_symbols`, so that the SNR keeps its meaning. On large grids the receiver
    assumes that its symbols are orthonormal and spread over time and frequency; pass
    `solver="dense"` to the detector if they are not.

    Args:
        grid: the frame.
        num_symbols: the data symbols in one frame.
    """

    needs_channel = False
    supports_ofdm = False

    def __init__(self, grid: Grid, num_symbols: int) -> None:
        super().__init__()
        check_type("grid", grid, Grid)
        self.grid = grid
        self.num_symbols = num_symbols

    def forward(self, symbols: Tensor) -> Tensor:
        """Symbols `[..., num_symbols]` to the DD grid `[..., M, N]`."""
        raise NotImplementedError

    def adjoint(self, dd: Tensor) -> Tensor:
        """The conjugate transpose: DD grid `[..., M, N]` to `[..., num_symbols]`."""
        raise NotImplementedError

    def _symbol_map(self, dtype: dtype) -> SymbolMap:
        return _ModuleMap(self)

    def _adapted_map(self, response: Response, dtype: dtype) -> SymbolMap:
        """The map on symbols `[..., B, K]` of a precoder that `needs_channel`."""
        raise NotImplementedError

    def _ofdm_map(self, dtype: dtype) -> SymbolMap:
        """The map in a link with `waveform="ofdm"`, of a precoder that `supports_ofdm`."""
        raise NotImplementedError

    def _check_symbols(self, symbols: Tensor) -> None:
        check_signal("symbols", symbols, (self.num_symbols,), "data symbols")

    def _check_grid(self, dd: Tensor) -> None:
        check_signal("dd", dd, self.grid.shape, "delay, Doppler")


class _ModuleMap(SymbolMap):
    def __init__(self, precoder: Precoder) -> None:
        super().__init__(precoder.grid, precoder.num_symbols)
        self._precoder = precoder

    def forward(self, symbols: Tensor) -> Tensor:
        return functional.inverse_zak(self._precoder(symbols))

    def adjoint(self, body: Tensor) -> Tensor:
        return self._precoder.adjoint(functional.zak(body, self.grid))

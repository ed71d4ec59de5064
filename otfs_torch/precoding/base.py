"""What every precoder offers."""

from torch import Tensor, dtype

from otfs_torch import functional
from otfs_torch._checks import check_signal, check_type
from otfs_torch.channel.response_base import Response
from otfs_torch.grid import Grid
from otfs_torch.modem.footprints import MeasuredPart
from otfs_torch.modem.symbol_map import SymbolMap
from otfs_torch.modem.waveforms import OFDM, OTFS, Waveform


class Precoder(MeasuredPart):
    """A linear map from symbols `[..., num_symbols]` to a DD grid `[..., M, N]`.

    A precoder of your own subclasses this and defines `forward` and `adjoint`. Keep
    `tr(PᴴP) = num_symbols`, so that the SNR keeps its meaning. On large grids the receiver
    measures where each symbol lies in time and frequency, and takes the symbols to be orthonormal.
    It warns if they are not; pass `solver="dense"` to the detector then.

    Args:
        grid: the frame.
        num_symbols: the data symbols in one frame.

    Attributes:
        needs_channel: whether `symbol_map` adapts to the channel, which `Link.transmit` then needs.
        supports_ofdm: whether a link with `waveform="ofdm"` takes it too.

    Example:
        >>> import torch, otfs_torch as ot
        >>> class Spread(ot.Precoder):
        ...     def forward(self, symbols):
        ...         return torch.fft.fft(symbols, norm="ortho").unflatten(-1, self.grid.shape)
        ...     def adjoint(self, dd):
        ...         return torch.fft.ifft(dd.flatten(-2), norm="ortho")
        >>> grid = ot.Grid(8, 4, "cp", 2)
        >>> link = ot.Link(grid, precoder=Spread(grid, num_symbols=32))
        >>> paths = ot.Paths(torch.tensor([1, 0.5j]), torch.tensor([0, 2]), torch.tensor([0, 1.5]))
        >>> bits = torch.randint(2, (4, link.num_bits))
        >>> received = ot.DDChannel(grid)(link.transmit(bits), paths, 1e-3)
        >>> int(((link.receive(received, paths, 1e-3) > 0) != bits).sum())
        0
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
        raise NotImplementedError(f"{type(self).__name__} must define forward")

    def adjoint(self, dd: Tensor) -> Tensor:
        """The conjugate transpose: DD grid `[..., M, N]` to `[..., num_symbols]`."""
        raise NotImplementedError(f"{type(self).__name__} must define adjoint")

    def symbol_map(
        self, dtype: dtype, waveform: Waveform | None = None, response: Response | None = None
    ) -> SymbolMap:
        """The map from symbols to the body for one call, which is all that a `Link` asks for.

        By default it calls `forward` and `adjoint`. A map of the precoder's own spares the
        receiver measuring where the symbols lie.

        Args:
            dtype: of the symbols.
            waveform: the link's. It is None, or one that `check_waveform` has let pass.
            response: the channel of B frames, if the precoder `needs_channel` and the link has it.
        """
        return self._measured_map(
            self.grid,
            self.num_symbols,
            lambda symbols: functional.inverse_zak(self(symbols)),
            lambda body: self.adjoint(functional.zak(body, self.grid)),
        )

    def check_waveform(self, waveform: Waveform) -> None:
        """Refuse a link's waveform that `symbol_map` could not serve."""
        if not isinstance(waveform, (OTFS, OFDM) if self.supports_ofdm else OTFS):
            raise ValueError(
                "this precoder fills the delay-Doppler grid, so it needs waveform='otfs'; in a "
                "scenario with a mask, only OTFS, OFDM, OTSM and DFT-s-OFDM can keep to it"
            )

    def narrowed(self, waveform: Waveform) -> Waveform | None:
        """A waveform whose usable cells are this precoder's symbols, or None if there is none.

        Only then can a pilot have cells of its own without breaking the mask.
        """
        return None

    def _check_symbols(self, symbols: Tensor) -> None:
        check_signal("symbols", symbols, (self.num_symbols,), "data symbols")

    def _check_grid(self, dd: Tensor) -> None:
        check_signal("dd", dd, self.grid.shape, "delay, Doppler")

"""What every precoder offers."""

import torch
from torch import Tensor, dtype, nn

from otfs_torch import functional
from otfs_torch._checks import check_signal, check_type, is_readable, warn
from otfs_torch._tensors import power
from otfs_torch.channel.response import Response
from otfs_torch.grid import Grid
from otfs_torch.modem.footprints import Footprints, find_footprints, probe_symbols
from otfs_torch.modem.symbol_map import SymbolMap

# Interference between symbols at −20 dB, which the predicted variances leave out.
_NEARLY_ORTHONORMAL = 1e-2


class Precoder(nn.Module):
    """A linear map from symbols `[..., num_symbols]` to a DD grid `[..., M, N]`.

    A precoder of your own subclasses this and defines `forward` and `adjoint`. Keep
    `tr(PᴴP) = num_symbols`, so that the SNR keeps its meaning. On large grids the receiver
    measures where each symbol lies in time and frequency, and takes the symbols to be orthonormal.
    It warns if they are not; pass `solver="dense"` to the detector then.

    Args:
        grid: the frame.
        num_symbols: the data symbols in one frame.
    """

    needs_channel = False
    supports_ofdm = False
    _measured: tuple[Tensor, Footprints | None] | None = None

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

    def _footprints(self, like: Tensor) -> Footprints | None:
        """Kept until the precoder changes, since measuring them sends every symbol once."""

        def send(symbols: Tensor) -> Tensor:
            return functional.inverse_zak(self(symbols))

        probe = probe_symbols(self.num_symbols, like)
        if not is_readable(like):
            with torch.no_grad():
                return find_footprints(send, self.grid, probe)
        # A tensor from inference mode could not serve a later training step.
        with torch.inference_mode(False), torch.no_grad():
            image, known = self(probe), self._measured
            if known is None or not _is_same(known[0], image):
                if power(self.adjoint(image) - probe).mean() > _NEARLY_ORTHONORMAL:
                    warn(
                        f"{type(self).__name__}.adjoint does not undo forward, so its symbols are "
                        "not orthonormal and their LLRs are not calibrated; pass solver='dense' "
                        "to the detector"
                    )
                known = image, find_footprints(send, self.grid, probe)
                self._measured = known
        return known[1]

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
    may_be_local = True
    shares_variances = False

    def __init__(self, precoder: Precoder) -> None:
        super().__init__(precoder.grid, precoder.num_symbols)
        self._precoder = precoder
        self._found: list[Footprints | None] = []

    def forward(self, symbols: Tensor) -> Tensor:
        return functional.inverse_zak(self._precoder(symbols))

    def adjoint(self, body: Tensor) -> Tensor:
        return self._precoder.adjoint(functional.zak(body, self.grid))

    def resolution(self) -> tuple[int, int]:
        return 4 * self.grid.num_doppler, self.grid.num_delay

    def pool(self, values: Tensor) -> Tensor:
        footprints = self._footprints(values)
        return super().pool(values) if footprints is None else footprints.pool(values)

    def precision(self, snr: Tensor, prior_var: Tensor) -> Tensor:
        footprints = self._footprints(snr)
        if footprints is None:
            return super().precision(snr, prior_var)
        return footprints.precision(snr.unflatten(1, (self.grid.num_doppler, -1)), prior_var)

    def _footprints(self, like: Tensor) -> Footprints | None:
        if not self._found:
            self._found.append(self._precoder._footprints(like))
        return self._found[0]


def _is_same(first: Tensor, second: Tensor) -> bool:
    return (first.device, first.dtype) == (second.device, second.dtype) and first.equal(second)

"""Where the symbols of a user's precoder or waveform lie in time and frequency, by measurement."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from otfs_torch._checks import is_readable, warn
from otfs_torch._tensors import fft, full_precision, matmul, phasor, power
from otfs_torch.grid import Grid
from otfs_torch.modem.symbol_map import SymbolMap

_SAMPLES_AT_ONCE = 2**20
# A delay within the padding turns the channel's phase by an eighth of a cycle across one band.
_BANDS_PER_DELAY = 8
_SAMPLED = 32
# The plane over the part of it that a symbol covers.
_NEARLY_EVEN = 1.1
# 1 GiB, which holds a 5G slot of 1200 × 14.
_MOST_SHARES = 2**28
# Interference between symbols at −20 dB, which the predicted variances leave out.
_NEARLY_ORTHONORMAL = 1e-2

_Map = Callable[[Tensor], Tensor]


@dataclass(frozen=True, eq=False)
class Footprints:
    """How K symbols share C cells of the time-frequency plane, one OFDM symbol by one band each.

    Attributes:
        shares: `[K, C]`, the share of each symbol's energy in each cell.
        band_of: `[M]`, each subcarrier's band.
    """

    shares: Tensor
    band_of: Tensor

    @classmethod
    def measure(
        cls, send: Callable[[Tensor], Tensor], grid: Grid, like: Tensor, chosen: Tensor
    ) -> "Footprints":
        """Those of the `chosen` symbols. `send` maps symbols like `like` `[B, K]` to the body."""
        bands = _num_bands(grid)
        band_of = torch.arange(grid.num_delay, device=like.device) * bands // grid.num_delay
        symbols, pieces = torch.arange(like.shape[-1], device=like.device), []
        for some in chosen.split(max(1, _SAMPLES_AT_ONCE // grid.num_cells)):
            body = send((some.unsqueeze(-1) == symbols).to(like.dtype))
            cells = power(fft(body.unflatten(-1, grid.shape[::-1])))
            by_band = cells.new_zeros(*cells.shape[:-1], bands).index_add(-1, band_of, cells)
            pieces.append(by_band.flatten(1))
        energy = torch.cat(pieces)
        return cls(energy / energy.sum(-1, keepdim=True).clamp_min(1e-30), band_of)

    def pool(self, values: Tensor) -> Tensor:
        """For each symbol, the mean of `[B, K]` values over the symbols that share its cells."""
        return _product(self._in_cells(values), self.shares.mT)

    def precision(self, snr: Tensor, prior_var: Tensor) -> Tensor:
        """`SymbolMap.precision`, for `snr` as `[B, N, times in an OFDM symbol, M]`."""
        bands = self.shares.shape[-1] // snr.shape[1]
        unexplained = (1 + self.on_subcarriers(prior_var, snr.shape[1]) * snr).reciprocal()
        sums = torch.stack([snr * unexplained, unexplained, torch.ones_like(unexplained)]).sum(-2)
        sums = sums.new_zeros(*sums.shape[:-1], bands).index_add(-1, self.band_of, sums).flatten(2)
        explained, rest = _product(sums[:2] / sums[2], self.shares.mT)
        return explained / rest.clamp_min(1e-30)

    def on_subcarriers(self, prior_var: Tensor, ofdm_symbols: int) -> Tensor:
        """The mean variance `[B, N, 1, M]` of the symbols that lie on each."""
        variance = self._in_cells(prior_var.expand(-1, len(self.shares)))
        return variance.unflatten(-1, (ofdm_symbols, 1, -1))[..., self.band_of]

    def _in_cells(self, values: Tensor) -> Tensor:
        return _product(values, self.shares) / self.shares.sum(0).clamp_min(1e-30)


def find_footprints(
    send: Callable[[Tensor], Tensor], grid: Grid, like: Tensor
) -> Footprints | None:
    """Those of all K symbols of `like` `[B, K]`, or None where they cover the whole plane alike."""
    count, cells = like.shape[-1], grid.num_doppler * _num_bands(grid)
    every = torch.arange(count, device=like.device)
    if is_readable(like):
        # The golden ratio's multiples fall in no step with rows or columns.
        sample = (every[:_SAMPLED].double() * (5**0.5 - 1) / 2 % 1 * count).long()
        shares = Footprints.measure(send, grid, like, sample).shares
        if cells * shares.square().sum(-1).max() < _NEARLY_EVEN:
            return None
    if count * cells <= _MOST_SHARES:
        return Footprints.measure(send, grid, like, every)
    if is_readable(like):
        warn(
            f"the precoder's {count:,} symbols fade apart, and are too many to follow one by one, "
            "so their LLRs are too sure; use a frame with fewer OFDM symbols"
        )
    return None


def _product(left: Tensor, right: Tensor) -> Tensor:
    with full_precision(left):
        return matmul(left, right)


def _num_bands(grid: Grid) -> int:
    return min(grid.num_delay, _BANDS_PER_DELAY * max(grid.pad_length, _BANDS_PER_DELAY))


def probe_symbols(count: int, like: Tensor) -> Tensor:
    """A chirp `[1, count]`, which stands for any symbols and needs no random draw."""
    index = torch.arange(count, dtype=torch.float64, device=like.device)
    return phasor(index.square() * 2**-0.5, like.dtype).unsqueeze(0)


class MeasuredPart(nn.Module):
    """A part that can describe its linear map to the receiver by sending each symbol alone."""

    _measured: tuple[Grid, Tensor, Footprints | None] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_measured": None}

    def _measured_map(self, grid: Grid, count: int, forward: _Map, adjoint: _Map) -> SymbolMap:
        return _MeasuredMap(grid, count, forward, adjoint, self._footprints)

    def _footprints(self, symbols: SymbolMap, like: Tensor) -> Footprints | None:
        """Kept until the part changes, since measuring them sends every symbol once."""
        probe = probe_symbols(symbols.num_symbols, like)
        if not is_readable(like):
            with torch.no_grad():
                return find_footprints(symbols.forward, symbols.grid, probe)
        # A tensor from inference mode could not serve a later training step.
        with torch.inference_mode(False), torch.no_grad():
            image, known = symbols.forward(probe), self._measured
            if known is None or known[0] != symbols.grid or not _is_same(known[1], image):
                if power(symbols.adjoint(image) - probe).mean() > _NEARLY_ORTHONORMAL:
                    warn(
                        f"{type(self).__name__}.adjoint does not undo forward, so its symbols are "
                        "not orthonormal and their LLRs are not calibrated; pass solver='dense' "
                        "to the detector"
                    )
                known = symbols.grid, image, find_footprints(symbols.forward, symbols.grid, probe)
                self._measured = known
        return known[2]


class _MeasuredMap(SymbolMap):
    may_be_local = True
    shares_variances = False

    def __init__(
        self,
        grid: Grid,
        count: int,
        forward: _Map,
        adjoint: _Map,
        measure: Callable[[SymbolMap, Tensor], Footprints | None],
    ) -> None:
        super().__init__(grid, count)
        self._forward, self._adjoint, self._measure = forward, adjoint, measure
        self._found: list[Footprints | None] = []

    def forward(self, symbols: Tensor) -> Tensor:
        return self._forward(symbols)

    def adjoint(self, body: Tensor) -> Tensor:
        return self._adjoint(body)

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

    def on_plane(self, prior_var: Tensor, times: int, bins: int) -> Tensor:
        footprints, count = self._footprints(prior_var), self.grid.num_doppler
        if footprints is None:
            return super().on_plane(prior_var, times, bins)
        cells = footprints.on_subcarriers(prior_var, count)
        return cells.expand(-1, -1, times // count, -1).flatten(1, 2)

    def _footprints(self, like: Tensor) -> Footprints | None:
        if not self._found:
            self._found.append(self._measure(self, like))
        return self._found[0]


def _is_same(first: Tensor, second: Tensor) -> bool:
    return (first.device, first.dtype) == (second.device, second.dtype) and first.equal(second)

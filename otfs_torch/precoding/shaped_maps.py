"""Symbol maps that give each allowed bin a gain of its own. Bins are listed by rising frequency."""

import copy

import torch
from torch import Tensor

from otfs_torch._tensors import fft, gather, ifft, power, scatter, take_frames
from otfs_torch.grid import Grid
from otfs_torch.kernels.fading import fading_sums
from otfs_torch.modem.symbol_map import SymbolMap, Tones, local_precision
from otfs_torch.precoding.cancellation import Cancellation
from otfs_torch.precoding.column_maps import BinMap

_POOLED_SYMBOLS = 96
_MOST_POOLS = 16


class ShapedMap(BinMap):
    """One symbol on each bin, times `gains`: complex `[J]`, `[B, J]` for each frame, or None."""

    shares_variances = False

    def __init__(self, grid: Grid, bins: Tensor, gains: Tensor | None) -> None:
        super().__init__(grid, len(bins), bins)
        self.gains = gains
        if gains is not None:
            self.spectral_power = self._spectral_power(gains)

    def mix(self, symbols: Tensor) -> Tensor:
        return symbols if self.gains is None else symbols * self.gains

    def unmix(self, values: Tensor) -> Tensor:
        return values if self.gains is None else values * self.gains.conj()

    def as_tones(self) -> Tones | None:
        return Tones(self.bins, self.grid.num_cells, gains=self.gains)

    def dual(self) -> SymbolMap:
        if self.gains is None:
            return self
        # The phases stay, and `spectral_power` stands for the magnitudes.
        return self._with_gains(torch.sgn(self.gains).where(self.gains != 0, 1))

    def select(self, frames: Tensor) -> SymbolMap:
        if self.gains is None or self.gains.ndim == 1:
            return self
        return self._with_gains(take_frames(self.gains, frames))

    def pool(self, values: Tensor) -> Tensor:
        return values

    def precision(self, snr: Tensor, prior_var: Tensor) -> Tensor:
        return local_precision(self._shaped(snr), prior_var)

    def on_bins(self, prior_var: Tensor) -> Tensor:
        return prior_var if self.gains is None else prior_var * power(self.gains)

    def _shaped(self, snr: Tensor) -> Tensor:
        snr = gather(snr, self.bins)
        return snr if self.gains is None else snr * power(self.gains).unsqueeze(-2)

    def _spectral_power(self, gains: Tensor) -> Tensor:
        powers = power(gains.detach()).reshape(-1, len(self.bins))
        # A preconditioner's cell may straddle the mask's edge, which must not look like a fade.
        return 1 + scatter(powers - 1, self.bins, self.grid.num_cells)

    def _with_gains(self, gains: Tensor) -> "ShapedMap":
        other = copy.copy(self)
        other.gains, other.spectral_power = gains, self._spectral_power(gains)
        return other


class SpreadMap(ShapedMap):
    """An optional `cancellation`, one DFT across all the bins, then `gains`.

    Symbol i of the DFT's J is a pulse at the time i/J of the body.
    """

    shares_variances = True

    def __init__(
        self,
        grid: Grid,
        bins: Tensor,
        gains: Tensor | None,
        cancellation: Cancellation | None = None,
    ) -> None:
        super().__init__(grid, bins, gains)
        self._cancellation = cancellation
        if cancellation is not None:
            self.num_symbols = len(cancellation.slots)

    def mix(self, symbols: Tensor) -> Tensor:
        if self._cancellation is not None:
            symbols = self._cancellation.forward(symbols)
        return super().mix(fft(symbols))

    def unmix(self, values: Tensor) -> Tensor:
        symbols = ifft(super().unmix(values))
        return symbols if self._cancellation is None else self._cancellation.adjoint(symbols)

    def as_tones(self) -> Tones | None:
        return None

    def pool(self, values: Tensor) -> Tensor:
        # Fades and bursts of errors are local in time, so the mean is too.
        count = max(1, min(_MOST_POOLS, self.num_symbols // _POOLED_SYMBOLS))
        means = torch.stack([part.mean(-1) for part in values.tensor_split(count, -1)], -1)
        return _stretched(means, self.num_symbols)

    def precision(self, snr: Tensor, prior_var: Tensor) -> Tensor:
        snr = self._shaped(snr)
        unexplained = (1 + _stretched(prior_var, snr.shape[1]).unsqueeze(-1) * snr).reciprocal()
        return _stretched((snr * unexplained).sum(-1) / unexplained.sum(-1), self.num_symbols)

    def on_plane(self, prior_var: Tensor, times: int, bins: int) -> Tensor:
        shape = scatter(self.on_bins(prior_var.new_ones(1, len(self.bins))), self.bins, bins)
        return _stretched(prior_var, times).unsqueeze(-1) * shape


class ScrambledMap(SpreadMap):
    """A `SpreadMap` whose `bins` are in no order, so that each symbol covers the whole plane."""

    _bands: tuple[tuple[int, int, bool], tuple[Tensor, Tensor]] | None = None

    def as_tones(self) -> Tones | None:
        tones = Tones(self.bins, self.grid.num_cells, gains=self.gains, rotates=True)
        return tones if self._cancellation is None else None

    def to_tone_basis(self, symbols: Tensor) -> Tensor:
        return fft(symbols)

    def from_tone_basis(self, values: Tensor) -> Tensor:
        return ifft(values)

    def resolution(self) -> tuple[int, int]:
        times, frequencies = SymbolMap.resolution(self)
        return times, min(frequencies, self.grid.num_cells)

    def pool(self, values: Tensor) -> Tensor:
        return values.mean(-1, keepdim=True)

    def precision(self, snr: Tensor, prior_var: Tensor) -> Tensor:
        counts, powers = self._bands_of(snr)
        sums = torch.stack(fading_sums(snr * powers, prior_var))
        explained, rest = (sums * counts).sum(-1, keepdim=True)
        return explained / rest

    def on_plane(self, prior_var: Tensor, times: int, bins: int) -> Tensor:
        variance = prior_var.view(-1, 1, 1).expand(-1, 1, bins)
        return variance * self._bands_of(variance)[1]

    def _bands_of(self, snr: Tensor) -> tuple[Tensor, Tensor]:
        key = id(self.gains), snr.shape[-1], torch.is_grad_enabled()
        if self._bands is None or self._bands[0] != key:
            self._bands = key, self._band_powers(snr)
        return self._bands[1]

    def _band_powers(self, snr: Tensor) -> tuple[Tensor, Tensor]:
        """How many bins lie nearest to each frequency of `snr`, and their mean power gain."""
        assert self.gains is not None
        size, cells = snr.shape[-1], self.grid.num_cells
        nearest = (2 * self.bins * size + cells) // (2 * cells) % size
        powers, zeros = power(self.gains), snr.new_zeros(size)
        counts = zeros.index_add(0, nearest, torch.ones_like(powers))
        return counts, zeros.index_add(0, nearest, powers) / counts.clamp_min(1)


def _stretched(values: Tensor, size: int) -> Tensor:
    """Values at the centres of equal stretches of the frame, interpolated to `size` of them."""
    last = values.shape[-1] - 1
    centres = torch.arange(size, dtype=values.dtype, device=values.device) + 0.5
    position = (centres * (last + 1) / size - 0.5).clamp(0, last)
    before = position.long()
    after = (before + 1).clamp_max(last)
    return torch.lerp(gather(values, before), gather(values, after), position - before)

"""How delay rows disturb each other, so that each can have a prior variance of its own.

On a flat channel a row disturbs only itself, and on a rich one many rows share the interference.
"""

import torch
from torch import Tensor

from otfs_torch._tensors import kept_on, power
from otfs_torch.kernels.cells import diagonal
from otfs_torch.linear import streams
from otfs_torch.modem.stream_map import StreamMap
from otfs_torch.modem.symbol_map import SymbolMap

# Variances in the table of precisions. With too few, it errs high and EP's LLRs are too sure.
_LEVELS = 7
# Rows couple as they do midway through EP, when the prior variance is this many times the noise. At
# 1 an untold amplifier costs more, and at 100 the LLRs on a nearly flat channel are too sure.
_TYPICAL_SNR = 10


class RowCoupling:
    """The shares in which a row's interference comes from the rows around it.

    With C the posterior covariance, symbol j disturbs symbol i in proportion to |C_ij|². Summed
    over a row, that is the delay profile of `1 / (1 + v·|H(t, f)|²/σ²)`. `powers` is |H(t, f)|² as
    `[B, times, frequencies]`.

    Attributes:
        sampling_error: `[B, 1]`, the relative standard deviation of `average` for powers of noise.
    """

    def __init__(self, symbols: SymbolMap, powers: Tensor) -> None:
        self._period, self._rows = symbols.row_period, symbols.num_rows
        shares = self._shares(symbols, symbols.in_band(powers))
        self._spectrum = torch.fft.rfft(shares)
        self._total = self._convolved(shares.new_ones(1, self._rows)).clamp_min(1e-6)
        length = symbols.num_symbols // symbols.num_rows
        self.sampling_error = (shares.square().sum(-1, True) / length).sqrt()

    def average(self, values: Tensor) -> Tensor:
        """For each row, the weighted mean of `[B, rows]` values over the rows that disturb it."""
        return self._convolved(values).clamp_min(0) / self._total

    def _convolved(self, values: Tensor) -> Tensor:
        spectrum = torch.fft.rfft(values, self._period) * self._spectrum
        return torch.fft.irfft(spectrum, self._period)[:, : self._rows]

    def _shares(self, symbols: SymbolMap, powers: Tensor) -> Tensor:
        """`[B, period]`, by the distance between the rows."""
        level = powers.mean((1, 2), keepdim=True).clamp_min(1e-30)
        unexplained = (1 + _TYPICAL_SNR * (powers / level)).reciprocal()
        # The mean is each symbol's own variance, which is no interference.
        shares = self._profile(symbols, unexplained - unexplained.mean((1, 2), keepdim=True))
        return shares / shares.sum(-1, keepdim=True)

    def _profile(self, symbols: SymbolMap, covariance: Tensor) -> Tensor:
        """The power `[B, period]` that a `covariance` on the plane has at each distance."""
        by_lag = torch.fft.fft(covariance)
        times, bins = by_lag.shape[1:]
        dopplers, lags = (kept_on(by_lag.device, _signed, size) for size in (times, bins))
        distances = symbols.row_distances(dopplers.unsqueeze(-1), lags)
        # A flat channel leaves only rounding here, and gets even shares.
        if distances is None:
            shares = self._by_distance(power(by_lag).mean(1) + 1e-10 * bins, lags)
        else:
            by_echo = power(torch.fft.ifft(by_lag, dim=1)).flatten(1) + 1e-10 * bins / times
            distances = distances.expand(times, bins).flatten()
            # A shift by part of a row takes that part of its symbols into the next row.
            nearer, part = distances.floor().long(), (distances % 1).to(by_echo.dtype)
            shares = self._by_distance(by_echo * (1 - part), nearer)
            shares = shares + self._by_distance(by_echo * part, nearer + 1)
        return shares

    def _by_distance(self, powers: Tensor, distances: Tensor) -> Tensor:
        distances = (distances % self._period).expand(powers.shape)
        return powers.new_zeros(len(powers), self._period).scatter_add(1, distances, powers)


class StreamRowCoupling(RowCoupling):
    """The same between the rows of all streams. `grams` is `LinkOperator.gram_map`.

    Values and `sampling_error` are `[B, tx·rows]`.
    """

    def __init__(self, symbols: StreamMap, grams: Tensor) -> None:
        stream, count = symbols.stream, symbols.num_streams
        self._period, self._rows, self._streams = stream.row_period, stream.num_rows, count
        grams = stream.in_band(grams.flatten(0, 2)).unflatten(0, grams.shape[:3])
        level = diagonal(grams).mean((1, 2, 3)).clamp_min(1e-30).view(-1, 1, 1, 1)
        covariance = streams.unexplained(grams, _TYPICAL_SNR / level)
        # The same cell of another stream does interfere.
        is_own = torch.eye(count, dtype=level.dtype, device=level.device)[..., None, None]
        covariance = covariance - is_own * covariance.mean((3, 4), keepdim=True)
        # Row i's share from row j lies at the distance i − j, which is the conjugate's lag.
        shares = self._profile(stream, covariance.conj().flatten(0, 2)).unflatten(
            0, grams.shape[:3]
        )
        shares = shares / shares.sum((2, 3), keepdim=True)
        self._spectrum = torch.fft.rfft(shares)
        self._total = self._convolved(shares.new_ones(1, symbols.num_rows)).clamp_min(1e-6)
        length = symbols.num_symbols // symbols.num_rows
        error = (shares.square().sum((2, 3)) / length).sqrt()
        self.sampling_error = error.repeat_interleave(self._rows, -1)

    def _convolved(self, values: Tensor) -> Tensor:
        spectra = torch.fft.rfft(values.unflatten(-1, (1, self._streams, -1)), self._period)
        summed = (spectra * self._spectrum).sum(2)
        return torch.fft.irfft(summed, self._period)[..., : self._rows].flatten(1)


def _signed(count: int, device: torch.device) -> Tensor:
    """The indices of a DFT's bins, with the upper half negative."""
    return (torch.arange(count, device=device) + count // 2) % count - count // 2


class PrecisionTable:
    """`SymbolMap.precision` at a variance for each row, for less than one pass over `snr` each."""

    def __init__(self, symbols: SymbolMap, snr: Tensor) -> None:
        self._level = snr.mean((1, 2)).unsqueeze(-1).clamp_min(1e-12)
        # Even steps in log(1 + v·level), from v = 0 to 1.
        self._step = self._level.log1p() / (_LEVELS - 1)
        variances = ((level * self._step).expm1() / self._level for level in range(_LEVELS))
        table = torch.stack([symbols.precision(snr, variance) for variance in variances], 1)
        self._logs = table.clamp_min(1e-30).log()

    def __call__(self, variance: Tensor) -> Tensor:
        """Prior variances `[B, rows]` to precisions."""
        return interpolated(self._logs, (variance * self._level).log1p() / self._step)


def interpolated(logs: Tensor, position: Tensor) -> Tensor:
    """The value at each row's `position` `[B, rows]`, from logarithms `[B, levels, rows or 1]`."""
    # A NaN must reach the LLRs, and must not become an index.
    below = position.detach().nan_to_num().clamp_max(logs.shape[1] - 2).long()
    if logs.shape[-1] == 1:
        ends = [logs.squeeze(-1).gather(1, level) for level in (below, below + 1)]
    else:
        ends = [logs.gather(1, level[:, None]).squeeze(1) for level in (below, below + 1)]
    return torch.lerp(ends[0], ends[1], position - below).exp()

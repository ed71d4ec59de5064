"""A channel model from an array of measured taps."""

import math
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from otfs_torch._checks import (
    check_choice,
    check_count,
    check_finite,
    check_memory,
    check_number,
    warn,
)
from otfs_torch._tensors import complex_dtype, matmul, power
from otfs_torch.channel.descriptions import Channel, LowRankTaps, Taps
from otfs_torch.channel.draws import ArrayDraws, Draws
from otfs_torch.channel.mimo import check_antennas
from otfs_torch.channel.response import SINC_EARLY_TAPS, SINC_LATE_TAPS
from otfs_torch.channel.units import check_delay
from otfs_torch.grid import Grid
from otfs_torch.interop.channel_files.arrays import read_array
from otfs_torch.interop.channel_files.measured import DEFAULT_SPLIT, MeasuredChannel, checked_digest
from otfs_torch.interop.channel_files.tap_layouts import (
    AXES,
    impulse_response,
    standard_layout,
    warn_if_wrapped,
)
from otfs_torch.interop.resampling import interpolate, mean_cut_power, warn_if_sparse

# Interpolating holds the sum, a row of snapshots and their product at once.
_COPIES = 3
# Sinc tails and the sounder's noise reach the last tap, so the delay limit leaves this much out.
_TAIL_SHARE = 0.02


class TapsFile(MeasuredChannel):
    """Channels cut from an array `[channel, time, lag]` in a `.npy`, `.npz` or `.mat` file.

    Each frame takes a random channel from a random time on, as `Taps` `[num_frames, T, L]`.
    Channels with no time axis stay constant, and are drawn as `LowRankTaps` of rank 1. The
    power that is scaled to 1 is that of the frames' taps, `mean_i Σ_j |taps[i,j]|²`.

    An array with `"rx"` or `"tx"` axes is drawn by `sample_mimo`, with just those antennas. The
    pairs of a measurement are cut, split and scaled together, so they keep their correlation and
    their differences in power, and the mean over the pairs is 1.

    Args:
        file: the array's file. MATLAB files of version 7.3 need the `matlab` extra.
        variable: the array's name if the file has several, or `"data.h"` for a struct's field.
        axes: the array's axes in order, from `"channel"`, `"time"` and `"lag"`. An array of two
            axes needs them. `"rx"` and `"tx"` are the antennas of an array. These two and
            `"channel"` may repeat. `"re_im"` holds real and imaginary parts. `"frequency"` in
            place of `"lag"` is a response
            `H(f) = Σ_j g[j]·exp(−j2π·f·τ_j)` at K evenly spaced bins.
        sample_rate: the inverse of the taps' spacing, in Hz; by default the grid's. Taps at
            another rate are sinc-interpolated.
        snapshot_rate: the time steps a second; by default one a tap spacing. Steps at another rate
            than the grid's samples are interpolated by cubics.
        first_lag: the lag of the first tap, in tap spacings.
        split: the shares for training, validation and testing: of the channels in order, or of the
            time if there are fewer channels than parts.
        normalize: to a mean power of 1 over each part (`"ensemble"`) or in `"each"` channel.
        early_taps: how many of the last taps have wrapped round, and belong before the first. By
            default none, or K/4 for a frequency response.
        bin_order: of a frequency response: `"fft"` starts at the carrier, and `"centered"` rises
            from the lowest frequency, with the carrier at index `K // 2`.
        bin_spacing: of a frequency response, in Hz, in place of `sample_rate = K·bin_spacing`. One
            of the two is needed unless the bins are the grid's M subcarriers.
        sha256: refuse a file whose SHA-256 is not this. The attribute always holds the file's.

    Attributes:
        num_rx: the file's receive antennas, which is 1 without such an axis.
        num_tx: its transmit antennas.
    """

    num_rx = num_tx = 1  # A pickle of an earlier release has neither.

    def __init__(
        self,
        file: Path,
        variable: str | None = None,
        axes: tuple[str, ...] | None = None,
        sample_rate: float | None = None,
        snapshot_rate: float | None = None,
        first_lag: int = 0,
        split: tuple[float, float, float] = DEFAULT_SPLIT,
        normalize: str = "ensemble",
        *,
        early_taps: int | None = None,
        bin_order: str | None = None,
        bin_spacing: float | None = None,
        sha256: str | None = None,
    ) -> None:
        super().__init__(file, split, normalize)
        rates = {
            "sample_rate": sample_rate,
            "snapshot_rate": snapshot_rate,
            "bin_spacing": bin_spacing,
        }
        for name, rate in rates.items():
            if rate is not None:
                check_number(name, rate, positive=True)
        self.variable, self.sample_rate, self.snapshot_rate = variable, sample_rate, snapshot_rate
        self.axes = None if axes is None else tuple(check_choice("axes", a, AXES) for a in axes)
        self.first_lag = check_count("first_lag", first_lag, -(2**31))
        self.early_taps = None if early_taps is None else check_count("early_taps", early_taps, 0)
        self.bin_order, self.bin_spacing = bin_order, bin_spacing
        self._check_bins()
        taps, self._first = self._load()
        self.num_tx = check_antennas(f"the tx antennas of {self.file}", taps.shape[1])
        self.num_rx = check_antennas(f"the rx antennas of {self.file}", taps.shape[2])
        # One row for each pair of each measurement, in the order of `ArrayDraws`.
        self._taps = taps.flatten(0, 2)
        self.sha256 = checked_digest(self.file, sha256)
        # Shared by the copies that `for_split` makes.
        self._prepared: dict[tuple[str | None, Grid], tuple[Tensor, Tensor, int]] = {}

    def limits(self, grid: Grid) -> tuple[float, float]:
        measurements = self._taps.unflatten(0, (-1, self._num_pairs))
        taps = measurements[:: -(-len(measurements) // 64), :, :65536].flatten(0, 1)
        profile = power(taps).double().mean((0, 1))
        last = int((profile.cumsum(0) < (1 - _TAIL_SHARE) * profile.sum()).sum()) + self._first
        delay = last * self._spacing(grid)
        in_seconds = bool(self.sample_rate or self.bin_spacing)
        check_delay(
            f"{self.file} with its first_lag and sample_rate in Hz", delay, grid, in_seconds
        )
        if taps.shape[1] == 1 or not profile.any():
            return delay, 0.0
        # The RMS shift follows from the change in one step; Jakes fading peaks at √2 times that.
        change = power(taps.diff(dim=1)).double().mean((0, 1)).sum() / profile.sum()
        cycles = math.sqrt(2 * change) / (2 * math.pi) * self._steps_per_sample(grid)
        return delay, cycles * grid.sample_rate / grid.doppler_resolution

    @property
    def _num_pairs(self) -> int:
        return self.num_rx * self.num_tx

    def _check_antennas(self, draws: Draws) -> None:
        asked = [draws.num_rx, draws.num_tx] if isinstance(draws, ArrayDraws) else [1, 1]
        if asked != [self.num_rx, self.num_tx]:
            advice = (
                f"draw it with num_rx={self.num_rx} and num_tx={self.num_tx}, or name an axis "
                "channel to draw its antennas one at a time"
                if self._num_pairs > 1
                else "if it has antenna axes, name them rx and tx in axes"
            )
            raise ValueError(
                f"{self.file} has [rx, tx] = {[self.num_rx, self.num_tx]} antennas, and "
                f"{asked} was asked for; {advice}"
            )
        if isinstance(draws, ArrayDraws) and not all(end.is_white for end in draws.factors):
            raise ValueError(
                f"the antennas in {self.file} have the correlation that was measured, so "
                "correlation must be left out"
            )

    def _check_bins(self) -> None:
        if "frequency" not in (self.axes or ()):
            if self.bin_order is not None or self.bin_spacing is not None:
                raise ValueError("bin_order and bin_spacing need an axis named frequency in axes")
            return
        if self.bin_order is None:
            raise ValueError(
                "a frequency axis needs bin_order, which is never guessed: fft if the first bin is "
                "the carrier, or centered if it is the lowest frequency"
            )
        self.bin_order = check_choice("bin_order", self.bin_order, ("fft", "centered"))
        if self.bin_spacing and self.sample_rate:
            raise ValueError("bin_spacing and sample_rate both give the band; keep one")

    def _load(self) -> tuple[Tensor, int]:
        """The taps `[R, tx, rx, S, L]`, with a peak near 1, and the lag of the first."""
        array = read_array(self.file, self.variable)
        if not array.any():
            raise ValueError(f"{self.file} has no tap that is not 0, in shape {list(array.shape)}")
        # The most negative integer has no absolute value in its own type.
        array = array.astype(float) if array.dtype.kind in "iu" else array
        check_finite(f"the taps in {self.file}", torch.from_numpy(np.abs(array).astype(float)))
        array = standard_layout(array / np.abs(array).max(), self.axes, self.file)
        early, count = self.early_taps, array.shape[-1]
        if self.bin_order is not None:
            if array.shape[-2] > 1 and self.snapshot_rate is None:
                raise ValueError(f"the frequency responses in {self.file} need a snapshot_rate")
            array = impulse_response(array, self.bin_order)
            # Sinc tails are faint by then, and three quarters of the range are left for echoes.
            early = count // 4 if early is None else early
        elif early is None and self.first_lag == 0:
            warn_if_wrapped(array.reshape(-1, *array.shape[-2:]), self.file)
        if early and early >= count:
            raise ValueError(f"early_taps must be below the {count} taps of {self.file}")
        array = np.roll(array, early, -1) if early else array
        taps = torch.from_numpy(np.ascontiguousarray(array, np.complex64))
        return taps, self.first_lag - (early or 0)

    def _tap_rate(self, grid: Grid) -> float:
        """The inverse of the taps' spacing, in Hz."""
        count = self._taps.shape[-1]
        if self.bin_spacing:
            return count * self.bin_spacing
        if self.bin_order and not self.sample_rate and count != grid.num_delay:
            raise ValueError(
                f"{self.file} has {count} bins and the grid has {grid.num_delay} subcarriers, so "
                "bin_spacing is needed, in Hz"
            )
        return self.sample_rate or grid.sample_rate

    def _spacing(self, grid: Grid) -> float:
        """Of the taps, in samples."""
        return grid.sample_rate / self._tap_rate(grid)

    def _steps_per_sample(self, grid: Grid) -> float:
        return (self.snapshot_rate or self._tap_rate(grid)) / grid.sample_rate

    def _frame_times(self, grid: Grid, steps: int) -> tuple[Tensor, int]:
        """A frame's samples `[T]` in time steps, and at how many of `steps` it can start."""
        step, times = self._steps_per_sample(grid), torch.arange(grid.num_samples)
        times = times if math.isclose(step, 1) else times.double() * step
        needed = math.ceil(times[-1]) + 1
        if needed > steps:
            raise ValueError(
                f"a frame spans {needed:,} time steps, and {self.file} has {steps:,} for "
                f"{self.part or 'all parts'}; check axes, snapshot_rate and split"
            )
        return times, steps - needed + 1

    def _prepare(self, grid: Grid) -> tuple[Tensor, Tensor, int]:
        """This part's taps on the grid's lags, each channel's gain, and the first lag."""
        self.limits(grid)
        taps, first = self._taps.unflatten(0, (-1, self._num_pairs)), self._first
        axis = 0 if len(taps) >= self._num_parts else 2
        if self.part is not None and taps.shape[axis] < self._num_parts:
            raise ValueError(
                f"{self.file} has too few channels to split ({len(taps)}); to test on all of them, "
                "set split to [0, 0, 1]"
            )
        part = self._share_of(taps.shape[axis])
        taps = (taps[:, :, part] if axis else taps[part]).flatten(0, 1)
        listed = power(taps).sum(-1).double().mean(-1)
        if not math.isclose(self._spacing(grid), 1):
            if self.bin_order and self._spacing(grid) > 1:
                warn(
                    f"{self.file} covers {self._tap_rate(grid):g} Hz of the grid's "
                    f"{grid.sample_rate:g} Hz, and its response is repeated outside that band"
                )
            delays = (first + torch.arange(taps.shape[-1]).double()) * self._spacing(grid)
            first = math.floor(delays[0]) - SINC_EARLY_TAPS
            stop = math.floor(delays[-1]) + SINC_LATE_TAPS + 1
            check_memory(
                f"{stop - first:,} lags of {self.file}",
                8 * (stop - first) * max(len(delays), taps[..., 0].numel()),
                "sample_rate is in Hz",
            )
            weights = torch.sinc(torch.arange(first, stop) - delays.unsqueeze(-1))
            taps = matmul(taps, weights.to(taps.dtype))
        if self._taps.shape[1] == 1:
            powers = power(taps).sum(-1).double().mean(-1)
        else:
            times, num_starts = self._frame_times(grid, taps.shape[1])
            powers = mean_cut_power(taps, times, num_starts)
            if (times != times.round()).any():
                warn_if_sparse(taps, str(self.file), "snapshot_rate")
        powers, listed = (each.view(-1, self._num_pairs).mean(-1) for each in (powers, listed))
        gains = self._gains(powers, listed).repeat_interleave(self._num_pairs)
        return taps, gains.float().view(-1, 1, 1), first

    def _draw(self, grid: Grid, draws: Draws) -> Channel:
        self._check_antennas(draws)
        key = self.part, grid
        if key not in self._prepared:
            self._prepared[key] = self._prepare(grid)
        taps, gains, first = self._prepared[key]
        rows, pairs = 1 if self._taps.shape[1] == 1 else grid.num_samples, self._num_pairs
        check_memory(
            f"{taps.shape[-1]:,} lags of {self.file} on {draws.num_frames // pairs:,} frames",
            _COPIES * draws.num_frames * rows * taps.shape[-1] * taps.itemsize,
            "use a smaller batch or fewer taps",
        )
        # The pairs of a frame share their picks, of the measurement and of the time.
        pair = torch.arange(draws.num_frames, device="cpu") % pairs
        chosen = self._pick(draws, len(taps) // pairs) * pairs + pair
        dtype = complex_dtype(draws.dtype)
        if self._taps.shape[1] == 1:
            constant = torch.ones(1, grid.num_samples, dtype=dtype, device=draws.device)
            weights = (taps[chosen] * gains[chosen]).to(draws.device, dtype)
            return LowRankTaps(weights, constant, first)
        times, num_starts = self._frame_times(grid, taps.shape[1])
        starts = self._pick(draws, num_starts).unsqueeze(-1)
        cut = interpolate(taps, chosen, starts + times) * gains[chosen]
        return Taps(cut.to(draws.device, dtype), first)

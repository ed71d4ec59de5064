"""A channel model from an array of measured taps."""

import math
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from otfs_torch._checks import check_choice, check_count, check_finite, check_memory, check_number
from otfs_torch._tensors import complex_dtype, power
from otfs_torch.channel.descriptions import Channel, LowRankTaps, Taps
from otfs_torch.channel.models import Draws
from otfs_torch.channel.response import SINC_EARLY_TAPS, SINC_LATE_TAPS
from otfs_torch.grid import Grid
from otfs_torch.interop.arrays import read_array
from otfs_torch.interop.measured import DEFAULT_SPLIT, MeasuredChannel, checked_digest
from otfs_torch.interop.resampling import interpolate

_AXES = ("channel", "time", "lag")
# Sinc tails and the sounder's noise reach the last tap, so the delay limit leaves this much out.
_TAIL_SHARE = 0.02


class TapsFile(MeasuredChannel):
    """Channels cut from an array `[channel, time, lag]` in a `.npy`, `.npz` or `.mat` file.

    Each frame takes a random channel from a random time on, as `Taps` `[num_frames, T, L]`.
    Channels with no time axis stay constant, and are drawn as `LowRankTaps` of rank 1.

    Args:
        file: the array's file. MATLAB files need the `matlab` extra.
        variable: the array's name, if the file has several.
        axes: the array's axes in order, from `"channel"`, `"time"` and `"lag"`. An array of two
            axes needs them.
        sample_rate: the inverse of the taps' spacing, in Hz; by default the grid's. Taps at
            another rate are sinc-interpolated.
        snapshot_rate: the time steps a second; by default one a tap spacing. Steps at another rate
            than the grid's samples are interpolated by cubics.
        first_lag: the lag of the first tap, in tap spacings.
        split: the shares for training, validation and testing: of the channels in order, or of the
            time if there are fewer channels than parts.
        normalize: to a mean power of 1 over each part (`"ensemble"`) or in `"each"` channel.
        sha256: refuse a file whose SHA-256 is not this. The attribute always holds the file's.
    """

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
        sha256: str | None = None,
    ) -> None:
        super().__init__(file, split, normalize)
        for name, rate in (("sample_rate", sample_rate), ("snapshot_rate", snapshot_rate)):
            if rate is not None:
                check_number(name, rate, positive=True)
        self.variable, self.sample_rate, self.snapshot_rate = variable, sample_rate, snapshot_rate
        self.axes = None if axes is None else tuple(check_choice("axes", a, _AXES) for a in axes)
        self.first_lag = check_count("first_lag", first_lag, -(2**31))
        self._taps = self._load()
        self.sha256 = checked_digest(self.file, sha256)
        # Shared by the copies that `for_split` makes.
        self._prepared: dict[tuple[str | None, float], tuple[Tensor, Tensor, int]] = {}

    def limits(self, grid: Grid) -> tuple[float, float]:
        taps = self._taps[:: -(-len(self._taps) // 64), :65536]
        profile = power(taps).double().mean((0, 1))
        last = int((profile.cumsum(0) < (1 - _TAIL_SHARE) * profile.sum()).sum()) + self.first_lag
        delay = last * self._spacing(grid)
        if taps.shape[1] == 1 or not profile.any():
            return delay, 0.0
        # The RMS shift follows from the change in one step; Jakes fading peaks at √2 times that.
        change = power(taps.diff(dim=1)).double().mean((0, 1)).sum() / profile.sum()
        cycles = math.sqrt(2 * change) / (2 * math.pi) * self._steps_per_sample(grid)
        return delay, cycles * grid.sample_rate / grid.doppler_resolution

    def _load(self) -> Tensor:
        array = read_array(self.file, self.variable)
        axes = self.axes or {1: _AXES[2:], 3: _AXES}.get(array.ndim, ())
        if len(set(axes)) != array.ndim or len(axes) != array.ndim or "lag" not in axes:
            raise ValueError(
                f"{self.file} has shape {list(array.shape)}, and axes must name each of its axes "
                "once: [time, lag] for one varying channel, [channel, lag] for constant ones, or "
                f"[channel, time, lag], in the array's order; got {list(axes) or None}"
            )
        if not array.any():
            raise ValueError(f"{self.file} has no tap that is not 0, in shape {list(array.shape)}")
        check_finite(f"the taps in {self.file}", torch.from_numpy(np.abs(array).astype(float)))
        absent = [axis for axis in _AXES if axis not in axes]
        array = array.reshape(*array.shape, *[1] * len(absent)) / np.abs(array).max()
        array = array.transpose([[*axes, *absent].index(axis) for axis in _AXES])
        return torch.from_numpy(np.ascontiguousarray(array, np.complex64))

    def _spacing(self, grid: Grid) -> float:
        """Of the taps, in samples."""
        return grid.sample_rate / (self.sample_rate or grid.sample_rate)

    def _steps_per_sample(self, grid: Grid) -> float:
        return (self.snapshot_rate or self.sample_rate or grid.sample_rate) / grid.sample_rate

    def _prepare(self, grid: Grid) -> tuple[Tensor, Tensor, int]:
        """This part's taps on the grid's lags, each channel's gain, and the first lag."""
        taps, first = self._taps, self.first_lag
        axis = 0 if len(taps) >= self._num_parts else 1
        if self._part is not None and taps.shape[axis] < self._num_parts:
            raise ValueError(
                f"{self.file} has too few channels to split ({len(taps)}); to test on all of them, "
                "set split to [0, 0, 1]"
            )
        part = self._share_of(taps.shape[axis])
        taps = taps[:, part] if axis else taps[part]
        if not math.isclose(self._spacing(grid), 1):
            delays = (first + torch.arange(taps.shape[-1]).double()) * self._spacing(grid)
            first = math.floor(delays[0]) - SINC_EARLY_TAPS
            stop = math.floor(delays[-1]) + SINC_LATE_TAPS + 1
            check_memory(
                f"{stop - first:,} lags of {self.file}",
                8 * (stop - first) * max(len(delays), taps[..., 0].numel()),
                "sample_rate is in Hz",
            )
            weights = torch.sinc(torch.arange(first, stop) - delays.unsqueeze(-1))
            taps = taps @ weights.to(taps.dtype)
        gains = self._gains(power(taps).sum(-1).double().mean(-1))
        return taps, gains.float().view(-1, 1, 1), first

    def _draw(self, grid: Grid, draws: Draws) -> Channel:
        key = self._part, grid.sample_rate
        if key not in self._prepared:
            self._prepared[key] = self._prepare(grid)
        taps, gains, first = self._prepared[key]
        chosen, dtype = self._pick(draws, len(taps)), complex_dtype(draws.dtype)
        if self._taps.shape[1] == 1:
            constant = torch.ones(1, grid.num_samples, dtype=dtype, device=draws.device)
            weights = (taps[chosen] * gains[chosen]).to(draws.device, dtype)
            return LowRankTaps(weights, constant, first)
        step, times = self._steps_per_sample(grid), torch.arange(grid.num_samples)
        times = times if math.isclose(step, 1) else times.double() * step
        needed = math.ceil(times[-1]) + 1
        if needed > taps.shape[1]:
            raise ValueError(
                f"a frame spans {needed:,} time steps, and {self.file} has {taps.shape[1]:,} for "
                f"{self._part or 'all parts'}; check axes, snapshot_rate and split"
            )
        starts = self._pick(draws, taps.shape[1] - needed + 1).unsqueeze(-1)
        cut = interpolate(taps, chosen, starts + times) * gains[chosen]
        return Taps(cut.to(draws.device, dtype), first)

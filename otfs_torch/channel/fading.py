"""Fading of a power-delay profile, in seconds and hertz."""

import functools
import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from otfs_torch._checks import check_choice, check_memory
from otfs_torch._tensors import complex_dtype, matmul, real_dtype, tones
from otfs_torch.channel.descriptions import Channel, LowRankTaps, Paths, check_roll_off
from otfs_torch.channel.mean_power import kept_share
from otfs_torch.channel.models import ChannelModel, Draws, check_switches, left_out_at_zero

# Pickles of release 0.1 look for these two here.
from otfs_torch.channel.path_models import FixedPaths, RandomPaths  # noqa: F401
from otfs_torch.channel.profiles import DelayProfile
from otfs_torch.channel.ranges import Range, ends, set_range, varies
from otfs_torch.channel.response import SINC_EARLY_TAPS, SINC_LAGS, SINC_LATE_TAPS, sinc_taps
from otfs_torch.channel.tone_bases import SharedTones, jakes_nodes
from otfs_torch.channel.units import (
    LIGHT_SPEED,
    LONGEST_DELAY,
    LONGEST_RADIO_SPREAD,
    check_carrier_on_grid,
    check_delay,
    check_motion,
    check_seconds,
    is_radio,
)
from otfs_torch.grid import Grid

# TR 38.901 puts the line-of-sight ray at this share of the largest Doppler shift.
_LINE_OF_SIGHT_DOPPLER = 0.7


@dataclass(frozen=True)
class FadingChannel(ChannelModel):
    """A power-delay profile with Jakes fading, in physical units.

    The same seed gives the same channel in seconds and hertz on any grid. `speed_kmh`,
    `carrier_frequency`, `delay_spread` and `common_doppler_hz` may be ranges `(low, high)` that
    each frame draws from evenly.

    Args:
        profile: a name for `DelayProfile.named`, or a `DelayProfile`.
        speed_kmh: the terminal's speed.
        carrier_frequency: in Hz.
        delay_spread: the RMS delay spread of a named profile, in seconds.
        fading: `"rays"` makes each tap one ray with the Doppler `f_max·cos θ`, and gives `Paths`.
            `"rayleigh"` makes each tap a Gaussian process with the autocorrelation
            `J0(2π·f_max·τ)`, as 3GPP specifies, and gives `LowRankTaps`.
        fractional_delay: interpolate the delays, instead of rounding them to samples.
        fractional_doppler: keep the shifts as drawn, instead of rounding them to bins.
        wave_speed: c in m/s, such as 1500 for sound in water; by default that of light. The largest
            Doppler shift is `f_max = carrier_frequency·v/c`, and is the same across the band.
        common_doppler_hz: a shift f_c of all taps alike, such as a satellite's or what remains of
            it after correction. It multiplies the taps by `exp(j2π·f_c·t)`, and counts in `limits`.
        roll_off: of the raised cosine that interpolates fractional delays; see `Paths`.

    Example:
        >>> from otfs_torch import FadingChannel, Grid
        >>> model = FadingChannel("TDL-C", speed_kmh=500, delay_spread=300e-9)
        >>> round(model.max_doppler_hz), model.sample(Grid(64, 16, "cp", 8), 5).batch_shape
        (1853, torch.Size([5]))
    """

    profile: str | DelayProfile
    speed_kmh: Range
    carrier_frequency: Range = 4e9
    delay_spread: Range | None = None
    fading: str = "rayleigh"
    fractional_delay: bool = True
    fractional_doppler: bool = True
    wave_speed: float | None = None
    common_doppler_hz: Range = 0.0
    roll_off: float = 0.0

    _shapes_taps = True

    def __post_init__(self) -> None:
        for name in ("speed_kmh", "carrier_frequency", "common_doppler_hz"):
            set_range(self, name)
        for speed, carrier in dict.fromkeys(
            zip(ends(self.speed_kmh), ends(self.carrier_frequency), strict=True)
        ):
            check_motion(speed, carrier, self.wave_speed)
        if self.delay_spread is not None:
            longest = LONGEST_RADIO_SPREAD if is_radio(self.wave_speed) else LONGEST_DELAY
            set_range(self, "delay_spread", check_seconds, longest=longest)
        check_roll_off(self.roll_off)
        check_switches(self)
        object.__setattr__(
            self, "fading", check_choice("fading", self.fading, ("rays", "rayleigh"))
        )
        if isinstance(self.profile, DelayProfile) and self.delay_spread is not None:
            raise ValueError("delay_spread applies to a named profile, not to listed delays")
        _ = self._taps  # A wrong name or delay_spread should show now.

    @property
    def max_doppler_hz(self) -> float:
        """f_max, at the upper ends of any ranges and without the common shift."""
        return float(self._doppler_hz(ends(self.speed_kmh)[1], ends(self.carrier_frequency)[1]))

    def constructor_arguments(self) -> dict[str, Any]:
        """Records leave `common_doppler_hz` and `roll_off` out while they are 0."""
        return left_out_at_zero(self, "common_doppler_hz", "roll_off")

    def limits(self, grid: Grid) -> tuple[float, float]:
        delay = max(self._taps.delays) * grid.sample_rate
        name = "delays" if self.delay_spread is None else "delay_spread"
        check_delay(name, delay, grid, in_seconds=True)
        if self.wave_speed is not None:
            check_carrier_on_grid(ends(self.carrier_frequency)[0], grid)
        doppler = self._largest_shift_hz / grid.doppler_resolution
        return (delay if self.fractional_delay else round(delay)), doppler

    @functools.cached_property
    def _taps(self) -> DelayProfile:
        """At the largest delay spread."""
        if isinstance(self.profile, DelayProfile):
            return self.profile
        spread = None if self.delay_spread is None else ends(self.delay_spread)[1]
        return DelayProfile.named(self.profile, spread)

    @property
    def _least_stretch(self) -> float:
        """The smallest delay spread over the largest."""
        low, high = ends(self.delay_spread or 0.0)
        return low / high if low < high else 1.0

    @property
    def _delays_vary(self) -> bool:
        return self._least_stretch < 1

    @property
    def _largest_shift_hz(self) -> float:
        return self.max_doppler_hz + max(map(abs, ends(self.common_doppler_hz)))

    def _doppler_hz(self, speed_kmh: float | Tensor, carrier: float | Tensor) -> float | Tensor:
        return speed_kmh / ((self.wave_speed or LIGHT_SPEED) * 3.6) * carrier

    def _draw(self, grid: Grid, draws: Draws) -> Channel:
        return self.from_draws(grid, draws)

    def from_draws(self, grid: Grid, draws: Draws) -> Channel:
        """The channel of these random numbers, for a model that holds a `FadingChannel`."""
        if 2 * self._largest_shift_hz > grid.sample_rate:
            raise ValueError(
                f"a Doppler shift of {self._largest_shift_hz:.4g} Hz cannot be sampled at "
                f"{grid.sample_rate:g} Hz; subcarrier_spacing is in Hz, and is "
                f"{grid.subcarrier_spacing:g}"
            )
        self.limits(grid)
        count = len(self._taps.delays)
        draws.check_memory(f"{count:,} taps", count * (SINC_LAGS if self._delays_vary else 1))
        if self.fading == "rayleigh":
            return self._draw_processes(grid, draws)
        gain, share = draws.gaussian(count), draws.jakes(count)
        if self._taps.line_of_sight:
            gain[:, 0] = draws.rays(gain[:, 0])
            share[:, 0] = _LINE_OF_SIGHT_DOPPLER
        doppler = self._dopplers(share, grid, draws)
        delay, amplitude = self._delays_and_amplitudes(grid, draws)
        paths = Paths(gain * amplitude.to(real_dtype(draws.dtype)), delay, doppler, self.roll_off)
        return paths.rounded(not self.fractional_delay, doppler=False)

    def _draw_processes(self, grid: Grid, draws: Draws) -> LowRankTaps:
        profile, dtype = self._taps, complex_dtype(draws.dtype)
        # Counted for a quarter-symbol prefix at least, so that usual paddings share their draws.
        span = max(1.25 * grid.num_cells, grid.num_samples)
        share = jakes_nodes(self.max_doppler_hz * (span / grid.sample_rate), spare=2)
        shared = self._shared_tones(grid, span)
        rank = len(share) if shared is None else shared.count
        reach = max(profile.delays) * grid.sample_rate
        gains = draws.num_frames * max(
            reach, len(profile.delays), 0 if shared is None else 4 * rank
        )
        spreading = len(profile.delays) * reach * (draws.num_frames if self._delays_vary else 1)
        check_memory(
            f"Rayleigh fading of rank {rank:,} on {draws.num_frames:,} frames",
            (rank * (grid.num_samples + gains) + spreading) * dtype.itemsize,
            "use fading='rays' or a smaller batch",
        )
        share = share.to(draws.device)
        gain = draws.gaussian(len(share), len(profile.delays)) / math.sqrt(len(share))
        if profile.line_of_sight:
            ray = torch.zeros_like(gain[:, :1])
            ray[:, 0, 0], gain[..., 0] = draws.rays(gain[:, 0, 0]), 0
            gain = torch.cat([gain, ray], 1)
            share = torch.cat([share, draws.constant([_LINE_OF_SIGHT_DOPPLER])])
        frequency = self._dopplers(share, grid, draws) / grid.doppler_period
        first, onto_lags = self._onto_lags(grid, draws)
        weights = matmul(gain, onto_lags.to(dtype))
        if shared is not None:
            weights = matmul(shared.weights(frequency).to(dtype), weights)
            frequency = shared.frequencies(draws.device)
        basis = tones(frequency, -grid.prefix_length, grid.num_samples, dtype)
        return LowRankTaps(weights, basis, first)

    def _dopplers(self, share: Tensor, grid: Grid, draws: Draws) -> Tensor:
        """Shifts in bins, from their shares `[..., P]` of the terminal's largest."""
        fastest = self._doppler_hz(
            draws.within(self.speed_kmh), draws.within(self.carrier_frequency)
        )
        common = draws.within(self.common_doppler_hz)
        doppler = fastest / grid.doppler_resolution * share + common / grid.doppler_resolution
        return doppler if self.fractional_doppler else doppler.round()

    def _delays_and_amplitudes(self, grid: Grid, draws: Draws) -> tuple[Tensor, Tensor]:
        """Of the profile's taps, `[..., P]`, with the delays in samples."""
        powers = draws.constant(self._taps.powers)
        delay = draws.constant(self._taps.delays) * grid.sample_rate
        if self._delays_vary:
            delay = delay * draws.within((self._least_stretch, 1.0))
        if self.fractional_delay:
            powers = powers / kept_share(powers, delay, self.roll_off).unsqueeze(-1)
        return delay, powers.sqrt()

    def _onto_lags(self, grid: Grid, draws: Draws) -> tuple[int, Tensor]:
        """The first lag, and what each of the profile's taps puts on each lag, `[..., P, L]`."""
        delay, amplitude = self._delays_and_amplitudes(grid, draws)
        earliest = min(self._taps.delays) * grid.sample_rate * self._least_stretch
        latest = max(self._taps.delays) * grid.sample_rate
        if self.fractional_delay:
            roll_off = self.roll_off if draws.roll_off is None else draws.roll_off
            lags, shape = sinc_taps(delay, roll_off)
            first, last = (
                math.floor(earliest) - SINC_EARLY_TAPS,
                math.floor(latest) + SINC_LATE_TAPS,
            )
        else:
            lags, shape = delay.round().long().unsqueeze(-1), torch.ones_like(delay).unsqueeze(-1)
            first, last = round(earliest), round(latest)
        empty = shape.new_zeros(*delay.shape, last - first + 1)
        return first, empty.scatter(-1, lags - first, shape * amplitude.unsqueeze(-1))

    def _shared_tones(self, grid: Grid, span: float) -> SharedTones | None:
        """A basis for all frames, if each has a Doppler spectrum of its own."""
        if not any(map(varies, (self.speed_kmh, self.carrier_frequency, self.common_doppler_hz))):
            return None
        low, high = ends(self.common_doppler_hz)
        spread = self.max_doppler_hz + (
            0 if self.fractional_doppler else grid.doppler_resolution / 2
        )
        band = (low - spread) / grid.sample_rate, (high + spread) / grid.sample_rate
        return SharedTones(band, (-max(grid.num_cells / 4, grid.prefix_length), span))

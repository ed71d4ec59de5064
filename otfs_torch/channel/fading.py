"""Random channels to draw from."""

import functools
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from otfs_torch._checks import check_choice, check_count, check_memory, check_number, check_type
from otfs_torch._tensors import complex_dtype, matmul, real_dtype, tones
from otfs_torch.channel.descriptions import Channel, LowRankTaps, Paths
from otfs_torch.channel.mean_power import LEAST_SHARE, coherent_power, kept_share
from otfs_torch.channel.models import ChannelModel, Draws
from otfs_torch.channel.profiles import DelayProfile
from otfs_torch.channel.response import SINC_EARLY_TAPS, SINC_LATE_TAPS, sinc_taps
from otfs_torch.channel.units import (
    LIGHT_SPEED,
    LONGEST_RADIO_SPREAD,
    check_carrier_on_grid,
    check_delay,
    check_motion,
    check_seconds,
    is_radio,
)
from otfs_torch.grid import Grid

# Powers within this many dB of 1 stay far from float64's ends when squared and summed.
_LEVEL_RANGE_DB = 1000
# TR 38.901 puts the line-of-sight ray at this share of the largest Doppler shift.
_LINE_OF_SIGHT_DOPPLER = 0.7


@dataclass(frozen=True)
class FixedPaths(ChannelModel):
    """Paths at fixed places on the grid, with independent Rayleigh gains.

    The gains are scaled together, so that the taps on the grid have a mean power of 1.

    Args:
        delays: in samples.
        dopplers: in bins.
        powers_db: relative mean powers; equal by default.
        fading: `"rayleigh"`, or `"none"` for fixed real gains. One such path is the AWGN channel.
    """

    delays: tuple[float, ...]
    dopplers: tuple[float, ...]
    powers_db: tuple[float, ...] | None = None
    fading: str = "rayleigh"

    def __post_init__(self) -> None:
        object.__setattr__(
            self, "fading", check_choice("fading", self.fading, ("rayleigh", "none"))
        )
        lists = {"delays": self.delays, "dopplers": self.dopplers, "powers_db": self.powers_db}
        for name, values in lists.items():
            if values is not None:
                object.__setattr__(self, name, tuple(check_number(name, v) for v in values))
        lengths = {name: len(values) for name, values in lists.items() if values is not None}
        if len(set(lengths.values())) > 1 or not self.delays:
            raise ValueError(f"the lists must have one length of at least 1, got {lengths}")
        strongest = max(self.powers_db or [0.0])
        check_number("powers_db", strongest, minimum=-_LEVEL_RANGE_DB, maximum=_LEVEL_RANGE_DB)

    def limits(self, grid: Grid) -> tuple[float, float]:
        check_delay("delays", max(self.delays, key=abs), grid)
        return max(self.delays), max(abs(doppler) for doppler in self.dopplers)

    def _draw(self, grid: Grid, draws: Draws) -> Paths:
        self.limits(grid)
        draws.check_memory(f"{len(self.delays):,} paths", len(self.delays))
        powers = 10 ** (draws.constant(self.powers_db or [0.0] * len(self.delays)) / 10)
        gain = draws.gaussian(len(powers))
        delay = draws.constant(self.delays)
        if self.fading == "rayleigh":
            shares = powers / powers.sum() / kept_share(powers, delay)
        else:
            gain, shares = torch.ones_like(gain), powers / powers.sum() / self._coherent_share(grid)
        amplitude = shares.sqrt().to(real_dtype(draws.dtype))
        paths = Paths(gain * amplitude, delay, draws.constant(self.dopplers))
        return paths.rounded(all(delay == round(delay) for delay in self.delays), doppler=False)

    def _coherent_share(self, grid: Grid) -> float:
        """The taps' power over the sum of the paths' powers, when no gain fades."""
        lists = self.powers_db or [0.0] * len(self.delays), self.delays, self.dopplers
        levels, delay, doppler = torch.tensor(lists, dtype=torch.float64, device="cpu").split(1)
        gain = 10 ** (levels / 20)
        share = float(coherent_power(Paths(gain / gain.norm(), delay, doppler), grid))
        if share < LEAST_SHARE:
            raise ValueError("the paths cancel each other on this grid, and leave no channel")
        return share


@dataclass(frozen=True)
class RandomPaths(ChannelModel):
    """Equally strong Rayleigh paths: one at delay 0, the others at distinct later delays.

    Args:
        num_paths: at most `max_delay + 1`.
        max_delay: in samples.
        max_doppler: in bins. Each path has `max_doppler·cos θ` with θ uniform (Jakes).
        fractional_delay: move each later path by up to half a sample, staying within `max_delay`.
        fractional_doppler: keep the shifts as drawn. Both switches act on the same draws.
    """

    num_paths: int
    max_delay: int
    max_doppler: float
    fractional_delay: bool = False
    fractional_doppler: bool = True

    def __post_init__(self) -> None:
        check_number("max_doppler", self.max_doppler, minimum=0)
        _check_switches(self)
        most = check_count("max_delay", self.max_delay, 0) + 1
        if check_count("num_paths", self.num_paths) > most:
            raise ValueError(
                f"num_paths must be at most max_delay + 1 = {most}, got {self.num_paths}"
            )

    def limits(self, grid: Grid) -> tuple[float, float]:
        check_delay("max_delay", self.max_delay, grid)
        return self.max_delay, self.max_doppler

    def _draw(self, grid: Grid, draws: Draws) -> Paths:
        self.limits(grid)
        count = self.num_paths
        sinc_lags = (SINC_EARLY_TAPS + SINC_LATE_TAPS + 1) * count * self.fractional_delay
        draws.check_memory(f"max_delay={self.max_delay:,}", max(self.max_delay, sinc_lags))
        gain = draws.gaussian(count) / math.sqrt(count)
        later = draws.uniform(self.max_delay).argsort(-1)[:, : count - 1] + 1
        doppler = self.max_doppler * draws.jakes(count)
        later = (later + draws.uniform(count - 1) - 0.5).clamp_max(self.max_delay)
        delay = torch.nn.functional.pad(later, (1, 0))
        if self.fractional_delay:
            kept = kept_share(torch.ones_like(delay), delay)
            gain = gain * kept.rsqrt().to(real_dtype(draws.dtype)).unsqueeze(-1)
        paths = Paths(gain, delay, doppler)
        return paths.rounded(not self.fractional_delay, not self.fractional_doppler)


@dataclass(frozen=True)
class FadingChannel(ChannelModel):
    """A power-delay profile with Jakes fading, in physical units.

    The same seed gives the same channel in seconds and hertz on any grid.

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

    Example:
        >>> from otfs_torch import FadingChannel, Grid
        >>> model = FadingChannel("TDL-C", speed_kmh=500, delay_spread=300e-9)
        >>> round(model.max_doppler_hz), model.sample(Grid(64, 16, "cp", 8), 5).batch_shape
        (1853, torch.Size([5]))
    """

    profile: str | DelayProfile
    speed_kmh: float
    carrier_frequency: float = 4e9
    delay_spread: float | None = None
    fading: str = "rayleigh"
    fractional_delay: bool = True
    fractional_doppler: bool = True
    wave_speed: float | None = None

    def __post_init__(self) -> None:
        check_motion(self.speed_kmh, self.carrier_frequency, self.wave_speed)
        if self.delay_spread is not None and is_radio(self.wave_speed):
            check_seconds("delay_spread", self.delay_spread, LONGEST_RADIO_SPREAD)
        _check_switches(self)
        object.__setattr__(
            self, "fading", check_choice("fading", self.fading, ("rays", "rayleigh"))
        )
        if isinstance(self.profile, DelayProfile) and self.delay_spread is not None:
            raise ValueError("delay_spread applies to a named profile, not to listed delays")
        _ = self._taps  # A wrong name or delay_spread should show now.

    @property
    def max_doppler_hz(self) -> float:
        """f_max."""
        return self.speed_kmh / ((self.wave_speed or LIGHT_SPEED) * 3.6) * self.carrier_frequency

    def limits(self, grid: Grid) -> tuple[float, float]:
        delay = max(self._taps.delays) * grid.sample_rate
        name = "delays" if self.delay_spread is None else "delay_spread"
        check_delay(name, delay, grid, in_seconds=True)
        if self.wave_speed is not None:
            check_carrier_on_grid(self.carrier_frequency, grid)
        doppler = self.max_doppler_hz / grid.doppler_resolution
        return (delay if self.fractional_delay else round(delay)), doppler

    @functools.cached_property
    def _taps(self) -> DelayProfile:
        if isinstance(self.profile, DelayProfile):
            return self.profile
        return DelayProfile.named(self.profile, self.delay_spread)

    def _draw(self, grid: Grid, draws: Draws) -> Channel:
        if 2 * self.max_doppler_hz > grid.sample_rate:
            raise ValueError(
                f"a Doppler shift of {self.max_doppler_hz:.4g} Hz cannot be sampled at "
                f"{grid.sample_rate:g} Hz; subcarrier_spacing is in Hz, and is "
                f"{grid.subcarrier_spacing:g}"
            )
        self.limits(grid)
        profile = self._taps
        draws.check_memory(f"{len(profile.delays):,} taps", len(profile.delays))
        powers = draws.constant(profile.powers)
        delay = draws.constant(profile.delays) * grid.sample_rate
        amplitude = (powers / kept_share(powers, delay) if self.fractional_delay else powers).sqrt()
        fastest = self.max_doppler_hz / grid.doppler_resolution
        if self.fading == "rayleigh":
            return self._draw_processes(grid, draws, profile, amplitude, delay, fastest)
        gain, doppler = draws.gaussian(len(delay)), fastest * draws.jakes(len(delay))
        if profile.line_of_sight:
            gain[:, 0] = gain[:, 0].sgn()
            doppler[:, 0] = _LINE_OF_SIGHT_DOPPLER * fastest
        paths = Paths(gain * amplitude.to(real_dtype(draws.dtype)), delay, doppler)
        return paths.rounded(not self.fractional_delay, not self.fractional_doppler)

    def _draw_processes(
        self,
        grid: Grid,
        draws: Draws,
        profile: DelayProfile,
        amplitude: Tensor,
        delay: Tensor,
        fastest: float,
    ) -> LowRankTaps:
        dtype = complex_dtype(draws.dtype)
        # Counted for a quarter-symbol prefix at least, so that usual paddings share their draws.
        span = max(1.25 * grid.num_cells, grid.num_samples) / grid.sample_rate
        doppler = fastest * jakes_nodes(self.max_doppler_hz * span, spare=2).to(draws.device)
        reach = max(profile.delays) * grid.sample_rate
        gains = draws.num_frames * max(reach, len(delay))
        check_memory(
            f"Rayleigh fading of rank {len(doppler):,} on {draws.num_frames:,} frames",
            (len(doppler) * (grid.num_samples + gains) + len(delay) * reach) * dtype.itemsize,
            "use fading='rays' or a smaller batch",
        )
        gain = draws.gaussian(len(doppler), len(delay)) / math.sqrt(len(doppler))
        if profile.line_of_sight:
            ray = torch.zeros_like(gain[:, :1])
            ray[:, 0, 0], gain[..., 0] = gain[:, 0, 0].sgn(), 0
            gain = torch.cat([gain, ray], 1)
            doppler = torch.cat([doppler, draws.constant([_LINE_OF_SIGHT_DOPPLER * fastest])])
        doppler = doppler if self.fractional_doppler else doppler.round()
        in_samples = [seconds * grid.sample_rate for seconds in profile.delays]
        if self.fractional_delay:
            lags, shape = sinc_taps(delay)
            first = math.floor(min(in_samples)) - SINC_EARLY_TAPS
            last = math.floor(max(in_samples)) + SINC_LATE_TAPS
        else:
            lags, shape = delay.round().long().unsqueeze(-1), torch.ones_like(delay).unsqueeze(-1)
            first, last = round(min(in_samples)), round(max(in_samples))
        onto_lags = shape.new_zeros(len(delay), last - first + 1)
        onto_lags = onto_lags.scatter(1, lags - first, shape * amplitude.unsqueeze(-1))
        frequency = doppler / (grid.num_doppler * grid.symbol_period)
        basis = tones(frequency, -grid.prefix_length, grid.num_samples, dtype)
        return LowRankTaps(matmul(gain, onto_lags.to(dtype)), basis, first)


def _check_switches(model: RandomPaths | FadingChannel) -> None:
    check_type("fractional_delay", model.fractional_delay, bool)
    check_type("fractional_doppler", model.fractional_doppler, bool)


def jakes_nodes(cycles: float, spare: float) -> Tensor:
    """Doppler shifts, as shares of the largest, whose equal tones have the Jakes autocorrelation.

    They are the Gauss-Chebyshev nodes: Q of them match J0(x) to within 2·|J_2Q(x)|, so Gaussian
    gains on them are Rayleigh fading of rank Q. Q is chosen for lags of up to `cycles` periods of
    the largest shift. A `spare` of 2 keeps the error below 2e-3, and 6 below 1e-10.
    """
    phase = 2 * math.pi * cycles
    count = math.ceil(phase / 2 + spare * phase ** (1 / 3)) + 1
    return ((torch.arange(count, dtype=torch.float64) + 0.5) * math.pi / count).cos()

"""Random paths in the grid's own units, samples and bins."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from otfs_torch._checks import check_choice, check_count, check_number
from otfs_torch._tensors import real_dtype
from otfs_torch.channel.descriptions import Paths, check_roll_off
from otfs_torch.channel.mean_power import LEAST_SHARE, coherent_power, kept_share
from otfs_torch.channel.models import ChannelModel, Draws, check_switches, left_out_at_zero
from otfs_torch.channel.ranges import Range, WholeRange, ends, set_range, varies
from otfs_torch.channel.response import SINC_LAGS
from otfs_torch.channel.units import (
    check_delay,
)
from otfs_torch.grid import Grid

# Powers within this many dB of 1 stay far from float64's ends when squared and summed.
_LEVEL_RANGE_DB = 1000


@dataclass(frozen=True)
class FixedPaths(ChannelModel):
    """Paths at fixed places on the grid, with independent Rayleigh gains.

    The gains are scaled together, so that the taps on the grid have a mean power of 1.

    Args:
        delays: in samples.
        dopplers: in bins.
        powers_db: relative mean powers; equal by default.
        fading: `"rayleigh"`, or `"none"` for fixed real gains. One such path is the AWGN channel.
        roll_off: of the raised cosine that interpolates fractional delays; see `Paths`.
    """

    delays: tuple[float, ...]
    dopplers: tuple[float, ...]
    powers_db: tuple[float, ...] | None = None
    fading: str = "rayleigh"
    roll_off: float = 0.0

    def __post_init__(self) -> None:
        check_roll_off(self.roll_off)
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

    def constructor_arguments(self) -> dict[str, Any]:
        """Records leave `roll_off` out while it is 0."""
        return left_out_at_zero(self, "roll_off")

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
            shares = powers / powers.sum() / kept_share(powers, delay, self.roll_off)
        else:
            gain = draws.steady(torch.ones_like(gain))
            shares = powers / powers.sum() / self._coherent_share(grid)
        amplitude = shares.sqrt().to(real_dtype(draws.dtype))
        paths = Paths(gain * amplitude, delay, draws.constant(self.dopplers), self.roll_off)
        return paths.rounded(all(delay == round(delay) for delay in self.delays), doppler=False)

    def _coherent_share(self, grid: Grid) -> float:
        """The taps' power over the sum of the paths' powers, when no gain fades."""
        lists = self.powers_db or [0.0] * len(self.delays), self.delays, self.dopplers
        levels, delay, doppler = torch.tensor(lists, dtype=torch.float64, device="cpu").split(1)
        gain = 10 ** (levels / 20)
        paths = Paths(gain / gain.norm(), delay, doppler, self.roll_off)
        share = float(coherent_power(paths, grid))
        if share < LEAST_SHARE:
            raise ValueError("the paths cancel each other on this grid, and leave no channel")
        return share


@dataclass(frozen=True)
class RandomPaths(ChannelModel):
    """Equally strong Rayleigh paths: one at delay 0, the others at distinct later delays.

    Each of the first three arguments may be a range `(low, high)`, ends included, that each frame
    draws from evenly. A frame with fewer paths than the most has gains of 0 for the rest.

    Args:
        num_paths: at most `max_delay + 1`. A frame with a lower `max_delay` has as many as fit.
        max_delay: in samples.
        max_doppler: in bins. Each path has `max_doppler·cos θ` with θ uniform (Jakes).
        fractional_delay: move each later path by up to half a sample, staying within `max_delay`.
        fractional_doppler: keep the shifts as drawn. Both switches act on the same draws.
        roll_off: of the raised cosine that interpolates fractional delays; see `Paths`.
    """

    num_paths: WholeRange
    max_delay: WholeRange
    max_doppler: Range
    fractional_delay: bool = False
    fractional_doppler: bool = True
    roll_off: float = 0.0

    def __post_init__(self) -> None:
        set_range(self, "max_doppler", minimum=0)
        check_switches(self)
        check_roll_off(self.roll_off)
        set_range(self, "max_delay", check_count, minimum=0)
        set_range(self, "num_paths", check_count)
        most = ends(self.max_delay)[1] + 1
        if ends(self.num_paths)[1] > most:
            raise ValueError(
                f"num_paths must be at most max_delay + 1 = {most}, got {self.num_paths}"
            )

    def constructor_arguments(self) -> dict[str, Any]:
        """Records leave `roll_off` out while it is 0."""
        return left_out_at_zero(self, "roll_off")

    def limits(self, grid: Grid) -> tuple[float, float]:
        check_delay("max_delay", ends(self.max_delay)[1], grid)
        return ends(self.max_delay)[1], ends(self.max_doppler)[1]

    def _draw(self, grid: Grid, draws: Draws) -> Paths:
        self.limits(grid)
        count, latest = ends(self.num_paths)[1], ends(self.max_delay)[1]
        sinc_lags = SINC_LAGS * count * self.fractional_delay
        draws.check_memory(f"max_delay={latest:,}", max(latest, sinc_lags))
        gain, ranks = draws.gaussian(count) / math.sqrt(count), draws.uniform(latest)
        share, offsets = draws.jakes(count), draws.uniform(count - 1)
        doppler = draws.within(self.max_doppler) * share
        reach: float | Tensor = latest
        powers = torch.ones_like(share)
        if varies(self.num_paths) or varies(self.max_delay):
            reach = draws.whole_within(self.max_delay)
            used = torch.minimum(draws.whole_within(self.num_paths), reach + 1)
            # Delays past a frame's own reach come last in its order, and get no power.
            ranks = ranks + (torch.arange(latest, device=draws.device) >= reach)
            powers = powers * (torch.arange(count, device=draws.device) < used)
            gain = gain * (powers * count / used).sqrt().to(real_dtype(draws.dtype))
        later = ranks.argsort(-1)[:, : count - 1] + 1
        delay = torch.nn.functional.pad((later + offsets - 0.5).clamp_max(reach), (1, 0))
        if self.fractional_delay:
            kept = kept_share(powers, delay, self.roll_off)
            gain = gain * kept.rsqrt().to(real_dtype(draws.dtype)).unsqueeze(-1)
        paths = Paths(gain, delay, doppler, self.roll_off)
        return paths.rounded(not self.fractional_delay, not self.fractional_doppler)

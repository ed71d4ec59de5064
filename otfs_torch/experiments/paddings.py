"""A scenario for a system whose frame has another padding or pulse, with the same channels."""

import copy
import dataclasses
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from otfs_torch._checks import is_readable
from otfs_torch.channel.descriptions import Channel, LowRankTaps, Paths, Taps
from otfs_torch.channel.mimo import MIMOChannel
from otfs_torch.channel.models import ChannelModel, sample_with_pulse
from otfs_torch.channel.uplink import Uplink, User
from otfs_torch.experiments.antennas import users_of
from otfs_torch.experiments.scenarios import Scenario
from otfs_torch.grid import Grid
from otfs_torch.modem.pilots import Pilot

PADDING_KEYS = ("padding", "pad_length")
# Far above single precision's rounding, and far below the change to another draw.
_TOLERANCE = 1e-4
_TIMES_TO_COMPARE = 8


def on_grid(
    scenario: Scenario, grid: Grid, name: str = "the link", roll_off: float | None = None
) -> Scenario:
    """`scenario` on `grid`, which may differ from its own in the padding alone.

    Its channels and its pilot's limits stay the same in seconds and hertz. With a `roll_off`, the
    same paths are met through that pulse, and the pilot expects it.
    """
    own = scenario.grid
    if grid == own and roll_off is None:
        return scenario
    if dataclasses.replace(grid, padding="cp", pad_length=0) != dataclasses.replace(
        own, padding="cp", pad_length=0
    ):
        raise ValueError(f"{name} has {grid}, and the scenario {own}; only the padding may differ")
    pilot = scenario.pilot
    if pilot is not None:
        pilot = _changed(pilot, "max_doppler", pilot.max_doppler * _bins_per_bin(own, grid))
        pilot = pilot if roll_off is None else expecting(pilot, roll_off)
    # A benchmark warns of this grid's limits itself, and once.
    with warnings.catch_warnings(action="ignore"):
        return dataclasses.replace(
            scenario, grid=grid, channel=_Carried(scenario.channel, own, roll_off), pilot=pilot
        )


def roll_off_of(model: ChannelModel) -> float:
    """The pulse of a model's fractional delays: a sinc, unless the model says otherwise."""
    return float(getattr(model, "roll_off", 0))


def expecting(pilot: Pilot, roll_off: float) -> Pilot:
    """`pilot`, or a copy that expects this pulse. One for whole delays expects none."""
    is_same = not pilot.early_taps or pilot.roll_off == roll_off
    return pilot if is_same else _changed(pilot, "roll_off", roll_off)


@dataclass(frozen=True)
class _Carried(ChannelModel):
    """The channels that `source` draws on `grid`, for frames with another padding or pulse."""

    source: ChannelModel
    grid: Grid
    new_roll_off: float | None = None

    @property
    def roll_off(self) -> float:
        return roll_off_of(self.source) if self.new_roll_off is None else self.new_roll_off

    @property
    def users(self) -> tuple[User, ...]:
        return users_of(self.source)

    def for_split(self, split: str) -> ChannelModel:
        return _Carried(self.source.for_split(split), self.grid, self.new_roll_off)

    def limits(self, grid: Grid) -> tuple[float, float]:
        delay, doppler = self.source.limits(self.grid)
        return delay, doppler * _bins_per_bin(self.grid, grid)

    def sample(
        self,
        grid: Grid,
        num_frames: int,
        *,
        generator: torch.Generator | None = None,
        dtype: torch.dtype = torch.complex64,
        device: torch.device | str | None = None,
        roll_off: float | None = None,
    ) -> Channel:
        pulse = self.new_roll_off if roll_off is None else roll_off
        options: dict[str, Any] = {"dtype": dtype, "device": device}

        def draw(on: Grid, source: torch.Generator | None) -> Channel:
            return sample_with_pulse(
                self.source, on, num_frames, pulse, generator=source, **options
            )

        return self._carry(draw, grid, generator)

    def sample_mimo(
        self,
        grid: Grid,
        num_frames: int,
        *,
        generator: torch.Generator | None = None,
        roll_off: float | None = None,
        **options: Any,
    ) -> MIMOChannel:
        if (pulse := self.new_roll_off if roll_off is None else roll_off) is not None:
            options["roll_off"] = pulse
        if isinstance(self.source, Uplink) and grid != self.grid:
            # Once they are joined, one user's paths may have become taps.
            users = (User(_Carried(user.channel, self.grid), user.power_db) for user in self.users)
            carried = Uplink(tuple(users))
            return carried.sample_mimo(grid, num_frames, generator=generator, **options)

        def draw(on: Grid, source: torch.Generator | None) -> Channel:
            return self.source.sample_mimo(on, num_frames, generator=source, **options).channel

        return MIMOChannel(self._carry(draw, grid, generator))

    def _carry(
        self,
        draw: Callable[[Grid, torch.Generator | None], Channel],
        grid: Grid,
        generator: torch.Generator | None,
    ) -> Channel:
        twin = None
        if generator is not None:
            twin = torch.Generator(generator.device).set_state(generator.get_state())
        original = draw(self.grid, generator)
        if grid == self.grid:
            return original
        if isinstance(original, Paths):
            doppler = original.doppler.double() * _bins_per_bin(self.grid, grid)
            return dataclasses.replace(original, doppler=doppler)
        # Taps end with their frame, so only the source can say how they go on.
        carried = draw(grid, twin)
        if not isinstance(carried, Paths) and _agree(original, self.grid, carried, grid):
            return carried
        start = self.grid.prefix_length - grid.prefix_length
        if start >= 0 and start + grid.num_samples <= self.grid.num_samples:
            return _during(original, slice(start, start + grid.num_samples))
        raise ValueError(
            f"this {type(self.source).__name__} draws other channels for padding="
            f"{grid.padding!r} with pad_length={grid.pad_length} than for the scenario's "
            "frame, so the systems would not meet the same ones. Give the scenario's grid the "
            "longest prefix and frame, from which the other systems' taps can be cut"
        )


def _during(channel: Taps | LowRankTaps, samples: slice) -> Taps | LowRankTaps:
    if isinstance(channel, Taps):
        return Taps(channel.taps[..., samples, :], channel.first_lag)
    return LowRankTaps(channel.weights, channel.basis[:, samples].contiguous(), channel.first_lag)


def _bins_per_bin(old: Grid, new: Grid) -> float:
    """The Doppler bins of `new` in one of `old`."""
    return new.symbol_period / old.symbol_period


def _changed(pilot: Pilot, name: str, value: float) -> Pilot:
    pilot = copy.deepcopy(pilot)
    # A user's pilot has a constructor of its own, and the library's are frozen.
    object.__setattr__(pilot, name, value)
    return pilot


def _agree(first: Taps | LowRankTaps, grid: Grid, second: Taps | LowRankTaps, other: Grid) -> bool:
    """Whether two channels have the same taps while both frames last, counted from t = 0."""
    shared = min(each.num_samples - each.prefix_length for each in (grid, other))
    times = [step * (shared - 1) // _TIMES_TO_COMPARE for step in range(_TIMES_TO_COMPARE + 1)]
    ours, theirs = _taps_at(first, grid, times), _taps_at(second, other, times)
    if first.first_lag != second.first_lag or ours.shape != theirs.shape:
        return False
    return not is_readable(ours) or bool((ours - theirs).norm() <= _TOLERANCE * ours.norm())


def _taps_at(channel: Taps | LowRankTaps, grid: Grid, times: list[int]) -> Tensor:
    rows = [time + grid.prefix_length for time in times]
    if isinstance(channel, Taps):
        return channel.taps[..., rows, :]
    return channel.basis.mT[rows].to(torch.complex128) @ channel.weights.to(torch.complex128)

"""A scenario for a system whose frame has another padding, with the same channels."""

import copy
import dataclasses
import warnings
from dataclasses import dataclass

import torch
from torch import Tensor

from otfs_torch._checks import is_readable
from otfs_torch.channel.descriptions import Channel, LowRankTaps, Paths, Taps
from otfs_torch.channel.models import ChannelModel
from otfs_torch.experiments.scenarios import Scenario
from otfs_torch.grid import Grid
from otfs_torch.modem.pilots import Pilot

PADDING_KEYS = ("padding", "pad_length")
# Far above single precision's rounding, and far below the change to another draw.
_TOLERANCE = 1e-4
_TIMES_TO_COMPARE = 8


def on_grid(scenario: Scenario, grid: Grid, name: str = "the link") -> Scenario:
    """`scenario` on `grid`, which may differ from its own in the padding alone.

    Its channels and its pilot's limits stay the same in seconds and hertz.
    """
    own = scenario.grid
    if grid == own:
        return scenario
    if dataclasses.replace(grid, padding="cp", pad_length=0) != dataclasses.replace(
        own, padding="cp", pad_length=0
    ):
        raise ValueError(f"{name} has {grid}, and the scenario {own}; only the padding may differ")
    pilot = _with_doppler_scaled(scenario.pilot, _bins_per_bin(own, grid))
    # A benchmark warns of this grid's limits itself, and once.
    with warnings.catch_warnings(action="ignore"):
        return dataclasses.replace(
            scenario, grid=grid, channel=_Carried(scenario.channel, own), pilot=pilot
        )


@dataclass(frozen=True)
class _Carried(ChannelModel):
    """The channels that `source` draws on `grid`, for frames with another padding."""

    source: ChannelModel
    grid: Grid

    def for_split(self, split: str) -> ChannelModel:
        return _Carried(self.source.for_split(split), self.grid)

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
    ) -> Channel:
        def draw(on: Grid, source: torch.Generator | None) -> Channel:
            return self.source.sample(on, num_frames, generator=source, dtype=dtype, device=device)

        twin = None
        if generator is not None:
            twin = torch.Generator(generator.device).set_state(generator.get_state())
        original = draw(self.grid, generator)
        if isinstance(original, Paths):
            doppler = original.doppler.double() * _bins_per_bin(self.grid, grid)
            return dataclasses.replace(original, doppler=doppler)
        # Taps end with their frame, so only the source can say how they go on.
        carried = draw(grid, twin)
        if isinstance(carried, Paths) or not _agree(original, self.grid, carried, grid):
            raise ValueError(
                f"this {type(self.source).__name__} draws other channels for padding="
                f"{grid.padding!r} with pad_length={grid.pad_length} than for the scenario's "
                "frame, so the systems would not meet the same ones. Paths and static taps always "
                "carry over, and Rayleigh fading does with fractional_doppler and prefixes of up "
                "to a quarter of the frame"
            )
        return carried


def _bins_per_bin(old: Grid, new: Grid) -> float:
    """The Doppler bins of `new` in one of `old`."""
    return new.symbol_period / old.symbol_period


def _with_doppler_scaled(pilot: Pilot | None, factor: float) -> Pilot | None:
    if pilot is None:
        return None
    pilot = copy.deepcopy(pilot)
    # A user's pilot has a constructor of its own, and the library's are frozen.
    object.__setattr__(pilot, "max_doppler", pilot.max_doppler * factor)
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

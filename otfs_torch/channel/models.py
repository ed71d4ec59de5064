"""What every source of random channels offers."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from otfs_torch._checks import check_count, check_memory, check_type
from otfs_torch._tensors import complex_dtype, constants
from otfs_torch.channel.descriptions import Channel, Paths, check_roll_off
from otfs_torch.channel.ranges import Range, WholeRange, between, ends, varies
from otfs_torch.grid import Grid

SPLITS = ("train", "validation", "test")
# A draw, its sorted copy and their order are held at once, each of 8 bytes a number.
_BYTES_PER_DRAW = 24


class ChannelModel(ABC):
    """A source of random channels whose taps on the grid have a mean power of 1 over the ensemble.

    A model of your own defines `limits` and `sample`, and draws only from the given `generator`.
    Benchmarks join its draws, so they must agree in shape, `first_lag` and `basis`.
    """

    # Whether `_draw` gives its taps the pulse that `Draws.roll_off` asks for.
    _shapes_taps = False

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
        """Draw a channel with batch shape `[num_frames]`, on the generator's device by default.

        With a `roll_off`, these are the same paths, gains included, as a link with that pulse meets
        them. Their taps are not scaled again, so their mean power may differ from 1.
        """
        check_type("grid", grid, Grid)
        check_count("num_frames", num_frames, 0)
        if device is None:
            device = "cpu" if generator is None else generator.device
        roll_off = None if roll_off is None else check_roll_off(roll_off)
        draws = Draws(num_frames, generator, dtype, torch.device(device), roll_off)
        channel = self._draw(grid, draws)
        if roll_off is None or (self._shapes_taps and not isinstance(channel, Paths)):
            return channel
        return with_roll_off(channel, roll_off, self)

    def for_split(self, split: str) -> "ChannelModel":
        """The source for `"train"`, `"validation"` or `"test"`. Measured data has a part each."""
        return self

    @abstractmethod
    def limits(self, grid: Grid) -> tuple[float, float]:
        """The largest delay in samples and the largest Doppler shift in bins."""

    def _draw(self, grid: Grid, draws: "Draws") -> Channel:
        raise NotImplementedError(f"{type(self).__name__} must define sample")


def left_out_at_zero(part: object, *names: str) -> dict[str, Any]:
    """`constructor_arguments` that keep these settings out of records while they are 0."""
    return {name: ... for name in names if getattr(part, name) == 0}


def check_switches(model: ChannelModel) -> None:
    for name in ("fractional_delay", "fractional_doppler"):
        check_type(name, getattr(model, name), bool)


def with_roll_off(channel: Channel, roll_off: float, source: ChannelModel) -> Paths:
    """The paths that `source` drew, for another pulse."""
    if not isinstance(channel, Paths):
        raise ValueError(
            f"a roll_off needs the delays of paths, and this {type(source).__name__} draws taps, "
            "which already hold their pulse"
        )
    return replace(channel, roll_off=roll_off)


@dataclass(frozen=True)
class Draws:
    """Random numbers `[num_frames, ...]`. They are the same in either precision."""

    num_frames: int
    generator: torch.Generator | None
    dtype: torch.dtype
    device: torch.device
    roll_off: float | None = None

    def check_memory(self, what: str, per_frame: int) -> None:
        """Refuse `per_frame` numbers for each frame if they would pass the memory limit."""
        needed = self.num_frames * per_frame * _BYTES_PER_DRAW
        check_memory(f"{what} on {self.num_frames:,} frames", needed, "use a smaller batch")

    def gaussian(self, *shape: int) -> Tensor:
        size = (self.num_frames, *shape)
        values = torch.randn(
            size, dtype=torch.complex64, device=self.device, generator=self.generator
        )
        return values.to(complex_dtype(self.dtype))

    def uniform(self, *shape: int) -> Tensor:
        size = (self.num_frames, *shape)
        return torch.rand(size, dtype=torch.float64, device=self.device, generator=self.generator)

    def within(self, setting: Range) -> float | Tensor:
        """Each frame's value `[num_frames, 1]` of a range. One number takes no draw."""
        return between(setting, self.uniform(1)) if varies(setting) else ends(setting)[0]

    def whole_within(self, setting: WholeRange) -> Tensor:
        """Each frame's whole number `[num_frames, 1]` from a range, ends included, as float64."""
        low, high = ends(setting)
        return low + ((high - low + 1) * self.uniform(1)).floor()

    def jakes(self, count: int) -> Tensor:
        return (2 * math.pi * self.uniform(count)).cos()

    def constant(self, values: tuple[float, ...] | list[float]) -> Tensor:
        return constants(values, torch.float64, self.device)

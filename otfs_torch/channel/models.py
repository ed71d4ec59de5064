"""What every source of random channels offers."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from otfs_torch._checks import check_count, check_memory, check_type
from otfs_torch._tensors import complex_dtype, constants
from otfs_torch.channel.descriptions import Channel
from otfs_torch.grid import Grid

SPLITS = ("train", "validation", "test")
# A draw, its sorted copy and their order are held at once, each of 8 bytes a number.
_BYTES_PER_DRAW = 24


class ChannelModel(ABC):
    """A source of random channels whose taps on the grid have a mean power of 1 over the ensemble.

    A model of your own defines `limits` and `sample`, and draws only from the given `generator`.
    Benchmarks join its draws, so they must agree in shape, `first_lag` and `basis`.
    """

    def sample(
        self,
        grid: Grid,
        num_frames: int,
        *,
        generator: torch.Generator | None = None,
        dtype: torch.dtype = torch.complex64,
        device: torch.device | str | None = None,
    ) -> Channel:
        """Draw a channel with batch shape `[num_frames]`, on the generator's device by default."""
        check_type("grid", grid, Grid)
        check_count("num_frames", num_frames, 0)
        if device is None:
            device = "cpu" if generator is None else generator.device
        return self._draw(grid, Draws(num_frames, generator, dtype, torch.device(device)))

    def for_split(self, split: str) -> "ChannelModel":
        """The source for `"train"`, `"validation"` or `"test"`. Measured data has a part each."""
        return self

    @abstractmethod
    def limits(self, grid: Grid) -> tuple[float, float]:
        """The largest delay in samples and the largest Doppler shift in bins."""

    def _draw(self, grid: Grid, draws: "Draws") -> Channel:
        raise NotImplementedError(f"{type(self).__name__} must define sample")


@dataclass(frozen=True)
class Draws:
    """Random numbers `[num_frames, ...]`. They are the same in either precision."""

    num_frames: int
    generator: torch.Generator | None
    dtype: torch.dtype
    device: torch.device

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

    def jakes(self, count: int) -> Tensor:
        return (2 * math.pi * self.uniform(count)).cos()

    def constant(self, values: tuple[float, ...] | list[float]) -> Tensor:
        return constants(values, torch.float64, self.device)

"""The errors of an oscillator: a frequency offset, and phase noise."""

import math

import torch
from torch import Tensor, nn

from otfs_torch._checks import check_number, check_signal, expands_to
from otfs_torch._tensors import phasor, running_sum, tones
from otfs_torch.channel.ranges import Range, check_range, ends, for_each_frame, varies
from otfs_torch.grid import Grid


class CarrierOffset(nn.Module):
    """A frequency error: `r[t]·exp(j2π·offset_hz·t / sample_rate)`, with t = 0 as in `Paths`."""

    def __init__(self, grid: Grid) -> None:
        super().__init__()
        self.grid = grid

    def forward(self, waveform: Tensor, offset_hz: float | Tensor) -> Tensor:
        """`waveform` is `[..., T]`; `offset_hz` is a number or one per frame, with a gradient."""
        check_signal("waveform", waveform, (None,), "samples")
        if not isinstance(offset_hz, Tensor):
            check_number("offset_hz", offset_hz)
        offset = torch.as_tensor(offset_hz, dtype=torch.float64, device=waveform.device)
        if not expands_to(offset.shape, waveform.shape[:-1]):
            raise ValueError(
                f"offset_hz must be a number or one value per frame, shape "
                f"{list(waveform.shape[:-1])}, got shape {list(offset.shape)}"
            )
        start, length = -self.grid.prefix_length, waveform.shape[-1]
        return waveform * tones(offset / self.grid.sample_rate, start, length, waveform.dtype)


class PhaseNoise(nn.Module):
    """A free-running oscillator: `r[t]·exp(jφ[t])`, where φ is a random walk from 0.

    Each step has the variance `2π·linewidth_hz / sample_rate`, which gives a Lorentzian line whose
    full width at half power is `linewidth_hz`. With a range `(low, high)`, each frame has its own.
    """

    def __init__(self, grid: Grid, linewidth_hz: Range) -> None:
        super().__init__()
        self.grid = grid
        self.linewidth_hz: Range = check_range("linewidth_hz", linewidth_hz, minimum=0)

    def forward(
        self,
        waveform: Tensor,
        *,
        steps: Tensor | None = None,
        linewidth_hz: Tensor | None = None,
        generator: torch.Generator | None = None,
    ) -> Tensor:
        """`waveform` is `[..., T]`. `steps` are N(0, 1) draws of that shape, to use as given.

        `linewidth_hz` `[...]` gives each frame's, in place of a draw from the range.
        """
        check_signal("waveform", waveform, (None,), "samples")
        if steps is None and generator is None:
            steps = torch.randn_like(waveform.real)
        elif steps is None:
            steps = torch.randn(waveform.shape, device=waveform.device, generator=generator)
        if steps.shape != waveform.shape:
            raise ValueError(
                f"steps must have the waveform's shape {list(waveform.shape)}, "
                f"got {list(steps.shape)}"
            )
        rate = 2 * math.pi * self.grid.sample_rate
        deviation: float | Tensor = math.sqrt(ends(self.linewidth_hz)[0] / rate)
        if linewidth_hz is not None or varies(self.linewidth_hz):
            each = for_each_frame(
                "linewidth_hz", self.linewidth_hz, linewidth_hz, waveform, generator
            )
            deviation = (each / rate).sqrt()
        return waveform * phasor(running_sum(steps.double()) * deviation, waveform.dtype)

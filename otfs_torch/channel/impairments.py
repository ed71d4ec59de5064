"""Hardware impairments as differentiable layers on a waveform `[..., T]`."""

import math

import numpy as np
import torch
from torch import Tensor, nn

from otfs_torch._checks import check_number, check_signal, expands_to
from otfs_torch._tensors import phasor, power, running_sum, tones
from otfs_torch.grid import Grid


class RappAmplifier(nn.Module):
    """A solid-state amplifier on each sample: `a(s) = c·s / (1 + (|s|/A)^2p)^(1/2p)`.

    c is set so that a CN(0, 1) input leaves with power 1. The shape is kept.

    Args:
        backoff_db: the saturation power A² over the unit input power.
        smoothness: p. A large one approaches a hard limiter.

    Attributes:
        bussgang_gain: g in `a(s) = g·s + d`, where d is uncorrelated with a CN(0, 1) input.
        distortion_power: the power of d, `1 − g²`.

    Example:
        >>> from otfs_torch import RappAmplifier
        >>> amplifier = RappAmplifier(backoff_db=3)
        >>> round(amplifier.bussgang_gain, 2), round(amplifier.distortion_power, 3)
        (0.99, 0.019)
    """

    def __init__(self, backoff_db: float = 3.0, smoothness: float = 2.0) -> None:
        super().__init__()
        self.backoff_db = check_number("backoff_db", backoff_db, minimum=-30, maximum=100)
        self.smoothness = check_number("smoothness", smoothness, minimum=0.5, maximum=100)
        # |s|² is exponential; the rule is a trapezoid in its logarithm.
        energy = np.exp(np.linspace(-25, 4, 4000))
        weights = energy * np.exp(-energy)
        weights /= weights.sum()
        compression = self._compression(torch.from_numpy(energy)).numpy()
        self._scale = 1 / math.sqrt(np.sum(weights * energy * compression**2))
        self.bussgang_gain = self._scale * float(np.sum(weights * energy * compression))
        self.distortion_power = max(0.0, 1 - self.bussgang_gain**2)

    def forward(self, waveform: Tensor) -> Tensor:
        check_signal("waveform", waveform, (None,), "samples")
        return waveform * (self._scale * self._compression(power(waveform)))

    def _compression(self, energy: Tensor) -> Tensor:
        # In logarithms, so that a high power of a large sample cannot overflow.
        drive = (energy * 10 ** (-self.backoff_db / 10)).clamp_min(1e-30).log() * self.smoothness
        return (nn.functional.softplus(drive, threshold=40) / (-2 * self.smoothness)).exp()

    def extra_repr(self) -> str:
        return f"backoff_db={self.backoff_db:g}, smoothness={self.smoothness:g}"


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
    full width at half power is `linewidth_hz`.
    """

    def __init__(self, grid: Grid, linewidth_hz: float) -> None:
        super().__init__()
        self.grid = grid
        self.linewidth_hz = check_number("linewidth_hz", linewidth_hz, minimum=0)

    def forward(
        self,
        waveform: Tensor,
        *,
        steps: Tensor | None = None,
        generator: torch.Generator | None = None,
    ) -> Tensor:
        """`waveform` is `[..., T]`. `steps` are N(0, 1) draws of that shape, to use as given."""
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
        deviation = math.sqrt(self.linewidth_hz / (2 * math.pi * self.grid.sample_rate))
        return waveform * phasor(running_sum(steps.double()) * deviation, waveform.dtype)

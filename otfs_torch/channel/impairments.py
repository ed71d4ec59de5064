"""Hardware impairments as differentiable layers on a waveform `[..., T]`."""

import math

import numpy as np
import torch
from torch import Tensor, nn

from otfs_torch._checks import check_number, check_signal, expands_to
from otfs_torch._tensors import phasor, power, running_sum, tones
from otfs_torch.channel.ranges import Range, check_range, ends, for_each_frame, shown, varies
from otfs_torch.grid import Grid

# A range of back-offs is averaged over two curves, and one more for each such step. That keeps the
# variance between the curves within 0.1%, which a step of 8 dB does not.
_DB_PER_CURVE = 6


class RappAmplifier(nn.Module):
    """A solid-state amplifier on each sample: `a(s) = c·s / (1 + (|s|/A)^2p)^(1/2p)`.

    c is set so that a CN(0, 1) input leaves with power 1. The shape is kept.

    Args:
        backoff_db: the saturation power A² over the unit input power. With a range `(low, high)`,
            each frame has a back-off of its own, drawn evenly in dB, and its own c.
        smoothness: p. A large one approaches a hard limiter.

    Attributes:
        bussgang_gain: g in `a(s) = g·s + d`, where d is uncorrelated with a CN(0, 1) input. For
            a range it is the mean over the frames.
        distortion_power: the power of d, `1 − g²`.

    Example:
        >>> from otfs_torch import RappAmplifier
        >>> amplifier = RappAmplifier(backoff_db=3)
        >>> round(amplifier.bussgang_gain, 2), round(amplifier.distortion_power, 3)
        (0.99, 0.019)
    """

    def __init__(self, backoff_db: Range = 3.0, smoothness: float = 2.0) -> None:
        super().__init__()
        checked = check_range("backoff_db", backoff_db, minimum=-30, maximum=100)
        self.backoff_db: Range = checked if isinstance(checked, tuple) else float(checked)
        self.smoothness = check_number("smoothness", smoothness, minimum=0.5, maximum=100)
        low, high = ends(self.backoff_db)
        if low < high:
            nodes, shares = np.polynomial.legendre.leggauss(
                2 + math.ceil((high - low) / _DB_PER_CURVE)
            )
            backoffs = (low + (high - low) * (nodes + 1) / 2).tolist()
            scales = self._scales(
                torch.tensor(backoffs, dtype=torch.float64, device="cpu")[:, None]
            )
            # Each curve's share of the range, its back-off and its c.
            self._curves = list(
                zip((shares / 2).tolist(), backoffs, scales[:, 0].tolist(), strict=True)
            )
            self.bussgang_gain: float = sum(
                share * RappAmplifier(backoff, smoothness).bussgang_gain
                for share, backoff, _ in self._curves
            )
        else:
            # |s|² is exponential; the rule is a trapezoid in its logarithm.
            energy = np.exp(np.linspace(-25, 4, 4000))
            weights = energy * np.exp(-energy)
            weights /= weights.sum()
            compression = self._compression(torch.from_numpy(energy), low).numpy()
            self._scale = 1 / math.sqrt(np.sum(weights * energy * compression**2))
            self.bussgang_gain = self._scale * float(np.sum(weights * energy * compression))
        self.distortion_power = max(0.0, 1 - self.bussgang_gain**2)

    def forward(
        self,
        waveform: Tensor,
        *,
        backoff_db: Tensor | None = None,
        generator: torch.Generator | None = None,
    ) -> Tensor:
        """`waveform` is `[..., T]`. `backoff_db` `[...]` gives each frame's, in place of a draw."""
        check_signal("waveform", waveform, (None,), "samples")
        energy = power(waveform)
        if backoff_db is None and not varies(self.backoff_db):
            return waveform * (self._scale * self._compression(energy, ends(self.backoff_db)[0]))
        each = for_each_frame("backoff_db", self.backoff_db, backoff_db, waveform, generator)
        scale = self._scales(each).to(energy.dtype)
        return waveform * (scale * self._compression(energy, each.to(energy.dtype)))

    def moments(self, samples: Tensor) -> tuple[Tensor, Tensor | float]:
        """The mean and variance of `a(samples)` over the range of back-offs, in their shape."""
        if not varies(self.backoff_db):
            return self(samples), 0.0
        mean = square = torch.zeros_like(samples.real)
        energy = power(samples)
        for share, backoff, scale in self._curves:
            # Relative to the input, so that the variance is no small difference of large numbers.
            excess = scale * self._compression(energy, backoff) - 1
            mean, square = mean + share * excess, square + share * excess.square()
        return samples * (1 + mean), energy * (square - mean.square()).clamp_min(0)

    def hardest(self) -> "RappAmplifier":
        """The amplifier at the lowest back-off of its range, where it leaks the most."""
        if not varies(self.backoff_db):
            return self
        return RappAmplifier(ends(self.backoff_db)[0], self.smoothness)

    def _scales(self, backoff_db: Tensor) -> Tensor:
        """c for each of the back-offs `[..., 1]`."""
        # The trapezoid errs by exp(−2π²/(p·step)), so these few nodes give c to 1e-8.
        count = math.ceil(29 * max(4, self.smoothness))
        energy = torch.linspace(-25, 4, count, dtype=torch.float64, device=backoff_db.device).exp()
        weights = energy * (-energy).exp()
        output = weights * energy * self._compression(energy, backoff_db).square()
        return (output.sum(-1, keepdim=True) / weights.sum()).rsqrt()

    def _compression(self, energy: Tensor, backoff_db: float | Tensor) -> Tensor:
        # In logarithms, so that a high power of a large sample cannot overflow.
        drive = (energy * 10 ** (-backoff_db / 10)).clamp_min(1e-30).log() * self.smoothness
        return (nn.functional.softplus(drive, threshold=40) / (-2 * self.smoothness)).exp()

    def extra_repr(self) -> str:
        return f"backoff_db={shown(self.backoff_db)}, smoothness={self.smoothness:g}"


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

"""What a receiver believes about the transmitter's amplifier: `a(s) = gain·s + d`."""

import math

import torch
from torch import Tensor, nn

from otfs_torch._checks import check_type
from otfs_torch._tensors import power
from otfs_torch.channel.impairments import RappAmplifier


class Distortion(nn.Module):
    """A model of the distortion d, which passes through the channel with the signal."""

    def gain(self) -> float | Tensor:
        """The amplifier's linear gain."""
        raise NotImplementedError

    def forward(self, mean: Tensor, variance: Tensor) -> tuple[Tensor | None, Tensor]:
        """What is known of d when the sent waveform is CN(`mean` `[B, T]`, `variance` `[B, 1]`).

        Returns:
            Its mean `[B, T]`, or None for 0, and the power `[B, 1]` of what remains.
        """
        raise NotImplementedError


class BussgangDistortion(Distortion):
    """Distortion as noise: the receiver knows the `amplifier`'s gain and distortion power only."""

    def __init__(self, amplifier: RappAmplifier) -> None:
        super().__init__()
        check_type("amplifier", amplifier, RappAmplifier)
        self.amplifier = amplifier

    def gain(self) -> float:
        return self.amplifier.bussgang_gain

    def forward(self, mean: Tensor, variance: Tensor) -> tuple[Tensor | None, Tensor]:
        return None, torch.full_like(variance, self.amplifier.distortion_power)


class KnownDistortion(BussgangDistortion):
    """The receiver knows the `amplifier`'s curve, and cancels the distortion that it expects.

    The mean and power of d come from a 12-point Gaussian quadrature around each sample.
    """

    def forward(self, mean: Tensor, variance: Tensor) -> tuple[Tensor | None, Tensor]:
        # Two Gauss-Laguerre radii, six phases each.
        rings = [
            (2 - math.sqrt(2), (2 + math.sqrt(2)) / 4),
            (2 + math.sqrt(2), (2 - math.sqrt(2)) / 4),
        ]
        points = [
            (math.sqrt(energy), math.pi * (2 * turn + ring) / 6, weight / 6)
            for ring, (energy, weight) in enumerate(rings)
            for turn in range(6)
        ]
        table = torch.tensor(points, dtype=variance.dtype, device=variance.device)
        radius, angle, weight = table.view(-1, 3, 1, 1).unbind(1)
        samples = mean + torch.polar(radius, angle) * variance.sqrt()
        distortion = self.amplifier(samples) - self.gain() * samples
        expected = (weight * distortion).sum(0)
        return expected, (weight * power(distortion - expected)).sum(0).mean(-1, keepdim=True)

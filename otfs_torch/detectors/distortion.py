"""What a receiver believes about the transmitter's amplifier: `a(s) = gain·s + d`."""

import math

import torch
from torch import Tensor, nn

from otfs_torch._checks import check_type
from otfs_torch._tensors import power
from otfs_torch.channel.impairments import RappAmplifier


class Distortion(nn.Module):
    """A receiver's model of the transmitter's amplifier, `a(s) = gain·s + d`.

    The distortion d passes through the channel with the signal. Before each LMMSE step, a detector
    cancels the d that the model expects, and counts the rest as noise. A model of your own
    subclasses this, defines `forward`, and goes to a detector's `distortion=`. It may hold
    parameters.

    Example:
        >>> import torch, otfs_torch as ot
        >>> class Cubic(ot.Distortion):
        ...     def __init__(self):
        ...         super().__init__()
        ...         self.weight = torch.nn.Parameter(torch.tensor(-0.05))
        ...     def forward(self, mean, variance):
        ...         cubic = mean * (mean.abs().square() + 2 * variance - 2)
        ...         return self.weight * cubic, 2 * self.weight**2 * variance
        >>> [name for name, _ in ot.EPDetector(distortion=Cubic()).named_parameters()]
        ['distortion.weight']
    """

    def gain(self) -> float | Tensor:
        """The amplifier's linear gain, a real number; 1 by default."""
        return 1.0

    def forward(self, mean: Tensor, variance: Tensor) -> tuple[Tensor | None, Tensor]:
        """What is known of d when the sent waveform is CN(`mean` `[B, T]`, `variance` `[B, 1]`).

        Returns:
            Its mean `[B, T]`, or None for 0, and the power `[B, 1]` of what remains.
        """
        raise NotImplementedError(f"{type(self).__name__} must define forward")


class BussgangDistortion(Distortion):
    """Distortion as noise: the receiver knows only the amplifier's gain and distortion power.

    The amplifier gives `a(s) = g·s + d`, where d is uncorrelated with the input s ~ CN(0, 1). The
    gain is `g = E[a(s)·conj(s)]`, and d has the power `1 − g²`. See Bussgang, "Crosscorrelation
    Functions of Amplitude-Distorted Gaussian Signals".

    It goes to the `distortion=` of `LMMSEDetector`, `EPDetector` or `NeuralDetector`, on any link.
    `model(mean, variance)` takes the sent waveform's mean `[B, T]` and variance `[B, 1]`, and gives
    None for the mean of d, and its power `[B, 1]`.

    Args:
        amplifier: the transmitter's `RappAmplifier`.

    Example:
        >>> import torch, otfs_torch as ot
        >>> model = ot.BussgangDistortion(ot.RappAmplifier(backoff_db=3))
        >>> expected, rest = model(torch.zeros(1, 8, dtype=torch.complex64), torch.ones(1, 1))
        >>> expected, round(model.gain() ** 2 + float(rest), 4)
        (None, 1.0)
    """

    def __init__(self, amplifier: RappAmplifier) -> None:
        super().__init__()
        check_type("amplifier", amplifier, RappAmplifier)
        self.amplifier = amplifier

    def gain(self) -> float:
        return self.amplifier.bussgang_gain

    def forward(self, mean: Tensor, variance: Tensor) -> tuple[Tensor | None, Tensor]:
        return None, torch.full_like(variance, self.amplifier.distortion_power)


class KnownDistortion(BussgangDistortion):
    """The receiver knows the amplifier's curve a, and cancels the distortion that it expects.

    With g the Bussgang gain, the distortion is `d = a(s) − g·s`. Its mean and variance for
    s ~ CN(mean, variance) come from a 12-point Gaussian quadrature around each sample. If the
    back-off or the phase is a range, it averages over that too, since it is not told the frame's.

    It goes to the `distortion=` of `LMMSEDetector`, `EPDetector` or `NeuralDetector`, on any link.
    `model(mean, variance)` takes the sent waveform's mean `[B, T]` and variance `[B, 1]`, and gives
    the mean `[B, T]` of d and the power `[B, 1]` of what remains.

    Args:
        amplifier: the transmitter's `RappAmplifier`.

    Example:
        >>> import torch, otfs_torch as ot
        >>> model = ot.KnownDistortion(ot.RappAmplifier(backoff_db=3))
        >>> sent = torch.randn(1, 64, dtype=torch.complex64)
        >>> expected, rest = model(sent, torch.zeros(1, 1))  # The samples are certain.
        >>> torch.allclose(model.gain() * sent + expected, model.amplifier(sent), atol=1e-5)
        True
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
        amplified, unknown = self.amplifier.moments(samples)
        distortion = amplified - self.gain() * samples
        expected = (weight * distortion).sum(0)
        rest = power(distortion - expected) + unknown
        return expected, (weight * rest).sum(0).mean(-1, keepdim=True)

"""A network that learns the transmitter's distortion from data."""

import torch
from torch import Tensor, nn

from otfs_torch._tensors import power
from otfs_torch.detectors.distortion import Distortion
from otfs_torch.learned.correction import Correction, check_width, magnitude

# Training meets hardly any stronger sample, so the network sees none. Stored models depend on it.
_LARGEST_ENERGY = 12


class LearnedDistortion(Distortion):
    """Predicts the distortion of each sample from its estimate, with no model of the amplifier.

    It assumes only that the distortion has no memory and does not depend on the carrier's phase:
    `a(s) = g·s + s·f(|s|, variance)`, with a learned gain g and a complex network f. Untrained, it
    predicts no distortion.

    It goes to the `distortion=` of `LMMSEDetector`, `EPDetector` or `NeuralDetector`, on any link.
    `model(mean, variance)` takes the sent waveform's mean `[B, T]` and variance `[B, 1]`, and gives
    the distortion's mean `[B, T]` and the power `[B, 1]` of what remains.

    Args:
        hidden: the network's width.

    Attributes:
        trained_behind: the settings of the amplifier that it learned, where those are known.

    Example:
        >>> import torch, otfs_torch as ot
        >>> detector = ot.NeuralDetector(distortion=ot.LearnedDistortion())
        >>> sent = torch.randn(4, 64, dtype=torch.complex64)
        >>> expected, rest = detector.distortion(sent, torch.ones(4, 1))
        >>> bool(expected.any()), expected.requires_grad
        (False, True)
    """

    trained_behind: dict[str, float] | None = None

    def __init__(self, hidden: int = 12) -> None:
        super().__init__()
        self.hidden = check_width(hidden)
        self.network = Correction(3, hidden, 3)
        self.log_gain = nn.Parameter(torch.zeros(()))

    def gain(self) -> Tensor:
        return (self.log_gain / 10).exp()

    def forward(self, mean: Tensor, variance: Tensor) -> tuple[Tensor | None, Tensor]:
        energy = power(mean).clamp_max(_LARGEST_ENERGY)
        features = [energy / 2 - 0.5, 2 * energy.log1p() - 1, 3 * (variance + 1e-4).sqrt() - 1]
        real, imag, rest = self.network(features)
        expected = mean * torch.complex(real, imag) / 5
        # What cannot be predicted grows with the variance, from a floor.
        return expected, magnitude(rest.mean(-1, keepdim=True)) * (variance + 1e-3).sqrt() / 20

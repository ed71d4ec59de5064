"""The mirror image that a mixer's IQ imbalance adds to a signal."""

from torch import Tensor

from otfs_torch._tensors import clamped, complex_dtype, power
from otfs_torch.detectors.tracking.base import FAULT_LOGIT, Tracker, Tuning, prior_variances
from otfs_torch.detectors.tracking.residuals import TINY

# Of the image's amplitude: a rejection of 40, 30 and 20 dB.
_IMAGE_DEVIATIONS = (0.01, 0.03, 0.1)


class Image(Tracker):
    """κ in `s + κ·conj(s)`.

    Attributes:
        weight: κ, `[B, 1]`.
    """

    def __init__(self, zeros: Tensor) -> None:
        super().__init__(zeros)
        self.weight = zeros.to(complex_dtype(zeros.dtype))

    def update(self, score: Tensor, information: Tensor, energy: Tensor, tuning: Tuning) -> None:
        """From a sample's Fisher `information`, and sums over the frame, all `[B, 1]`.

        `score` sums s times the log-likelihood's gradient by conj(s), and `energy` sums |s|².
        """
        variance = clamped(information * energy, TINY).reciprocal()
        measured = self.weight + score * (tuning.step * variance)
        priors, logit = prior_variances(_IMAGE_DEVIATIONS, energy), FAULT_LOGIT + tuning.logit
        gain = self.shrinkage(power(measured), tuning.variance * variance, priors, 2, logit)
        self.weight = gain * measured
        self.error_power = power(self.weight)

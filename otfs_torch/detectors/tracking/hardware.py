"""All the trackers of one call, and what they make of the next linear step's problem."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

from torch import Tensor

from otfs_torch._tensors import power
from otfs_torch.detectors.tracking.amplifier import Curve
from otfs_torch.detectors.tracking.base import Tracker, Tuning
from otfs_torch.detectors.tracking.images import Image
from otfs_torch.detectors.tracking.noise import Impulses, NoiseLevel
from otfs_torch.detectors.tracking.phase import Phase
from otfs_torch.detectors.tracking.residuals import SILENCE, ReceivedResidual, SentResidual

FAULTS = ("noise", "impulses", "phase", "iq", "amplifier")
TRACKERS = ("noise", "impulses", "phase", "received_image", "sent_image", "curve", "gain")
# A cubic of samples with the error variance v has about 3·v of its power unexplained.
_CURVE_ORDER = 3


class Residuals(NamedTuple):
    """Both residuals of one step, and the received one's noise over the assumed, `[B, 1]`."""

    received: ReceivedResidual
    sent: SentResidual
    excess: Tensor


class HardwareEstimate:
    """What B frames have shown of their hardware. It starts ideal.

    With `is_joint`, a channel estimator fits the gain and the noise at every step, so they are left
    to it.

    Attributes:
        trackers: by the names in `TRACKERS`.
        distortion: `[B, tx·M·N]`, what the transmitter is expected to add to the body, or None.
        rest: `[B, 1]`, the power of what it adds beyond that.
    """

    def __init__(
        self, faults: Collection[str], zeros: Tensor, samples: int, is_joint: bool
    ) -> None:
        self._faults = {*faults} - ({"noise"} if is_joint else set())
        self.noise, self.impulses = NoiseLevel(zeros), Impulses(zeros)
        self.phase, self.curve = Phase(zeros, samples), Curve(zeros, not is_joint)
        self.received_image, self.sent_image = Image(zeros), Image(zeros)
        self.gain = self.curve.gain
        self.trackers: dict[str, Tracker] = {name: getattr(self, name) for name in TRACKERS}
        self.distortion: Tensor | None = None
        self.rest = zeros

    def update(self, received: Tensor, residuals: Residuals, tuning: Mapping[str, Tuning]) -> None:
        """One Newton step for each fault. `received` is the body as it came, pilot included."""
        left, sent, excess = residuals
        self.distortion = None
        if "amplifier" in self._faults:
            factor = self.curve.update(sent, tuning["curve"], tuning["gain"])
            self.distortion = sent.samples * factor
        if "iq" in self._faults:
            self._update_images(received, residuals, tuning)
            image = self.sent_image.weight * sent.samples.conj()
            self.distortion = image if self.distortion is None else self.distortion + image
        linear = self.sent_image.error_power + self.gain.error_power
        self.rest = (_CURVE_ORDER * self.curve.error_power + linear) * sent.variance
        if "phase" in self._faults:
            self.phase.update(sent, tuning["phase"])
        if "impulses" in self._faults:
            self.impulses.update(left, tuning["impulses"])
        if "noise" in self._faults:
            self.noise.update(excess * self.impulses.remaining, left, tuning["noise"])

    def anchor(self) -> Tensor:
        """`Phase.anchor`. The distortion turns with the symbols."""
        turn = self.phase.anchor()
        if self.distortion is not None:
            self.distortion = self.distortion * turn
        return turn

    def corrected(self, received: Tensor) -> Tensor:
        """The body `[B, rx·M·N]` as an ideal receiver would have taken it."""
        if "iq" in self._faults:
            received = self.received_image.removed_from(received)
        if "phase" in self._faults:
            received = self.phase.removed_from(received)
        return received if self.impulses.values is None else received - self.impulses.values

    def _update_images(
        self, received: Tensor, residuals: Residuals, tuning: Mapping[str, Tuning]
    ) -> None:
        left, sent, _ = residuals
        score, energy = _sum(sent.samples * sent.score), _sum(sent.energy)
        self.sent_image.update(score, sent.information, energy, tuning["sent_image"])
        # The residual is turned by the phase, and so the image within it.
        turned = self.phase.removed_from(received.conj()).conj()
        precision = (left.noise_var + SILENCE).reciprocal()
        score, energy = _sum(turned * left.values) * precision, _sum(power(received))
        self.received_image.update(score, left.free * precision, energy, tuning["received_image"])


def _sum(values: Tensor) -> Tensor:
    return values.sum(-1, keepdim=True)

"""All the trackers of one call, and what they make of the next linear step's problem."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from otfs_torch._tensors import power
from otfs_torch.detectors.tracking.amplifier import Curve
from otfs_torch.detectors.tracking.base import Tracker, Tuning
from otfs_torch.detectors.tracking.images import Image
from otfs_torch.detectors.tracking.noise import Impulses, NoiseLevel
from otfs_torch.detectors.tracking.phase import Phase
from otfs_torch.detectors.tracking.residuals import SILENCE, TINY, ReceivedResidual, SentResidual
from otfs_torch.linear.equalizer import Equalizer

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
        self, faults: Collection[str], equalizer: Equalizer, symbol_error: Tensor, is_joint: bool
    ) -> None:
        operator, zeros = equalizer.operator, torch.zeros_like(equalizer.noise_var)
        self._faults = {*faults} - ({"noise"} if is_joint else set())
        scale = symbol_error / equalizer.noise_var if "noise" in self._faults else zeros
        self.noise, self.impulses = NoiseLevel(zeros, scale), Impulses(zeros)
        self.phase = Phase(zeros, operator.grid.num_cells)
        count = operator.num_symbols
        one = (torch.arange(count, device=zeros.device) == count // 2).to(operator.dtype)
        self.curve = Curve(zeros, operator.symbols.forward(one.unsqueeze(0)), not is_joint)
        self.gain = self.curve.gain
        self.received_image, self.sent_image = Image(zeros), Image(zeros)
        self.trackers: dict[str, Tracker] = {name: getattr(self, name) for name in TRACKERS}
        self.distortion: Tensor | None = None
        self.rest = zeros

    def receive(self, body: Tensor) -> None:
        """Takes the body `[B, rx·M·N]` as it came, pilot included."""
        self._received, self._energy = body, _sum(power(body))
        self._mirrored = body.conj().resolve_conj()

    def update(self, residuals: Residuals, tuning: Mapping[str, Tuning]) -> None:
        """One Newton step for each fault."""
        left, sent, excess = residuals
        self.distortion = None
        if "amplifier" in self._faults:
            factor = self.curve.update(sent, tuning["curve"], tuning["gain"])
            self.distortion = sent.samples * factor
        if "iq" in self._faults:
            self._update_images(residuals, tuning)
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

    def corrected(self) -> Tensor:
        """The received body as an ideal receiver would have taken it."""
        body = self._received
        if "iq" in self._faults:
            body = torch.addcmul(body, self.received_image.weight, self._mirrored, value=-1)
        if "phase" in self._faults:
            body = self.phase.removed_from(body)
        return body if self.impulses.values is None else body - self.impulses.values

    def _update_images(self, residuals: Residuals, tuning: Mapping[str, Tuning]) -> None:
        left, sent, _ = residuals
        score, energy = _sum(sent.samples * sent.score), _sum(sent.energy)
        # A real signal's image is only a gain, which has a tracker of its own.
        score = score * (1 - power(_sum(sent.samples.square()) / (energy + TINY)))
        self.sent_image.update(score, sent.information, energy, tuning["sent_image"])
        precision = (left.noise_var + SILENCE).reciprocal()
        score = _sum(self.phase.removed_from(self._mirrored).conj() * left.values) * precision
        information = left.free * precision
        self.received_image.update(score, information, self._energy, tuning["received_image"])


def _sum(values: Tensor) -> Tensor:
    return values.sum(-1, keepdim=True)

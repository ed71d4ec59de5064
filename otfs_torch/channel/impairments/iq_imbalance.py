"""A mixer whose I and Q branches differ in gain, and are not at right angles."""

import cmath
import math

import torch
from torch import Tensor, nn

from otfs_torch._checks import check_signal
from otfs_torch.channel.ranges import Range, ends, float_range, for_each_frame, shown

# Each branch has half of the imbalance.
_NEPERS_PER_DB = math.log(10) / 40
_RADIANS_PER_DEGREE = math.pi / 360


class IQImbalance(nn.Module):
    """A mixer's imbalance, `μ·r + ν·conj(r)`, which mirrors some of each frequency f onto −f.

    With g the gain of the I branch over that of Q, and φ the angle between them less 90°, the
    output is `c·(√g·exp(−jφ/2)·Re r + j·exp(jφ/2)·Im r / √g)`. c makes `|μ|² + |ν|² = 1`, so a
    circular input keeps its power. The shape is kept.

    Args:
        gain_db: 20·log10(g), of either sign, up to 20 dB. With a range `(low, high)`, each frame
            draws its own.
        phase_deg: φ, of either sign, up to 45°, or a range.

    Example:
        >>> from otfs_torch import IQImbalance
        >>> round(IQImbalance(gain_db=1, phase_deg=5).image_rejection_db, 1)
        22.8
    """

    def __init__(self, gain_db: Range = 0.0, phase_deg: Range = 0.0) -> None:
        super().__init__()
        self.gain_db = float_range("gain_db", gain_db, minimum=-20, maximum=20)
        self.phase_deg = float_range("phase_deg", phase_deg, minimum=-45, maximum=45)

    @property
    def image_rejection_db(self) -> float:
        """`|μ|²/|ν|²`, a tone's power over its image's. For ranges it is the lowest."""
        gain, phase = self._largest()
        image = abs(cmath.tanh(complex(gain * _NEPERS_PER_DB, phase * _RADIANS_PER_DEGREE)))
        return -20 * math.log10(image) if image else math.inf

    def forward(
        self,
        waveform: Tensor,
        *,
        gain_db: Tensor | None = None,
        phase_deg: Tensor | None = None,
        generator: torch.Generator | None = None,
    ) -> Tensor:
        """`waveform` is `[..., T]`.

        `gain_db` and `phase_deg` `[...]` give each frame's, in place of a draw, with a gradient.
        """
        check_signal("waveform", waveform, (None,), "samples")
        gain = for_each_frame("gain_db", self.gain_db, gain_db, waveform, generator)
        phase = for_each_frame("phase_deg", self.phase_deg, phase_deg, waveform, generator)
        gain, phase = gain * _NEPERS_PER_DB, phase * _RADIANS_PER_DEGREE
        scale, real = (2 * gain).cosh().rsqrt(), waveform.real.dtype
        i = waveform.real * (scale * gain.exp()).to(real)
        q = waveform.imag * (scale / gain.exp()).to(real)
        cos, sin = phase.cos().to(real), phase.sin().to(real)
        return torch.complex(cos * i - sin * q, cos * q - sin * i)

    def hardest(self) -> "IQImbalance":
        """The mixer at the ends of its ranges where the image is strongest."""
        return IQImbalance(*self._largest())

    def _largest(self) -> tuple[float, float]:
        return max(ends(self.gain_db), key=abs), max(ends(self.phase_deg), key=abs)

    def extra_repr(self) -> str:
        return f"gain_db={shown(self.gain_db)}, phase_deg={shown(self.phase_deg)}"

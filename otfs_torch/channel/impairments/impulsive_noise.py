"""Noise that strikes a few samples hard."""

import torch
from torch import Tensor, nn

from otfs_torch._checks import check_signal
from otfs_torch.channel.ranges import Range, float_range, for_each_frame, shown


class ImpulsiveNoise(nn.Module):
    """Bernoulli-Gaussian noise: `r[t] + b[t]·n[t]`, where b is 1 or 0 and n is CN(0, P).

    Samples are struck independently. The mean power that it adds is `probability·P`, and there is
    no thermal noise in it. The shape is kept.

    Args:
        probability: that a sample is struck, from 0 to 1. With a range `(low, high)`, each frame
            draws its own.
        power_db: P, an impulse's variance over the unit signal power, or a range.

    Example:
        >>> import torch, otfs_torch as ot
        >>> silence = torch.zeros(100_000, dtype=torch.complex64)
        >>> noise = ot.ImpulsiveNoise(probability=0.01, power_db=10)(silence)
        >>> round(float((noise != 0).float().mean()), 2), round(float(noise.var()), 1)
        (0.01, 0.1)
    """

    def __init__(self, probability: Range, power_db: Range) -> None:
        super().__init__()
        self.probability = float_range("probability", probability, minimum=0, maximum=1)
        self.power_db = float_range("power_db", power_db, minimum=-100, maximum=100)

    def forward(
        self,
        waveform: Tensor,
        *,
        impulses: Tensor | None = None,
        power_db: Tensor | None = None,
        generator: torch.Generator | None = None,
    ) -> Tensor:
        """`waveform` is `[..., T]`. `impulses` of that shape are used as given, in place of a draw.

        They are CN(0, 1) where a sample is struck and 0 elsewhere. `power_db` `[...]` gives each
        frame's, with a gradient.
        """
        check_signal("waveform", waveform, (None,), "samples")
        if impulses is None:
            impulses = self._draw(waveform, generator)
        check_signal("impulses", impulses, (None,), "samples")
        if impulses.shape != waveform.shape:
            raise ValueError(
                f"impulses must have the waveform's shape {list(waveform.shape)}, "
                f"got {list(impulses.shape)}"
            )
        level = for_each_frame("power_db", self.power_db, power_db, waveform, generator)
        return waveform + impulses.to(waveform.dtype) * (10 ** (level / 20)).to(waveform.real.dtype)

    def _draw(self, waveform: Tensor, generator: torch.Generator | None) -> Tensor:
        probability = for_each_frame("probability", self.probability, None, waveform, generator)
        # Single precision has no uniform number between 0 and 6e-8, and a rare impulse needs them.
        if generator is None:
            uniform = torch.rand_like(waveform.real, dtype=torch.float64)
            return torch.randn_like(waveform) * (uniform < probability)
        shape, device = waveform.shape, waveform.device
        uniform = torch.rand(shape, dtype=torch.float64, device=device, generator=generator)
        gaussian = torch.randn(shape, dtype=torch.complex64, device=device, generator=generator)
        return gaussian * (uniform < probability)

    def extra_repr(self) -> str:
        return f"probability={shown(self.probability)}, power_db={shown(self.power_db)}"

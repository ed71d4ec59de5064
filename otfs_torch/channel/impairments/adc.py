"""An analogue-to-digital converter of few bits, with its gain control."""

import functools
import math

import torch
from torch import Tensor, nn

from otfs_torch._checks import check_count, check_number, check_signal, is_readable
from otfs_torch._tensors import constants, power
from otfs_torch.channel.ranges import WholeRange, check_range, ends, for_each_frame, shown

# The error of 16 bits is 87 dB down, far below the noise of any link.
_MOST_BITS = 16


class ADC(nn.Module):
    """A uniform mid-rise quantiser on I and on Q: `Δ·(⌊x/Δ⌋ + ½)`, clipped to 2^bits levels.

    A gain control sets the step Δ from the RMS of each frame `[T]`, and so of each antenna. The
    output is on the input's scale, and the shape is kept.

    The gradient is straight-through, since the true one is 0 almost everywhere: it is 1 for an I or
    Q within full scale, `±Δ·2^bits / 2`, and 0 for a clipped one. None passes the gain control.

    Args:
        bits: for each of I and Q, from 1 to 16. With a range `(low, high)`, each frame draws a
            whole number, ends included.
        headroom_db: full scale over the RMS of I or Q. By default it is the one with the least
            mean square error for a Gaussian input (Max, "Quantizing for Minimum Distortion"):
            6.0 dB for 2 bits, 8.6 dB for 4 and 11.9 dB for 8.

    Example:
        >>> import torch, otfs_torch as ot
        >>> received = torch.randn(100_000, dtype=torch.complex64)
        >>> quantised = ot.ADC(bits=3)(received)
        >>> len(quantised.real.unique()), round(float((quantised - received).var()), 2)
        (8, 0.04)
    """

    def __init__(self, bits: WholeRange, headroom_db: float | None = None) -> None:
        super().__init__()
        checked = check_range("bits", bits, _check_bits)
        self.bits: WholeRange = checked if isinstance(checked, tuple) else int(checked)
        self.headroom_db = headroom_db
        # Full scale over the RMS, for each number of bits from 1 on.
        if headroom_db is None:
            self._full_scales = _best_full_scales()
        else:
            self.headroom_db = check_number("headroom_db", headroom_db, minimum=-20, maximum=60)
            self._full_scales = (10 ** (self.headroom_db / 20),) * _MOST_BITS

    def forward(
        self,
        waveform: Tensor,
        *,
        bits: Tensor | None = None,
        generator: torch.Generator | None = None,
    ) -> Tensor:
        """`waveform` is `[..., T]`. `bits` `[...]` gives each frame's, in place of a draw."""
        check_signal("waveform", waveform, (None,), "samples")
        each, real = self._bits_of(waveform, bits, generator), waveform.real.dtype
        rms = (power(waveform.detach()).mean(-1, keepdim=True) / 2).sqrt()
        loading = constants(self._full_scales, real, waveform.device)[each.long() - 1]
        full_scale, levels = rms * loading, (each - 1).exp2().to(real)
        step = full_scale / levels
        # A silent frame has no step, and stays silent.
        divisor = step.clamp_min(torch.finfo(real).tiny)

        def quantised(values: Tensor) -> Tensor:
            fixed = values.detach()
            level = (fixed / divisor).floor().clamp(-levels, levels - 1) + 0.5
            return level * step + (values - fixed) * (fixed.abs() <= full_scale)

        return torch.complex(quantised(waveform.real), quantised(waveform.imag))

    def _bits_of(
        self, waveform: Tensor, given: Tensor | None, generator: torch.Generator | None
    ) -> Tensor:
        low, high = ends(self.bits)
        # Each whole number owns the stretch up to the next one.
        span = (low, high + 1) if low < high else low
        each = for_each_frame("bits", span, given, waveform, generator).detach()
        if given is None:
            return each.floor().clamp_max(high)
        if is_readable(each) and (each != each.round().clamp(1, _MOST_BITS)).any():
            raise ValueError(f"bits must hold whole numbers from 1 to {_MOST_BITS}")
        return each

    def extra_repr(self) -> str:
        headroom = "" if self.headroom_db is None else f", headroom_db={self.headroom_db:g}"
        return f"bits={shown(self.bits)}{headroom}"


def _check_bits(name: str, bits: int) -> int:
    if check_count(name, bits) > _MOST_BITS:
        raise ValueError(f"{name} must be at most {_MOST_BITS}, got {bits}")
    return int(bits)


@functools.cache
def _best_full_scales() -> tuple[float, ...]:
    return tuple(_best_full_scale(2**index) for index in range(_MOST_BITS))


def _best_full_scale(levels: int) -> float:
    """The full scale of least error for x ~ N(0, 1), with so many `levels` on either side of 0.

    With the output k·Δ, the error is least where `Δ·E[k²] = E[k·x]`. Both are sums over the
    thresholds, and bisection finds the root.
    """
    index = torch.arange(1, levels, dtype=torch.float64, device="cpu")
    low, high = 1.0, 8.0
    while high - low > 1e-9:
        middle = (low + high) / 2
        step = middle / levels
        thresholds = index * (step / math.sqrt(2))
        square = 0.25 + 2 * float((index * thresholds.erfc()).sum())
        product = (1 + 2 * float((-thresholds.square()).exp().sum())) / math.sqrt(2 * math.pi)
        low, high = (middle, high) if step * square < product else (low, middle)
    return low

"""Digital-to-analog conversion, simulated at a multiple of the sample rate."""

import math

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from otfs_torch._checks import check_choice, check_count, check_memory, check_number, check_signal
from otfs_torch._tensors import full_precision, matmul, phasor, power, real_dtype

_FILTERS = ("dirac", "sinc", "hold", "root-raised-cosine")


class DAC(nn.Module):
    """Samples `[..., T]` to `s(t) = Σ_i s[i]·g(t − i)` at `oversampling` points a sample.

    Every filter has a gain of about 1 at 0 Hz, so the density in the band keeps its level.

    Args:
        interpolation: g. `"dirac"` is the impulse train, `"sinc"` the truncated ideal low-pass and
            `"hold"` the sample-and-hold rectangle; or `"root-raised-cosine"`.
        oversampling: L, the output's sample rate over the input's.
        span: the length in input samples, even, of the sinc and the root-raised cosine.
        rolloff: the excess bandwidth of the root-raised cosine, from 0 to 1.

    Example:
        >>> import torch
        >>> from otfs_torch.spectrum import DAC
        >>> DAC("hold", oversampling=2)(torch.tensor([1, 2j]))
        tensor([1.+0.j, 1.+0.j, 0.+2.j, 0.+2.j])
    """

    def __init__(
        self,
        interpolation: str = "sinc",
        oversampling: int = 4,
        span: int = 50,
        rolloff: float = 0.22,
    ) -> None:
        super().__init__()
        self.interpolation = check_choice("interpolation", interpolation, _FILTERS)
        self.oversampling = check_count("oversampling", oversampling)
        self.span = check_count("span", span, 2)
        taps = (self.span + 1) * self.oversampling
        check_memory(f"a filter of {taps:,} taps", 64 * taps, "lower span or oversampling")
        if self.span % 2:
            raise ValueError(f"span must be even, got {span}")
        self.rolloff = check_number("rolloff", rolloff, minimum=0, maximum=1)
        self._reach = 0 if self.interpolation in ("dirac", "hold") else self.span // 2

    def forward(self, waveform: Tensor, tails: bool = False) -> Tensor:
        """`[..., T]` to `[..., T·L]`, in which point i·L is the time of sample i.

        With `tails`, the `span/2·L` points in which a long filter rings before and after the
        samples are kept too. Consecutive pieces of a stream then overlap and add.
        """
        check_signal("waveform", waveform, (None,), "samples")
        phases = self._taps(waveform.device).view(-1, self.oversampling).flip(0)
        margin = self._reach * (2 if tails else 1)
        parts = pad(torch.stack([waveform.real, waveform.imag]), (margin, margin))
        with full_precision(waveform):
            windows = parts.unfold(-1, len(phases), 1).contiguous()
            real, imag = matmul(windows, phases.to(real_dtype(waveform.dtype))).flatten(-2)
        return torch.complex(real, imag)

    def power_gain(self, frequencies: Tensor, ideal: bool = False) -> Tensor:
        """|G(f)|² at `frequencies` `[...]`, which are in units of the input's sample rate.

        It is that of this layer, or with `ideal` that of the continuous, untruncated filter.
        """
        frequencies = frequencies.to(torch.float64)
        if ideal:
            return self._ideal_power_gain(frequencies.abs())
        taps = self._taps(frequencies.device).view(-1, self.oversampling) / self.oversampling
        whole, fraction = (torch.arange(size, device=taps.device) for size in taps.shape)
        cycles = -frequencies.unsqueeze(-1)
        by_phase = phasor(cycles * whole, torch.complex128) @ taps.to(torch.complex128)
        shifts = phasor(cycles * fraction / self.oversampling, torch.complex128)
        return power((by_phase * shifts).sum(-1))

    def _taps(self, device: torch.device) -> Tensor:
        """g at the output's points from −reach up to reach + 1."""
        count = (2 * self._reach + 1) * self.oversampling
        time = torch.arange(count, dtype=torch.float64, device=device) / self.oversampling
        time = time - self._reach
        if self.interpolation == "dirac":
            return (time == 0).double() * self.oversampling
        if self.interpolation == "hold":
            return torch.ones_like(time)
        rolloff = 0 if self.interpolation == "sinc" else self.rolloff
        return _root_raised_cosine(time, rolloff) * (time <= self._reach)

    def _ideal_power_gain(self, distance: Tensor) -> Tensor:
        if self.interpolation == "dirac":
            return torch.ones_like(distance)
        if self.interpolation == "hold":
            return torch.sinc(distance).square()
        if self.interpolation == "sinc" or not self.rolloff:
            on_edge = (distance - 0.5).abs() < 1e-12
            return torch.where(on_edge, 0.25, (distance < 0.5).double())
        slope = ((distance - 0.5) / self.rolloff + 0.5).clamp(0, 1)
        return (1 + torch.cos(math.pi * slope)) / 2

    def extra_repr(self) -> str:
        return f"{self.interpolation!r}, oversampling={self.oversampling}"


def _root_raised_cosine(time: Tensor, rolloff: float) -> Tensor:
    # As a sum of sincs, one for the flat band and two for its slopes, it has no 0/0.
    slopes = sum(
        torch.sinc(rolloff * time + quarter) * torch.cos(math.pi * (time + quarter))
        for quarter in (-0.25, 0.25)
    )
    return (1 - rolloff) * torch.sinc((1 - rolloff) * time) + rolloff * slopes


def interpolate(samples: Tensor, factor: int) -> Tensor:
    """Ideal interpolation of one period `[..., n]` to `[..., n·factor]`."""
    size = samples.shape[-1]
    if factor == 1 or not samples.numel():
        return samples.repeat_interleave(factor, -1)
    spectrum = torch.fft.fft(samples, norm="forward")
    positive = (size + 1) // 2
    gap = spectrum.new_zeros(*spectrum.shape[:-1], size * (factor - 1))
    padded = torch.cat([spectrum[..., :positive], gap, spectrum[..., positive:]], -1)
    return torch.fft.ifft(padded, norm="forward")

"""Between a frame's samples and a recording's, which come faster if the signal is kept narrow."""

import math
from collections.abc import Iterable, Iterator

import torch
from torch import Tensor
from torch.nn.functional import pad

from otfs_torch._tensors import phasor

# Part of the stored format. A smaller one sends faster, but its pulse rings on beyond the pilot's
# guard, so that echoes between two samples cost 16-QAM frames.
_ROLL_OFF = 0.125
# This many frame samples are a whole number of recorded ones, so that FFTs convert exactly. It
# divides every preamble's length, and rounding to it costs under 3% of the rate.
_GRAIN = 32
# In frame samples. The pulse has fallen by 75 dB this far from its peak.
_REACH = 64


class FullBand:
    """A frame's samples are the recording's."""

    ratio = 1.0
    """The recording's samples for each of a frame's."""
    lead = 0
    """The recording's samples before the first frame."""
    max_offset = 0.5
    """The largest carrier offset that can be found, in cycles a recorded sample."""

    def padded(self, count: int) -> int:
        """The fewest frame samples, from `count` up, that the other methods take."""
        return count

    def span(self, count: int) -> int:
        """The recording's samples that last as long as `count` frame samples."""
        return round(count * self.ratio)

    def shaped(self, pieces: Iterable[Tensor]) -> Iterator[Tensor]:
        """A stream of frame samples, in pieces `[T]`, as a stream of the recording's."""
        return iter(pieces)

    def matched(self, samples: Tensor, advance: Tensor | None = None) -> Tensor:
        """The recording's `[..., span(T)]` as frame samples `[..., T]`, taken as cyclic.

        Args:
            advance: `[..., 1]`, how much later to sample, in frame samples.
        """
        if advance is None:
            return samples
        frequency = torch.fft.fftfreq(samples.shape[-1], dtype=torch.float64)
        return torch.fft.ifft(torch.fft.fft(samples) * phasor(frequency * advance, samples.dtype))


class NarrowBand(FullBand):
    """Root-raised-cosine pulses, whose roll-off ends inside `bandwidth` of the sample rate."""

    def __init__(self, bandwidth: float) -> None:
        # The inner rounding keeps a whole quotient from being lifted by its last bit.
        self.ratio = math.ceil(round(_GRAIN * (1 + _ROLL_OFF) / bandwidth, 9)) / _GRAIN
        self.lead = self.span(_REACH)
        # The search's filter stays at 0, and still passes three quarters of such a preamble.
        self.max_offset = 0.25 / self.ratio

    def padded(self, count: int) -> int:
        return count + -count % _GRAIN

    def shaped(self, pieces: Iterable[Tensor]) -> Iterator[Tensor]:
        overlap, tail = 2 * self.lead, torch.zeros(2 * self.lead, dtype=torch.complex64)
        for piece in pieces:
            samples = self._interpolated(pad(piece, (_REACH, _REACH)))
            samples[:overlap] += tail
            tail = samples[-overlap:]
            yield samples[:-overlap]
        yield tail

    def matched(self, samples: Tensor, advance: Tensor | None = None) -> Tensor:
        count = round(samples.shape[-1] / self.ratio)
        bins, gains = _pulse_spectrum(count)
        # The two slopes alias onto each other, so the clock must move before the rate falls.
        if advance is not None:
            gains = gains * phasor(bins.double() / count * advance, samples.dtype)
        spectrum = torch.fft.fft(samples, norm="forward")[..., bins % samples.shape[-1]] * gains
        folded = spectrum.new_zeros(*spectrum.shape[:-1], count)
        return torch.fft.ifft(folded.index_add_(-1, bins % count, spectrum), norm="forward")

    def _interpolated(self, samples: Tensor) -> Tensor:
        bins, gains = _pulse_spectrum(len(samples))
        spectrum = samples.new_zeros(self.span(len(samples)))
        repeated = torch.fft.fft(samples, norm="forward")[bins % len(samples)]
        spectrum[bins] = repeated * gains.to(samples.real.dtype)
        return torch.fft.ifft(spectrum, norm="forward")


def _pulse_spectrum(count: int) -> tuple[Tensor, Tensor]:
    """The signed DFT bins that the pulse fills in `count` frame samples, and its gain in each."""
    edge = (1 + _ROLL_OFF) / 2
    bins = torch.arange(1 - math.ceil(edge * count), math.ceil(edge * count))
    inside = edge - bins.double().abs() / count
    return bins, (math.pi / 2 * (inside / _ROLL_OFF).clamp(0, 1)).sin()

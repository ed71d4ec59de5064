"""Spectra measured from waveforms."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from otfs_torch import functional
from otfs_torch._checks import check_count, check_number, check_signal, check_type
from otfs_torch._tensors import fft, power
from otfs_torch.grid import Grid
from otfs_torch.spectrum.dac import DAC, interpolate
from otfs_torch.spectrum.density import Spectrum, centred_frequencies

_POINTS_AT_ONCE = 2**18


class Periodogram:
    """An averaged periodogram that takes its samples piece by piece, in constant memory.

    `S(f) = mean |Σ_t w[t]·s[t]·exp(−j2πft/fs)|² / (fs·Σ w²)` over segments that do not overlap.

    Args:
        segment_length: in samples. With one frame a segment, the mean is `exact_psd`.
        sample_rate: in Hz.
        zero_padding: the DFT's length over the segment's.
        window: w, real `[segment_length]`; by default flat.

    Attributes:
        num_segments: how many have been averaged.

    Example:
        >>> import torch
        >>> from otfs_torch.spectrum import Periodogram
        >>> meter = Periodogram(4)
        >>> for _ in range(3):
        ...     meter.update(torch.ones(6, dtype=torch.complex64))
        >>> meter.num_segments, meter.compute().density.tolist()
        (4, [0.0, 0.0, 4.0, 0.0])
    """

    def __init__(
        self,
        segment_length: int,
        sample_rate: float = 1.0,
        zero_padding: int = 1,
        window: Tensor | None = None,
    ) -> None:
        self.segment_length = check_count("segment_length", segment_length)
        self.sample_rate = check_number("sample_rate", sample_rate, positive=True)
        self._size = self.segment_length * check_count("zero_padding", zero_padding)
        if window is not None:
            check_type("window", window, Tensor)
            if window.shape != (segment_length,) or window.is_complex() or not window.any():
                raise ValueError(
                    f"window must be real, not all 0, with shape [{segment_length}], "
                    f"got {window.dtype} of shape {list(window.shape)}"
                )
            window = window.double() / window.double().square().mean().sqrt()
        self._window = window
        self.num_segments = 0
        self._total: Tensor | None = None
        self._rest: Tensor | None = None

    def update(self, samples: Tensor, *, keep_gradient: bool = False) -> None:
        """Add the next samples `[..., n]` of some streams.

        Samples that do not fill a segment wait for the next call. With `keep_gradient` the result
        has a gradient, and memory grows with every call.
        """
        check_signal("samples", samples, (None,), "samples")
        self._add(samples if keep_gradient else samples.detach())

    def compute(self) -> Spectrum:
        """The mean so far, in float64."""
        if self._total is None:
            raise ValueError(f"no whole segment of {self.segment_length} samples has been given")
        scale = self.num_segments * self.segment_length * self.sample_rate
        frequencies = centred_frequencies(self._size, self.sample_rate, self._total.device)
        return Spectrum(frequencies, self._total.roll(self._size // 2) / scale)

    def _add(self, samples: Tensor) -> None:
        if self._rest is not None:
            if self._rest.shape[:-1] != samples.shape[:-1]:
                raise ValueError(
                    f"samples must go on with the streams {list(self._rest.shape[:-1])} that "
                    f"ended inside a segment, got shape {list(samples.shape)}"
                )
            samples = torch.cat([self._rest, samples], -1)
        whole = samples.shape[-1] - samples.shape[-1] % self.segment_length
        self._rest = samples[..., whole:].clone() if whole < samples.shape[-1] else None
        segments = samples[..., :whole].reshape(-1, self.segment_length)
        if not len(segments):
            return
        for piece in segments.split(1 + _POINTS_AT_ONCE // self._size):
            piece = piece if self._window is None else piece * self._window.to(piece.real)
            sums = power(torch.fft.fft(piece, self._size)).sum(0).double()
            self._total = sums if self._total is None else self._total + sums
        self.num_segments += len(segments)


def periodogram(waveform: Tensor, sample_rate: float = 1.0, zero_padding: int = 8) -> Spectrum:
    """The mean periodogram of the frames `[..., T]`, with a gradient."""
    _check_frames(waveform)
    meter = Periodogram(waveform.shape[-1], sample_rate, zero_padding)
    meter.update(waveform, keep_gradient=True)
    return meter.compute()


def amplified_psd(
    waveform: Tensor,
    amplifier: Callable[[Tensor], Tensor],
    sample_rate: float = 1.0,
    dac: DAC | None = None,
    zero_padding: int = 2,
) -> Spectrum:
    """The mean periodogram of frames `[..., T]` behind an amplifier, with its spectral regrowth.

    The amplifier acts on the output of `dac`, or by default on an ideal 4× interpolation, so that
    its products do not fold back into the band. The result has a gradient, and about
    `zero_padding` points, an even number, for each bin of a frame.
    """
    _check_frames(waveform)
    if check_count("zero_padding", zero_padding) % 2:
        raise ValueError(f"zero_padding must be even, got {zero_padding}")
    length = waveform.shape[-1]
    if dac is None:
        factor, analog = 4, interpolate(pad(waveform, (0, length)), 4)
    else:
        check_type("dac", dac, DAC)
        factor, analog = dac.oversampling, dac(waveform, tails=True)
    padding = zero_padding // 2 if dac is None else zero_padding
    measured = periodogram(amplifier(analog), factor * sample_rate, padding)
    return Spectrum(measured.frequencies, measured.density * analog.shape[-1] / (factor * length))


def frame_spectrum(waveform: Tensor, grid: Grid) -> Tensor:
    """Waveform `[..., T]` to the unitary DFT of its body, `[..., M·N]` in FFT order."""
    return fft(functional.remove_prefix(waveform, grid))


def _check_frames(waveform: Tensor) -> None:
    check_signal("waveform", waveform, (None,), "samples")
    if not waveform.numel():
        raise ValueError(f"waveform must hold a frame, got shape {list(waveform.shape)}")

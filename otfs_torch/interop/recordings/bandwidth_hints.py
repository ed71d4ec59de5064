"""Telling from a capture's spectrum whether its bandwidth is why frames were lost."""

import torch
from torch import Tensor

from otfs_torch._tensors import power
from otfs_torch.interop.recordings.frame_format import FrameFormat
from otfs_torch.interop.recordings.sample_files import Recording

# The narrowest signal fills 25 of these, and a tone fills under half of the median's window.
_BINS, _MEDIAN_BINS = 512, 15
# With fewer, the spectrum of noise alone has peaks. The default frame gives this many.
_FEWEST_SEGMENTS = 4
_SAMPLES_PER_READ = 2**16
# The band ends 20 dB below its top, where a pulse has 98% of its width, or 3 dB above the floor.
_EDGE, _OVER_FLOOR = 0.01, 2
# A spectrum that varies by less than 9 dB may be noise, or a signal that fills the band.
_CONTRAST = 8
# Echoes and noise move the measured width by less than this factor.
_TOLERANCE = 1.1


def bandwidth_hint(source: Recording, start: int, frame: FrameFormat, found_frames: bool) -> str:
    """The end of the message about lost frames, or nothing if the bandwidth seems right."""
    if source.frame is not None and source.frame.bandwidth != frame.bandwidth:
        return (
            f"; the recording's metadata gives a bandwidth of {source.frame.bandwidth:g}, and it "
            f"was received with {frame.bandwidth:g}"
        )
    share = _occupied_share(source, start)
    if share is None or 1 / _TOLERANCE < share / frame.bandwidth < _TOLERANCE:
        return ""
    seen = (
        f"; the signal fills about {share:.2f} of the sampled band, and the bandwidth is set to "
        f"{frame.bandwidth:g}"
    )
    if not found_frames:
        return f"{seen}, so give the transmitter's --bandwidth"
    if share < frame.bandwidth:
        return f"{seen}, so if a filter cuts it, transmit with a --bandwidth below that"
    return ""


def _occupied_share(source: Recording, start: int) -> float | None:
    """The width of what stands above the noise, or None if the spectrum is flat."""
    if source.num_samples - start < _FEWEST_SEGMENTS * _BINS:
        return None
    levels = _spectrum(source, start).unfold(0, _MEDIAN_BINS, 1).median(-1).values
    top, floor = float(levels.max()), float(levels.min())
    if not top > _CONTRAST * floor:
        return None
    filled = (levels > max(_EDGE * top, _OVER_FLOOR * floor)).nonzero()[:, 0]
    width = int(filled[-1] - filled[0]) + 1
    # The median's window leaves out the outermost bins.
    return 1.0 if width == len(levels) else width / _BINS


def _spectrum(source: Recording, start: int) -> Tensor:
    """The power `[_BINS]` from the lowest frequency to the highest, summed over the recording."""
    window = torch.blackman_window(_BINS, dtype=torch.float64)
    total = torch.zeros_like(window)
    for first in range(start, source.num_samples - _BINS + 1, _SAMPLES_PER_READ):
        stop = min(first + _SAMPLES_PER_READ, source.num_samples)
        samples = torch.from_numpy(source.read(first, stop))
        segments = samples.where(samples.isfinite(), 0).unfold(0, _BINS, _BINS // 4)
        total += power(torch.fft.fft(segments * window)).sum(0)
    return torch.fft.fftshift(total)

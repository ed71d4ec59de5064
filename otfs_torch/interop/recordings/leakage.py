"""Carrier leakage: a tone that crosses the channel with the frames, and stops when they do.

It arrives at the carrier offset, spread by Doppler. The receiver's own DC offset stays at 0.
"""

import functools
import math

import torch
from torch import Tensor

from otfs_torch._tensors import power, tones
from otfs_torch.interop.recordings.frame_format import FrameFormat

# Half a preamble. With longer windows, a tone that starts with a preamble spoils more of it.
_WINDOW = 128
# A bin of noise or data passes this multiple of the median once in 2**10.
_TONE_OVER_MEDIAN = 10
# What a basis may miss of a tone in its band: 20 dB below a frame under leakage of +30 dB.
_MISSED = 1e-5
# The first fit errs by −21 dB and the second by −40 dB. The third reaches what the basis allows.
_FITS = 3


def without_tones(block: Tensor) -> Tensor:
    """`[samples]` without the short-time bins that stand out, so that a preamble can be found."""
    window = torch.hann_window(_WINDOW, dtype=block.real.dtype)
    bins = torch.stft(block, _WINDOW, _WINDOW // 2, window=window, return_complex=True)
    energy = power(bins)
    kept = bins * (energy <= _TONE_OVER_MEDIAN * energy.median(0).values)
    return torch.istft(kept, _WINDOW, _WINDOW // 2, window=window, return_complex=True)


@functools.lru_cache(maxsize=2)
def slow_basis(frame: FrameFormat, length: int) -> Tensor:
    """Orthonormal complex128 `[length, few]` that spans the tones within the frame's Doppler."""
    # Half a bin more, since the measured carrier offset is not exact.
    band = (frame.max_doppler + 0.5) / frame.grid.num_samples
    count = 16 + math.ceil(4 * band * length)
    frequencies = torch.linspace(-band, band, count, dtype=torch.float64)
    basis, sizes, _ = torch.linalg.svd(
        tones(frequencies, 0, length, torch.complex128).mT, full_matrices=False
    )
    return basis[:, sizes**2 > _MISSED * count * length]


class ToneFit:
    """Least squares on fixed columns `[samples, count]`, and on one tone that varies by call."""

    def __init__(self, columns: Tensor) -> None:
        self._columns, self.solver = columns, torch.linalg.pinv(columns)

    def unexplained(self, samples: Tensor) -> Tensor:
        """What the fixed columns leave of `[..., samples]`."""
        return samples - samples @ self.solver.mT @ self._columns.mT

    def amplitude(self, samples: Tensor, tone: Tensor) -> Tensor:
        """`[..., 1]`, of `tone` in `samples`. It is about 0 where the columns hold that tone."""
        new = self.unexplained(tone)
        energy = power(new).sum(-1, keepdim=True) + _MISSED * new.shape[-1]
        return (new.conj() * samples).sum(-1, keepdim=True) / energy


def without_leakage(waveform: Tensor, offset: float, frame: FrameFormat) -> Tensor:
    """A frame `[T]` of unit gain, less leakage and DC. `offset`, in cycles a sample, is undone.

    A plain notch would take the data on the carrier too. So each delay row counts by how quiet it
    is, and the empty rows of the pilot's guard decide.
    """
    samples = waveform.to(torch.complex128)
    dc = tones(torch.tensor(-offset, dtype=torch.float64), 0, len(samples), samples.dtype)
    columns = torch.column_stack([slow_basis(frame, len(samples)), dc / math.sqrt(len(dc))])
    # With no offset, DC is among the slow tones already.
    ridge = 1e-9 * torch.eye(columns.shape[-1])
    weights = torch.ones(len(samples), 1)
    for _ in range(_FITS):
        weighted = (weights * columns).mH
        amplitudes = torch.linalg.solve(weighted @ columns + ridge, weighted @ samples)
        rest = samples - columns @ amplitudes
        rows = power(rest).view(frame.num_doppler, -1).mean(0).clamp_min(_MISSED)
        weights = 1 / rows.repeat(frame.num_doppler).unsqueeze(-1)
    return rest.to(waveform.dtype)

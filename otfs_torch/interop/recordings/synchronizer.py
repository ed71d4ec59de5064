"""Finding frames in a stream of samples, and undoing their delay, frequency shift and gain."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from otfs_torch._checks import warn
from otfs_torch._tensors import power, tones
from otfs_torch.interop.recordings.frame_format import TIMING_MARGIN, FrameFormat, frame_band
from otfs_torch.interop.recordings.leakage import ToneFit, slow_basis, without_tones
from otfs_torch.interop.recordings.sample_files import Recording

_SHORTEST_BLOCK = 2**16
# The share of the received energy that echoes of the preamble must explain. Noise gives 0.03.
_THRESHOLD = 0.25
_SPARE_LAGS = 4
_FINE_SHIFTS = 17
_FRACTIONS = 32


@dataclass(frozen=True)
class Burst:
    """One frame, without its preamble, at unit gain and at its own rate.

    `start`, and `offset` in cycles a sample, count the recording's samples.
    """

    start: int
    waveform: Tensor
    offset: float
    snr: float


class Synchronizer:
    """Searches for every preamble on its own, so lost samples and clock drift do not add up.

    Blocks hold the recording's samples. Lengths, positions and frequencies within a block count
    the frame's.
    """

    def __init__(self, frame: FrameFormat, max_offset: float) -> None:
        self._frame, self._band = frame, frame_band(frame)
        self._preamble = frame.preamble()
        length = self._length = len(self._preamble)
        self._period = self._band.padded(length + frame.grid.num_samples)
        self._size = max(_SHORTEST_BLOCK, 1 << (8 * self._period).bit_length())
        self._filter = torch.fft.fft(self._preamble, self._size).conj().to(torch.complex64)
        self._step = self._size // (2 * length)
        if max_offset > self._band.max_offset:
            max_offset = self._band.max_offset
            warn(
                f"at a bandwidth of {frame.bandwidth:g}, the search for the carrier offset reaches "
                f"only {max_offset:.3g} cycles a sample"
            )
        self._reach = round(max_offset * self._band.span(self._size) / self._step)
        # The coarse peak only says that the strong paths are within max_delay of it.
        self._early, self._late = frame.max_delay + _SPARE_LAGS, 2 * frame.max_delay + _SPARE_LAGS
        self._rows = torch.arange(self._late, length - self._early)
        lags = torch.arange(-self._early, self._late + 1)
        self._echoes = self._preamble[self._rows.unsqueeze(-1) - lags]
        # Leakage is fitted beside the echoes, so that it moves neither the clock nor the gain.
        columns = torch.cat([self._echoes, slow_basis(frame, len(self._rows))], -1)
        self._fit, self._freedom = ToneFit(columns), len(self._rows) - columns.shape[-1]
        self._solver = self._fit.solver[: len(lags)]

    def bursts(self, recording: Recording, start: int = 0) -> Iterator[list[Burst]]:
        """The frames of each block of the recording, in order."""
        margin, last, span = self._length, -math.inf, self._band.span
        usable = self._size - self._period - margin
        stop, stride = recording.num_samples - span(margin), span(usable - 2 * margin)
        for first in range(start - span(2 * margin), stop, stride):
            block, found = self._block(recording, first, start), []
            searched = without_tones(self._band.matched(block).to(torch.complex64))
            for position, offset in self._peaks(searched):
                if margin <= position < usable and first + span(position) > last + span(margin):
                    last = first + span(position)
                    found.append(self._extract(block, first, position, offset))
            yield found

    def _block(self, recording: Recording, first: int, earliest: int) -> Tensor:
        """Samples without glitches or DC, of peak about 1, and zeros outside the recording."""
        end = first + self._band.span(self._size)
        start, stop = max(first, earliest), min(end, recording.num_samples)
        samples = torch.from_numpy(recording.read(start, stop))
        broken = ~samples.isfinite()
        if broken.any():
            warn(f"{recording.path} has NaN or infinite samples, which are taken as 0")
            samples[broken] = 0
        if len(samples) >= self._length:
            energy = power(samples)
            level = energy.topk(self._length // 4).values[-1].clamp_min(1e-300)
            samples = samples.where(energy < 1e4 * level, 0) / level.sqrt()
            mean = samples.mean()
            # Data has a small mean of its own, which should stay.
            if power(mean) * len(samples) > 6 * self._band.ratio * power(samples).mean():
                samples = samples - mean
        return pad(samples, (start - first, end - stop))

    def _peaks(self, block: Tensor) -> Iterator[tuple[int, float]]:
        """Where the preamble's echoes explain most of the energy, and at which frequency."""
        spread = self._frame.max_delay + 1
        energy = _window_sums(power(block).double(), self._length + spread - 1)
        energy = self._length * energy.clamp_min(1e-7)
        spectrum = torch.fft.fft(block)
        best, shifts = torch.zeros_like(energy), torch.zeros(len(energy), dtype=torch.long)
        for shift in range(-self._reach * self._step, self._reach * self._step + 1, self._step):
            matched = power(torch.fft.ifft(spectrum.roll(-shift) * self._filter))
            explained = _window_sums(matched.double(), spread)[: len(energy)]
            shifts.masked_fill_(explained > best, shift)
            best = torch.maximum(best, explained)
        above = (best > _THRESHOLD * energy).nonzero()[:, 0]
        for run in above.tensor_split((above.diff() > self._length // 2).nonzero()[:, 0] + 1):
            if len(run):
                position = int(run[best[run].argmax()])
                yield position, int(shifts[position]) / self._size

    def _extract(self, block: Tensor, first: int, position: int, coarse: float) -> Burst:
        margin, band = self._length, self._band
        rows, head = margin + self._rows, band.span(3 * margin)
        samples = block[band.span(position - margin) :][: band.span(self._period + 2 * margin)]
        offset = self._fine_offset(band.matched(samples[:head])[rows], coarse) / band.ratio
        turn = tones(torch.tensor(-offset).double(), 0, len(samples), samples.dtype)
        samples = samples * turn
        seen, tone = band.matched(samples[:head]), band.matched(turn[:head])
        dc = self._fit.amplitude(seen[rows], tone[rows]) * turn
        fraction = self._fraction((samples - dc)[:head])
        samples, dc = band.matched(torch.stack([samples, dc]), fraction)
        observed = (samples - dc)[rows]
        taps, residual = self._solver @ observed, self._fit.unexplained(observed)
        noise = power(residual).sum() / self._freedom
        gain = power(self._echoes @ taps + residual).mean().clamp_min(1e-30)
        lag = self._first_lag(power(taps), noise / len(observed))
        start = margin + self._length + lag - TIMING_MARGIN
        waveform = samples[start : start + self._frame.grid.num_samples] / gain.sqrt()
        snr = float((gain / noise.clamp_min(1e-10 * gain) - 1).clamp_min(1e-3))
        return Burst(first + band.span(position + lag), waveform.to(torch.complex64), offset, snr)

    def _fine_offset(self, observed: Tensor, coarse: float) -> float:
        steps = torch.linspace(-1, 1, _FINE_SHIFTS, dtype=torch.float64) / (2 * self._length)
        turns = tones(-coarse - steps, 0, len(observed), observed.dtype)
        turned = observed * turns
        turned = turned - self._fit.amplitude(turned, turns) * turns
        fit = -power(self._fit.unexplained(turned)).sum(-1)
        peak = int(fit[1:-1].argmax()) + 1
        before, top, after = fit[peak - 1 : peak + 2].tolist()
        vertex = (after - before) / (2 * max(2 * top - before - after, 1e-300))
        return coarse + float(steps[peak] + max(-1, min(1, vertex)) * (steps[1] - steps[0]))

    def _fraction(self, around_preamble: Tensor) -> Tensor:
        """The part of a sample by which to move the clock, so that the fewest taps remain."""
        fractions = torch.arange(_FRACTIONS, dtype=torch.float64) / _FRACTIONS - 0.5
        moved = self._band.matched(around_preamble, fractions.unsqueeze(-1))
        return fractions[
            (moved[:, self._length + self._rows] @ self._solver.mT).abs().sum(-1).argmin()
        ]

    def _first_lag(self, powers: Tensor, tap_noise: Tensor) -> int:
        """The middle one of the windows that hold all the paths, however weak the first is."""
        held = _window_sums(powers * (powers > 8 * tap_noise), self._frame.max_delay + 1)
        good = (held >= 0.999 * held.max()).nonzero()[:, 0]
        return int(good[len(good) // 2]) - self._early


def _window_sums(values: Tensor, width: int) -> Tensor:
    totals = pad(values, (1, 0)).cumsum(0)
    return totals[width:] - totals[:-width]

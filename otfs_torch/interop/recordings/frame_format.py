"""What a recording's frames look like on the air: a preamble, then one OTFS frame with a pilot."""

import hashlib
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from otfs_torch._checks import check_count, check_number
from otfs_torch._tensors import ifft, phasor
from otfs_torch.grid import Grid
from otfs_torch.interop.recordings.pulse_shaping import FullBand, NarrowBand
from otfs_torch.link import Link
from otfs_torch.modem.constellations import usual_constellation
from otfs_torch.modem.pilots import EmbeddedPilot

# The receiver opens its window this many samples early, and allows as many after the last echo.
TIMING_MARGIN = 1
_EARLY_TAPS = 3
_SHORTEST_PREAMBLE = 256
# Below this, the default search for the carrier offset would leave the signal's band.
_NARROWEST = 0.05


@dataclass(frozen=True)
class FrameFormat:
    """The frame that `transmit_file` and `receive_file` must agree on.

    Args:
        num_delay: M.
        num_doppler: N.
        order: of the QAM; 2 is BPSK, 8 is PSK, and 32 and 128 are APSK.
        max_delay: the frame's samples from the first path to the last echo.
        max_doppler: how far a path may be from the mean frequency shift, in bins.
        bandwidth: the share of the sample rate that the signal occupies, from 0.05 to 1. Below 1,
            each of the frame's samples becomes a root-raised-cosine pulse, and lasts about
            `1.125 / bandwidth` of the recording's samples.
    """

    num_delay: int = 128
    num_doppler: int = 16
    order: int = 4
    max_delay: int = 6
    max_doppler: float = 3.0
    bandwidth: float = 1.0

    def __post_init__(self) -> None:
        check_count("max_delay", self.max_delay, 0)
        check_number("max_doppler", self.max_doppler, minimum=0)
        object.__setattr__(self, "bandwidth", check_number("bandwidth", self.bandwidth))
        if not _NARROWEST <= self.bandwidth <= 1:
            raise ValueError(
                f"bandwidth must be from {_NARROWEST} to 1, got {self.bandwidth:g}; it is a share "
                "of the sample rate, such as 0.75 for 750 kHz at 1 MHz"
            )
        usual_constellation(self.order)
        guard = 2 * (self._window + _EARLY_TAPS) + 1
        if check_count("num_delay", self.num_delay) <= guard:
            raise ValueError(
                f"max_delay={self.max_delay} needs a pilot guard of {guard} rows, so num_delay "
                f"must be above that, got {self.num_delay}"
            )
        self.pilot.pattern(self.grid)

    @property
    def grid(self) -> Grid:
        """The OTFS frame. Only its shape matters, since any sample rate will do."""
        prefix = self._window + _EARLY_TAPS
        # An odd symbol period would put one of the pilot's spectral lines on the band's very edge,
        # where a fractional delay cannot be undone.
        return Grid(self.num_delay, self.num_doppler, "cp", prefix + (self.num_delay + prefix) % 2)

    @property
    def pilot(self) -> EmbeddedPilot:
        """The pilot, with room for timing errors and fractional delays."""
        return EmbeddedPilot(self._window, self.max_doppler, _EARLY_TAPS)

    @property
    def num_samples(self) -> int:
        """The recording's samples from one preamble to the next."""
        band = frame_band(self)
        return band.span(band.padded(self._preamble_length + self.grid.num_samples))

    def preamble(self) -> Tensor:
        """complex128 `[samples]` of mean power 1, with a flat spectrum and pseudo-random phases."""
        # Unlike a chirp, it cannot confuse a frequency shift with a delay.
        octets = hashlib.shake_128(b"otfs_torch preamble").digest(self._preamble_length)
        return ifft(phasor(torch.tensor(list(octets)) / 256, torch.complex128))

    @property
    def _window(self) -> int:
        return self.max_delay + 2 * TIMING_MARGIN

    @property
    def _preamble_length(self) -> int:
        return max(_SHORTEST_PREAMBLE, 32 * (self.max_delay + 1))


def frame_band(frame: FrameFormat) -> FullBand:
    """What turns the samples of `frame` into a recording's, and back."""
    return FullBand() if frame.bandwidth == 1 else NarrowBand(frame.bandwidth)


def frame_link(frame: FrameFormat, **parts: Any) -> Link:
    """The link that sends or receives `frame`, with `parts` as further arguments of `Link`."""
    parts = {"constellation": usual_constellation(frame.order), **parts}
    return Link(frame.grid, pilot=frame.pilot, **parts)

"""What one system did at one SNR, and the rates that follow."""

import base64
import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from otfs_torch.experiments.sweeps import conditions
from otfs_torch.experiments.sweeps.intervals import burst_interval, unseen_rate
from otfs_torch.experiments.sweeps.swept import label_of


@dataclass
class Point:
    """One system at one SNR, and at one value of each swept setting.

    Attributes:
        snr_db: Es/N0.
        bits_per_frame: data bits.
        bits_per_symbol: the group that counts as a symbol.
        samples_per_frame: T, prefixes included.
        pilot_overhead: the share of cells that carry no data.
        squared_errors: Σ (bit errors of a frame)².
        largest_burst: the most bit errors in one frame.
        predicted_errors: how many bit errors the LLRs themselves expect.
        cross_entropy: of the sent bits under the LLRs, in bits.
        energy: of the sent waveforms, with prefixes and pilots.
        estimate_error: Σ|ĝ − g|² of the channel estimate, over a sample of the frames.
        channel_energy: Σ|g|² over the same frames.
        seconds: spent in the receiver. Streams have equal shares of it.
        paired: for each other system's `label`, `[Σa, Σb, Σa², Σb², Σab]` of the bit errors of this
            one (a) and that one (b), over the frames that both ran.
        code_rate: of the channel code, if there is one. Bits are then information bits.
        raw_bits: with a code, the coded bits that the next two count.
        raw_errors: the detector's bit errors, before any decoding.
        raw_predicted_errors: how many of those its LLRs expect.
        lost: which frames had an error, one bit each in Base64; see `lost_frames`.
        swept: by dotted key, the swept values that apply to this system, or None if none does.
        papr99_db: the 99th percentile of the sent frames' PAPR, if the benchmark measured it.
        streams: with several streams or users, a point for each, over the same frames. It is None
            behind a code that spans them. See `Results.by_stream`.
    """

    system: str
    snr_db: float
    bits_per_frame: int
    bits_per_symbol: int
    samples_per_frame: int
    pilot_overhead: float = 0.0
    frames: int = 0
    bit_errors: int = 0
    symbol_errors: int = 0
    frame_errors: int = 0
    squared_errors: int = 0
    largest_burst: int = 0
    predicted_errors: float = 0.0
    cross_entropy: float = 0.0
    energy: float = 0.0
    estimate_error: float = 0.0
    channel_energy: float = 0.0
    seconds: float = 0.0
    paired: dict[str, tuple[int, ...]] = field(default_factory=dict)
    code_rate: float | None = None
    raw_bits: int = 0
    raw_errors: int = 0
    raw_predicted_errors: float = 0.0
    lost: str | None = field(default=None, repr=False)
    swept: dict[str, Any] | None = None
    papr99_db: float | None = None
    streams: "list[Point] | None" = field(default=None, repr=False)

    @property
    def label(self) -> str:
        """The system's name with its swept values, such as `EP [channel.speed_kmh=120]`."""
        return label_of(self.system, self.swept)

    @property
    def bits(self) -> int:
        """The bits sent."""
        return self.frames * self.bits_per_frame

    @property
    def ber(self) -> float:
        """The bit error rate as counted."""
        return self.bit_errors / self.bits

    @property
    def is_upper_bound(self) -> bool:
        """No error was seen, so only `ber_high` says anything."""
        return self.bit_errors == 0

    @property
    def ber_low(self) -> float:
        """The lower end of the 95% interval."""
        return 0.0 if self.is_upper_bound else self._limits()[0] / self.bits

    @property
    def ber_high(self) -> float:
        """The upper end. With no errors it allows for unseen frames that lose half their bits."""
        if self.is_upper_bound:
            return unseen_rate(self.frames) / 2
        return min(1.0, self._limits()[1] / self.bits)

    @property
    def ser(self) -> float:
        """The symbol error rate."""
        return self.symbol_errors * self.bits_per_symbol / self.bits

    @property
    def fer(self) -> float:
        """The frame error rate; for a coded system, the block error rate."""
        return self.frame_errors / self.frames

    @property
    def mutual_information(self) -> float:
        """In bits per sent bit; see `BitwiseMutualInformation`."""
        return 1 - self.cross_entropy / self.bits

    @property
    def bits_per_sample(self) -> float:
        """The rate, prefixes included."""
        return self.bits_per_frame / self.samples_per_frame

    @property
    def throughput(self) -> float:
        """The bits per sample that arrive in frames with no error; those of `streams` add up."""
        if self.streams:
            return sum(stream.throughput for stream in self.streams)
        return self.bits_per_sample * (1 - self.fer)

    @property
    def ebn0_db(self) -> float:
        """Eb/N0 from the energy that was sent, so it pays for prefixes and pilots."""
        return self.snr_db + 10 * math.log10(self.energy / self.bits)

    @property
    def nmse_db(self) -> float | None:
        """The error of the pilot's channel estimate, if the system makes one."""
        if not self.channel_energy:
            return None
        return 10 * math.log10(max(self.estimate_error / self.channel_energy, 1e-30))

    @property
    def seconds_per_frame(self) -> float:
        """The receiver's time, set-up and checks included."""
        return self.seconds / self.frames

    @property
    def is_miscalibrated(self) -> bool:
        """Whether `predicted_errors` lies more than a factor of 3 outside the errors' interval."""
        limits = (0.0, 0.0) if self.is_upper_bound else self._limits()
        return conditions.is_far(self.bit_errors, limits, self.predicted_errors)

    @property
    def raw_calibration(self) -> float | None:
        """`raw_errors` over `raw_predicted_errors`, or None if both are too few to tell."""
        if max(self.raw_errors, self.raw_predicted_errors) < conditions.FEWEST_ERRORS:
            return None
        return (
            self.raw_errors / self.raw_predicted_errors if self.raw_predicted_errors else math.inf
        )

    def lost_frames(self) -> NDArray[np.bool_] | None:
        """Bool `[frames]`, True where a frame had an error. Results of format 1 give None."""
        if self.lost is None:
            return None
        packed = np.frombuffer(base64.b64decode(self.lost, validate=True), np.uint8)
        return np.unpackbits(packed, count=self.frames).astype(bool)

    def add_frames(self, lost: NDArray[np.bool_]) -> None:
        """Count the next frames, given whether each had an error."""
        earlier = self.lost_frames() if self.frames else lost[:0]
        if earlier is not None:
            self.lost = base64.b64encode(np.packbits(np.append(earlier, lost)).tobytes()).decode()
        self.frames += len(lost)
        self.frame_errors += int(lost.sum())

    def _limits(self) -> tuple[float, float]:
        return burst_interval(self.frames, self.bit_errors, self.squared_errors, self.largest_burst)


def is_consistent(point: Point) -> bool:
    return (
        min(point.bits_per_frame, point.bits_per_symbol, point.samples_per_frame) > 0
        and 0 <= point.frame_errors <= point.frames
        and point.frame_errors <= point.symbol_errors <= point.bit_errors <= point.bits
        and point.bit_errors <= point.squared_errors <= point.bit_errors * point.largest_burst
        and 0 <= point.raw_errors <= point.raw_bits
        and _flags_agree(point)
        and _streams_agree(point)
    )


def _streams_agree(point: Point) -> bool:
    if (streams := point.streams) is None:
        return True
    return (
        all(is_consistent(each) and each.frames == point.frames for each in streams)
        and sum(each.bits_per_frame for each in streams) == point.bits_per_frame
        and sum(each.bit_errors for each in streams) == point.bit_errors
    )


def _flags_agree(point: Point) -> bool:
    if point.lost is not None and len(point.lost) != 4 * math.ceil(point.frames / 24):
        return False
    try:
        lost = point.lost_frames()
    except ValueError:
        return False
    return lost is None or int(lost.sum()) == point.frame_errors

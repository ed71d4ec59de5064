"""Putting a file together from its frames, and saying what is lost."""

import bisect
import hashlib
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import IO

import numpy as np

from otfs_torch.interop.recordings import packets
from otfs_torch.interop.recordings.sample_files import Recording
from otfs_torch.interop.recordings.synchronizer import Burst

_MOST_NAMED = 40


@dataclass(frozen=True)
class ReceiveReport:
    """What `receive_file` found. Frames are numbered from 0.

    Attributes:
        size: the file's bytes, or None if no frame passed its checksum.
        num_frames: the frames that the file takes, or None likewise.
        failed: the frames that were found, with no copy that passed its checksum.
        missing: the frames that were not found.
        snr_db: the mean over the good frames' preambles, of the noise in the signal's band.
        carrier_offset: likewise, in cycles a sample.
        sample_rate: in Hz, if the recording states it.
        mirrored: whether the recording's spectrum was mirrored. `carrier_offset` is then that of
            the corrected samples.
    """

    size: int | None = None
    num_frames: int | None = None
    failed: tuple[int, ...] = ()
    missing: tuple[int, ...] = ()
    snr_db: float | None = None
    carrier_offset: float | None = None
    sample_rate: float | None = None
    mirrored: bool = False


class ReceiveError(RuntimeError):
    """A recording that does not hold a whole file. Its `report` names the frames."""

    def __init__(self, message: str, report: ReceiveReport | None = None) -> None:
        super().__init__(message)
        self.report = ReceiveReport() if report is None else report


class Assembly:
    """One file's good frames. Their bytes wait in `spool`, so memory does not grow with them."""

    def __init__(self, first: packets.Packet, start: int, spool: IO[bytes]) -> None:
        self.start, self.size = start, first.size
        self._digest, self._payload, self._spool = first.digest, len(first.payload), spool
        self._have = np.zeros(packets.count_frames(first.size, self._payload), bool)
        self._starts: list[int] = []
        self._indices: list[int] = []
        self._snr_db = self._offset = 0.0

    @property
    def share(self) -> float:
        return float(self._have.mean())

    def add(self, packet: packets.Packet, burst: Burst) -> None:
        self._spool.seek(packet.index * self._payload)
        self._spool.write(packet.payload)
        self._have[packet.index] = True
        self._starts.append(burst.start)
        self._indices.append(packet.index)
        self._snr_db += 10 * np.log10(burst.snr)
        self._offset += burst.offset

    def content(self) -> Iterator[bytes]:
        """The file in pieces, with zeros for the frames that are lost."""
        self._spool.truncate(self.size)
        self._spool.seek(0)
        return iter(lambda: self._spool.read(2**20), b"")

    def matches_digest(self) -> bool:
        digest = hashlib.sha256()
        for piece in self.content():
            digest.update(piece)
        return digest.digest().startswith(self._digest)

    def report(self, failures: list[int], period: int, source: Recording) -> ReceiveReport:
        """`failures` are where the frames that failed their checksum start."""
        lost = set(np.flatnonzero(~self._have).tolist())
        failed = lost.intersection(self._index_at(start, period) for start in failures)
        return ReceiveReport(
            self.size,
            len(self._have),
            tuple(sorted(failed)),
            tuple(sorted(lost - failed)),
            float(self._snr_db / len(self._starts)),
            self._offset / len(self._starts),
            source.sample_rate,
            source.conjugate,
        )

    def _index_at(self, start: int, period: int) -> int:
        """A failed frame's header cannot be trusted, so count from the nearest good frame."""
        after = bisect.bisect(self._starts, start)
        around = range(max(0, after - 1), min(after + 1, len(self._starts)))
        near = min(around, key=lambda good: abs(self._starts[good] - start))
        return self._indices[near] + round((start - self._starts[near]) / period)


def name_frames(indices: Sequence[int]) -> str:
    """Such as `frames 0, 4-7`."""
    groups = itertools.groupby(enumerate(indices), lambda pair: pair[1] - pair[0])
    runs = [[index for _, index in group] for _, group in groups]
    names = [f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs]
    rest = sum(map(len, runs[_MOST_NAMED:]))
    listing = ", ".join(names[:_MOST_NAMED]) + (f" and {rest:,} more" if rest else "")
    return f"frame{'s' * (len(indices) > 1)} {listing}"

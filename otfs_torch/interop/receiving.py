"""A recording's samples back to the file that they carry."""

import contextlib
import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from otfs_torch._checks import check_count, check_number, check_type, warn
from otfs_torch._files import open_atomically, prepare_output
from otfs_torch.interop import packets
from otfs_torch.interop.assembly import Assembly, ReceiveError, ReceiveReport, name_frames
from otfs_torch.interop.frame_format import FrameFormat
from otfs_torch.interop.sigmf_files import file_pair, open_recording
from otfs_torch.interop.synchronizer import Burst, Synchronizer
from otfs_torch.link import Link
from otfs_torch.modem.constellations import Constellation
from otfs_torch.receivers.ep import EPDetector
from otfs_torch.receivers.estimators import LMMSEEstimator
from otfs_torch.receivers.lmmse import LMMSEDetector

_MOST_FILES = 64
_CELLS_PER_BATCH = 2**14


def receive_file(
    recording: str | os.PathLike[str],
    out: str | os.PathLike[str],
    *,
    frame: FrameFormat | None = None,
    detector: Callable[..., Tensor] | None = None,
    constellation: Constellation | None = None,
    datatype: str | None = None,
    max_carrier_offset: float = 0.01,
    start_sample: int = 0,
    keep_partial: bool = False,
    overwrite: bool = False,
) -> ReceiveReport:
    """Recover the file that `transmit_file` sent from `recording`, and write it to `out`.

    `out` is written only if every frame passes its CRC-32 and the whole matches its SHA-256.
    Otherwise a `ReceiveError` names the frames that failed or are missing.

    Args:
        recording: either file of a SigMF pair, a SigMF archive, or a file of raw samples.
        frame: by default the one in the metadata, or else `FrameFormat()`.
        detector: by default LMMSE, and EP for the frames that then fail.
        constellation: a learned one that the transmitter may have used instead of QAM.
        datatype: of the samples, such as `"ci16_le"`. By default the metadata's, or the one that
            a raw file's extension names, or `"cf32_le"`.
        max_carrier_offset: how far to search, in cycles a sample.
        start_sample: skip the samples before this one.
        keep_partial: write an incomplete file to `out.partial`, with zeros for the lost frames.
        overwrite: replace an earlier output.
    """
    source, target = open_recording(recording, datatype), Path(out).expanduser()
    frame = (source.frame or FrameFormat()) if frame is None else frame
    check_type("frame", frame, FrameFormat)
    check_number("max_carrier_offset", max_carrier_offset, minimum=0, maximum=0.5)
    if check_count("start_sample", start_sample, 0) >= source.num_samples:
        raise ValueError(f"{source.path} has {source.num_samples:,} samples, so none to receive")
    outputs = output_files(target, keep_partial)
    for path in outputs:
        prepare_output(path, overwrite, [source.path, file_pair(recording)[0]])
    decoder = _Decoder(frame, detector, constellation)
    files: dict[tuple[bytes, int], Assembly] = {}
    failures: list[int] = []
    with contextlib.ExitStack() as stack, torch.no_grad():
        for bursts in Synchronizer(frame, max_carrier_offset).bursts(source, start_sample):
            for burst, packet in zip(bursts, decoder.decode(bursts), strict=True):
                if packet is None:
                    failures.append(burst.start)
                    continue
                key = packet.digest, len(packet.payload)
                if key not in files and len(files) < _MOST_FILES:
                    spool = stack.enter_context(tempfile.TemporaryFile(dir=target.parent))
                    files[key] = Assembly(packet, burst.start, spool)
                if key in files:
                    files[key].add(packet, burst)
        if not files:
            raise ReceiveError(_nothing_found(source.path, failures))
        chosen = max(files.values(), key=lambda file: file.share)
        _warn_of_others([file for file in files.values() if file is not chosen])
        report = chosen.report(failures, frame.num_samples, source.sample_rate)
        is_whole = chosen.share == 1 and chosen.matches_digest()
        if is_whole or keep_partial:
            with open_atomically(target if is_whole else outputs[-1]) as file:
                file.writelines(chosen.content())
    if not is_whole:
        kept = f"; what arrived is in {outputs[-1]}" if keep_partial else ""
        raise ReceiveError(f"{_losses(report)}, so {target} was not written{kept}", report)
    return report


def output_files(out: Path, keep_partial: bool) -> list[Path]:
    """What `receive_file` may write: `out`, and then the name of an incomplete file if asked."""
    target = out.expanduser()
    return [target, Path(f"{target}.partial")] if keep_partial else [target]


class _Decoder:
    """Tries the cheap receiver on every frame, and the thorough one on those that fail."""

    def __init__(
        self,
        frame: FrameFormat,
        detector: Callable[..., Tensor] | None,
        constellation: Constellation | None,
    ) -> None:
        stages: list[dict[str, Any]] = [
            {"detector": LMMSEDetector() if detector is None else detector},
            {
                "detector": EPDetector() if detector is None else detector,
                "estimator": LMMSEEstimator(rounds=2),
            },
        ]
        alphabets = [{}] if constellation is None else [{"constellation": constellation}, {}]
        self._links = [frame._link(**stage, **points) for stage in stages for points in alphabets]
        packets.payload_length(min(link.num_bits for link in self._links))
        self._batch = max(1, _CELLS_PER_BATCH // frame.grid.num_cells)

    def decode(self, bursts: list[Burst]) -> list[packets.Packet | None]:
        found: list[packets.Packet | None] = [None] * len(bursts)
        for link in self._links:
            pending = [index for index, packet in enumerate(found) if packet is None]
            for first in range(0, len(pending), self._batch):
                self._attempt(link, bursts, pending[first : first + self._batch], found)
        return found

    @staticmethod
    def _attempt(
        link: Link, bursts: list[Burst], indices: list[int], found: list[packets.Packet | None]
    ) -> None:
        llr = link.receive(torch.stack([bursts[index].waveform for index in indices]))
        for index, bits in zip(indices, llr > 0, strict=True):
            found[index] = packets.from_bits(bits)


def _nothing_found(path: Path, failures: list[int]) -> str:
    if not failures:
        return (
            f"no frame was found in {path}; check that its datatype, its sample rate and the frame "
            "format are the transmitter's, or search a wider carrier offset"
        )
    return (
        f"every frame found in {path} failed its checksum ({len(failures):,}, the first at sample "
        f"{max(0, failures[0]):,}); the signal is too weak, or the frame format is not the "
        "transmitter's"
    )


def _losses(report: ReceiveReport) -> str:
    causes = [
        f"{cause}: {name_frames(frames)}"
        for cause, frames in (("failed checksum", report.failed), ("missing", report.missing))
        if frames
    ]
    if not causes:
        return "the frames passed their checksums, but together do not match the file's digest"
    lost = len(report.failed) + len(report.missing)
    return f"{lost:,} of {report.num_frames:,} frames were lost ({'; '.join(causes)})"


def _warn_of_others(files: list[Assembly]) -> None:
    for file in files:
        warn(
            f"the recording also holds {file.share:.0%} of another file of {file.size:,} bytes, "
            f"from sample {max(0, file.start)}"
        )

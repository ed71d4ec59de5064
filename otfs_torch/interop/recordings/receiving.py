"""A recording's samples back to the file that they carry."""

import contextlib
import dataclasses
import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import IO

import torch
from torch import Tensor

from otfs_torch._checks import check_count, check_number, check_type, warn
from otfs_torch._files import open_atomically, prepare_output
from otfs_torch.interop.recordings import packets
from otfs_torch.interop.recordings.assembly import (
    Assembly,
    ReceiveError,
    ReceiveReport,
    name_frames,
)
from otfs_torch.interop.recordings.bandwidth_hints import bandwidth_hint
from otfs_torch.interop.recordings.frame_decoder import FrameDecoder
from otfs_torch.interop.recordings.frame_format import FrameFormat
from otfs_torch.interop.recordings.sample_files import Recording
from otfs_torch.interop.recordings.sigmf_files import file_pair, open_recording
from otfs_torch.interop.recordings.synchronizer import Burst, Synchronizer
from otfs_torch.modem.constellations import Constellation

_MOST_FILES = 64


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
    Otherwise a `ReceiveError` names the frames that failed or are missing. A mirrored spectrum is
    corrected, with a warning.

    Args:
        recording: either file of a SigMF pair, a SigMF archive, or a file of raw samples.
        frame: by default the one in the metadata, or else `FrameFormat()`. Raw samples need the
            transmitter's, with its `bandwidth`.
        detector: by default LMMSE, and EP for the frames that then fail.
        constellation: a learned one that the transmitter may have used instead of QAM.
        datatype: of the samples, such as `"ci16_le"`. By default the metadata's, or the one that
            a raw file's extension names, or `"cf32_le"`.
        max_carrier_offset: how far to search, in cycles a sample. Below a bandwidth of 1, the
            search ends at about 0.22 of the bandwidth.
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
    decoder = FrameDecoder(frame, detector, constellation)
    with contextlib.ExitStack() as stack, torch.no_grad():
        found = _search(
            source,
            start_sample,
            Synchronizer(frame, max_carrier_offset),
            decoder,
            lambda: stack.enter_context(tempfile.TemporaryFile(dir=target.parent)),
        )
        if found.source.conjugate:
            warn(
                f"the spectrum of {source.path} is mirrored (its samples are conjugated, or I and "
                "Q are swapped), so it was mirrored back"
            )
        if not found.files:
            hint = bandwidth_hint(source, start_sample, frame, bool(found.failures))
            raise ReceiveError(
                _nothing_found(source.path, found.failures) + hint,
                ReceiveReport(mirrored=found.source.conjugate),
            )
        chosen = max(found.files.values(), key=lambda file: file.share)
        _warn_of_others([file for file in found.files.values() if file is not chosen])
        report = chosen.report(found.failures, frame.num_samples, found.source)
        is_whole = chosen.share == 1 and chosen.matches_digest()
        if is_whole or keep_partial:
            with open_atomically(target if is_whole else outputs[-1]) as file:
                file.writelines(chosen.content())
    if not is_whole:
        kept = f"; what arrived is in {outputs[-1]}" if keep_partial else ""
        hint = bandwidth_hint(source, start_sample, frame, True) if report.failed else ""
        raise ReceiveError(f"{_losses(report)}, so {target} was not written{kept}{hint}", report)
    return report


def output_files(out: Path, keep_partial: bool) -> list[Path]:
    """What `receive_file` may write: `out`, and then the name of an incomplete file if asked."""
    target = out.expanduser()
    return [target, Path(f"{target}.partial")] if keep_partial else [target]


@dataclasses.dataclass
class _Findings:
    """One pass over `source`. `failures` are where the frames that failed their checksum start."""

    source: Recording
    spool: Callable[[], IO[bytes]]
    files: dict[tuple[bytes, int], Assembly] = dataclasses.field(default_factory=dict)
    failures: list[int] = dataclasses.field(default_factory=list)

    def add(self, burst: Burst, packet: packets.Packet | None) -> None:
        if packet is None:
            self.failures.append(burst.start)
            return
        key = packet.digest, len(packet.payload)
        if key not in self.files and len(self.files) < _MOST_FILES:
            self.files[key] = Assembly(packet, burst.start, self.spool())
        if key in self.files:
            self.files[key].add(packet, burst)


def _search(
    source: Recording,
    start: int,
    synchronizer: Synchronizer,
    decoder: FrameDecoder,
    spool: Callable[[], IO[bytes]],
) -> _Findings:
    """The recording as it is, and then mirrored if that gave no good frame."""
    passes = []
    for conjugate in (False, True):
        found = _Findings(dataclasses.replace(source, conjugate=conjugate), spool)
        for bursts in synchronizer.bursts(found.source, start):
            for burst, packet in zip(bursts, decoder.decode(bursts), strict=True):
                found.add(burst, packet)
        if found.files:
            return found
        passes.append(found)
    return max(passes, key=lambda found: len(found.failures))


def _nothing_found(path: Path, failures: list[int]) -> str:
    if not failures:
        return (
            f"no frame was found in {path}; check that its datatype, its sample rate, the "
            "bandwidth and the frame format are the transmitter's, or search a wider carrier offset"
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

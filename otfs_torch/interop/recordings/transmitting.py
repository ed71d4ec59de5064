"""A file's bytes as a SigMF recording."""

import contextlib
import dataclasses
import hashlib
import itertools
import math
import os
from collections.abc import Iterator
from pathlib import Path
from typing import IO

import torch
from torch import Tensor
from torch.nn.functional import pad

from otfs_torch._checks import check_number, check_type
from otfs_torch._files import open_atomically, prepare_output
from otfs_torch.interop.recordings import packets
from otfs_torch.interop.recordings.frame_format import FrameFormat, frame_band, frame_link
from otfs_torch.interop.recordings.sigmf_files import file_pair, metadata_text
from otfs_torch.link import Link
from otfs_torch.modem.constellations import Constellation

_PEAK = 0.9
_SAMPLES_PER_BATCH = 2**18
# Silence after the last frame lets its echoes, and a radio's filters, run out.
_TAIL = 256


def transmit_file(
    file: str | os.PathLike[str],
    out: str | os.PathLike[str],
    *,
    frame: FrameFormat | None = None,
    constellation: Constellation | None = None,
    sample_rate: float = 1e6,
    carrier_frequency: float | None = None,
    overwrite: bool = False,
) -> int:
    """Write `file` as OTFS frames in `out.sigmf-data` (`cf32_le`) and `out.sigmf-meta`.

    No sample's magnitude passes 0.9. It returns the number of frames.

    Args:
        frame: `FrameFormat()` by default. Its `bandwidth` fits the signal to a radio's filters.
        constellation: a learned one, instead of the frame's QAM. The receiver needs it too.
        sample_rate: in Hz, for the metadata. It changes no sample.
        carrier_frequency: in Hz, likewise.
        overwrite: replace an earlier recording.
    """
    frame = FrameFormat() if frame is None else frame
    check_type("frame", frame, FrameFormat)
    check_number("sample_rate", sample_rate, positive=True)
    if carrier_frequency is not None:
        check_number("carrier_frequency", carrier_frequency)
    source = Path(file).expanduser()
    if not source.is_file():
        raise FileNotFoundError(f"there is no file {source} to transmit")
    meta_path, data_path = file_pair(out)
    for path in (data_path, meta_path):
        prepare_output(path, overwrite, [source])
    link = frame_link(frame, **({} if constellation is None else {"constellation": constellation}))
    frame = dataclasses.replace(frame, order=link.constellation.order)
    payload = packets.payload_length(link.num_bits)
    with contextlib.ExitStack() as stack, torch.no_grad():
        content = stack.enter_context(source.open("rb"))
        digest = hashlib.file_digest(content, "sha256").digest()[: packets.DIGEST_LENGTH]
        size = content.tell()
        count = packets.count_frames(size, payload)
        metadata = metadata_text(frame, count, sample_rate, carrier_frequency)
        stack.enter_context(open_atomically(meta_path)).write(metadata.encode())
        data = stack.enter_context(open_atomically(data_path))

        def signal() -> Iterator[Tensor]:
            pieces = _packets(content, digest, size, payload)
            return frame_band(frame).shaped(_frames(pieces, frame, link))

        if frame.bandwidth == 1:
            peak = _peak_bound(frame, link)
        else:
            # A bound on overlapping pulses would waste power, so a first pass measures the peak.
            peak = max(float(samples.abs().max()) for samples in signal())
        for samples in signal():
            data.write((_PEAK / peak * samples).numpy().astype("<c8").tobytes())
        data.write(bytes(8 * _TAIL))
    return count


def _packets(
    content: IO[bytes], digest: bytes, size: int, payload: int
) -> Iterator[packets.Packet]:
    content.seek(0)
    for index in range(packets.count_frames(size, payload)):
        yield packets.Packet(digest, size, index, content.read(payload))


def _frames(pieces: Iterator[packets.Packet], frame: FrameFormat, link: Link) -> Iterator[Tensor]:
    """The frames with their preambles, end to end, a batch `[T]` at a time."""
    preamble = frame.preamble().to(torch.complex64)
    length = len(preamble) + frame.grid.num_samples
    gap = frame_band(frame).padded(length) - length
    while batch := list(itertools.islice(pieces, _SAMPLES_PER_BATCH // frame.num_samples + 1)):
        bits = torch.stack([packets.to_bits(packet, link.num_bits) for packet in batch])
        samples = torch.cat([preamble.expand(len(bits), -1), link.transmit(bits)], -1)
        yield pad(samples, (0, gap)).flatten()


def _peak_bound(frame: FrameFormat, link: Link) -> float:
    """No data can make a larger sample, so one gain serves the whole file."""
    root = math.sqrt(frame.num_doppler)
    pilot = frame.pilot.pattern(frame.grid)[0].abs().max() / root
    data = link.constellation.points().abs().max() * root
    return max(float(pilot), float(data), float(frame.preamble().abs().max()))

"""`otfs-torch receive`."""

import argparse
import dataclasses
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from otfs_torch._config import Reader
from otfs_torch.cli.options import new_parser, parse_detector
from otfs_torch.cli.transmit import add_frame_options, frame_options
from otfs_torch.interop import FrameFormat, ReceiveError, receive_file
from otfs_torch.interop.sigmf_files import open_recording
from otfs_torch.model_files import load_model
from otfs_torch.receivers.detector import Detector

_DESCRIPTION = """Recover the file that `otfs-torch transmit` sent, from the samples alone.

The file is written only if all of it arrived. Otherwise the frames that failed or are missing are
named, and the exit code is 1."""


def main(argv: Sequence[str]) -> int:
    args = _parser().parse_args(argv)
    with warnings.catch_warnings(action="ignore"):
        stated = open_recording(args.recording, args.datatype).frame or FrameFormat()
    try:
        report = receive_file(
            args.recording,
            args.out,
            frame=dataclasses.replace(stated, **frame_options(args)),
            datatype=args.datatype,
            max_carrier_offset=args.max_carrier_offset,
            start_sample=args.start_sample,
            keep_partial=args.keep_partial,
            overwrite=args.overwrite,
            **_receiver_parts(args),
        )
    except ReceiveError as error:
        print(f"otfs-torch: error: {error}", file=sys.stderr)
        return 1
    offset = f"{report.carrier_offset:.2e} cycles a sample"
    if report.sample_rate is not None and report.carrier_offset is not None:
        offset += f" ({report.carrier_offset * report.sample_rate:,.0f} Hz)"
    print(f"Wrote {report.size:,} bytes to {args.out}")
    print(f"Frames: {report.num_frames:,}; SNR {report.snr_db:.1f} dB; carrier offset {offset}")
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = new_parser("receive", _DESCRIPTION)
    add = parser.add_argument
    add("recording", type=Path, help="NAME.sigmf-meta, or a file of raw samples")
    add("--out", type=Path, required=True, metavar="FILE", help="the file to write")
    add("--detector", help="a name such as mp, '{type: ep, iterations: 4}', or your file.py:Class")
    add("--model", help="take the detector and constellation of this model, file or run folder")
    add("--datatype", help="such as ci16_le or cu8; default: the metadata's, or cf32_le")
    add(
        "--max-carrier-offset",
        type=float,
        default=0.01,
        metavar="CYCLES",
        help="how far to search, in cycles a sample; default: 0.01",
    )
    add("--start-sample", type=int, default=0, metavar="N", help="skip the samples before this")
    add("--keep-partial", action="store_true", help="write an incomplete file to FILE.partial")
    add("--overwrite", action="store_true", help="replace an earlier output")
    add_frame_options(parser)
    return parser


def _receiver_parts(args: argparse.Namespace) -> dict[str, Any]:
    parts: dict[str, Any] = {}
    if args.model is not None:
        model = load_model(args.model)
        parts = {"detector": model.detector, "constellation": model.constellation}
    if args.detector is not None:
        reader = Reader("--detector", allow_imports=True)
        parts["detector"] = reader.part(Detector, parse_detector(args.detector))
    return parts

"""`otfs-torch receive`."""

import argparse
import dataclasses
import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from otfs_torch._config import Reader
from otfs_torch._config.describing import with_saved_arguments
from otfs_torch.cli.options import new_parser, parse_detector
from otfs_torch.cli.transmit import (
    add_frame_options,
    frame_options,
    model_files,
    protect_inputs,
    warn_of_antennas,
)
from otfs_torch.detectors.base import Detector
from otfs_torch.interop import FrameFormat, ReceiveError, receive_file
from otfs_torch.interop.recordings.receiving import output_files
from otfs_torch.interop.recordings.sigmf_files import open_recording
from otfs_torch.model_files import load_model, own_parts

_DESCRIPTION = """Recover the file that `otfs-torch transmit` sent, from the samples alone.

The file is written only if all of it arrived. Otherwise the frames that failed or are missing are
named, and the exit code is 1."""


def main(argv: Sequence[str]) -> int:
    args = _parser().parse_args(argv)
    frame, parts = _frame(args), _receiver_parts(args)
    protect_inputs(output_files(args.out, args.keep_partial), _receiver_files(args))
    try:
        report = receive_file(
            args.recording,
            args.out,
            frame=frame,
            datatype=args.datatype,
            max_carrier_offset=args.max_carrier_offset,
            start_sample=args.start_sample,
            keep_partial=args.keep_partial,
            overwrite=args.overwrite,
            **parts,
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
    add("recording", type=Path, help="NAME.sigmf-meta, a SigMF archive, or a file of raw samples")
    add("--out", type=Path, required=True, metavar="FILE", help="the file to write")
    add("--detector", help="a name such as mp, '{type: ep, iterations: 4}', or your file.py:Class")
    add("--model", help="take the detector and constellation of this model, file or run folder")
    add("--datatype", help="such as ci16_le or cu8; default: from the metadata or the extension")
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


def _frame(args: argparse.Namespace) -> FrameFormat | None:
    """The recording's frame format with the options' changes, or None if they make none."""
    if not (options := frame_options(args)):
        return None
    with warnings.catch_warnings(action="ignore"):
        stated = open_recording(args.recording, args.datatype).frame or FrameFormat()
    return dataclasses.replace(stated, **options)


def _receiver_parts(args: argparse.Namespace) -> dict[str, Any]:
    parts: dict[str, Any] = {}
    saved = {} if args.model is None else own_parts(args.model).get("detector", {})
    if args.detector is not None:
        settings = with_saved_arguments(parse_detector(args.detector), saved)
        parts["detector"] = Reader("--detector", allow_imports=True).part(Detector, settings)
    if args.model is None:
        return parts
    # A detector of the user's own receives the model's weights, and any other replaces its own.
    model = load_model(args.model, **(parts if saved else {}))
    warn_of_antennas(model)
    return {"detector": model.detector, "constellation": model.constellation} | parts


def _receiver_files(args: argparse.Namespace) -> list[Path]:
    """The model, the code that the loaded detector came from, and the files its settings name."""
    if args.detector is None:
        return model_files(args)
    # A user's file may import others, so every loaded module counts.
    code = [getattr(module, "__dict__", {}).get("__file__") for module in [*sys.modules.values()]]
    names = map(os.path.expanduser, _strings([code, parse_detector(args.detector)]))
    return model_files(args) + [Path(name) for name in names if os.path.isfile(name)]


def _strings(value: object) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, (dict, list)):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _strings(item)

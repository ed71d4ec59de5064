"""`otfs-torch transmit`."""

import argparse
import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from otfs_torch._checks import warn
from otfs_torch._files import find_file, prepare_output
from otfs_torch.cli.options import new_parser
from otfs_torch.interop import FrameFormat, transmit_file
from otfs_torch.interop.recordings.sigmf_files import file_pair
from otfs_torch.link import Link
from otfs_torch.model_files import load_transmitter

_DESCRIPTION = """Write a file's bytes as OTFS frames with a preamble, a pilot and checksums.

The recording, NAME.sigmf-data (cf32_le) and NAME.sigmf-meta, is ready for a software radio."""
_FRAME_HELP = {
    "num_delay": "delay bins, M",
    "num_doppler": "Doppler bins, N",
    "order": "of the QAM",
    "max_delay": "samples from the first path to the last echo",
    "max_doppler": "bins from the mean frequency shift to any path's",
    "bandwidth": "the share of the sample rate that the signal occupies, such as 0.75",
}


def main(argv: Sequence[str]) -> int:
    parser = new_parser("transmit", _DESCRIPTION)
    add = parser.add_argument
    add("file", type=Path, help="any file")
    add("--out", required=True, metavar="NAME", help="the recording's name")
    add("--sample-rate", type=float, default=1e6, metavar="HZ", help="default: 1e6")
    add("--carrier-frequency", type=float, metavar="HZ", help="for the metadata")
    add("--model", help="send with the constellation of this model, file or run folder")
    add("--overwrite", action="store_true", help="replace an earlier recording")
    add_frame_options(parser)
    args = parser.parse_args(argv)
    frame = FrameFormat(**frame_options(args))
    constellation = None
    if args.model is not None:
        model = load_transmitter(args.model)
        warn_of_antennas(model)
        constellation = model.constellation
    if constellation is not None and args.order not in (None, constellation.order):
        raise ValueError(f"--order is {args.order}, and the model has {constellation.order} points")
    meta, data = file_pair(args.out)
    protect_inputs([meta, data], model_files(args))
    count = transmit_file(
        args.file,
        args.out,
        frame=frame,
        constellation=constellation,
        sample_rate=args.sample_rate,
        carrier_frequency=args.carrier_frequency,
        overwrite=args.overwrite,
    )
    seconds = count * frame.num_samples / args.sample_rate
    print(f"Wrote {count:,} frame{'s' * (count > 1)} ({seconds:.3g} s) to {data} and {meta}")
    return 0


def add_frame_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("frame format, which both ends must share")
    for field in dataclasses.fields(FrameFormat):
        group.add_argument(
            f"--{field.name.replace('_', '-')}",
            type=type(field.default),
            metavar="SHARE" if field.name == "bandwidth" else "N",
            help=f"{_FRAME_HELP[field.name]}; default: {field.default}",
        )


def frame_options(args: argparse.Namespace) -> dict[str, Any]:
    return {name: value for name in _FRAME_HELP if (value := getattr(args, name)) is not None}


def warn_of_antennas(model: Link) -> None:
    if max(model.num_tx or 1, model.num_rx or 1) > 1:
        warn(
            f"the model has num_tx={model.num_tx} and num_rx={model.num_rx}, and a recording has "
            "one antenna at each end, so its parts are used on a link that they were not made for"
        )


def model_files(args: argparse.Namespace) -> list[Path]:
    """The file that `--model` stands for, if it is given."""
    return [] if args.model is None else [find_file(args.model, "models", ".safetensors", "model")]


def protect_inputs(outputs: Sequence[Path], inputs: list[Path]) -> None:
    """Refuse to replace the files that only the command knows it has read."""
    for path in outputs:
        if path.resolve().is_file():
            prepare_output(path, True, inputs)

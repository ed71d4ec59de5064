"""`otfs-torch dataset`."""

from collections.abc import Sequence
from pathlib import Path

from otfs_torch._files import shipped_names
from otfs_torch.cli.options import (
    Parser,
    add_channel_form_options,
    add_system_options,
    chosen_system,
    new_parser,
    parse_with_overrides,
)

_DESCRIPTION = """Write a benchmark's frames for other tools: bits, waveforms, channels and noise.

Any setting of the scenario can be replaced:  --channel.speed_kmh 120  --order 16"""


def main(argv: Sequence[str]) -> int:
    args, overrides = parse_with_overrides(_parser(), argv)

    from otfs_torch.experiments.exports.datasets import write_dataset
    from otfs_torch.experiments.named_files import anchored
    from otfs_torch.experiments.scenarios import load_scenario

    scenario = load_scenario(args.scenario, overrides)
    count = write_dataset(
        scenario,
        args.out,
        anchored(chosen_system(scenario.benchmark.systems, args), Path()),
        frames=args.frames,
        snr_db=args.snr_db,
        split=args.split,
        seed=args.seed,
        channel_form=args.channel_form,
        lags=args.lags,
        overwrite=args.overwrite,
        progress=True,
    )
    size = args.out.expanduser().stat().st_size / 1e6
    print(f"Wrote {count:,} frame{'s' * (count > 1)} ({size:,.1f} MB) to {args.out}")
    return 0


def _parser() -> Parser:
    parser = new_parser("dataset", _DESCRIPTION)
    shipped = ", ".join(shipped_names("datasets", ".yaml"))
    add = parser.add_argument
    add("scenario", help=f"a YAML file, a benchmark's folder, or one of: {shipped}")
    add("--out", type=Path, required=True, metavar="FILE", help="ending in .npz or .mat")
    add("--frames", type=int, metavar="N", help="at each SNR; default: the scenario's, or 100")
    add("--snr-db", type=float, nargs="+", metavar="DB", help="Es/N0; default: the scenario's")
    add("--split", help="test, validation or train; default: the scenario's, which is test")
    add("--seed", type=int, help="of the frames")
    add_system_options(parser)
    add("--model", help="send with this shipped model, file or run folder")
    add_channel_form_options(parser)
    add("--overwrite", action="store_true", help="replace an earlier file")
    return parser

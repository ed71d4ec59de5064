"""`otfs-torch plot`."""

from collections.abc import Sequence
from pathlib import Path

from otfs_torch._checks import check_choice
from otfs_torch._files import prepare_output
from otfs_torch.cli.options import Parser, new_parser, take_keyed_values

_DESCRIPTION = """Draw any column of a run's results against SNR, Eb/N0 or a swept setting.

  otfs-torch plot runs/speeds --x speed_kmh --y throughput --snr-db 14 --out speeds.pdf"""
_FORMATS = ("png", "pdf", "svg")


def main(argv: Sequence[str]) -> int:
    rest, fixed = take_keyed_values(argv, "--at")
    args = _parser().parse_args(rest)
    for key in (key for key, values in fixed.items() if len(values) > 1):
        raise ValueError(f"--at {key} takes one value, and got {len(fixed[key])}")

    from otfs_torch.experiments import load_results, plot_results
    from otfs_torch.experiments.figures.plots import save_figure
    from otfs_torch.experiments.figures.result_plots import find_axes
    from otfs_torch.experiments.runs import folder_name
    from otfs_torch.experiments.sweeps.titles import short_key

    run = args.run.expanduser()
    results = load_results(run).by_stream() if args.by_stream else load_results(run)
    results = results.at({key: values[0] for key, values in fixed.items()})
    x, y = find_axes(results, args.x, args.y)
    name = folder_name(f"{y}-vs-{short_key(x, results.sweep)}{'-by-stream' * args.by_stream}")
    out = _file(args.out or (run if run.is_dir() else run.parent), name, args.format)
    figure = plot_results(results, x, y, snr_db=args.snr_db, systems=args.systems, title=args.title)
    prepare_output(out, args.overwrite, [run])
    save_figure(figure, out)
    print(f"The picture is in {out}")
    return 0


def _parser() -> Parser:
    parser = new_parser("plot", _DESCRIPTION)
    add = parser.add_argument
    add("run", type=Path, help="a run folder, or its results.json")
    add("--x", help="snr_db, ebn0_db, system or a swept key; default: the first key, else snr_db")
    add(
        "--y",
        default="ber",
        help="a column of results.csv: ber, fer, nmse_db, throughput, mutual_information, "
        "papr99_db, ...",
    )
    add("--at", nargs=2, metavar=("KEY", "VALUE"), help="keep one value of a swept key")
    add("--snr-db", type=float, nargs="+", metavar="DB", help="keep only these Es/N0 points")
    add("--systems", nargs="+", metavar="NAME", help="keep only these systems")
    add("--by-stream", action="store_true", help="each stream or user apart, as the key stream")
    add("--title", help="default: the scenario's name")
    add("--out", type=Path, metavar="FILE", help=".png, .pdf or .svg; default: RUN/Y-vs-X.png")
    add("--format", type=str.lower, choices=_FORMATS, help="of a file that --out does not name")
    add("--overwrite", action="store_true", help="replace an earlier picture")
    return parser


def _file(out: Path, name: str, kind: str | None) -> Path:
    """`out`, or if that is a folder, the file `name` in it."""
    out = out.expanduser()
    if out.is_dir() or not out.suffix:
        return out / f"{name}.{kind or _FORMATS[0]}"
    typed = check_choice("the ending of --out", out.suffix[1:], _FORMATS)
    if kind not in (None, typed):
        raise ValueError(f"--format {kind} and --out {out} name different formats")
    return out

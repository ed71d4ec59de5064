"""`otfs-torch leaderboard`."""

from collections.abc import Sequence
from pathlib import Path

from otfs_torch._checks import check_count, warn
from otfs_torch._files import shipped_names, write_atomically
from otfs_torch.cli.options import add_workers_option, new_parser

_DESCRIPTION = """Benchmark scenarios with all their systems, the shipped models included.

It writes one run folder for each scenario, and leaderboard.md and leaderboard.png for all."""


def main(argv: Sequence[str]) -> int:
    parser = new_parser("leaderboard", _DESCRIPTION)
    add = parser.add_argument
    add("scenarios", nargs="*", metavar="SCENARIO", help="default: every shipped scenario")
    add("--out", type=Path, metavar="DIR", help="default: a new folder under runs/")
    add("--resume", action="store_true", help="go on with the leaderboard in --out")
    add("--overwrite", action="store_true", help="replace an earlier leaderboard in --out")
    add("--max-frames", type=int, metavar="N", help="at most this many a point, for a quick look")
    add_workers_option(parser)
    add("--device", help="default: cuda if there is one, else cpu")
    args = parser.parse_args(argv)
    if args.workers is not None:
        check_count("workers", args.workers)
    if args.resume and args.out is None:
        raise ValueError("--resume needs the earlier leaderboard's folder as --out")

    from otfs_torch.experiments import benchmark, load_scenario
    from otfs_torch.experiments.figures.leaderboard import leaderboard_figure, leaderboard_markdown
    from otfs_torch.experiments.figures.plots import save_figure
    from otfs_torch.experiments.runs import folder_name, new_folder

    scenarios = []
    for name in args.scenarios or shipped_names("datasets", ".yaml"):
        scenario = load_scenario(name)
        for key in ("max_frames", "frames"):
            if args.max_frames is not None and args.max_frames < (
                getattr(scenario.benchmark, key) or 0
            ):
                scenario = scenario.with_sweep(**{key: args.max_frames})
        scenarios.append(scenario)
    out = args.out or new_folder("leaderboard")
    names = [folder_name(scenario.name) for scenario in scenarios]
    for name in (name for name in names if names.count(name) > 1):
        raise ValueError(f"two scenarios would share the folder {name!r}; give each its own name")
    taken = [path for path in (out / "leaderboard.md", out / "leaderboard.png") if path.exists()]
    if taken and not any(out.glob("*/results.json")):
        raise FileExistsError(f"{taken[0]} was not written by a run; choose another folder")
    if taken and not (args.resume or args.overwrite):
        raise FileExistsError(f"{out} holds an earlier leaderboard; use --resume or --overwrite")
    boards = []
    for scenario in scenarios:
        try:
            results = benchmark(
                scenario,
                out=out / folder_name(scenario.name),
                resume=args.resume,
                overwrite=args.overwrite,
                workers=args.workers,
                device=args.device,
                progress=True,
            )
        except ImportError as error:
            if args.scenarios:
                raise
            warn(f"{scenario.name} is left out: {error}")
        else:
            boards.append(results)
    text = leaderboard_markdown(boards)
    write_atomically(out / "leaderboard.md", text)
    save_figure(leaderboard_figure(boards), out / "leaderboard.png")
    print(f"{text}\nThe tables and curves are in {out}")
    return 0

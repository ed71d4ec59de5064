"""`otfs-torch benchmark`."""

import argparse
import contextlib
import itertools
import os
from collections.abc import Container, Iterator, Sequence
from typing import Any

import torch
import torch.distributed as dist

from otfs_torch._checks import check_choice, warn
from otfs_torch._config.describing import is_same_class
from otfs_torch._files import shipped_names
from otfs_torch._yaml import overridden
from otfs_torch.cli.options import (
    Parser,
    add_run_options,
    add_workers_option,
    new_parser,
    parse_detector,
    parse_with_overrides,
    print_results,
    resumed_record,
    take_keyed_values,
)
from otfs_torch.model_files import own_parts

_DESCRIPTION = """Compare systems on a scenario, with the same channels and noise for each.

Any setting of the scenario can be replaced:  --channel.speed_kmh 120  --order 16
or swept:  --sweep channel.speed_kmh 0 120 500  --sweep systems.EP.detector.iterations 2 4 8
Under torchrun, the processes share the frames."""
_SWEEP_OPTIONS = (
    "snr_db",
    "frames",
    "min_errors",
    "min_frame_errors",
    "max_frames",
    "seed",
    "papr",
)


def main(argv: Sequence[str]) -> int:
    rest, sweep = take_keyed_values(argv, "--sweep")
    args, overrides = parse_with_overrides(_parser(), rest)
    if sweep and args.no_sweep:
        raise ValueError("choose one of --sweep and --no-sweep")

    from otfs_torch.experiments import benchmark, load_scenario
    from otfs_torch.experiments.devices import resolve_device
    from otfs_torch.experiments.run_files import SCENARIO_RECORD
    from otfs_torch.experiments.runs import new_folder, rank_and_count
    from otfs_torch.experiments.sweeps.swept import without_keys

    record = resumed_record(args, SCENARIO_RECORD)
    source = args.scenario or record
    if source is None:
        place = " before --sweep" if sweep else ""
        raise ValueError(f"name a scenario{place}, or a run to --resume")
    given = {name: getattr(args, name) for name in _SWEEP_OPTIONS}
    overrides |= {f"benchmark.{name}": value for name, value in given.items() if value is not None}
    for key in sorted(sweep.keys() - without_keys(sweep, overrides).keys()):
        raise ValueError(f"{key} is both set and swept; choose one")
    scenario = load_scenario(source, overrides)
    changes: dict[str, Any] = {"sweep": sweep} if sweep or args.no_sweep else {}
    if args.frames is None and 0 < (args.max_frames or 0) < (scenario.benchmark.frames or 0):
        scenario = scenario.with_sweep(frames=args.max_frames)
    systems = _systems(scenario.benchmark.systems, args)
    device = resolve_device(args.device)
    with _process_group(device), contextlib.ExitStack() as stack:
        is_first = rank_and_count()[0] == 0
        if args.out is None and is_first:
            args.out = new_folder(f"{scenario.name}-benchmark")
            stack.callback(_remove_if_empty, args.out)
        results = benchmark(
            scenario,
            systems,
            out=args.out,
            resume=bool(args.resume),
            overwrite=args.overwrite,
            batch_size=args.batch_size,
            workers=args.workers,
            device=device,
            progress=True,
            **changes,
        )
        if is_first:
            print_results(results)
            print(f"The results are in {args.out}")
    return 0


def _parser() -> Parser:
    parser = new_parser("benchmark", _DESCRIPTION)
    shipped = ", ".join(shipped_names("datasets", ".yaml"))
    add = parser.add_argument
    add("scenario", nargs="?", help=f"a YAML file, a benchmark's folder, or one of: {shipped}")
    add("--systems", nargs="*", metavar="NAME", help="keep only these of the scenario's systems")
    add(
        "--detector",
        action="append",
        default=[],
        help="add one: a name such as mrc, '{type: ep, iterations: 4}', or your file.py:Class",
    )
    add("--model", action="append", default=[], help="add a shipped model, file or run folder")
    add("--code-rate", type=float, metavar="R", help="put a 5G LDPC code in front of every system")
    add("--snr-db", type=float, nargs="+", metavar="DB", help="the Es/N0 points")
    add(
        "--sweep",
        nargs="+",
        metavar=("KEY", "VALUE"),
        help="run at each value of a setting, in place of the scenario's own sweep; "
        "repeat it for every combination",
    )
    add("--no-sweep", action="store_true", help="turn the scenario's own sweep off")
    add("--papr", action=argparse.BooleanOptionalAction, help="measure each system's PAPR99")
    add("--min-errors", type=int, metavar="N", help="end a point at this many bit errors")
    add("--min-frame-errors", type=int, metavar="N", help="... in at least this many frames")
    add("--max-frames", type=int, metavar="N", help="... or after this many frames")
    add("--frames", type=int, metavar="N", help="exactly this many frames a point, instead")
    add("--seed", type=int, help="of the frames")
    add("--batch-size", type=int, metavar="N", help="default: chosen to fit; it changes no draw")
    add_workers_option(parser)
    add("--device", help="default: cuda if there is one, else cpu")
    add_run_options(parser)
    return parser


def _systems(listed: Any, args: argparse.Namespace) -> dict[str, Any]:
    names = _runnable(listed) if args.systems is None else args.systems
    kept = [check_choice("--systems", name, listed) for name in names]
    systems = {name: listed[name] for name in kept}
    detectors = {text: parse_detector(text) for text in args.detector}
    # A model that trained a user's class takes the --detector that names it, with its weights.
    trained = {}
    for path in args.model:
        saved = own_parts(path).get("detector", {})
        fitting = [text for text in detectors if is_same_class(detectors[text], saved)]
        if saved and not fitting and ":" in saved["type"]:
            kind = saved["type"].rpartition(":")[2]
            raise ValueError(f"{path} trained your own detector; add --detector FILE.py:{kind}")
        if fitting:
            trained[path] = fitting[0]
    for text in args.detector:
        if text not in trained.values():
            name = text.rpartition(":")[2] if isinstance(detectors[text], str) else text
            systems[_unused(name, systems)] = {"detector": detectors[text]}
    for path in args.model:
        own = {"detector": detectors[trained[path]]} if path in trained else {}
        systems[_unused(path, systems)] = {"model": path, **own}
    if args.code_rate is None:
        return systems
    return {
        name: overridden(system, {"code.rate": args.code_rate}) for name, system in systems.items()
    }


def _runnable(listed: Any) -> list[str]:
    """All the systems, or the uncoded ones of a scenario that has both if no code can run."""
    uncoded = [name for name, system in listed.items() if not system.get("code")]
    if 0 < len(uncoded) < len(listed):
        from otfs_torch.interop._extras import import_sionna

        try:
            import_sionna()
        except ImportError as error:
            warn(f"the coded systems are left out: {error}")
            return uncoded
    return list(listed)


def _unused(name: str, taken: Container[str]) -> str:
    numbered = (f"{name} ({number})" for number in itertools.count(2))
    return next(option for option in itertools.chain([name], numbered) if option not in taken)


def _remove_if_empty(folder: os.PathLike[str]) -> None:
    """A mistake should leave no folder behind."""
    with contextlib.suppress(OSError):
        os.rmdir(folder)


@contextlib.contextmanager
def _process_group(device: torch.device) -> Iterator[None]:
    if int(os.environ.get("WORLD_SIZE", 1)) == 1 or dist.is_initialized():
        yield
        return

    from otfs_torch.experiments.devices import process_backend

    if device.type == "cuda":
        torch.cuda.set_device(device)
    dist.init_process_group(process_backend(device.type))
    try:
        yield
    finally:
        dist.destroy_process_group()

"""`otfs-torch spectrum`."""

import argparse
import contextlib
import csv
import io
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from rich.table import Table
from rich.text import Text

from otfs_torch._checks import check_choice, check_count, warn
from otfs_torch._files import shipped_names, unless_locked, write_atomically
from otfs_torch.cli.options import Parser, new_parser, parse_with_overrides, print_table
from otfs_torch.link import Link
from otfs_torch.model_files import MODEL_FILE, load_model, load_transmitter, model_info
from otfs_torch.spectrum import DAC

if TYPE_CHECKING:
    from otfs_torch.experiments import Scenario
    from otfs_torch.experiments.figures.trade_off import Contender

_DESCRIPTION = """Draw the exact power spectrum of a scenario's transmitters, or of a model,
against the mask, and print their peak power, leakage and null depth.

Any setting of the scenario can be replaced:  --grid.pad_length 256  --amplifier.backoff_db 6"""
_TABLE = "spectrum.csv"
_PEAK_FRAMES, _ERROR_FRAMES = 8192, 2000
_SAMPLES_FOR_PEAKS = 2**25
_RESERVED = 6
_Rows = list[list[str]]


def main(argv: Sequence[str]) -> int:
    args, overrides = parse_with_overrides(_parser(), argv)
    if args.frames is not None:
        check_count("--frames", args.frames)
    if args.dac and (args.paper or args.trade_off or args.tune_taper is not None):
        raise ValueError("--dac applies only to the plain spectrum plot")
    if args.tune_taper is None and args.reserved != _RESERVED:
        warn("--reserved has no effect without --tune-taper")
    if args.tune_taper is not None and args.systems is not None:
        warn("--systems has no effect with --tune-taper, which compares links of its own")
    if args.paper:
        return _redraw_paper(args, overrides)

    from otfs_torch.experiments.figures import trade_off
    from otfs_torch.experiments.figures.plots import save_figure

    if args.seed is not None:
        overrides["benchmark.seed"] = args.seed
    scenario, systems = _scenario_and_systems(args, overrides)
    if args.tune_taper is None and not args.trade_off:
        return _draw(args, scenario, _distinct(_links(scenario, systems)))
    with _folder(args, f"{scenario.name}-trade-off", ["trade-off.png"]) as folder:
        if args.trade_off:
            links, split = _links(scenario, systems), scenario.benchmark.split
        else:
            links = trade_off.tapered_links(scenario, args.tune_taper, args.reserved)
            split = "validation"
        frames = args.frames or _ERROR_FRAMES
        contenders, ratios = trade_off.compare(scenario, links, frames, split=split)
        save_figure(trade_off.trade_off_figure(contenders, scenario), folder / "trade-off.png")
        _report(_rows(contenders, ratios), folder)
    return 0


def _parser() -> Parser:
    parser = new_parser("spectrum", _DESCRIPTION)
    shipped = ", ".join(shipped_names("datasets", ".yaml"))
    add = parser.add_argument
    add("source", nargs="?", help=f"a scenario file, a model file, a run folder, or: {shipped}")
    add("--systems", nargs="*", metavar="NAME", help="keep only these of the scenario's systems")
    add("--model", action="append", default=[], help="add a shipped model, file or run folder")
    add("--dac", metavar="FILTER", help="dirac, sinc, hold or root-raised-cosine, at 4× the rate")
    mode = parser.add_mutually_exclusive_group().add_argument
    mode("--paper", action="store_true", help="redraw the figures and table of Wang and Xia")
    mode("--trade-off", action="store_true", help="also count errors, at the highest SNR")
    mode(
        "--tune-taper",
        type=float,
        metavar="DB",
        help="compare closed-form windows that reach this PAPR99, on validation frames",
    )
    add(
        "--reserved",
        type=int,
        default=_RESERVED,
        metavar="N",
        help=f"symbols that those windows give up; default: {_RESERVED}",
    )
    add("--frames", type=int, metavar="N", help="how many to simulate")
    add("--seed", type=int, help="of the frames")
    add("--out", type=Path, metavar="DIR", help="default: a new folder under runs/")
    add("--overwrite", action="store_true", help="replace earlier files in --out")
    return parser


def _redraw_paper(args: argparse.Namespace, overrides: Mapping[str, Any]) -> int:
    from otfs_torch.experiments.figures.wang_xia_figures import (
        FIGURE_FILES,
        PAPER_FRAMES,
        redraw_paper,
    )

    if args.source or args.model or args.systems is not None or overrides:
        raise ValueError("--paper has its own settings, and takes no scenario, system or model")
    with _folder(args, "wang-xia", list(FIGURE_FILES.values())) as folder:
        _report(redraw_paper(folder, args.frames or PAPER_FRAMES, args.seed or 0), folder)
    return 0


def _draw(args: argparse.Namespace, scenario: "Scenario", links: Mapping[str, Link]) -> int:
    from otfs_torch.experiments.figures.plots import save_figure
    from otfs_torch.experiments.figures.spectrum_plots import plot_papr, save_spectrum
    from otfs_torch.experiments.figures.trade_off import Contender
    from otfs_torch.experiments.transmitters import measure_transmitter

    dac = DAC(args.dac) if args.dac else None
    affordable = max(1, _SAMPLES_FOR_PEAKS // scenario.grid.num_samples)
    frames, seed = args.frames or min(_PEAK_FRAMES, affordable), scenario.benchmark.seed
    with _folder(args, f"{scenario.name}-spectrum", ["spectrum.png", "papr.png"]) as folder:
        reports = {
            name: measure_transmitter(link, scenario, frames, seed=seed, dac=dac)
            for name, link in links.items()
        }
        save_spectrum(links, scenario, folder / "spectrum.png", dac)
        peaks = plot_papr({name: report.papr_db for name, report in reports.items()})
        save_figure(peaks.figure, folder / "papr.png")
        _report(_rows({name: Contender(links[name], reports[name]) for name in links}, {}), folder)
    return 0


def _scenario_and_systems(
    args: argparse.Namespace, overrides: Mapping[str, Any]
) -> tuple["Scenario", dict[str, Any]]:
    from otfs_torch.experiments import load_scenario

    source, models = args.source, list(args.model)
    if source and (source.endswith(".safetensors") or (Path(source) / MODEL_FILE).is_file()):
        source, models = None, [source, *models]
    if source is None and not models:
        raise ValueError("name a scenario or a model, or pass --paper")
    scenario = load_scenario(source or _scenario_of(models[0]), overrides)
    listed = scenario.benchmark.systems
    names = args.systems if args.systems is not None else listed if source else []
    systems = {name: listed[name] for name in (check_choice("--systems", n, listed) for n in names)}
    load = load_model if args.trade_off else load_transmitter
    return scenario, {**systems, **{model: load(model) for model in models}}


def _scenario_of(model: str) -> Any:
    """The scenario that a model was trained in, or else its own grid and mask over AWGN."""
    from otfs_torch.channel.fading import FixedPaths
    from otfs_torch.experiments import Mask, Scenario
    from otfs_torch.experiments.antennas import antennas_of
    from otfs_torch.precoding.masks import forbidden_bins

    recipe = model_info(model).get("recipe")
    if isinstance(recipe, Mapping) and isinstance(recipe.get("scenario"), Mapping):
        # Its systems are left out, since they may name code, and a model file must not run any.
        benchmark = {**recipe["scenario"].get("benchmark", {}), "systems": {}}
        return {**recipe["scenario"], "benchmark": benchmark}
    link = load_transmitter(model)
    bins = getattr(link.precoder, "mask", None)
    mask = None if bins is None else Mask(tuple(forbidden_bins(link.grid, ~bins)))
    awgn = FixedPaths((0,), (0,), fading="none")
    order, name = link.constellation.order, Path(model).stem
    return Scenario(link.grid, awgn, order, mask, name=name, **antennas_of(link))


def _links(scenario: "Scenario", systems: Mapping[str, Any]) -> dict[str, Link]:
    from otfs_torch.experiments.sweeps.building import build_systems

    built = build_systems(scenario, systems)
    links = {name: system.link for name, system in built.items() if not system.bound}
    if not links:
        raise ValueError("a bound has no transmitter of its own; name another system")
    return links


@torch.no_grad()
def _distinct(links: Mapping[str, Link]) -> dict[str, Link]:
    """One link for each transmitter, named by what the systems that share it have in common."""
    groups: dict[Any, list[str]] = {}
    for name, link in links.items():
        key: Any = name
        if link.precoder is None or not link.precoder.needs_channel:
            bits = torch.randint(2, (link.num_bits,), generator=torch.Generator().manual_seed(0))
            key = link.transmit(bits).numpy().tobytes()
        groups.setdefault(key, []).append(name)
    distinct: dict[str, Link] = {}
    for first, *others in groups.values():
        stems = {name.rpartition(", ")[0] for name in (first, *others)}
        shared = stems.pop() if others and len(stems) == 1 else ""
        is_free = shared and shared not in distinct and shared not in links
        distinct[shared if is_free else first] = links[first]
    return distinct


def _rows(
    contenders: Mapping[str, "Contender"], ratios: Mapping[str, tuple[float, float, float]]
) -> _Rows:
    from otfs_torch.experiments.sweeps.tables import printed_ber

    rows = []
    for name, contender in contenders.items():
        report, point = contender.report, contender.point
        row = {"system": name, "bits": str(contender.link.num_bits)}
        if point is not None:
            row[f"BER at {point.snr_db:g} dB"] = printed_ber(point)
            row["95% interval"] = f"{point.ber_low:.1e} to {point.ber_high:.1e}"
            ratio = "{:.3g} ({:.3g} to {:.3g})".format(*ratios[name]) if name in ratios else "1"
            row["errors over the last's"] = ratio
        row["PAPR99 dB"] = f"{report.papr99_db:.2f}"
        levels = {"out of band dB": report.out_of_band_db, "nulls dB": report.null_depth_db}
        row.update({key: f"{level:.1f}" for key, level in levels.items() if level is not None})
        rows.append(row)
    return [list(rows[0]), *(list(row.values()) for row in rows)]


@contextlib.contextmanager
def _folder(args: argparse.Namespace, name: str, files: list[str]) -> Iterator[Path]:
    from otfs_torch.experiments.runs import new_folder

    folder = new_folder(name) if args.out is None else args.out.expanduser()
    taken = [file for file in (*files, _TABLE) if (folder / file).exists()]
    if taken and not args.overwrite:
        raise FileExistsError(f"{folder} already holds {taken[0]}; pass --overwrite to replace it")
    is_new = args.out is None or not folder.exists()
    folder.mkdir(parents=True, exist_ok=True)
    try:
        yield folder
    finally:
        if is_new and not any(folder.iterdir()):
            folder.rmdir()


def _report(rows: _Rows, folder: Path) -> None:
    from otfs_torch.experiments.sweeps.columns import as_csv_text

    text = io.StringIO()
    csv.writer(text).writerows([as_csv_text(name), *values] for name, *values in rows)
    with unless_locked(folder / _TABLE):
        write_atomically(folder / _TABLE, text.getvalue())
    table = Table(box=None, pad_edge=False)
    for index, heading in enumerate(rows[0]):
        table.add_column(heading, justify="right" if index else "left", no_wrap=True)
    for row in rows[1:]:
        table.add_row(*map(Text, row))
    print_table(table)
    print(f"The figures and the table are in {folder}")

"""Error-rate sweeps in which every system meets the same frames."""

import contextlib
import os
import time
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import torch

from otfs_torch._checks import check_count, check_type, warn
from otfs_torch._files import unless_locked
from otfs_torch._threads import on_one_thread
from otfs_torch.experiments.devices import resolve_device
from otfs_torch.experiments.figures.plots import save_figure
from otfs_torch.experiments.figures.result_plots import default_figures
from otfs_torch.experiments.named_files import anchored, named_files
from otfs_torch.experiments.progress import Display
from otfs_torch.experiments.run_files import SCENARIO_RECORD
from otfs_torch.experiments.runs import (
    check_run_options,
    environment,
    open_run,
    rank_and_count,
)
from otfs_torch.experiments.scenarios import Scenario, ScenarioLike, load_scenario
from otfs_torch.experiments.sweeps.batches import BatchRunner, keeping_global_generators
from otfs_torch.experiments.sweeps.building import SystemLike
from otfs_torch.experiments.sweeps.cases import Case, build_cases, plain_case, varying_systems
from otfs_torch.experiments.sweeps.conditions import CalibrationWarning
from otfs_torch.experiments.sweeps.measuring import empty_point, tally
from otfs_torch.experiments.sweeps.overriding import resolved_sweep, sweep_for
from otfs_torch.experiments.sweeps.peak_powers import PeakPowers
from otfs_torch.experiments.sweeps.records import record_systems
from otfs_torch.experiments.sweeps.results import RESULTS_FILE, Point, Results
from otfs_torch.experiments.sweeps.resuming import earlier_points
from otfs_torch.experiments.sweeps.rounds import share_done
from otfs_torch.experiments.sweeps.schedule import Schedule
from otfs_torch.experiments.sweeps.swept import without_keys
from otfs_torch.experiments.sweeps.titles import scenario_title, short_values
from otfs_torch.experiments.sweeps.workers import Workers
from otfs_torch.experiments.systems import System
from otfs_torch.model_files import save_model

_SECONDS_BETWEEN_SAVES = 2


@on_one_thread
def benchmark(
    scenario: ScenarioLike,
    systems: Mapping[str, SystemLike] | None = None,
    *,
    out: str | os.PathLike[str] | None = None,
    resume: bool = False,
    overwrite: bool = False,
    batch_size: int | None = None,
    workers: int | None = None,
    device: torch.device | str | None = None,
    progress: bool = False,
    **changes: Any,
) -> Results:
    """Measure error rates over SNR and any settings, with the same frames for every system.

    If `torch.distributed` is initialised, the processes share the frames and each gets the results.

    Args:
        scenario: a `Scenario`, or what `load_scenario` takes.
        systems: by name: a detector for the scenario's plain link, a `Link`, a `System`, or
            settings as in a scenario file. By default the scenario's own.
        out: a folder for the record, the results and the plot. They are saved as the sweep goes.
        resume: go on with the sweep in `out`.
        overwrite: replace an earlier run in `out`.
        batch_size: frames at a time, which changes no draw. By default it is chosen to fit.
        workers: how many batches a CPU runs side by side, which changes no count. By default
            `torch.get_num_threads()`, or 1 if code of your own is seen to keep state. Workers run
            copies, so pass 1 for a detector whose side effects you need.
        device: by default CUDA if there is one.
        progress: show it on standard error.
        **changes: fields of `Sweep` to replace, such as `snr_db=[10, 15]`, `frames=1000`,
            `papr=True` or `sweep={"channel.speed_kmh": [0, 120]}`. `sweep=None` turns the
            scenario's own sweep off.

    Example:
        >>> import otfs_torch as ot
        >>> from otfs_torch.experiments import benchmark
        >>> rivals = {"LMMSE": ot.LMMSEDetector(), "MP": ot.MPDetector()}
        >>> results = benchmark("reference-8x8", rivals, snr_db=[12], frames=500)
        >>> results.error_ratio("MP", "LMMSE", 12)[0] < 1
        True
    """
    check_run_options(out, resume, overwrite)
    scenario = load_scenario(scenario).with_sweep(**changes)
    device = resolve_device(device)
    if batch_size is not None:
        check_count("batch_size", batch_size)
    if workers is not None:
        check_count("workers", workers)
    chosen = scenario.benchmark.systems if systems is None else anchored(systems, Path())
    check_type("systems", chosen, Mapping)
    if "sweep" in changes:
        sweep = resolved_sweep(scenario, chosen)
    else:
        sweep = without_keys(sweep_for(scenario, chosen), {"benchmark": changes})
    scenario = scenario.with_sweep(sweep=sweep)
    cases = build_cases(scenario, chosen, device)
    folder = None if out is None else Path(out).expanduser()
    first = cases[0].first_systems()
    grid, varying = cases[0].scenario.grid, varying_systems(cases)
    recorded, files = record_systems(chosen, first, grid, folder, varying)
    scenario = scenario.with_sweep(systems=recorded)
    if folder is None or rank_and_count()[0] > 0:
        return _run_cases(scenario, cases, None, batch_size, device, progress, workers)
    settings = scenario.settings()
    sources = [Path(scenario.source), *named_files(settings)]
    with open_run(folder, SCENARIO_RECORD, settings, _reread, resume, overwrite, sources):
        for path, link in files.items():
            # The results, once there are any, tell whether a resumed link is still the same.
            if not (folder / RESULTS_FILE).exists():
                save_model(link, path)
        return _run_cases(scenario, cases, folder, batch_size, device, progress, workers)


@on_one_thread
def run_sweep(
    scenario: Scenario,
    systems: Mapping[str, System],
    folder: Path | None,
    device: torch.device | str | None = None,
    progress: bool = False,
    workers: int | None = None,
) -> Results:
    """A sweep of finished systems over SNR alone, into a `folder` that the caller holds."""
    scenario = scenario.with_sweep(sweep=None)
    cases = [plain_case(scenario, systems)]
    return _run_cases(scenario, cases, folder, None, resolve_device(device), progress, workers)


def _run_cases(
    scenario: Scenario,
    cases: list[Case],
    folder: Path | None,
    batch_size: int | None,
    device: torch.device,
    progress: bool,
    workers: int | None,
) -> Results:
    """The sweep itself. It goes on from the results in `folder`."""
    links = {label: link for case in cases for label, link in case.descriptions().items()}
    results = Results(scenario.settings(), environment(device), links=links)
    results.points = earlier_points(folder, results)
    saved_at, peaks = time.monotonic(), PeakPowers()
    display = Display(progress and rank_and_count()[0] == 0)
    with contextlib.ExitStack() as stack, keeping_global_generators():
        stack.callback(display.stop)
        for case in cases:
            runner = BatchRunner(case.scenario, case.systems(), device)
            with contextlib.closing(Workers(runner, workers, display)) as crew:
                schedule = Schedule(
                    case.scenario, runner.systems, results.points, crew, batch_size, device
                )
                for _ in _rounds(case, schedule, results, peaks, display):
                    if folder is not None and time.monotonic() >= saved_at + _SECONDS_BETWEEN_SAVES:
                        results.save(folder)
                        saved_at = time.monotonic()
    if folder is not None:
        results.save(folder)
        for name, figure in default_figures(results):
            with unless_locked(folder / name):
                save_figure(figure, folder / name)
    for note in results.notes():
        warn(note, CalibrationWarning)
    return results


def _rounds(
    case: Case, schedule: Schedule, results: Results, peaks: PeakPowers, display: Display
) -> Iterator[None]:
    """Add the case's rounds to `results`, and yield after each."""
    plan = case.scenario.benchmark
    name = scenario_title(results.scenario, results.sweep)
    name = ", ".join(filter(None, [name, short_values(case.values, results.sweep)]))
    for snr_db in plan.snr_db:
        title = f"{name} at {snr_db:g} dB"
        display.start(title)
        points = _points_at(results, case, snr_db, peaks)
        while pending := {n: p for n, p in points.items() if share_done(p, plan) < 1}:
            tally(pending, schedule.next_round(pending, snr_db))
            share = min(share_done(point, plan) for point in points.values())
            display.update(share, _frames_used(points))
            yield
        display.write(f"{title}: done after {_frames_used(points)}")


def _points_at(results: Results, case: Case, snr_db: float, peaks: PeakPowers) -> dict[str, Point]:
    """The case's points by label. New ones are added to `results`."""
    earlier = {point.label: point for point in results.points if point.snr_db == snr_db}
    points = {}
    for variant in case.variants:
        point = earlier.get(variant.label)
        if point is None:
            point = empty_point(variant.name, variant.system, snr_db)
            point.swept = dict(variant.values) or None
            results.points.append(point)
        if case.scenario.benchmark.papr and point.papr99_db is None:
            point.papr99_db = peaks.papr99_db(variant.system, case.scenario)
        points[variant.label] = point
    return points


def _reread(record: Path) -> dict[str, Any]:
    return load_scenario(record).settings()


def _frames_used(points: Mapping[str, Point]) -> str:
    return f"{max(point.frames for point in points.values()):,} frames"

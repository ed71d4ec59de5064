"""Error-rate sweeps in which every system meets the same frames."""

import contextlib
import os
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch

from otfs_torch._checks import check_count, warn
from otfs_torch._files import unless_locked
from otfs_torch._threads import on_one_thread
from otfs_torch.experiments.devices import resolve_device
from otfs_torch.experiments.figures.plots import plot_error_rates, save_figure
from otfs_torch.experiments.progress import Display
from otfs_torch.experiments.run_files import SCENARIO_RECORD, named_files
from otfs_torch.experiments.runs import (
    check_run_options,
    environment,
    open_run,
    rank_and_count,
)
from otfs_torch.experiments.scenarios import Scenario, ScenarioLike, anchored, load_scenario
from otfs_torch.experiments.sweeps.batches import BatchRunner, keeping_global_generators
from otfs_torch.experiments.sweeps.building import SystemLike, build_systems
from otfs_torch.experiments.sweeps.conditions import CalibrationWarning
from otfs_torch.experiments.sweeps.fairness import (
    warn_of_channel,
    warn_of_payloads,
)
from otfs_torch.experiments.sweeps.measuring import empty_point, tally
from otfs_torch.experiments.sweeps.records import full_description, record_systems
from otfs_torch.experiments.sweeps.results import RESULTS_FILE, Point, Results
from otfs_torch.experiments.sweeps.resuming import earlier_points
from otfs_torch.experiments.sweeps.rounds import share_done
from otfs_torch.experiments.sweeps.schedule import Schedule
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
    **sweep: Any,
) -> Results:
    """Measure error rates over SNR, with the same channels and noise for every system.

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
        **sweep: fields of `Sweep` to replace, such as `snr_db=[10, 15]` or `frames=1000`.

    Example:
        >>> import otfs_torch as ot
        >>> from otfs_torch.experiments import benchmark
        >>> rivals = {"LMMSE": ot.LMMSEDetector(), "MP": ot.MPDetector()}
        >>> results = benchmark("reference-8x8", rivals, snr_db=[12], frames=500)
        >>> results.error_ratio("MP", "LMMSE", 12)[0] < 1
        True
    """
    check_run_options(out, resume, overwrite)
    scenario = load_scenario(scenario).with_sweep(**sweep)
    device = resolve_device(device)
    if batch_size is not None:
        check_count("batch_size", batch_size)
    if workers is not None:
        check_count("workers", workers)
    chosen = scenario.benchmark.systems if systems is None else anchored(systems, Path())
    built = build_systems(scenario, chosen, device)
    warn_of_channel(scenario, [system.link for system in built.values()])
    warn_of_payloads(scenario, built)
    folder = None if out is None else Path(out).expanduser()
    recorded, files = record_systems(chosen, built, scenario.grid, folder)
    scenario = scenario.with_sweep(systems=recorded)
    if folder is None or rank_and_count()[0] > 0:
        return run_sweep(scenario, built, None, batch_size, device, progress, workers)
    settings = scenario.settings()
    sources = [Path(scenario.source), *named_files(settings)]
    with open_run(folder, SCENARIO_RECORD, settings, _reread, resume, overwrite, sources):
        for path, link in files.items():
            # The results, once there are any, tell whether a resumed link is still the same.
            if not (folder / RESULTS_FILE).exists():
                save_model(link, path)
        return run_sweep(scenario, built, folder, batch_size, device, progress, workers)


@on_one_thread
def run_sweep(
    scenario: Scenario,
    systems: Mapping[str, System],
    folder: Path | None,
    batch_size: int | None = None,
    device: torch.device | str | None = None,
    progress: bool = False,
    workers: int | None = None,
) -> Results:
    """The sweep itself. It goes on from the results in `folder`, which the caller holds."""
    device = resolve_device(device)
    links = {name: full_description(system, scenario.grid) for name, system in systems.items()}
    results = Results(scenario.settings(), environment(device), links=links)
    results.points = earlier_points(folder, results)
    sweep, saved_at = scenario.benchmark, time.monotonic()
    display = Display(progress and rank_and_count()[0] == 0)
    with contextlib.ExitStack() as stack, keeping_global_generators():
        stack.callback(display.stop)
        crew = Workers(BatchRunner(scenario, systems, device), workers, display)
        stack.callback(crew.close)
        schedule = Schedule(scenario, systems, results.points, crew, batch_size, device)
        for snr_db in sweep.snr_db:
            points = _points_at(results, systems, snr_db)
            title = f"{scenario.name} at {snr_db:g} dB"
            display.start(title)
            while pending := {n: p for n, p in points.items() if share_done(p, sweep) < 1}:
                tally(pending, schedule.next_round(pending, snr_db))
                share = min(share_done(point, sweep) for point in points.values())
                display.update(share, _frames_used(points))
                if folder is not None and time.monotonic() >= saved_at + _SECONDS_BETWEEN_SAVES:
                    results.save(folder)
                    saved_at = time.monotonic()
            display.write(f"{title}: done after {_frames_used(points)}")
    if folder is not None:
        results.save(folder)
        is_coded = any(point.code_rate is not None for point in results.points)
        for rate in ["ber", "fer"] if is_coded else ["ber"]:
            with unless_locked(folder / f"{rate}.png"):
                save_figure(plot_error_rates(results, rate=rate).figure, folder / f"{rate}.png")
    for note in results.notes():
        warn(note, CalibrationWarning)
    return results


def _points_at(results: Results, systems: Mapping[str, System], snr_db: float) -> dict[str, Point]:
    points = {point.system: point for point in results.points if point.snr_db == snr_db}
    for name, system in systems.items():
        if name not in points:
            points[name] = empty_point(name, system, snr_db)
            results.points.append(points[name])
    return points


def _reread(record: Path) -> dict[str, Any]:
    return load_scenario(record).settings()


def _frames_used(points: Mapping[str, Point]) -> str:
    return f"{max(point.frames for point in points.values()):,} frames"

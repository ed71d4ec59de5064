"""Error-rate sweeps in which every system meets the same frames."""

import contextlib
import copy
import dataclasses
import os
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from otfs_torch._checks import TooLargeError, check_count, check_type, warn
from otfs_torch._config import Reader
from otfs_torch._files import unless_locked
from otfs_torch.experiments.devices import resolve_device
from otfs_torch.experiments.figures.plots import plot_error_rates, save_figure
from otfs_torch.experiments.frames import Frames
from otfs_torch.experiments.paddings import on_grid
from otfs_torch.experiments.progress import Display
from otfs_torch.experiments.run_files import SCENARIO_RECORD, named_files
from otfs_torch.experiments.runs import (
    check_run_options,
    check_same_frames,
    environment,
    open_run,
    rank_and_count,
    seeded,
    warn_of_changes,
)
from otfs_torch.experiments.scenarios import Scenario, ScenarioLike, Sweep, anchored, load_scenario
from otfs_torch.experiments.sweeps.conditions import CalibrationWarning
from otfs_torch.experiments.sweeps.fairness import (
    warn_of_channel,
    warn_of_payloads,
    warn_of_pilot,
    warn_of_system,
)
from otfs_torch.experiments.sweeps.measuring import NUM_FIGURES, empty_point, measure, tally
from otfs_torch.experiments.sweeps.records import changed_systems, full_description, record_systems
from otfs_torch.experiments.sweeps.results import RESULTS_FILE, Point, Results, load_results
from otfs_torch.experiments.systems import System, build_system, with_payload
from otfs_torch.link import Link
from otfs_torch.model_files import save_model

SystemLike = System | Link | Mapping[str, Any] | Callable[..., Tensor]
# Frames are seeded in blocks and counted in rounds. Both depend on the grid alone, so neither the
# batch size nor the number of processes can change a result.
_BLOCKS_PER_ROUND = 8
_MOST_BLOCKS_PER_ROUND = 4096
_CELLS_PER_BATCH = {"cpu": 2**15, "cuda": 2**21}
_SECONDS_BETWEEN_SAVES = 2


def benchmark(
    scenario: ScenarioLike,
    systems: Mapping[str, SystemLike] | None = None,
    *,
    out: str | os.PathLike[str] | None = None,
    resume: bool = False,
    overwrite: bool = False,
    batch_size: int | None = None,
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
    chosen = scenario.benchmark.systems if systems is None else anchored(systems, Path())
    built = build_systems(scenario, chosen, device)
    warn_of_channel(scenario, [system.link for system in built.values()])
    warn_of_payloads(scenario, built)
    folder = None if out is None else Path(out).expanduser()
    recorded, files = record_systems(chosen, built, scenario.grid, folder)
    scenario = scenario.with_sweep(systems=recorded)
    if folder is None or rank_and_count()[0] > 0:
        return run_sweep(scenario, built, None, batch_size, device, progress)
    settings = scenario.settings()
    sources = [Path(scenario.source), *named_files(settings)]
    with open_run(folder, SCENARIO_RECORD, settings, _reread, resume, overwrite, sources):
        for path, link in files.items():
            # The results, once there are any, tell whether a resumed link is still the same.
            if not (folder / RESULTS_FILE).exists():
                save_model(link, path)
        return run_sweep(scenario, built, folder, batch_size, device, progress)


def build_systems(
    scenario: Scenario, systems: Mapping[str, SystemLike], device: torch.device | str = "cpu"
) -> dict[str, System]:
    """Each system built and tried on one frame, so that a mistake shows before any work."""
    reader = Reader(scenario.source, "benchmark.systems", allow_imports=True)
    if not isinstance(systems, Mapping) or not systems:
        raise reader.error(f"expected at least one name with its system, got {systems!r}")
    built = {}
    for name, system in systems.items():
        check_type("a system's name", name, str)
        chose_pilot = isinstance(system, Mapping) and "pilot" in system
        if isinstance(system, Link):
            system = System(system)
        elif not isinstance(system, System):
            settings = system if isinstance(system, Mapping) else {"detector": system}
            with seeded(scenario.benchmark.seed):
                system = build_system(scenario, settings, reader.at(name))
        padded = on_grid(scenario, system.link.grid, repr(name))
        system = reader.at(name).call(with_payload, system, scenario)
        reader.at(name).call(rehearse, name, system, scenario, device)
        warn_of_system(name, system, padded, chose_pilot)
        warn_of_pilot(name, system.link, padded)
        built[name] = system
    return built


def rehearse(
    name: str, system: System, scenario: Scenario, device: torch.device | str = "cpu"
) -> None:
    """Run one frame. Some detectors can only tell from a channel that they do not fit a link."""
    with seeded(0), torch.no_grad():
        runner = _Runner(scenario, {name: system}, 1, torch.device(device))
        runner.measure(name, scenario.benchmark.snr_db[0], 0, 1, with_nmse=False)


def run_sweep(
    scenario: Scenario,
    systems: Mapping[str, System],
    folder: Path | None,
    batch_size: int | None = None,
    device: torch.device | str | None = None,
    progress: bool = False,
) -> Results:
    """The sweep itself. It goes on from the results in `folder`, which the caller holds."""
    runner = _Runner(scenario, systems, batch_size, resolve_device(device))
    links = {name: full_description(system, scenario.grid) for name, system in systems.items()}
    results = Results(scenario.settings(), environment(runner.device), links=links)
    results.points = _earlier_points(folder, results)
    sweep, saved_at = scenario.benchmark, time.monotonic()
    display = Display(progress and runner.rank == 0)
    with contextlib.ExitStack() as stack, torch.no_grad():
        stack.callback(display.stop)
        for snr_db in sweep.snr_db:
            points = _points_at(results, systems, snr_db)
            title = f"{scenario.name} at {snr_db:g} dB"
            display.start(title)
            while pending := {n: p for n, p in points.items() if _share_done(p, sweep) < 1}:
                tally(pending, runner.run_round(pending, snr_db))
                share = min(_share_done(point, sweep) for point in points.values())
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


class _Runner:
    def __init__(
        self,
        scenario: Scenario,
        systems: Mapping[str, System],
        batch_size: int | None,
        device: torch.device,
    ) -> None:
        self.scenario, self.device = scenario, device
        # Copies, so that the caller's links keep their device and mode.
        self.systems = {
            name: dataclasses.replace(system, link=copy.deepcopy(system.link).to(device).eval())
            for name, system in systems.items()
        }
        self.padded = {name: on_grid(scenario, each.link.grid) for name, each in systems.items()}
        self.rank, self.ranks = rank_and_count()
        cells = scenario.grid.num_cells
        self.block = scenario.frames_per_block
        fitted = max(1, _CELLS_PER_BATCH.get(device.type, _CELLS_PER_BATCH["cpu"]) // cells)
        self.batch_sizes = dict.fromkeys(systems, batch_size or fitted)

    def run_round(self, points: Mapping[str, Point], snr_db: float) -> Tensor:
        """The next frames for the systems of `points`: `[systems, NUM_FIGURES, frames]`."""
        sweep = self.scenario.benchmark
        start = next(iter(points.values())).frames
        blocks = min(max(_BLOCKS_PER_ROUND, start // self.block // 4), _MOST_BLOCKS_PER_ROUND)
        stop = min(start + blocks * self.block, sweep.frames or sweep.max_frames)
        first, last = (start + (stop - start) * r // self.ranks for r in (self.rank, self.rank + 1))
        figures = torch.zeros(len(points), NUM_FIGURES, stop - start, dtype=torch.float64)
        for row, name in enumerate(points):
            position = first
            while position < last:
                end = min(last, position + self.batch_sizes[name])
                try:
                    batch = self.measure(name, snr_db, position, end, with_nmse=start == 0)
                except (TooLargeError, torch.OutOfMemoryError):
                    if end - position == 1:
                        raise
                    self.batch_sizes[name] = (end - position) // 2
                    continue
                figures[row, :, position - start : end - start] = batch.cpu()
                position = end
        if self.ranks > 1:
            figures = figures.to(self.device if "nccl" in dist.get_backend() else "cpu")
            dist.all_reduce(figures)
        return figures.cpu()

    def measure(self, name: str, snr_db: float, start: int, stop: int, with_nmse: bool) -> Tensor:
        frames = self._draw(name, snr_db, start, stop)
        return measure(name, self.systems[name], self.padded[name], frames, with_nmse)

    def _draw(self, name: str, snr_db: float, start: int, stop: int) -> Frames:
        sweep, system = self.scenario.benchmark, self.systems[name]
        return self.padded[name].numbered_frames(
            range(start, stop),
            system.num_bits,
            snr_db,
            seed=sweep.seed,
            split=sweep.split,
            dtype=system.link.constellation.zeros().dtype,
            device=self.device,
        )


def _points_at(results: Results, systems: Mapping[str, System], snr_db: float) -> dict[str, Point]:
    points = {point.system: point for point in results.points if point.snr_db == snr_db}
    for name, system in systems.items():
        if name not in points:
            points[name] = empty_point(name, system, snr_db)
            results.points.append(points[name])
    return points


def _share_done(point: Point, sweep: Sweep) -> float:
    if sweep.frames is not None or not point.frames:
        return point.frames / (sweep.frames or 1)
    counts = (point.bit_errors, sweep.min_errors), (point.frame_errors, sweep.min_frame_errors)
    errors = min(seen / wanted if wanted else 1 for seen, wanted in counts)
    return min(1, max(errors, point.frames / sweep.max_frames))


def _reread(record: Path) -> dict[str, Any]:
    return load_scenario(record).settings()


def _frames_used(points: Mapping[str, Point]) -> str:
    return f"{max(point.frames for point in points.values()):,} frames"


def _earlier_points(folder: Path | None, results: Results) -> list[Point]:
    """What the first process finds in its folder, for every process."""
    shared: list[list[Point]] = [[]]
    if folder is not None and (folder / RESULTS_FILE).is_file():
        earlier = load_results(folder)
        if changed := changed_systems(earlier.links, results.links):
            raise ValueError(
                f"{folder} cannot be resumed, since its systems have changed: {', '.join(changed)}"
            )
        check_same_frames(folder, earlier.scenario, results.scenario)
        started = earlier.environment.get("started_with", earlier.environment)
        if started != results.environment:
            results.environment["started_with"] = started
        # Each device draws other frames from the same seed.
        warn_of_changes(folder, earlier.environment, {"device": results.environment["device"]})
        shared = [earlier.points]
    if rank_and_count()[1] > 1:
        dist.broadcast_object_list(shared)
    return shared[0]

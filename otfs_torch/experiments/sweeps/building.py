"""The systems of a sweep, built from what the caller names and tried before any work."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from otfs_torch._checks import check_type
from otfs_torch._config import Reader
from otfs_torch.experiments.antennas import check_same_antennas
from otfs_torch.experiments.paddings import on_grid
from otfs_torch.experiments.runs import (
    seeded,
)
from otfs_torch.experiments.scenarios import Scenario
from otfs_torch.experiments.sweeps.batches import Batch, BatchRunner
from otfs_torch.experiments.sweeps.fairness import (
    warn_of_pilot,
    warn_of_system,
)
from otfs_torch.experiments.systems import System, as_settings, build_system, with_payload
from otfs_torch.link import Link

SystemLike = System | Link | Mapping[str, Any] | Callable[..., Tensor]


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
            with seeded(scenario.benchmark.seed):
                system = build_system(scenario, as_settings(system), reader.at(name))
        check_same_antennas(system.link, scenario, repr(name))
        padded = on_grid(scenario, system.link.grid, repr(name), system.roll_off)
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
    with seeded(0):
        runner = BatchRunner(scenario, {name: system}, torch.device(device))
        runner.measure(Batch(name, scenario.benchmark.snr_db[0], range(1)))

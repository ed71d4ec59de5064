"""The link to export, and a scenario whose frames suit it."""

import contextlib
import copy
import os
import warnings
from collections.abc import Mapping
from typing import Any

from otfs_torch._checks import warn
from otfs_torch._config import Reader
from otfs_torch.channel.path_models import RandomPaths
from otfs_torch.experiments.antennas import check_same_antennas
from otfs_torch.experiments.paddings import on_grid
from otfs_torch.experiments.runs import seeded
from otfs_torch.experiments.scenarios import Scenario, ScenarioLike, load_scenario
from otfs_torch.experiments.systems import build_system
from otfs_torch.link import Link
from otfs_torch.model_files import load_model, load_transmitter, model_info

ModelLike = Link | str | os.PathLike[str] | Mapping[str, Any]
# As in most shipped scenarios.
_USUAL_PATHS = 4


def link_and_scenario(
    model: ModelLike, scenario: ScenarioLike | None, overrides: Mapping[str, Any] | None
) -> tuple[Link, Scenario]:
    """A copy of the link, on the CPU. A saved model is rebuilt only for another scenario."""
    if isinstance(model, Link):
        link = copy.deepcopy(model).cpu().eval()
        chosen = load_scenario(scenario or _plain_scenario(link), overrides)
        check_same_antennas(link, chosen)
        return link, on_grid(chosen, link.grid)
    settings = model if isinstance(model, Mapping) else {"model": model}
    if scenario is None:
        if (source := settings.get("model")) is None:
            raise ValueError("name a model, or a scenario whose plain link to export")
        if not overrides and len(settings) == 1:
            link = load_model(source)
            return link, _home_of(source, link)
        scenario = _home_of(source, load_transmitter(source))
    chosen = load_scenario(scenario, overrides)
    if settings.get("code"):
        warn("the code is left out: the programs take coded bits, and give their LLRs")
    with seeded(chosen.benchmark.seed):
        system = build_system(chosen, {**settings, "code": None}, Reader("", allow_imports=True))
    if system.bound:
        raise ValueError("a bound is told the sent bits, so it has no receiver to export")
    return system.link.eval(), on_grid(chosen, system.link.grid, roll_off=system.roll_off)


def _home_of(source: str | os.PathLike[str], link: Link) -> Scenario:
    """The scenario of the model's training, if it has one and its channel files are at hand."""
    with contextlib.suppress(KeyError, TypeError, ValueError, OSError):
        scenario = load_scenario(dict(model_info(source)["recipe"]["scenario"]))
        check_same_antennas(link, scenario)
        return on_grid(scenario, link.grid)
    return _plain_scenario(link)


def _plain_scenario(link: Link) -> Scenario:
    """A few paths, as late and as fast as the link is built for."""
    grid, pilot = link.grid, link.pilot
    delay = grid.pad_length if pilot is None else int(pilot.max_delay)
    doppler = grid.num_doppler / 8 if pilot is None else pilot.max_doppler
    channel = RandomPaths(min(_USUAL_PATHS, delay + 1), delay, doppler)
    antennas: dict[str, Any] = {"num_tx": link.num_tx, "num_rx": link.num_rx}
    with warnings.catch_warnings(action="ignore"):
        return Scenario(grid, channel, link.constellation.order, pilot=pilot, **antennas)

"""A sweep as cases: one scenario each, with the systems that run side by side on its frames."""

import contextlib
import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import torch

from otfs_torch._checks import warn
from otfs_torch.experiments.antennas import users_of
from otfs_torch.experiments.scenarios import Scenario
from otfs_torch.experiments.sweeps import swept
from otfs_torch.experiments.sweeps.building import SystemLike, build_systems
from otfs_torch.experiments.sweeps.fairness import warn_of_channel, warn_of_payloads
from otfs_torch.experiments.sweeps.overriding import scenario_at, system_and_setting, system_at
from otfs_torch.experiments.sweeps.records import full_description
from otfs_torch.experiments.systems import System

# These settings of a scenario act only through the systems that are built from them.
_ONLY_FOR_SYSTEMS = ("order", "pilot", "mask", "benchmark")


@dataclass(frozen=True)
class Variant:
    """The system `name`, at those swept `values` that apply to it."""

    name: str
    values: dict[str, Any]
    system: System

    @property
    def label(self) -> str:
        return swept.label_of(self.name, self.values)


@dataclass(frozen=True)
class Case:
    """The scenario at `values` of its own keys. A system's keys give it several `variants`."""

    values: dict[str, Any]
    scenario: Scenario
    variants: list[Variant]

    def systems(self) -> dict[str, System]:
        """By label."""
        return {variant.label: variant.system for variant in self.variants}

    def first_systems(self) -> dict[str, System]:
        """By name, each system at the first values of its own keys."""
        first: dict[str, System] = {}
        for variant in self.variants:
            first.setdefault(variant.name, variant.system)
        return first

    def descriptions(self) -> dict[str, dict[str, Any]]:
        """By label, what must be the same when the sweep is resumed."""
        # The record holds the digest of the scenario's own channel file, and not of swept ones.
        is_swept = any(key.split(".")[0] == "channel" for key in self.values)
        models = [self.scenario.channel, *(u.channel for u in users_of(self.scenario.channel))]
        digest = " ".join(filter(None, (getattr(model, "sha256", None) for model in models)))
        extra = {"channel_sha256": digest} if is_swept and digest else {}
        grid = self.scenario.grid
        return {each.label: full_description(each.system, grid) | extra for each in self.variants}


def plain_case(scenario: Scenario, systems: Mapping[str, System]) -> Case:
    return Case({}, scenario, [Variant(name, {}, system) for name, system in systems.items()])


def build_cases(
    scenario: Scenario, systems: Mapping[str, SystemLike], device: torch.device
) -> list[Case]:
    """Every case of the scenario's resolved sweep, with each system tried on one frame."""
    sweep = dict(scenario.benchmark.sweep or {})
    if not sweep or not systems:
        cases = [plain_case(scenario, build_systems(scenario, systems, device))]
    else:
        own = {key: sweep[key] for key in sweep if system_and_setting(key, systems) is None}
        scenarios = []
        for values in swept.combinations(own):
            with _naming(values):
                scenarios.append((values, scenario_at(scenario, values)))
        cases = [
            Case(values, each, list(_variants(each, values, sweep, systems, device)))
            for values, each in scenarios
        ]
        _warn_of_idle_keys(sweep, cases)
    for case in cases:
        warn_of_channel(case.scenario, [variant.system.link for variant in case.variants])
        warn_of_payloads(case.scenario, case.first_systems())
    return cases


def varying_systems(cases: list[Case]) -> set[str]:
    """The names of the systems whose links are not the same at all swept values."""
    links: dict[str, list[Any]] = {}
    for case in cases:
        for variant in (each for each in case.variants if each.values):
            link = full_description(variant.system, case.scenario.grid)
            links.setdefault(variant.name, []).append(link)
    return {name for name, each in links.items() if any(link != each[0] for link in each)}


def _variants(
    scenario: Scenario,
    shared: Mapping[str, Any],
    sweep: Mapping[str, list[Any]],
    systems: Mapping[str, SystemLike],
    device: torch.device,
) -> Iterator[Variant]:
    targets = {key: found for key in sweep if (found := system_and_setting(key, systems))}
    for name, system in systems.items():
        settings = {
            key: setting
            for key, (target, setting) in targets.items()
            if target in (name, swept.EVERY_SYSTEM)
        }
        if len(set(settings.values())) < len(settings):
            raise ValueError(f"a setting of {name!r} is swept twice, in {', '.join(settings)}")
        for own in swept.combinations({key: sweep[key] for key in settings}):
            values = {key: {**shared, **own}[key] for key in sweep if key in shared or key in own}
            with _naming(values):
                changes = {settings[key]: value for key, value in own.items()}
                changed = system_at(name, system, changes, scenario)
                built = build_systems(scenario, {name: changed}, device)
            yield Variant(name, values, built[name])


@contextlib.contextmanager
def _naming(values: Mapping[str, Any]) -> Iterator[None]:
    """Say at which swept values a mistake arose."""
    try:
        yield
    except ValueError as error:
        if not values:
            raise
        cause = str(error).removeprefix(": ")
        raise ValueError(f"cannot sweep {swept.values_text(values)}: {cause}") from error


def _warn_of_idle_keys(sweep: Mapping[str, list[Any]], cases: list[Case]) -> None:
    """Warn of two values that change nothing, such as the pilots of systems with their own."""
    runs = []
    for case in cases:
        conditions = {
            k: v for k, v in case.scenario.settings().items() if k not in _ONLY_FOR_SYSTEMS
        }
        conditions |= {"seed": case.scenario.benchmark.seed, "split": case.scenario.benchmark.split}
        links = case.descriptions()
        runs += [(v.values, json.dumps([conditions, links[v.label]])) for v in case.variants]
    for key, values in sweep.items():
        seen: dict[tuple[str, ...], str] = {}
        for value in values:
            outcome = tuple(run for at, run in runs if key in at and at[key] == value)
            text = swept.value_text(value)
            if seen.setdefault(outcome, text) != text:
                warn(f"{key} gives the same frames and systems at {seen[outcome]} and at {text}")
                break

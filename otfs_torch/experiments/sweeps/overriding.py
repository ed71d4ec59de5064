"""What a swept key names, and the scenario or the system that has one of its values."""

import dataclasses
import warnings
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from otfs_torch._checks import nearest
from otfs_torch._config import Reader, describe
from otfs_torch._config.describing import names_own_class
from otfs_torch._yaml import overridden, plain_dotted
from otfs_torch.experiments.named_files import anchored, with_files_located, without_old_digests
from otfs_torch.experiments.runs import seeded
from otfs_torch.experiments.scenarios import Scenario, check_same_order
from otfs_torch.experiments.sweeps import swept
from otfs_torch.experiments.sweeps.building import SystemLike
from otfs_torch.experiments.sweeps.settings import Sweep
from otfs_torch.experiments.systems import System, as_settings, build_system
from otfs_torch.link import Link
from otfs_torch.link_parts import has_weights

# The other settings of `benchmark` say how to measure, and change no frame and no system.
_OF_BENCHMARK = ("benchmark.information_bits", "benchmark.seed", "benchmark.split")
_NOT_SETTINGS = ("name", "description", "source", "format_version")
_OPTIONAL_PARTS = ("pilot", "precoder")


def resolved_sweep(scenario: Scenario, systems: Collection[str]) -> dict[str, list[Any]]:
    """The scenario's sweep with each key in the spelling that results use, and absolute paths."""
    reader, resolved = Reader(scenario.source, "benchmark.sweep"), {}
    for typed, values in (scenario.benchmark.sweep or {}).items():
        key = reader.call(_resolved_key, typed, systems)
        if key in resolved:
            raise reader.error(f"{key} is swept twice")
        resolved[key] = values
    return dict(anchored(with_files_located(resolved, Path()), Path()))


def sweep_for(scenario: Scenario, systems: Collection[str]) -> dict[str, list[Any]]:
    """The scenario's sweep, less the keys of those of its systems that are not among `systems`."""
    left_out = scenario.benchmark.systems.keys() - set(systems)
    names = [*systems, *left_out]
    return {
        key: values
        for key, values in resolved_sweep(scenario, names).items()
        if (system_and_setting(key, names) or [None])[0] not in left_out
    }


def system_and_setting(key: str, systems: Collection[str]) -> tuple[str, str] | None:
    """The two parts of a resolved key, or None if it is one of the scenario's."""
    inner = swept.without_systems_prefix(key)
    return None if inner is None else swept.split_system_key(inner, systems)


def scenario_at(scenario: Scenario, values: Mapping[str, Any]) -> Scenario:
    """`scenario` with `values` by dotted key. Parts that they do not touch stay as they are."""
    if not values:
        return scenario
    parts = {item.name: getattr(scenario, item.name) for item in dataclasses.fields(scenario)}
    touched = {name: describe(parts[name]) for name in (key.split(".")[0] for key in values)}
    settings = overridden(touched, _outermost_first(without_old_digests(values)))
    reader = Reader("", allow_imports=any(map(names_own_class, touched.values())))
    if "order" in values and "constellation" not in touched and scenario.constellation is not None:
        # The same kind of constellation, with the new number of points.
        settings["constellation"] = describe(scenario.constellation, skip="order")
    order = reader.at("order").convert(int, settings.get("order", scenario.order))
    if settings.get("constellation") is not None:
        reader, parts["order"] = reader.knowing(order=order), Scenario.order
    if "benchmark" in settings:
        changed = reader.at("benchmark").build(Sweep, settings.pop("benchmark"))
        parts["benchmark"] = dataclasses.replace(changed, systems=scenario.benchmark.systems)
    if scenario.is_uplink:
        parts["num_tx"] = None  # It follows from the users, who may change.
    kept = {name: part for name, part in parts.items() if name not in settings}
    found = reader.build(Scenario, settings, **kept)
    if "order" in values and found.constellation is not None:
        check_same_order(order, found.constellation)
    return found


def system_at(
    name: str, system: SystemLike, changes: Mapping[str, Any], scenario: Scenario
) -> SystemLike:
    """`system` with `changes` by dotted key, also inside parts that it gets without naming them."""
    if not changes:
        return system
    if isinstance(system, (Link, System)):
        raise ValueError(
            f"{name!r} is a finished {type(system).__name__}, whose settings cannot be swept; give "
            "it as settings, such as {'model': 'mine.safetensors'} or {'detector': 'ep'}"
        )
    reader = Reader(scenario.source, f"benchmark.systems.{name}", allow_imports=True)
    settings = reader.with_plain_keys(as_settings(system))
    for part in {key.split(".")[0] for key in changes if "." in key} - changes.keys():
        given = settings[part] if part in settings else _inherited(part, settings, scenario, reader)
        if part in settings and has_weights(given):
            raise ValueError(
                f"the {part} of {name!r} would lose its weights if it were built anew; save the "
                "link, and give the system as {'model': 'mine.safetensors'}"
            )
        if given is not None:
            settings[part] = describe(given, skip="grid")
        elif part in _OPTIONAL_PARTS and f"{part}.type" not in changes:
            raise ValueError(f"{name!r} has no {part}; give it one, or leave the system out")
    return overridden(settings, _outermost_first(changes))


def _inherited(part: str, settings: Mapping[str, Any], scenario: Scenario, reader: Reader) -> Any:
    """The part that a system gets from the scenario, from its model or by default."""
    # The system that is run gives its own warnings.
    with warnings.catch_warnings(action="ignore"), seeded(scenario.benchmark.seed):
        system = build_system(scenario, settings, reader)
    return getattr(system.link, part, None)


def _outermost_first(changes: Mapping[str, Any]) -> dict[str, Any]:
    """So that a sweep over `detector` does not undo one over `detector.iterations`."""
    return dict(sorted(changes.items(), key=lambda change: change[0].count(".")))


def _resolved_key(typed: str, systems: Collection[str]) -> str:
    sections = [item.name for item in dataclasses.fields(Scenario)]
    key, inner = plain_dotted(typed), swept.without_systems_prefix(typed)
    first = key.split(".")[0]
    if inner is not None or first not in sections:
        if found := swept.split_system_key(typed if inner is None else inner, systems):
            return swept.SYSTEMS + ".".join(found)
        if inner is not None:
            raise ValueError(
                f"{typed} must be like systems.NAME.detector.iterations, with a system's name or "
                f"*; {nearest(inner.split('.')[0], systems)}"
            )
    if key.removeprefix("benchmark.") in ("snr_db", "snr"):
        raise ValueError("every benchmark sweeps the SNR; list it as snr_db, or with --snr-db")
    if first in _NOT_SETTINGS or (first == "benchmark" and key not in _OF_BENCHMARK):
        raise ValueError(
            f"{key} cannot be swept, since it changes neither the frames nor the systems; of the "
            f"benchmark's own settings, {', '.join(_OF_BENCHMARK)} can"
        )
    if first not in sections:
        known = [name for name in sections if name not in _NOT_SETTINGS]
        raise ValueError(
            f"{typed} is no setting of the scenario; {nearest(first, known)}. Keys are like "
            f"channel.speed_kmh, or for a system's setting systems.NAME.{key} or systems.*.{key}"
        )
    return key

"""What a benchmark writes down about its systems, so that it can be checked and repeated."""

import json
from collections.abc import Container, Mapping
from pathlib import Path
from typing import Any

from torch import Tensor, nn

from otfs_torch._checks import warn
from otfs_torch._config import describe
from otfs_torch._config.describing import UNRECORDED, address_of, describe_as, names_own_class
from otfs_torch.experiments.paddings import PADDING_KEYS
from otfs_torch.experiments.runs import changed_keys
from otfs_torch.experiments.systems import System, as_settings
from otfs_torch.grid import Grid
from otfs_torch.link import Link
from otfs_torch.link_parts import has_weights
from otfs_torch.model_files import checksum, is_plain_link


def full_description(system: System, grid: Grid) -> dict[str, Any]:
    """Every setting of `system` in a scenario on `grid`, and a checksum of its tensors."""
    settings, tensors = _settings(system, grid)
    return dict(json.loads(json.dumps({**settings, "checksum": checksum(tensors)})))


def changed_systems(before: Mapping[str, Any], now: Mapping[str, Any]) -> list[str]:
    """The dotted keys at which two sets of `full_description`s differ."""
    # Release 0.1 described a subclass of Link by its class, so only its checksum can be compared.
    opaque = {name for name, link in before.items() if UNRECORDED in link and name in now}
    before, now = (
        {name: link["checksum"] if name in opaque else link for name, link in links.items()}
        for links in (before, now)
    )
    return changed_keys(before, now)


def record_systems(
    given: Mapping[str, Any],
    built: Mapping[str, System],
    grid: Grid,
    folder: Path | None,
    varying: Container[str] = (),
) -> tuple[dict[str, Any], dict[Path, Link]]:
    """Settings that build each system again, and the model files in `folder` that they need.

    Plain settings are kept as they were typed. An object is described, and one that holds
    tensors gets a model file. Of the systems that a sweep is `varying`, only the parts that were
    given are recorded, since the others follow the swept values.
    """
    recorded, files = {}, {}
    for number, (name, system) in enumerate(built.items(), 1):
        settings, tensors = _settings(system, grid)
        is_whole = isinstance(given[name], (Link, System))
        parts = as_settings(given[name])
        varies = name in varying and not is_whole
        is_typed = isinstance(given[name], Mapping) and _is_plain(parts)
        if is_typed or (varies and not any(map(_has_state, parts.values()))):
            settings = describe(parts, skip="grid")
        elif folder is not None and not is_plain_link(system.link):
            warn(f"{name!r} changes Link itself, so {folder} records its class but not its weights")
        elif tensors and folder is not None:
            path = folder / f"system-{number}.safetensors"
            files[path] = system.link
            settings = {**describe(system, {}, skip="link"), **saved_link(system.link, path)}
            settings.update(_padding(system.link, grid))
            if varies:
                warn(
                    f"{path} holds {name!r} at the first swept values only, so the record alone "
                    "may not repeat this sweep; to be safe, give the system as {'model': FILE}"
                )
        recorded[name] = settings
    return recorded, files


def saved_link(link: Link, path: Path) -> dict[str, Any]:
    """Settings that load `link` from its model file, with the parts that the file cannot build."""
    described = describe_as(Link, link, {}, skip="grid")
    own = {name: part for name, part in described.items() if names_own_class(part)}
    # Unless it is named, a pilot without weights would be the scenario's.
    pilot = {} if has_weights(link.pilot) else {"pilot": described["pilot"]}
    return {"model": str(path.absolute()), **pilot, **own}


def _padding(link: Link, grid: Grid) -> dict[str, Any]:
    return {} if link.grid == grid else {key: getattr(link.grid, key) for key in PADDING_KEYS}


def _settings(system: System, grid: Grid) -> tuple[dict[str, Any], dict[str, Tensor]]:
    tensors: dict[str, Tensor] = {}
    settings = describe_as(System, system, tensors, skip="link")
    settings.update(describe_as(Link, system.link, tensors, skip="grid"))
    settings.update(_padding(system.link, grid))
    if not is_plain_link(system.link):
        settings["type"] = address_of(type(system.link))
    return settings, {**tensors, **system.link.state_dict()}


def _has_state(part: Any) -> bool:
    return isinstance(part, nn.Module) and bool(part.state_dict())


def _is_plain(value: Any) -> bool:
    if isinstance(value, (Mapping, list, tuple)):
        return all(map(_is_plain, value.values() if isinstance(value, Mapping) else value))
    return value is None or isinstance(value, (int, float, str, Path))

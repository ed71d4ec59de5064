"""Objects as the plain settings that build them again."""

import inspect
import numbers
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from otfs_torch._config.classes import USER_FILE, is_ours, parameters_of
from otfs_torch._config.registry import has_family

UNRECORDED = "not_recorded"


def describe(value: Any, tensors: dict[str, Tensor] | None = None, skip: str = "") -> Any:
    """Plain settings from which `Reader` builds `value` again. Tensors go into `tensors`.

    A constructor argument is read from the attribute of its name, unless
    `value.constructor_arguments()` gives it, or leaves it out with `...`. The argument `skip` is
    left to the reader's context.
    """
    if value is None or isinstance(value, (bool, str)):
        return value
    if isinstance(value, numbers.Real):
        return int(value) if isinstance(value, numbers.Integral) else float(value)
    if isinstance(value, Path):
        return str(value)
    if isinstance(value, Tensor):
        if tensors is None:
            return value.tolist()
        name, data = f"settings.{len(tensors)}", value.detach().cpu().resolve_conj()
        tensors[name] = (
            (torch.view_as_real(data) if data.is_complex() else data).contiguous().clone()
        )
        return {"tensor": name, "complex": value.is_complex()}
    if isinstance(value, Mapping):
        return {key: describe(item, tensors, skip) for key, item in value.items()}
    if isinstance(value, (list, tuple)):
        return [describe(item, tensors, skip) for item in value]
    kind: Any = value if inspect.isfunction(value) else type(value)
    if not is_ours(kind):
        return _describe_own(value, kind)
    return describe_as(kind, value, tensors, skip)


def describe_as(
    kind: type, value: Any, tensors: dict[str, Tensor] | None = None, skip: str = ""
) -> dict[str, Any]:
    """`describe` with the arguments of the library's class `kind`, which may be a base class."""
    special: dict[str, Any] = getattr(value, "constructor_arguments", dict)()
    settings = {"type": kind.__name__} if has_family(kind) else {}
    for name in parameters_of(kind):
        if name != skip and special.get(name) is not ...:
            argument = special[name] if name in special else getattr(value, name)
            settings[name] = describe(argument, tensors, skip)
    return settings


def names_own_class(settings: Any) -> bool:
    """Whether a described part is a user's, or holds one."""
    if not isinstance(settings, Mapping):
        return False
    return ":" in str(settings.get("type")) or any(map(names_own_class, settings.values()))


def is_same_class(named: Any, saved: Mapping[str, Any]) -> bool:
    """Whether `file.py:Name`, or settings of that type, name the user's class that was `saved`."""
    name = str(named.get("type") if isinstance(named, Mapping) else named)
    return ":" in name and name.rpartition(":")[2] == str(saved.get("type")).rpartition(":")[2]


def with_saved_arguments(named: Any, saved: Mapping[str, Any]) -> Any:
    """`named`, with the arguments that it leaves out if it names the class that was `saved`."""
    if not is_same_class(named, saved):
        return named
    known = {key: value for key, value in saved.items() if key != UNRECORDED}
    return {**known, **({"type": named} if isinstance(named, str) else named)}


def address_of(kind: Any) -> str:
    """`module:Name` or `file.py:Name`."""
    where = kind.__module__ or "__main__"
    if where.startswith(USER_FILE):
        where = sys.modules[where].__file__
    return f"{where}:{kind.__qualname__}"


def _describe_own(value: Any, kind: Any) -> dict[str, Any]:
    """A user's part: where its class is, and those of its arguments that it keeps as plain data."""
    settings: dict[str, Any] = {"type": address_of(kind)}
    for name in parameters_of(kind) if isinstance(kind, type) else ():
        argument = getattr(value, name, ...)
        if _is_plain(argument):
            settings[name] = describe(argument)
        else:
            settings.setdefault(UNRECORDED, []).append(name)
    return settings


def _is_plain(value: Any) -> bool:
    if isinstance(value, (list, tuple)):
        return all(_is_plain(item) for item in value)
    return value is None or isinstance(value, (numbers.Real, str))

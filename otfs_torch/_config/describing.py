"""Objects as the plain settings that build them again."""

import inspect
import numbers
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from otfs_torch._config.classes import USER_FILE, family_of, is_ours, parameters_of, root_of

UNRECORDED = "not_recorded"


def describe(value: Any, tensors: dict[str, Tensor] | None = None, skip: str = "") -> Any:
    """Plain settings from which `Reader` builds `value` again. Tensors go into `tensors`.

    A constructor argument is read from the attribute of its name, or from `value._settings()`.
    The argument `skip` is left to the reader's context.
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
    special = value._settings() if hasattr(value, "_settings") else {}
    settings = {"type": kind.__name__} if len(family_of(root_of(kind))) > 1 else {}
    for name in parameters_of(kind):
        if name != skip:
            argument = special[name] if name in special else getattr(value, name)
            settings[name] = describe(argument, tensors, skip)
    return settings


def _describe_own(value: Any, kind: Any) -> dict[str, Any]:
    """A user's part: where its class is, and those of its arguments that it keeps as plain data."""
    where = kind.__module__ or "__main__"
    if where.startswith(USER_FILE):
        where = sys.modules[where].__file__
    settings: dict[str, Any] = {"type": f"{where}:{kind.__qualname__}"}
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

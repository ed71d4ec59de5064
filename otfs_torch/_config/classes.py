"""What classes are called in settings, and what their constructors take."""

import dataclasses
import importlib.util
import inspect
import re
import sys
import types
import typing
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch

from otfs_torch._yaml import plain_key

# Parts may be named without these words: `ep` is EPDetector.
_FAMILY_WORDS = (
    "detector", "precoder", "estimator", "pilot", "constellation", "distortion", "channel",
)  # fmt: skip
USER_FILE = "_otfs_user_"


def parameters_of(make: Callable[..., Any]) -> dict[str, inspect.Parameter]:
    if isinstance(make, type) and make.__init__ is torch.nn.Module.__init__:  # type: ignore[misc]
        return {}
    try:
        parameters = inspect.signature(make).parameters.values()
    except ValueError:  # A class written in C has no signature.
        return {}
    return {p.name: p for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)}


def hints_of(make: Any) -> dict[str, Any]:
    is_plain_class = isinstance(make, type) and not dataclasses.is_dataclass(make)
    try:
        return typing.get_type_hints(make.__init__ if is_plain_class else make)
    except (NameError, TypeError):
        return {}


def takes_any_key(make: Any) -> bool:
    """Whether a class from outside the library has `**kwargs`, so that no key is surely wrong."""
    if is_ours(make) or getattr(make, "__init__", None) is torch.nn.Module.__init__:
        return False
    return any(p.kind == p.VAR_KEYWORD for p in inspect.signature(make).parameters.values())


def is_ours(kind: type) -> bool:
    # A function that was defined by exec has no module.
    return (kind.__module__ or "").startswith("otfs_torch.")


def short_name(name: str) -> str:
    name = "".join(letter for letter in plain_key(name) if letter.isalnum())
    for word in _FAMILY_WORDS:
        name = name.removesuffix(word) or name
    return name


def load_file(path: Path) -> types.ModuleType:
    name = USER_FILE + re.sub(r"\W", "_", str(path))
    spec = importlib.util.spec_from_file_location(name, path)
    assert spec is not None
    assert spec.loader is not None
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module

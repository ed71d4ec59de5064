"""Choosing the array of numbers among a file's variables, which may lie inside structs."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from otfs_torch._checks import check_memory, nearest

Array = np.ndarray[Any, Any]
NUMBERS = "numbers"
# HDF5 groups can contain themselves.
_DEEPEST = 8
_BYTES_PER_NUMBER = 16


@dataclass(frozen=True)
class Variable:
    """One named value, not yet read. `kind` is `NUMBERS`, or says what else it is."""

    kind: str
    size: int = 0
    read: Callable[[], Array] = lambda: np.empty(0)
    fields: Callable[[], dict[str, "Variable"]] = dict


def read_variable(variables: dict[str, Variable], name: str | None) -> Array:
    """The array `name`, as in `h` or `data.h`, or else the only one at the outermost level."""
    if name is not None:
        chosen = _find(variables, name)
        variables = _inside({name: chosen})
    if name is None or variables:
        name, chosen = _only_array(variables)
    if chosen.kind != NUMBERS or not chosen.size:
        raise ValueError(f"{_describe(name, chosen)}, and a full array of numbers is needed")
    check_memory(repr(name), chosen.size * _BYTES_PER_NUMBER, "save a part of it")
    return chosen.read()


def _find(variables: dict[str, Variable], name: str) -> Variable:
    while name not in variables:
        outer = {key: item for key, item in variables.items() if name.startswith(f"{key}.")}
        if not (inner := _inside(outer)):
            raise ValueError(f"it has no array {name!r}; {nearest(name, variables)}")
        variables = inner
    return variables[name]


def _only_array(variables: dict[str, Variable]) -> tuple[str, Variable]:
    seen = []
    for _ in range(_DEEPEST):
        arrays = [key for key, item in variables.items() if item.kind == NUMBERS and item.size > 1]
        if len(arrays) > 1:
            raise ValueError(f"it has the arrays {arrays}; name one as variable")
        if arrays:
            return arrays[0], variables[arrays[0]]
        seen += [_describe(*named) for named in variables.items()]
        variables = _inside(variables)
    raise ValueError(f"it has no array of numbers: {', '.join(seen) or 'it is empty'}")


def _inside(variables: dict[str, Variable]) -> dict[str, Variable]:
    return {
        f"{name}.{key}": field
        for name, item in variables.items()
        for key, field in item.fields().items()
    }


def _describe(name: str, item: Variable) -> str:
    numbers = "one number" if item.size else "empty"
    return f"{name!r} is {numbers if item.kind == NUMBERS else item.kind}"

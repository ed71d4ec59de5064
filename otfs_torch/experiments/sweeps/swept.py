"""Swept settings as plain data: their keys, their values, and how both are written."""

import itertools
import json
import numbers
import os
from collections.abc import Collection, Iterable, Iterator, Mapping
from pathlib import PurePath
from typing import Any

from otfs_torch._checks import nearest
from otfs_torch._yaml import plain_dotted, plain_key

# A key that starts with `SYSTEMS` and a name sets one system, and `EVERY_SYSTEM` sets each.
SYSTEMS = "systems."
EVERY_SYSTEM = "*"
# Each combination is built and tried before the sweep, and this many take minutes.
_MOST_COMBINATIONS = 10_000


def checked_sweep(sweep: Mapping[str, Any] | None) -> dict[str, list[Any]] | None:
    """Dotted keys with lists of plain values, or None if nothing is swept."""
    if sweep is not None and not isinstance(sweep, Mapping):
        raise TypeError(f"sweep must be like {{'channel.speed_kmh': [0, 120]}}, got {sweep!r}")
    checked: dict[str, list[Any]] = {}
    count = 1
    for key, given in _leaves(sweep or {}):
        if key in checked:
            raise ValueError(f"{key} is swept twice")
        values = _plain(key, given)
        values = values if isinstance(values, list) else [values]
        if not values:
            raise ValueError(f"the sweep over {key} needs at least one value")
        count *= len(values)
        if count > _MOST_COMBINATIONS:
            raise ValueError(f"a sweep may have {_MOST_COMBINATIONS:,} combinations of values")
        texts = [value_text(value) for value in values]
        for text in (text for text in texts if texts.count(text) > 1):
            raise ValueError(f"the sweep over {key} lists {text} twice")
        checked[key] = values
    return checked or None


def combinations(sweep: Mapping[str, list[Any]]) -> list[dict[str, Any]]:
    """Each choice of one value for every key. The last key changes fastest."""
    return [dict(zip(sweep, values, strict=True)) for values in itertools.product(*sweep.values())]


def without_keys(sweep: Mapping[str, Any] | None, fixed: Mapping[str, Any]) -> dict[str, Any]:
    """`sweep` less the keys that the overrides in `fixed` set, or whose part they remove."""
    leaves = {_comparable(key): value for key, value in _leaves(fixed)}
    removed = tuple(f"{key}." for key, value in leaves.items() if value is None)

    def is_fixed(key: str) -> bool:
        spellings = _comparable(key), _comparable(SYSTEMS + key)
        return any(each in leaves or each.startswith(removed) for each in spellings)

    return {key: values for key, values in (sweep or {}).items() if not is_fixed(key)}


def split_system_key(key: str, systems: Iterable[str]) -> tuple[str, str] | None:
    """The system's name and its setting in `NAME.setting`. A name may have dots of its own."""
    parts, names = key.split("."), [*systems, EVERY_SYSTEM]
    for count in range(len(parts) - 1, 0, -1):
        typed = ".".join(parts[:count])
        alike = (name for name in names if plain_key(name) == plain_key(typed))
        if (name := typed if typed in names else next(alike, None)) is not None:
            return name, plain_dotted(".".join(parts[count:]))
    return None


def without_systems_prefix(key: str) -> str | None:
    """What follows `systems.` or `benchmark.systems.`, if the key starts with one."""
    parts = key.split(".")
    parts = parts[1:] if plain_key(parts[0]) == "benchmark" else parts
    return ".".join(parts[1:]) if parts and plain_key(parts[0]) == "systems" else None


def find_key(typed: str, keys: Collection[str]) -> str | None:
    """The swept key that is `typed`, or the only one that ends in it."""
    wanted = _comparable(typed)
    fitting = [key for key in keys if _comparable(key) == wanted]
    fitting = fitting or [key for key in keys if _comparable(key).endswith(f".{wanted}")]
    if len(fitting) > 1 and typed not in keys:
        raise ValueError(f"{typed!r} could be {' or '.join(fitting)}")
    return typed if typed in keys else next(iter(fitting), None)


def find_value(key: str, wanted: Any, values: list[Any]) -> Any:
    """The entry of `values` that is `wanted`. A file may go by its name alone."""
    text = value_text(_plain(key, wanted))
    for texts in ([value_text(value) for value in values], short_texts(values)):
        if text in texts:
            return values[texts.index(text)]
    raise ValueError(f"{key} was not {text}; {nearest(text, short_texts(values))}")


def value_text(value: Any) -> str:
    """A value as it could be typed, with every digit that it needs."""
    if isinstance(value, str):
        return value
    if isinstance(value, list):
        return f"[{', '.join(map(value_text, value))}]"
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{key}: {value_text(item)}" for key, item in value.items()) + "}"
    if is_number(value):
        return f"{value:g}" if abs(value) < 1e300 and float(f"{value:g}") == value else repr(value)
    return json.dumps(value)


def short_texts(values: list[Any]) -> list[str]:
    """For tables and plots: without the folders of files, unless only they tell two apart."""
    texts = [value_text(value) for value in values]
    short = [PurePath(text).name if PurePath(text).is_absolute() else text for text in texts]
    return short if len(set(short)) == len(short) else texts


def values_text(values: Mapping[str, Any]) -> str:
    return ", ".join(f"{key}={value_text(value)}" for key, value in values.items())


def label_of(system: str, values: Mapping[str, Any] | None) -> str:
    """The name of a system at some swept values. Results store it, so it must not change."""
    return f"{system} [{values_text(values)}]" if values else system


def is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def _comparable(key: str) -> str:
    inner = without_systems_prefix(key)
    return plain_dotted(key if inner is None else SYSTEMS + inner)


def _leaves(settings: Mapping[str, Any], start: str = "") -> Iterator[tuple[str, Any]]:
    """Nested keys as dotted ones."""
    for key, value in settings.items():
        if isinstance(value, Mapping) and value:
            yield from _leaves(value, f"{start}{key}.")
        else:
            yield f"{start}{key}".strip(), value


def _plain(key: str, value: Any) -> Any:
    value = value.tolist() if hasattr(value, "tolist") else value
    if value is None or isinstance(value, (int, float, str)):
        return value
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, Mapping):
        return {str(name): _plain(key, item) for name, item in value.items()}
    if isinstance(value, (list, tuple, range)):
        return [_plain(key, item) for item in value]
    raise TypeError(
        f"the values of {key} must be numbers, text, lists, None or settings such as "
        f"{{'type': 'ep'}}, got a {type(value).__name__}"
    )

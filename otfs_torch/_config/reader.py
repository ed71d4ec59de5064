"""Building objects from plain settings, with one line for each mistake."""

import collections.abc
import dataclasses
import importlib
import os
import types
import typing
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, TypeVar

import torch
from torch import Tensor

from otfs_torch._checks import nearest
from otfs_torch._config.classes import (
    hints_of,
    load_file,
    parameters_of,
    short_name,
    takes_any_key,
)
from otfs_torch._config.describing import UNRECORDED
from otfs_torch._config.registry import FAMILIES, family_of
from otfs_torch._yaml import plain_key
from otfs_torch.detectors.base import Detector

T = TypeVar("T")
_SEQUENCES = (tuple, list, collections.abc.Sequence, collections.abc.Iterable)
_MAPPINGS = (dict, collections.abc.Mapping)
_LONGEST_MESSAGE = 2000


class SettingError(ValueError):
    """A mistake in settings. Its one line names the file and the key."""


@dataclasses.dataclass(frozen=True)
class Reader:
    """Builds objects from the settings found at `key` in the file `source`.

    `context` fills constructor arguments of the same name, such as `grid`. Relative paths start
    from `folder`, and `tensors` are the ones that a model file's description refers to.
    """

    source: str
    key: str = ""
    context: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    folder: Path = Path()
    tensors: Mapping[str, Tensor] = dataclasses.field(default_factory=dict)
    allow_imports: bool = False

    def at(self, key: object) -> "Reader":
        return dataclasses.replace(self, key=f"{self.key}.{key}" if self.key else str(key))

    def knowing(self, **context: Any) -> "Reader":
        known = {name: value for name, value in context.items() if value is not None}
        return dataclasses.replace(self, context={**self.context, **known})

    def error(self, message: str) -> SettingError:
        where = ": ".join(part for part in (self.source, self.key) if part)
        # A message may quote a value of any length.
        return SettingError(f"{where}: {' '.join(message[:_LONGEST_MESSAGE].split())}")

    def without_version(self, settings: Mapping[str, Any], newest: int) -> dict[str, Any]:
        """The settings less their `format_version`, which is 1 if it is left out."""
        rest = self.with_plain_keys(settings)
        version = self.at("format_version").convert(int, rest.pop("format_version", 1))
        if version < 1:
            raise self.at("format_version").error(f"expected 1 to {newest}, got {version}")
        if version > newest:
            raise self.error(
                f"this is format version {version}, and this release reads up to {newest}; "
                "upgrade otfs-torch"
            )
        return rest

    def with_plain_keys(self, settings: Any) -> dict[str, Any]:
        """`settings` with its own keys, not those of its sections, as the library spells them."""
        result = {}
        for key, value in self._mapping(settings).items():
            if plain_key(key) in result:
                raise self.at(key).error("this key is given twice")
            result[plain_key(key)] = value
        return result

    def build(self, make: Callable[..., T], settings: Any, **given: Any) -> T:
        arguments = self.arguments(make, settings, given)
        return self.call(make, **arguments, **given)

    def call(self, make: Callable[..., T], /, *args: Any, **arguments: Any) -> T:
        try:
            return make(*args, **arguments)
        except SettingError:
            raise
        except (ValueError, TypeError, FileNotFoundError) as error:
            raise self.error(str(error)) from error

    def arguments(
        self, make: Callable[..., Any], settings: Any, given: Mapping[str, Any]
    ) -> dict[str, Any]:
        """Check and convert `settings` for `make`, whose `given` arguments come from elsewhere."""
        parameters = {name: p for name, p in parameters_of(make).items() if name not in given}
        hints = hints_of(make)
        arguments = {name: self.context[name] for name in parameters if name in self.context}
        seen = set()
        for key, value in self._mapping(settings).items():
            name = key if key in parameters else plain_key(key)
            if name not in parameters and not takes_any_key(make):
                raise self.at(key).error(f"unknown key; {self._hint(key, parameters, settings)}")
            if name in seen:
                raise self.at(key).error("this key is given twice")
            seen.add(name)
            if value is None and name == "description":
                continue
            arguments[name] = self.at(key).convert(hints.get(name, Any), value)
        for name, parameter in parameters.items():
            if parameter.default is parameter.empty and name not in arguments:
                raise self.at(name).error("this key is missing")
        return arguments

    def convert(self, hint: Any, value: Any) -> Any:
        origin, options = typing.get_origin(hint), typing.get_args(hint)
        if hint is Any:
            return value
        if origin in (types.UnionType, typing.Union):
            return self._convert_either(options, value)
        origin = hint if hint in _SEQUENCES or hint in _MAPPINGS else origin
        if origin in _SEQUENCES:
            return self._convert_sequence(origin, options or (Any, ...), value)
        if origin in _MAPPINGS:
            inner, items = options[1] if options else Any, self._mapping(value).items()
            return {str(key): self.at(key).convert(inner, item) for key, item in items}
        if origin is typing.Literal:
            return self._convert_choice(options, value)
        if hint in (bool, int, float, str, Path):
            return self._convert_scalar(hint, value)
        if hint is Tensor:
            return self._convert_tensor(value)
        if origin is collections.abc.Callable:
            return value if callable(value) else self.part(Detector, value)
        if not isinstance(hint, type) or isinstance(value, hint):
            return value
        return self.part(hint, value)

    def part(self, family: type[T], value: Any) -> T:
        """One of the library's subclasses of `family`, or with imports allowed, `module:Class`."""
        classes = family_of(family)
        settings = {"type": value} if isinstance(value, str) else value
        if not isinstance(settings, Mapping):
            raise self.error(f"expected a name or lines of 'key: value', got {value!r}")
        settings = {"type" if str(k).lower() == "type" else k: v for k, v in settings.items()}
        name = settings.pop("type", family.__name__ if len(classes) == 1 else None)
        if not isinstance(name, str):
            raise self.at("type").error(f"this key must name one of {', '.join(classes)}")
        if ":" in name:
            return typing.cast(T, self._own_part(name, settings))
        for class_name, kind in classes.items():
            if short_name(class_name) == short_name(name):
                return typing.cast(T, self.build(kind, settings))
        close = nearest(short_name(name), {short_name(known) for known in classes}).split("'")[1]
        best = next(known for known in classes if short_name(known) == close)
        raise self.error(
            f"unknown type {name!r}; did you mean {best!r}? (choices: {', '.join(classes)})"
        )

    def _hint(self, key: Any, known: Iterable[str], settings: Mapping[str, Any]) -> str:
        """The unknown `key` may belong to a section further in, such as each user's channel."""
        sections = {name: value for name, value in settings.items() if name != key}
        places = list(_places_of(plain_key(key), sections, self))
        if not places:
            return nearest(key, known)
        others = f" (each of {len(places)} sections has its own)" if len(places) > 1 else ""
        return f"did you mean {places[0]!r}?{others}"

    def _own_part(self, name: str, settings: dict[str, Any]) -> Any:
        found = self._import(name)
        # The link's grid is not recorded with a part, since the context has it.
        if missing := [str(key) for key in settings.pop(UNRECORDED, ()) if key != "grid"]:
            names = ", ".join(missing)
            raise self.at(UNRECORDED).error(f"replace this key with the values of: {names}")
        if isinstance(found, type):
            return self.build(found, settings)
        if settings:
            raise self.at(next(iter(settings))).error(
                f"{name} is no class, so it takes no settings"
            )
        return found

    def _import(self, name: str) -> Any:
        if not self.allow_imports:
            part = [*self.key.split("."), "detector"][1]
            raise self.error(
                f"{name!r} is not one of the library's classes, and this file may not run code; "
                f"pass an instance of it, as in load_model(path, {part}=...), or name it as the "
                f"{part} of a system or of a recipe's link"
            )
        where, _, attribute = name.rpartition(":")
        try:
            module = load_file(locate(where, self.folder)) if where.endswith(".py") else None
            module = module or importlib.import_module(where)
        except (ImportError, OSError, SyntaxError, ValueError, TypeError) as error:
            raise self.error(f"cannot load {name!r}: {error}") from error
        if not hasattr(module, attribute):
            offered = [key for key, item in vars(module).items() if callable(item)]
            raise self.error(f"{where} has no {attribute!r}; {nearest(attribute, offered)}")
        return getattr(module, attribute)

    def _mapping(self, value: Any) -> Mapping[Any, Any]:
        """A heading with nothing under it is an empty section."""
        if value is not None and not isinstance(value, Mapping):
            raise self.error(f"expected lines of 'key: value', got {value!r}")
        return value or {}

    def _convert_choice(self, options: tuple[Any, ...], value: Any) -> Any:
        by_name = {str(option).lower(): option for option in options}
        if str(value).strip().lower() not in by_name:
            raise self.error(f"cannot be {value!r}; {nearest(value, map(str, options))}")
        return by_name[str(value).strip().lower()]

    def _convert_either(self, options: tuple[Any, ...], value: Any) -> Any:
        if type(None) in options and (value is None or _spells_none(value, options)):
            return None
        candidates = [option for option in options if option is not type(None)]
        for option in candidates:
            # A detector's hint also names classes, but only for LightningCLI to build them.
            if typing.get_origin(option) is collections.abc.Callable:
                return self.convert(option, value)
        if all(typing.get_origin(option) is typing.Literal for option in candidates):
            return self._convert_choice(sum(map(typing.get_args, candidates), ()), value)
        # Try first what the value looks like, so that its error is the one reported.
        candidates.sort(key=lambda option: (not _resembles(option, value), option is str))
        errors = []
        for option in candidates:
            try:
                return self.convert(option, value)
            except SettingError as error:
                errors.append(error)
        raise errors[0]

    def _convert_sequence(self, origin: Any, options: tuple[Any, ...], value: Any) -> Any:
        fixed = origin is tuple and Ellipsis not in options
        if isinstance(value, (int, float, str)) and not fixed and options[0] in (float, int, str):
            value = [value]
        if not isinstance(value, (list, tuple)) or (fixed and len(value) != len(options)):
            expected = f"a list of {len(options)}" if fixed else "a list"
            raise self.error(f"expected {expected} in [brackets], got {value!r}")
        hints = options if fixed else options[:1] * len(value)
        pairs = enumerate(zip(hints, value, strict=True))
        items = [self.at(index).convert(hint, item) for index, (hint, item) in pairs]
        return items if origin is list else tuple(items)

    def _convert_scalar(self, hint: type, value: Any) -> Any:
        if hint is Path and isinstance(value, (str, os.PathLike)):
            return locate(value, self.folder)
        if hint is bool and str(value).strip().lower() in ("true", "false"):
            return str(value).strip().lower() == "true"
        if hint is str and type(value) in (str, int, float):
            return str(value)
        if hint in (int, float) and not isinstance(value, bool):
            try:
                number = value if isinstance(value, int) else float(value)
                if hint is float or number == int(number):
                    return hint(number)
            except (TypeError, ValueError, OverflowError):
                pass
        words = {bool: "true or false", int: "a whole number", float: "a number such as 1.5 or 4e9"}
        raise self.error(f"expected {words.get(hint, 'text')}, got {value!r}")

    def _convert_tensor(self, value: Any) -> Tensor:
        if isinstance(value, Mapping) and str(value.get("tensor")) in self.tensors:
            stored = self.tensors[value["tensor"]]
            return torch.view_as_complex(stored) if value.get("complex") else stored
        try:
            return torch.as_tensor(value)
        except (TypeError, ValueError, RuntimeError):
            raise self.error(f"expected a list of numbers, got {value!r}") from None


def locate(path: str | os.PathLike[str], folder: Path) -> Path:
    """A settings file's path: from that file's `folder`, or else from the working directory."""
    typed = Path(path).expanduser()
    return (
        typed if typed.exists() and not (folder / typed).exists() else folder / typed
    ).absolute()


def _places_of(name: str, settings: Any, reader: Reader) -> Iterator[str]:
    """The dotted keys inside `settings` that end in `name`."""
    entries = dict(enumerate(settings)) if isinstance(settings, list) else settings
    for key, inner in entries.items() if isinstance(entries, Mapping) else ():
        if plain_key(key) == name:
            yield reader.at(key).key
        if isinstance(inner, (list, Mapping)):
            yield from _places_of(name, inner, reader.at(key))


def _spells_none(value: Any, options: tuple[Any, ...]) -> bool:
    return isinstance(value, str) and value.lower() == "none" and str not in options


def _resembles(hint: Any, value: Any) -> bool:
    if isinstance(value, (list, tuple)):
        return typing.get_origin(hint) in _SEQUENCES
    if isinstance(value, Mapping):
        return hint not in (bool, int, float, str) and typing.get_origin(hint) not in _SEQUENCES
    # `file.py:Name` is a user's part, even where text would do.
    return hint is type(value) or (hint in FAMILIES and ":" in str(value))

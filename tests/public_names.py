"""Every public name, argument, default and flag, as plain data.

`released/public_names.json` is what this file prints in a checkout of commit 0a6b263.
"""

import argparse
import dataclasses
import importlib
import inspect
import json
from pathlib import Path
from unittest import mock

import otfs_torch

MODULES = ["", ".functional", ".spectrum", ".precoding", ".interop", ".experiments"]
COMMANDS = ["train", "benchmark", "leaderboard", "spectrum", "show", "transmit", "receive"]


def arguments(function):
    """`[name, kind, default]` for each argument. The default is None if there is none."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def names():
    """By dotted name, the arguments of what can be called, and None for anything else."""
    found = {}
    for suffix in MODULES:
        module = importlib.import_module(f"otfs_torch{suffix}")
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            found[path] = arguments(value) if inspect.isfunction(value) else None
            if inspect.isclass(value):
                found |= {f"{path}.{key}": member for key, member in _members(value).items()}
    return found


def _members(kind):
    found = {}
    for base in reversed(kind.__mro__):
        for name in vars(base) if base.__module__.startswith("otfs_torch") else ():
            if not name.startswith("_") or name in ("__init__", "__call__"):
                member = inspect.getattr_static(kind, name)
                member = getattr(member, "__func__", member)
                found[name] = arguments(member) if inspect.isfunction(member) else None
    if dataclasses.is_dataclass(kind):
        found |= dict.fromkeys(field.name for field in dataclasses.fields(kind))
    return found


class _Parsed(Exception):
    pass


def flags():
    """By command and flag, how many values it takes, its default and its choices."""

    def stop(parser, *arguments, **options):
        raise _Parsed(parser)

    found = {}
    for command in COMMANDS:
        main = importlib.import_module(f"otfs_torch.cli.{command}").main
        try:
            with mock.patch.object(argparse.ArgumentParser, "parse_known_args", stop):
                main([])
        except _Parsed as parsed:
            for action in parsed.args[0]._actions:
                for flag in action.option_strings or [action.dest]:
                    choices = sorted(map(str, action.choices or []))
                    found[f"{command} {flag}"] = [action.nargs, str(action.default), choices]
    return found


def shipped():
    root = Path(otfs_torch.__file__).parents[1]
    patterns = ("models/*.safetensors", "models/*.yaml", "datasets/*.yaml")
    return sorted(p.relative_to(root).as_posix() for each in patterns for p in root.glob(each))


if __name__ == "__main__":
    parts = {"names": names(), "flags": flags(), "shipped": dict.fromkeys(shipped())}
    lines = (
        f"{json.dumps(part)}: {{\n"
        + ",\n".join(f"  {json.dumps(k)}: {json.dumps(v)}" for k, v in sorted(entries.items()))
        + "\n}"
        for part, entries in parts.items()
    )
    print("{" + ", ".join(lines) + "}")

"""Command-line options that several commands share."""

import argparse
import difflib
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import rich.console

from otfs_torch._checks import check_choice
from otfs_torch._yaml import parse_yaml

_LIKE_AN_OPTION = 0.85
_BARE_KEY = r"\w[\w.-]*"


class Parser(argparse.ArgumentParser):
    @property
    def options(self) -> dict[str, argparse.Action]:
        """By flag. argparse shows them only to a subclass."""
        return self._option_string_actions


def new_parser(command: str, description: str) -> Parser:
    return Parser(
        f"otfs-torch {command}",
        description=description,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )


def add_run_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", type=Path, metavar="DIR", help="default: a new folder under runs/")
    parser.add_argument("--overwrite", action="store_true", help="replace an earlier run in --out")
    parser.add_argument(
        "--resume",
        type=Path,
        nargs="?",
        const=True,
        metavar="DIR",
        help="go on with the run in DIR, or in --out",
    )


def add_workers_option(parser: argparse.ArgumentParser) -> None:
    meaning = "batches that a CPU's sweep runs side by side; default: one for each core"
    parser.add_argument("--workers", type=int, metavar="N", help=meaning)


def add_system_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--system", metavar="NAME", help="one of the scenario's systems; default: its plain link")
    add("--detector", help="a name such as mp, '{type: ep, iterations: 4}', or your file.py:Class")


def chosen_system(
    listed: Mapping[str, Mapping[str, Any]], args: argparse.Namespace
) -> dict[str, Any]:
    """The settings that `--system`, `--detector` and the model stand for."""
    system = (
        {} if args.system is None else {**listed[check_choice("--system", args.system, listed)]}
    )
    if args.model is not None:
        system["model"] = args.model
    if args.detector is not None:
        system["detector"] = parse_detector(args.detector)
    return system


def add_channel_form_options(parser: argparse.ArgumentParser) -> None:
    add, forms = parser.add_argument, "paths, fractional-paths or taps"
    add("--channel-form", metavar="FORM", help=f"{forms}; default: as the scenario draws it")
    add("--lags", type=int, nargs=2, metavar=("FIRST", "LAST"), help="of the taps")


def resumed_record(args: argparse.Namespace, record: str) -> Path | None:
    """The record of the run to resume, if it has one yet. `--resume DIR` sets `args.out`."""
    if isinstance(args.resume, Path):
        if args.out not in (None, args.resume):
            raise ValueError(f"--resume {args.resume} and --out {args.out} name different folders")
        args.out = args.resume
        if not (args.out / record).is_file():
            raise FileNotFoundError(f"{args.out} holds no {record}, so there is no run to resume")
    if args.resume and args.out is None:
        raise ValueError("--resume needs the earlier run's folder")
    return args.out / record if args.resume and (args.out / record).is_file() else None


def parse_with_overrides(
    parser: Parser, argv: Sequence[str]
) -> tuple[argparse.Namespace, dict[str, Any]]:
    """Options that `parser` does not know are settings: `--a.b 1`, `--a.b=1` or `a.b=1`."""
    options = parser.options
    known: list[str] = []
    overrides, words = {}, iter(argv)
    for word in words:
        key, equals, value = word.partition("=")
        if key.replace("_", "-") in options:
            known.append(key.replace("_", "-") + equals + value)
            continue
        is_value = bool(known) and known[-1] in options and options[known[-1]].nargs != 0
        is_bare = equals and re.fullmatch(_BARE_KEY, key) and not is_value
        if not key.startswith("--") and (not is_bare or os.path.exists(word)):
            known.append(word)
            continue
        for meant in difflib.get_close_matches(key, options, 1, _LIKE_AN_OPTION):
            raise ValueError(f"there is no option {key}; did you mean {meant}?")
        text = value if equals else next(words, None)
        if text is None or text.startswith("--"):
            raise ValueError(f"{key} is not an option, and as a setting it needs a value")
        overrides[key.removeprefix("--")] = parse_yaml(text, key)
    return parser.parse_args(known), overrides


def take_keyed_values(argv: Sequence[str], flag: str) -> tuple[list[str], dict[str, list[Any]]]:
    """The other words, and the values by key of each `flag KEY VALUE ...`.

    argparse would take a value such as `-1e-3` for an option.
    """
    rest: list[str] = []
    groups: list[list[str]] = []
    current = rest
    for word in argv:
        name, equals, key = word.partition("=")
        if name == flag:
            current = [key] if equals else []
            groups.append(current)
            continue
        is_bare = equals and re.fullmatch(_BARE_KEY, name) and not os.path.exists(word)
        if word.startswith("--") or word == "-h" or (is_bare and current):
            current = rest
        current.append(word)
    found: dict[str, list[Any]] = {}
    for group in groups:
        if len(group) < 2:
            raise ValueError(
                f"{flag} takes a key and then its values, parted by spaces, as in "
                f"{flag} channel.speed_kmh 120; got {' '.join(group) or 'nothing'}"
            )
        if group[0] in found:
            raise ValueError(f"{flag} {group[0]} is given twice")
        found[group[0]] = [parse_yaml(text, f"{flag} {group[0]}") for text in group[1:]]
    return rest, found


def parse_detector(text: str) -> Any:
    """The settings in a `--detector` value: a name, `file.py:Class`, or a YAML mapping."""
    return parse_yaml(text, "--detector") if text.lstrip().startswith("{") else text


def print_results(results: Any) -> None:
    """Print a benchmark's table, that of its streams, and those of coded systems' target."""
    views = [results, results.by_stream()] if results.has_streams else [results]
    print_table(results.table())
    for table in [view.table() for view in views[1:]] + [view.target_table() for view in views]:
        if table is not None:
            print()
            print_table(table)


def print_table(table: Any) -> None:
    """Print a rich table whole, even where the output is narrow or not a terminal."""
    console = rich.console.Console()
    needed = console.measure(table, options=console.options.update_width(10_000)).maximum
    rich.console.Console(width=max(console.width, needed)).print(table)

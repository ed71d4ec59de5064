"""A mixture: the options that training draws its conditions from."""

import dataclasses
import itertools
import random
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch

from otfs_torch._checks import check_count, check_number, check_type, nearest
from otfs_torch._config import Reader, describe, locate
from otfs_torch._yaml import plain_dotted
from otfs_torch.experiments.frames import generators
from otfs_torch.experiments.named_files import named_files, with_files_located
from otfs_torch.experiments.scenarios import Scenario
from otfs_torch.experiments.sweeps.settings import snr_range
from otfs_torch.interop.channel_files.measured import checked_digest

_CHANGE_NO_FRAME = ("benchmark", "name", "description", "source")


@dataclass(frozen=True, eq=False)
class Option:
    """One entry of an axis, at the place `key`, such as `frame.1`. `changes` go by dotted key."""

    key: str
    label: str
    weight: float
    changes: Mapping[str, Any]

    def within(self, sections: Collection[str]) -> dict[str, Any]:
        """Its changes to these top-level keys."""
        return {k: value for k, value in self.changes.items() if k.partition(".")[0] in sections}


Combination = tuple[Option, ...]


@dataclass(frozen=True)
class Mixture:
    """Conditions to train over. A draw takes one option from each axis, and applies them in order.

    An option is a mapping of what it changes, with nested or dotted keys: any setting of the
    `Scenario`, arguments of `Link` under `link`, and `snr_db`. A section changes only the keys that
    it gives, but one with a `type` replaces the whole part. `weight` is the option's relative
    chance, 1 by default, and `name` labels its validation figures. On an axis that is named after
    a setting, a plain value is an option that sets it.

    Args:
        choices: for each axis by name, its options.
        frames_per_draw: how many frames share one draw and run as one batch. Each still has its
            own channel, and its own SNR and hardware where those are ranges.
        sha256: by path, the SHA-256 that a channel file of the options must have. Training fills
            it in, so that a run cannot be resumed on a file that was edited.
        source: where it was read from, for error messages. It is not a setting.

    Example:
        >>> from otfs_torch.experiments import Mixture
        >>> hardware = [{"weight": 3}, {"amplifier": {"backoff_db": [2, 8]}}]
        >>> mixture = Mixture({"order": [4, 16, 64], "hardware": hardware}, frames_per_draw=4)
        >>> [len(options) for options in mixture.axes]
        [3, 2]
    """

    choices: Mapping[str, Any]
    frames_per_draw: int = 1
    sha256: Mapping[str, str] | None = field(default=None, kw_only=True)
    source: str = field(default="", compare=False, repr=False, kw_only=True)

    def __post_init__(self) -> None:
        check_count("frames_per_draw", self.frames_per_draw)
        check_type("choices", self.choices, Mapping)
        reader = Reader(self.source, "mixture.choices")
        # An override of the axis `link.waveform` arrives nested, and one of null removes an axis.
        listed = {name: axis for name, axis in _flat(self.choices).items() if axis is not None}
        if not listed:
            raise reader.error("expected at least one axis, such as order: [4, 16]")
        object.__setattr__(self, "choices", listed)
        axes = tuple(_axis(name, axis, reader.at(name)) for name, axis in listed.items())
        object.__setattr__(self, "_axes", axes)

    @property
    def axes(self) -> tuple[tuple[Option, ...], ...]:
        """The options of each axis, less those of weight 0."""
        axes: tuple[tuple[Option, ...], ...] = vars(self)["_axes"]
        return axes

    def constructor_arguments(self) -> dict[str, Any]:
        """Records leave `source` out, and `sha256` unless there are files."""
        return {"source": ...} if self.sha256 else {"source": ..., "sha256": ...}

    def draw(self, count: int, seed: int, split: str, index: Sequence[int]) -> list[Combination]:
        """The options of `count` draws, which `seed`, `split` and `index` decide.

        They are a Latin hypercube sample: the axes are independent, and each option comes as
        nearly as often as its weight says, which steadies the gradient.
        """
        cpu = torch.device("cpu")
        source: dict[str, Any] = {"generator": generators(seed, split, index, 1, cpu)[0]}
        source |= {"dtype": torch.float64, "device": cpu}
        columns = []
        for options in self.axes:
            edges = torch.tensor([o.weight for o in options], dtype=torch.float64, device=cpu)
            edges = edges.cumsum(0)
            places = (torch.randperm(count, **source) + torch.rand(count, **source)) / count
            numbers = torch.searchsorted(edges[:-1], places * edges[-1], right=True)
            columns.append([options[number] for number in numbers.tolist()])
        return list(zip(*columns, strict=True))

    def pairwise(self) -> Iterator[Combination]:
        """A few combinations, among which every two options of different axes meet."""
        chance, met = random.Random(0), set[tuple[Option, ...]]()
        size = min(2, len(self.axes))
        for places in itertools.combinations(range(len(self.axes)), size):
            for pair in itertools.product(*(self.axes[place] for place in places)):
                if pair not in met:
                    fixed = dict(zip(places, pair, strict=True))
                    found = tuple(fixed.get(n, chance.choice(a)) for n, a in enumerate(self.axes))
                    met.update(itertools.combinations(found, size))
                    yield found

    def differing_in(self, sections: Collection[str]) -> Iterator[Combination]:
        """One combination for each way in which the options change these top-level keys."""
        distinct = [{repr(o.within(sections)): o for o in axis}.values() for axis in self.axes]
        return itertools.product(*distinct)


MixtureLike = Mixture | Mapping[str, Any]


def read_mixture(mixture: MixtureLike | None, reader: Reader) -> Mixture | None:
    """A mixture from its settings, with the absolute paths and digests of its channel files."""
    if mixture is None:
        return None
    if not isinstance(mixture, Mixture):
        mixture = reader.build(Mixture, mixture, source=reader.source)
    choices = {
        name: [
            with_files_located(entry, reader.folder, "" if isinstance(entry, Mapping) else name)
            for entry in axis
        ]
        for name, axis in mixture.choices.items()
    }
    located = dataclasses.replace(mixture, choices=choices)
    stated = {locate(file, reader.folder): each for file, each in (mixture.sha256 or {}).items()}
    digests = {
        str(file): reader.at("sha256").call(checked_digest, file, stated.get(file))
        for file in _channel_files(located)
    }
    return dataclasses.replace(located, sha256=digests or None)


def changes_of(combination: Combination) -> dict[str, Any]:
    """What the options change when they are applied in order, by dotted key."""
    found: dict[str, Any] = {}
    for option in combination:
        for key, value in option.changes.items():
            found = {
                # An object has to become settings before one of its keys can change.
                earlier: describe(old, skip="grid") if key.startswith(f"{earlier}.") else old
                for earlier, old in found.items()
                if not f"{earlier}.".startswith(f"{key}.")
            }
            found[key] = value
    return found


def _channel_files(mixture: Mixture) -> list[Path]:
    """Those that exist. A missing one is reported with its option, when that is built."""
    channels = [option.within(["channel"]) for options in mixture.axes for option in options]
    return sorted({file for file in named_files(channels) if file.is_file()})


def _axis(name: str, entries: Any, reader: Reader) -> tuple[Option, ...]:
    if not isinstance(entries, (list, tuple)) or not entries:
        raise reader.error(f"expected a list of options in [brackets], got {entries!r}")
    options = [_option(name, n, entry, reader.at(n)) for n, entry in enumerate(entries)]
    if len({option.label for option in options}) < len(options):
        raise reader.error("two of its options have the same name")
    if not any(option.weight for option in options):
        raise reader.error("every option has weight 0")
    return tuple(option for option in options if option.weight)


def _option(axis: str, number: int, entry: Any, reader: Reader) -> Option:
    settings = [item.name for item in dataclasses.fields(Scenario)]
    known = [*(name for name in settings if name not in _CHANGE_NO_FRAME), "link", "snr_db"]
    is_setting = plain_dotted(axis).partition(".")[0] in known
    if not isinstance(entry, Mapping):
        if not is_setting and entry is not None:
            raise reader.error(
                f"expected lines of 'key: value', got {entry!r}. A plain value needs an axis that "
                f"is named after a setting, such as order or link.waveform; {nearest(axis, known)}"
            )
        entry = {axis: entry} if is_setting else {}
    changes = {plain_dotted(key): value for key, value in _flat(entry).items()}
    weight = reader.at("weight").convert(float, changes.pop("weight", 1))
    reader.call(check_number, "weight", weight, minimum=0)
    name = reader.at("name").convert(str, changes.pop("name", number))
    if changes.pop("link", None):
        raise reader.at("link").error("expected arguments of Link, such as {waveform: ofdm}")
    for key in changes:
        if (first := key.partition(".")[0]) not in known:
            hint = f"an option names what it sets, as in {{{axis}: {{...}}}}; " * is_setting
            raise reader.at(key).error(f"unknown key; {hint}{nearest(first, [*known, 'weight'])}")
    if "snr_db" in changes:
        snr_db = reader.at("snr_db").convert(float | tuple[float, float], changes["snr_db"])
        changes["snr_db"] = reader.call(snr_range, snr_db)
    return Option(f"{axis}.{number}", f"{axis}.{name}", weight, changes)


def _flat(settings: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """By dotted key. A section with a `type` stays whole, since it replaces a part."""
    found = {}
    for key, value in settings.items():
        if isinstance(value, Mapping) and value and "type" not in map(plain_dotted, value):
            found.update(_flat(value, f"{prefix}{key}."))
        else:
            found[f"{prefix}{key}"] = value
    return found

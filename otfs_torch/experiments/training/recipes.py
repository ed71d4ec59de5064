"""Training recipes."""

import dataclasses
import inspect
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import lightning

from otfs_torch._checks import check_count, check_type, nearest
from otfs_torch._config import Reader, describe
from otfs_torch._files import find_file
from otfs_torch._yaml import overridden, plain_key, read_yaml
from otfs_torch.experiments.mixtures import Mixture, read_mixture
from otfs_torch.experiments.named_files import anchored
from otfs_torch.experiments.scenarios import Scenario, load_scenario, read_scenario

_FORMAT_VERSION = 1
_SECTIONS = ("link", "training", "trainer")


@dataclass(frozen=True)
class Recipe:
    """Everything that decides a training run.

    Args:
        scenario: the conditions to train in.
        link: settings that replace parts of the scenario's plain link. `model` names a model to
            fine-tune.
        training: arguments of `Autoencoder`.
        trainer: arguments of Lightning's `Trainer`.
        benchmark: whether to compare the result with the scenario's classical systems.
        seed: of the first weights and of the training and validation frames.
        name: for the run folder.
        mixture: other conditions to draw each frame's from. The saved link and the closing
            benchmark stay those of `scenario`.
        source: where it was read from, for error messages. It is not a setting.
    """

    scenario: Scenario
    link: Mapping[str, Any] = field(default_factory=dict)
    training: Mapping[str, Any] = field(default_factory=dict)
    trainer: Mapping[str, Any] = field(default_factory=dict)
    benchmark: bool = True
    seed: int = 0
    name: str = "recipe"
    mixture: Mixture | None = field(default=None, kw_only=True)
    source: str = field(default="recipe", compare=False, repr=False, kw_only=True)

    def __post_init__(self) -> None:
        check_type("scenario", self.scenario, Scenario)
        object.__setattr__(self, "mixture", read_mixture(self.mixture, Reader("", "mixture")))
        check_count("seed", self.seed, 0)
        options = inspect.signature(lightning.Trainer).parameters
        for key in self.trainer:
            if key not in options:
                raise ValueError(f"trainer.{key}: unknown key; {nearest(key, options)}")

    def settings(self) -> dict[str, Any]:
        """Every setting as plain data, the scenario's included, which `load_recipe` takes."""
        described = describe({**_fields(self), "scenario": self.scenario.settings()})
        return {"format_version": _FORMAT_VERSION, **described}


RecipeLike = Recipe | str | os.PathLike[str] | Mapping[str, Any]


def load_recipe(recipe: RecipeLike, overrides: Mapping[str, Any] | None = None) -> Recipe:
    """A shipped recipe by name, a YAML file, a training run's folder, or plain settings.

    `overrides` replace values by dotted key, such as `"trainer.max_steps"` or
    `"scenario.channel.max_doppler"`. `"benchmark.frames"` is short for
    `"scenario.benchmark.frames"`.
    """
    if isinstance(recipe, Recipe):
        return _read(Reader(recipe.source), _fields(recipe), overrides) if overrides else recipe
    if isinstance(recipe, Mapping):
        return _read(Reader("recipe"), recipe, overrides or {})
    path = find_file(recipe, "models", ".yaml", "recipe")
    reader = Reader(str(path), folder=path.parent)
    settings = {"name": path.stem, **reader.with_plain_keys(read_yaml(path))}
    return _read(reader, settings, overrides or {})


def _read(reader: Reader, settings: Mapping[str, Any], overrides: Mapping[str, Any]) -> Recipe:
    own, of_scenario = {}, {}
    for key, value in overrides.items():
        first, _, rest = key.partition(".")
        if rest and plain_key(first) in ("scenario", "benchmark"):
            of_scenario[rest if plain_key(first) == "scenario" else key] = value
        else:
            own[key] = value
    settings = reader.call(overridden, anchored(settings, reader.folder), anchored(own, Path()))
    settings = reader.without_version(settings, _FORMAT_VERSION)
    for name in _SECTIONS:
        settings[name] = reader.at(name).with_plain_keys(settings.get(name))
    # Other keys come first: a misspelt `scenario` is then reported as one.
    known = [name for name in inspect.signature(Recipe).parameters if name != "source"]
    for key in settings:
        if key not in known:
            raise reader.at(key).error(f"unknown key; {nearest(key, known)}")
    scenario = _scenario(settings.pop("scenario", None), of_scenario, reader.at("scenario"))
    mixture = read_mixture(settings.pop("mixture", None), reader.at("mixture"))
    return reader.build(Recipe, settings, scenario=scenario, mixture=mixture, source=reader.source)


def _fields(recipe: Recipe | Mixture) -> dict[str, Any]:
    """A mixture is given by its own fields. What is unused is left out."""
    names = (item.name for item in dataclasses.fields(recipe) if item.compare)
    found = {name: getattr(recipe, name) for name in names}
    if found.get("mixture") is not None:
        found["mixture"] = _fields(found["mixture"])
    return {name: value for name, value in found.items() if value is not None}


def _scenario(value: Any, overrides: Mapping[str, Any], reader: Reader) -> Scenario:
    if isinstance(value, Mapping):
        return read_scenario(reader, value, overrides)
    if not isinstance(value, (str, os.PathLike, Scenario)):
        raise reader.error("this key must give a scenario's name, its file or its settings")
    if not isinstance(value, Scenario) and (beside := reader.folder / value).is_file():
        # A recipe may share its scenario's name, but is not that scenario.
        value = Path(value).stem if str(beside) == reader.source else beside
    return reader.call(load_scenario, value, overrides)

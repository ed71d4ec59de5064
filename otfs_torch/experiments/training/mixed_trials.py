"""The links and scenarios of a mixture's draws: built when needed, and checked beforehand."""

import contextlib
import itertools
import warnings
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from typing import Any, TypeVar

import torch

from otfs_torch._checks import warn
from otfs_torch._config import Reader
from otfs_torch.experiments.antennas import antennas_of
from otfs_torch.experiments.mixtures import Combination, Mixture, changes_of
from otfs_torch.experiments.paddings import roll_off_of
from otfs_torch.experiments.runs import seeded
from otfs_torch.experiments.scenarios import Scenario
from otfs_torch.experiments.sweeps.building import rehearse
from otfs_torch.experiments.sweeps.overriding import scenario_at
from otfs_torch.experiments.systems import System, code_for
from otfs_torch.experiments.training.relinking import LINK_SECTIONS, relinked
from otfs_torch.experiments.training.trials import Trial
from otfs_torch.link import Link

T = TypeVar("T")
# A link takes up to a few MB and a channel may hold a file, while a scenario only refers to parts.
_KEPT_LINKS, _KEPT_CHANNELS, _KEPT_SCENARIOS = 256, 64, 4096
# Building this many links takes a few seconds.
_MOST_CHECKED_LINKS = 1024
_MOST_WARNINGS = 5


class _Recent(OrderedDict[Hashable, Any]):
    """Keeps the `size` values that were used last. Unlike `lru_cache`, it can be pickled."""

    def __init__(self, size: int = 0) -> None:
        super().__init__()
        self.size = size

    def made(self, key: Hashable, make: Callable[[], T]) -> T:
        found: T = self.pop(key) if key in self else make()
        self[key] = found
        if len(self) > self.size:
            self.popitem(last=False)
        return found


class MixedTrials:
    """Gives the `Trial` of any combination of `mixture`'s options, from the `home` one.

    Raises:
        ValueError: an option, or a combination of them, cannot be built.
    """

    def __init__(self, mixture: Mixture, home: Trial) -> None:
        self.mixture, self.home = mixture, home
        self._links, self._channels = _Recent(_KEPT_LINKS), _Recent(_KEPT_CHANNELS)
        self._scenarios = _Recent(_KEPT_SCENARIOS)
        links = itertools.islice(mixture.differing_in(LINK_SECTIONS), _MOST_CHECKED_LINKS)
        self._checked = list(dict.fromkeys([*mixture.pairwise(), *links]))
        for combination in self._checked:
            self._blaming(self._trial, combination)

    def __getitem__(self, combination: Combination) -> Trial:
        return self._blaming(self._trial, combination)

    def examples(self) -> Iterator[Trial]:
        """Trials that show every option, every pair of them, and every link."""
        return (self[combination] for combination in self._checked)

    def rehearse(self) -> None:
        """Run one frame for every pair of options, and warn once of what their scenarios warn."""
        said: dict[str, Combination] = {}
        for combination in self.mixture.pairwise():
            self._blaming(self._rehearse, combination)
            for message in self._warnings(combination):
                said.setdefault(message, combination)
        for message, combination in itertools.islice(said.items(), _MOST_WARNINGS):
            self._warn(message, combination)
        if len(said) > _MOST_WARNINGS:
            warn(f"the mixture has {len(said) - _MOST_WARNINGS} more warnings like these")

    def _trial(self, combination: Combination) -> Trial:
        home = self.home.system
        scenario = self._scenarios.made(combination, lambda: self._quietly_built(combination))
        like = home.link.constellation.zeros()
        pulse, antennas = roll_off_of(scenario.channel), tuple(antennas_of(scenario).values())
        key = _touching(combination, LINK_SECTIONS), pulse, antennas, like.device, like.dtype
        link = self._links.made(key, lambda: self._link(combination, scenario))
        code = code_for(scenario, home.code)
        return Trial(System(link, known_noise=home.known_noise, code=code), scenario)

    def _quietly_built(self, combination: Combination) -> Scenario:
        with _building():
            return self._scenario(combination)

    def _scenario(self, combination: Combination) -> Scenario:
        changes = _without(changes_of(combination), ("link", "snr_db"))
        key = _touching(combination, ("channel",))
        if key and key in self._channels:
            changes = {**_without(changes, ("channel",)), "channel": self._channels[key]}
        scenario = scenario_at(self.home.scenario, changes)
        self._channels.made(key, lambda: scenario.channel)
        return scenario

    def _link(self, combination: Combination, scenario: Scenario) -> Link:
        changes = {
            key.removeprefix("link."): value
            for key, value in changes_of(combination).items()
            if key.startswith("link.")
        }
        with _building():
            link = relinked(self.home.system.link, self.home.scenario, scenario, changes)
        if link.pilot is None and not self.home.system.known_noise:
            raise ValueError("known_noise is false, and the link has no pilot to estimate it from")
        # Its frames are the library's own draws, and training checks the loss.
        link.check_values = False
        return link

    def _rehearse(self, combination: Combination) -> None:
        trial = self._trial(combination)
        rehearse("the link", trial.system, trial.scenario)

    def _warn(self, message: str, combination: Combination) -> None:
        """A warning that needs no option is the home scenario's, which has given it already."""
        if causes := _fewest(combination, lambda some: message in self._warnings(some)):
            warn(str(self._reader(causes).error(message)))

    def _warnings(self, combination: Combination) -> list[str]:
        with (
            warnings.catch_warnings(record=True, action="always") as caught,
            contextlib.suppress(ValueError, TypeError),  # Some options only fit together.
        ):
            self._scenario(combination)
        return [str(each.message).removeprefix(f"{self.home.scenario.name}: ") for each in caught]

    def _blaming(self, action: Callable[[Combination], T], combination: Combination) -> T:
        """`action`'s result, or its error with the keys of the options that cause it."""
        try:
            return action(combination)
        except (ValueError, TypeError, FileNotFoundError) as error:
            message = str(error)

            def fails_alike(some: Combination) -> bool:
                try:
                    action(some)
                except (ValueError, TypeError, FileNotFoundError) as other:
                    return str(other) == message
                return False

            causes = _fewest(combination, fails_alike)
            raise self._reader(causes).error(message.removeprefix(": ")) from error

    def _reader(self, options: Combination) -> Reader:
        keys = " with ".join(f"mixture.choices.{option.key}" for option in options)
        return Reader(self.mixture.source, keys or "mixture")


@contextlib.contextmanager
def _building() -> Iterator[None]:
    """What is built must not depend on when it is first needed, which a resumed run changes."""
    with (
        seeded(0),
        torch.inference_mode(False),
        torch.autocast("cpu", enabled=False),
        warnings.catch_warnings(action="ignore"),
    ):
        yield


def _fewest(combination: Combination, holds: Callable[[Combination], bool]) -> Combination:
    """`combination` less each option that `holds` does not need."""
    for option in combination:
        rest = tuple(other for other in combination if other is not option)
        combination = rest if holds(rest) else combination
    return combination


def _touching(combination: Combination, sections: tuple[str, ...]) -> Combination:
    return tuple(option for option in combination if option.within(sections))


def _without(changes: dict[str, Any], sections: tuple[str, ...]) -> dict[str, Any]:
    return {key: value for key, value in changes.items() if key.partition(".")[0] not in sections}

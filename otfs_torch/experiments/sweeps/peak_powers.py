"""The PAPR99 of a benchmark's systems."""

import json

from otfs_torch._config import describe
from otfs_torch._config.describing import names_own_class
from otfs_torch.experiments.paddings import roll_off_of
from otfs_torch.experiments.scenarios import Scenario
from otfs_torch.experiments.sweeps.records import full_description
from otfs_torch.experiments.systems import System
from otfs_torch.experiments.transmitters import measure_papr99

_OF_THE_RECEIVER = ("detector", "estimator")


class PeakPowers:
    """Measures each transmitter once, however many receivers, codes and channels it meets."""

    def __init__(self) -> None:
        self._known: dict[str, float] = {}

    def papr99_db(self, system: System, scenario: Scenario) -> float:
        link = system.link
        roll_off = roll_off_of(scenario.channel) if system.roll_off is None else system.roll_off
        settings = full_description(System(link), link.grid)
        sender = {key: value for key, value in settings.items() if key not in _OF_THE_RECEIVER}
        adapts = link.precoder is not None and link.precoder.needs_channel
        seed, split = scenario.benchmark.seed, scenario.benchmark.split
        conditions = describe([link.grid, scenario.grid, scenario.channel if adapts else None])
        key = json.dumps([sender, conditions, seed, split, roll_off])
        # The description of a user's part may leave out what it does.
        if key not in self._known or names_own_class(sender):
            self._known[key] = measure_papr99(
                link, scenario, seed=seed, split=split, roll_off=roll_off
            )
        return self._known[key]

"""Drawing and running one batch of a sweep, in pieces if it does not fit."""

import contextlib
import copy
import dataclasses
import random
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from otfs_torch._checks import TooLargeError
from otfs_torch.experiments.paddings import on_grid
from otfs_torch.experiments.scenarios import Scenario
from otfs_torch.experiments.sweeps.clocks import thread_clock, wall_clock
from otfs_torch.experiments.sweeps.measuring import measure
from otfs_torch.experiments.sweeps.rounds import round_end
from otfs_torch.experiments.systems import System


class Batch(NamedTuple):
    system: str
    snr_db: float
    frames: range


class BatchRunner:
    """Runs batches on copies of the systems, so that the caller's keep their device and mode."""

    def __init__(
        self, scenario: Scenario, systems: Mapping[str, System], device: torch.device
    ) -> None:
        self.scenario, self.device = scenario, device
        self.systems = {
            name: dataclasses.replace(system, link=copy.deepcopy(system.link).to(device).eval())
            for name, system in systems.items()
        }
        self._padded = {
            name: on_grid(scenario, each.link.grid, name, each.roll_off)
            for name, each in systems.items()
        }
        self._fitting: dict[str, int] = {}

    def run(self, batch: Batch, *, beside_threads: bool = False) -> Tensor:
        """`[num_figures, frames]` on the CPU. `beside_threads` says that others run meanwhile."""
        # Threads share the global generators, and would reseed them in each other's batches.
        if not beside_threads:
            _seed_global_generators(self.scenario.benchmark.seed, batch.frames.start)
        left, pieces = batch.frames, []
        size = self._fitting.get(batch.system, len(left))
        while left:
            piece = left[:size]
            sampled = round_end(self.scenario, 0) - piece.start
            try:
                pieces.append(self.measure(batch._replace(frames=piece), sampled, beside_threads))
            except (TooLargeError, torch.OutOfMemoryError):
                if len(piece) == 1:
                    raise
                size = len(piece) // 2
                # On a CPU, what a worker remembered would make its pieces depend on its past.
                if self.device.type != "cpu":
                    self._fitting[batch.system] = size
            else:
                left = left[size:]
        return torch.cat(pieces, -1)

    @torch.no_grad()
    def measure(self, batch: Batch, nmse_frames: int = 0, beside_threads: bool = False) -> Tensor:
        """The same in one piece. The first `nmse_frames` give the channel estimate's error."""
        sweep, name = self.scenario.benchmark, batch.system
        system, scenario = self.systems[name], self._padded[name]
        frames = scenario.numbered_frames(
            batch.frames,
            system.num_bits,
            batch.snr_db,
            seed=sweep.seed,
            split=sweep.split,
            dtype=system.link.constellation.zeros().dtype,
            device=self.device,
        )
        clock = thread_clock if beside_threads else wall_clock
        return measure(name, system, scenario, frames, nmse_frames, clock).cpu()


@contextlib.contextmanager
def keeping_global_generators() -> Iterator[None]:
    """Undo the seeding that `BatchRunner.run` does."""
    of_python, of_numpy = random.getstate(), np.random.get_state(legacy=False)
    try:
        with torch.random.fork_rng(devices=[]):
            yield
    finally:
        random.setstate(of_python)
        np.random.set_state(of_numpy)


def _seed_global_generators(seed: int, first_frame: int) -> None:
    """A user's detector then draws anew for each batch, and alike in whichever worker."""
    words = np.random.SeedSequence(seed, spawn_key=(first_frame,)).generate_state(3).tolist()
    torch.default_generator.manual_seed(words[0])
    np.random.seed(words[1])
    random.seed(words[2])

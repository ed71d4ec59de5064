"""Where each batch runs: in the calling thread at first, and in workers once they would pay."""

import os
import time
from collections.abc import Callable, Mapping
from typing import Protocol

from torch import Tensor

from otfs_torch._checks import warn
from otfs_torch._threads import callers_threads
from otfs_torch.experiments.progress import Display
from otfs_torch.experiments.runs import rank_and_count
from otfs_torch.experiments.sweeps import forks
from otfs_torch.experiments.sweeps.batches import Batch, BatchRunner
from otfs_torch.experiments.sweeps.own_code import OwnCodeWatch
from otfs_torch.experiments.sweeps.threads import Threads

# The work that earns a worker. Its fork takes 20 ms, and its first batch copies pages for longer.
_SECONDS_PER_WORKER = 0.25


class Pool(Protocol):
    def grow(self) -> None:
        """Start one more worker."""

    def submit(self, batch: Batch) -> None:
        """Give `batch` to a worker that is idle."""

    def collect(self) -> dict[Batch, Tensor | str]:
        """Wait for at least one batch's figures, or the text of its error."""

    def close(self) -> None:
        """End every worker."""


class Workers:
    """Runs the batches that it is handed. `count` is the most workers, or None for the default."""

    def __init__(self, runner: BatchRunner, count: int | None, display: Display) -> None:
        self._runner, self._display = runner, display
        self._most = (count or default_workers()) if runner.device.type == "cpu" else 1
        self._pool: Pool = forks.Forks(runner) if forks.can_fork() else Threads(runner)
        is_unasked = count is None and self._most > 1
        self._watch = OwnCodeWatch(runner, forks.can_fork()) if is_unasked else None
        self._size = 0
        self._started_at: dict[Batch, float] = {}
        self._seconds, self._frames = 0.0, 0

    def advance(
        self, next_batch: Callable[[], Batch | None], frames_left: Mapping[str, int]
    ) -> dict[Batch, Tensor | str]:
        """Finish at least one batch. One that failed in a worker gives text, for `repeat`."""
        self._hand_out(next_batch, self._worthwhile(frames_left))
        if not self._size:
            batch = next_batch()
            assert batch is not None
            return {batch: self._run_here(batch)}
        outcomes = self._pool.collect()
        for batch in outcomes:
            self._count(batch, self._started_at.pop(batch))
        # Now, so that no worker waits while the caller adds up and saves.
        self._hand_out(next_batch, self._size)
        return outcomes

    def repeat(self, batch: Batch, error: str) -> Tensor:
        """Run a failed batch here, where its error has its own class and a whole traceback.

        If it does not fail here, no worker is used again, and the batches that they had are lost.
        """
        self.close()
        figures = self._runner.run(batch)
        warn(f"{batch.system!r} failed only in a worker, so the sweep goes on with none: {error}")
        return figures

    def close(self) -> None:
        self._most, self._size = 1, 0
        self._pool.close()

    def _worthwhile(self, frames_left: Mapping[str, int]) -> int:
        """How many workers the sweep has work for, going by its speed so far."""
        is_watching = self._watch is not None and not self._watch.has_cleared(frames_left)
        if self._most == 1 or not self._frames or is_watching:
            return self._size
        seconds = sum(frames_left.values()) * self._seconds / self._frames
        # Under a stopping rule little is known ahead, and the past is the better guide.
        seconds = max(seconds, self._seconds) if self._size else seconds
        count = min(self._most, int(seconds / _SECONDS_PER_WORKER))
        return max(self._size, count if count > 1 else 0)

    def _hand_out(self, next_batch: Callable[[], Batch | None], size: int) -> None:
        while len(self._started_at) < size:
            if len(self._started_at) == self._size and not self._grow():
                return
            if (batch := next_batch()) is None:
                return
            self._started_at[batch] = time.perf_counter()
            self._pool.submit(batch)

    def _grow(self) -> bool:
        try:
            # The bar's thread must hold no lock at a fork.
            with self._display.paused():
                self._pool.grow()
        except (OSError, RuntimeError) as error:
            warn(f"the sweep could start only {self._size} of {self._most} workers: {error}")
            self._most = max(1, self._size)
            return False
        self._size += 1
        return True

    def _run_here(self, batch: Batch) -> Tensor:
        start = time.perf_counter()
        figures = (self._watch or self._runner).run(batch)
        self._count(batch, start)
        if self._watch and self._watch.objection:
            self._display.write(f"using one core, since {self._watch.objection}; see --workers")
            self._watch, self._most = None, 1
        return figures

    def _count(self, batch: Batch, start: float) -> None:
        self._seconds += time.perf_counter() - start
        self._frames += len(batch.frames)


def default_workers() -> int:
    """As many as torch has threads, within this process's share of the machine's cores."""
    has_affinity = hasattr(os, "sched_getaffinity")
    cores = len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1
    processes = rank_and_count()[1]
    neighbours = int(os.environ.get("LOCAL_WORLD_SIZE", processes)) if processes > 1 else 1
    return max(1, min(callers_threads(), cores // neighbours))

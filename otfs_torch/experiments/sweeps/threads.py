"""Workers as threads, for systems that cannot fork."""

import queue
import threading

import torch

from otfs_torch.experiments.sweeps.batches import Batch, BatchRunner


class Threads:
    """A `Pool` of threads, each with its own copy of the links."""

    def __init__(self, runner: BatchRunner) -> None:
        self._runner = runner
        self._threads: list[threading.Thread] = []
        self._batches: queue.SimpleQueue[Batch | None] = queue.SimpleQueue()
        self._outcomes: queue.SimpleQueue[tuple[Batch, torch.Tensor | str]] = queue.SimpleQueue()

    def grow(self) -> None:
        runner = BatchRunner(self._runner.scenario, self._runner.systems, self._runner.device)
        # Autocast is a setting of the calling thread.
        cast = torch.get_autocast_dtype("cpu"), torch.is_autocast_enabled("cpu")
        thread = threading.Thread(target=self._serve, args=(runner, *cast), daemon=True)
        thread.start()
        self._threads.append(thread)

    def submit(self, batch: Batch) -> None:
        self._batches.put(batch)

    def collect(self) -> dict[Batch, torch.Tensor | str]:
        while True:
            try:
                # On Windows, Ctrl-C does not end a wait.
                return dict([self._outcomes.get(timeout=0.2)])
            except queue.Empty:
                continue

    def close(self) -> None:
        for _ in self._threads:
            self._batches.put(None)
        while self._threads:
            self._threads.pop().join()

    def _serve(self, runner: BatchRunner, dtype: torch.dtype, casts: bool) -> None:
        torch.set_num_threads(1)
        while (batch := self._batches.get()) is not None:
            try:
                with torch.autocast("cpu", dtype, casts):
                    self._outcomes.put((batch, runner.run(batch, beside_threads=True)))
            except BaseException as error:
                self._outcomes.put((batch, repr(error)))

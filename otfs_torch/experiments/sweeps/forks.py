"""Workers as forked processes, which need no main guard and nothing that can be pickled."""

import contextlib
import ctypes
import gc
import os
import pickle
import signal
import sys
import warnings
from multiprocessing import connection
from pathlib import Path
from typing import Any, NoReturn

import torch

from otfs_torch.experiments.runs import LOCK_FILE
from otfs_torch.experiments.sweeps.batches import Batch, BatchRunner

_PR_SET_PDEATHSIG = 1


def can_fork() -> bool:
    """Windows cannot, and macOS's system libraries are not safe in a forked process."""
    return sys.platform == "linux"


class Forks:
    """A `Pool` of processes, which end with the one that started them."""

    def __init__(self, runner: BatchRunner) -> None:
        self._runner = runner
        self._ids: dict[Any, int] = {}
        self._running: dict[Any, Batch] = {}
        self._warned: set[tuple[Any, ...]] = set()

    def grow(self) -> None:
        ours, theirs = connection.Pipe()
        parent = os.getpid()
        _flush_output()
        # A handler that ran between the fork and its bookkeeping would lose the worker.
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT, signal.SIGTERM})
        try:
            # Python warns of any other thread, and torch's idle ones hold no lock.
            with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
                child = os.fork()
            if not child:
                _live(self._runner, theirs, parent, mask)
            self._ids[ours] = child
        finally:
            theirs.close()
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)

    def submit(self, batch: Batch) -> None:
        pipe = next(pipe for pipe in self._ids if pipe not in self._running)
        self._running[pipe] = batch
        # If the worker has died, `collect` says so.
        with contextlib.suppress(ConnectionError):
            pipe.send(batch)

    def collect(self) -> dict[Batch, torch.Tensor | str]:
        outcomes: dict[Batch, torch.Tensor | str] = {}
        ready: list[Any] = connection.wait(self._running)
        for pipe in ready:
            try:
                outcome, warned = pipe.recv()
            except (EOFError, OSError):
                raise ChildProcessError(
                    f"a worker of the sweep {self._end(pipe)}; if memory ran out, use fewer "
                    "workers or a smaller batch. A sweep with a folder can be resumed"
                ) from None
            for warning in warned:
                if warning not in self._warned:
                    self._warned.add(warning)
                    # The worker has applied the filters.
                    warnings.showwarning(warning[1](warning[0]), *warning[1:])
            is_failure = isinstance(outcome, str)
            outcomes[self._running.pop(pipe)] = outcome if is_failure else torch.from_numpy(outcome)
        return outcomes

    def close(self) -> None:
        # All are told first, so that they end side by side.
        for child in self._ids.values():
            with contextlib.suppress(ProcessLookupError):
                os.kill(child, signal.SIGKILL)
        for pipe in list(self._ids):
            self._end(pipe)

    def _end(self, pipe: Any) -> str:
        """Wait for a worker that is ending, and say how it did."""
        child = self._ids.pop(pipe)
        pipe.close()
        try:
            code = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        except ChildProcessError:  # The caller ignores SIGCHLD.
            return "ended"
        if code < 0:
            return f"was ended by signal {-code} ({signal.strsignal(-code)})"
        return f"exited with code {code}"


def _live(runner: BatchRunner, pipe: Any, parent: int, mask: Any) -> NoReturn:
    """A worker's whole life. It never returns into the caller's code or exit handlers."""
    try:
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, ctypes.c_ulong(signal.SIGKILL))
        # The parent's garbage is not ours to finalise, and visiting it would copy its pages.
        gc.freeze()
        _let_go_of_folders()
        # Ctrl-C reaches the whole process group, and the parent answers it.
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        warned: list[tuple[str, type[Warning], str, int]] = []

        def keep(message: Any, category: Any, filename: str, lineno: int, *_: Any) -> None:
            warned.append((str(message), _sendable(category), filename, lineno))

        warnings.showwarning = keep  # type: ignore[assignment]
        while os.getppid() == parent:
            batch = pipe.recv()
            outcome: Any
            try:
                # As an array, since torch would send a tensor through shared memory.
                outcome = runner.run(batch).numpy()
            except BaseException as error:
                outcome = repr(error)
            _flush_output()
            pipe.send((outcome, warned))
            warned.clear()
    finally:
        os._exit(1)


def _let_go_of_folders() -> None:
    """An inherited lock would outlast a killed parent for as long as the worker takes to die."""
    for link in Path("/proc/self/fd").glob("*"):
        with contextlib.suppress(OSError):
            if link.readlink().name == LOCK_FILE:
                os.close(int(link.name))


def _sendable(category: type[Warning]) -> type[Warning]:
    """The nearest class that the parent can find by name, and build from the text alone."""
    for kind in category.__mro__:
        with contextlib.suppress(Exception):
            if isinstance(pickle.loads(pickle.dumps(kind))(""), Warning):
                return kind
    return Warning


def _flush_output() -> None:
    for stream in (sys.stdout, sys.stderr):
        with contextlib.suppress(AttributeError, OSError, ValueError):
            stream.flush()

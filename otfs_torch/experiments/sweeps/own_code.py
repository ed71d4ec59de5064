"""Telling whether a user's code would still do its job as a copy in another process."""

import hashlib
import pickle
import sys
import time
import types
from collections.abc import Iterable, Iterator
from typing import Any

import torch
from torch import Tensor

from otfs_torch.experiments.sweeps.batches import Batch, BatchRunner
from otfs_torch.experiments.sweeps.clocks import wall_clock

# A first batch may fill a cache or wait for a disk.
_BATCHES_WATCHED = 3
# Code that computes by itself is off its core for a few percent of the time.
_MOST_TIME_WAITING = 0.25


class OwnCodeWatch:
    """Watches the first batches of the systems that hold a user's code.

    Attributes:
        objection: why the sweep should stay in the calling process, once that is known.
    """

    def __init__(self, runner: BatchRunner, can_fork: bool) -> None:
        self._runner = runner
        self._parts = {name: list(_own_parts(runner, name)) for name in runner.systems}
        self._tries = {name: 0 for name, parts in self._parts.items() if parts}
        self.objection: str | None = None
        if self._tries and not can_fork:
            self.objection = f"{next(iter(self._tries))!r} has code that may not be thread-safe"

    def has_cleared(self, systems: Iterable[str]) -> bool:
        return self._tries.keys().isdisjoint(systems)

    def run(self, batch: Batch) -> Tensor:
        name = batch.system
        if self.objection or name not in self._tries:
            return self._runner.run(batch)
        before = _fingerprint(self._parts[name])
        start, used = wall_clock(torch.device("cpu")), time.thread_time()
        figures = self._runner.run(batch)
        wall, used = wall_clock(torch.device("cpu")) - start, time.thread_time() - used
        if before is None or before != _fingerprint(self._parts[name]):
            fault = "keeps state from batch to batch"
        elif wall - used > _MOST_TIME_WAITING * wall:
            fault = "waits for another thread or program"
        else:
            del self._tries[name]
            return figures
        self._tries[name] += 1
        if self._tries[name] == _BATCHES_WATCHED:
            self.objection = f"{name!r} {fault}"
        return figures


def _own_parts(runner: BatchRunner, name: str) -> Iterator[object]:
    system = runner.systems[name]
    for part in (system, *system.link.modules(), system.link.detector, runner.scenario.channel):
        if not type(part).__module__.startswith(("otfs_torch.", "torch.")):
            yield part
    # torch has no public list of hooks.
    every = torch.nn.modules.module
    for hooks in (every._global_forward_pre_hooks, every._global_forward_hooks):  # noqa: SLF001
        yield from hooks.values()
    for module in system.link.modules():
        yield from (*module._forward_pre_hooks.values(), *module._forward_hooks.values())  # noqa: SLF001


def _fingerprint(parts: list[object]) -> bytes | None:
    """A digest of the data that `parts` reach. None if one holds the like of a file or a lock."""
    digest = hashlib.sha256()
    try:
        _StatePickler(types.SimpleNamespace(write=digest.update)).dump(parts)
    # An object may refuse to be pickled in any way that it likes.
    except Exception:
        return None
    return digest.digest()


class _StatePickler(pickle.Pickler):
    """Writes functions and classes as the data that they can change. It is never read back."""

    def reducer_override(self, item: Any) -> Any:
        if item is str or not isinstance(item, (types.FunctionType, types.ModuleType, type)):
            return NotImplemented
        # As the state, it is written after `item` is memoised, which ends any cycle.
        if not isinstance(item, types.ModuleType) and _is_users(str(item.__module__)):
            return str, (), _reached_by(item)
        return str, ()


def _is_users(module: str) -> bool:
    """Whether the module of this name is from outside Python and its installed packages."""
    if module.partition(".")[0] in ("otfs_torch", *sys.stdlib_module_names):
        return False
    file = str(getattr(sys.modules.get(module), "__file__", ""))
    return module == "__main__" or "-packages" not in file


def _reached_by(item: types.FunctionType | type) -> list[object]:
    if isinstance(item, type):
        plain = (types.FunctionType, int, float, list, dict, set, Tensor)
        return [item.__bases__, [each for each in vars(item).values() if isinstance(each, plain)]]
    names = list(_names_in(item.__code__))
    found = [cell.cell_contents for cell in item.__closure__ or ()]
    found += [item.__globals__.get(name, sys.modules.get(name)) for name in names]
    modules = [each for each in found if isinstance(each, types.ModuleType)]
    return [
        found,
        [vars(each).get(name) for each in modules if _is_users(each.__name__) for name in names],
        item.__defaults__,
        vars(item),
    ]


def _names_in(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names_in(constant)

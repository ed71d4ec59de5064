"""Keeping torch to one thread: on tensors this small more gain little, and spin on a busy core."""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import ParamSpec, TypeVar

import torch

_P = ParamSpec("_P")
_R = TypeVar("_R")
_OUTSIDE: contextvars.ContextVar[int | None] = contextvars.ContextVar("threads", default=None)


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    """Run torch on one thread, and put the caller's setting back afterwards."""
    before, token = torch.get_num_threads(), _OUTSIDE.set(callers_threads())
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(before)
        _OUTSIDE.reset(token)


def on_one_thread(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """`one_thread` as a decorator. With contextlib's own, warnings would point into contextlib."""

    @functools.wraps(function)
    def wrapped(*arguments: _P.args, **options: _P.kwargs) -> _R:
        with one_thread():
            return function(*arguments, **options)

    return wrapped


def callers_threads() -> int:
    """How many threads torch has outside every `one_thread`."""
    return _OUTSIDE.get() or torch.get_num_threads()

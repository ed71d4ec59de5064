"""How kernels are compiled, and cached on disk."""

import contextlib
import hashlib
import importlib
import pickle
import types
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba

from otfs_torch._checks import warn
from otfs_torch.kernels.operators import VECTOR_BYTES

# Only fused multiply-adds: the other fast-math flags would lose a NaN.
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}, "no_cfunc_wrapper": True}


def inner(function: Callable[..., Any]) -> Callable[..., Any]:
    """Marks a function that only kernels call."""
    compiled: Callable[..., Any] = numba.njit(function, no_cpython_wrapper=True, **_OPTIONS)
    return compiled


class Kernel:
    """The function `"module.function"` of this folder, compiled for arrays of one precision."""

    def __init__(self, name: str, precision: str) -> None:
        module, _, entry = name.partition(".")
        source = getattr(importlib.import_module(f"{__package__}.{module}"), entry)
        self._function = types.FunctionType(source.__code__, source.__globals__)
        # Numba names its cache files after this. It would miss a change in another file, and two
        # processes that add different precisions to one index at once can mix them up.
        self._function.__qualname__ = f"{entry}_{precision}_{VECTOR_BYTES}_{_digest()}"
        self.dispatcher = self._uncached()
        # With no folder to write to, each process compiles anew.
        with contextlib.suppress(RuntimeError):
            self.dispatcher.enable_caching()

    def __call__(self, *arguments: Any) -> None:
        try:
            self.dispatcher(*arguments)
        except (OSError, EOFError, pickle.UnpicklingError) as error:
            warn(
                f"a kernel is compiled anew, since its cache failed with {error!r}; free some disk "
                f"space, or delete the .nbi files in {self.dispatcher.stats.cache_path}",
                RuntimeWarning,
            )
            self.dispatcher = self._uncached()
            self.dispatcher(*arguments)

    def _uncached(self) -> Any:
        return numba.njit(self._function, nogil=True, **_OPTIONS)


def _digest() -> str:
    sources = (path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
    return hashlib.sha256(b"".join(sources)).hexdigest()[:10]

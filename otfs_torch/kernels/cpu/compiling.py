"""How kernels are compiled, and cached on disk."""

import contextlib
import hashlib
import importlib
import types
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba

from otfs_torch.kernels.operators import VECTOR_BYTES

# Only fused multiply-adds: the other fast-math flags would lose a NaN.
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}, "no_cfunc_wrapper": True}


def inner(function: Callable[..., Any]) -> Callable[..., Any]:
    """Marks a function that only kernels call."""
    compiled: Callable[..., Any] = numba.njit(function, no_cpython_wrapper=True, **_OPTIONS)
    return compiled


def compiled(name: str, precision: str) -> Callable[..., Any]:
    """The kernel `"module.function"` of this folder, for arrays of one precision."""
    module, _, entry = name.partition(".")
    source = getattr(importlib.import_module(f"{__package__}.{module}"), entry)
    function = types.FunctionType(source.__code__, source.__globals__)
    # Numba names its cache files after this. It would miss a change in another file, and two
    # processes that add different precisions to one index at once can mix them up.
    function.__qualname__ = f"{entry}_{precision}_{VECTOR_BYTES}_{_digest()}"
    kernel = numba.njit(function, nogil=True, **_OPTIONS)
    # With no folder to write to, each process compiles anew.
    with contextlib.suppress(RuntimeError):
        kernel.enable_caching()
    return kernel


def _digest() -> str:
    sources = (path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
    return hashlib.sha256(b"".join(sources)).hexdigest()[:10]

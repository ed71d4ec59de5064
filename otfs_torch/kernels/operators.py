"""Kernels as `torch.library` operators, and when plain PyTorch takes their place."""

import functools
import os
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd import forward_ad

from otfs_torch._recording import active_recorder
from otfs_torch._tensors import complex_dtype, real_dtype

# Links choose their path by this, so that it is the same on every processor.
WIDEST_VECTOR_BYTES = 64
# One register. With half of one, AVX-512 takes 1.4 times as long over a band, and with two, AVX2
# takes 1.2 times as long.
VECTOR_BYTES = WIDEST_VECTOR_BYTES if torch.backends.cpu.get_cpu_capability() == "AVX512" else 32
_LIBRARY = torch.library.Library("otfs_torch", "DEF")


def uses_kernels(like: Tensor) -> bool:
    """Whether the kernels serve this tensor.

    They do on the CPU, also under `torch.compile`. An exported program must run without this
    package, and `torch.func` and forward-mode derivatives need rules for every operation.
    """
    return (
        like.device.type == "cpu"
        and like.numel() > 0
        and os.environ.get("OTFS_TORCH_KERNELS") != "0"
        and os.environ.get("NUMBA_DISABLE_JIT", "0") in ("0", "")
        and not (torch.compiler.is_exporting() or torch.jit.is_tracing())
        and active_recorder() is None
        and not torch._C._are_functorch_transforms_active()  # noqa: SLF001
        and forward_ad._current_level < 0  # noqa: SLF001
    )


def lane_count(like: Tensor) -> int:
    """How many problems a kernel solves side by side."""
    return VECTOR_BYTES // real_dtype(like.dtype).itemsize


def fills_half_a_vector(problems: int, like: Tensor) -> bool:
    """Whether so many problems are worth a kernel that solves a whole vector of them."""
    return 2 * problems * real_dtype(like.dtype).itemsize >= WIDEST_VECTOR_BYTES


def define(source: str, schema: str, allocate: Callable[..., Sequence[Tensor]]) -> Any:
    """Register the function `"module.name"` of `kernels/cpu` as `torch.ops.otfs_torch.name`.

    It gets the arguments as contiguous arrays, and then the outputs that `allocate` makes for them.
    The first argument sets the precision.
    """
    name = source.partition(".")[2]

    def empty(*arguments: Any) -> Any:
        outputs = tuple(allocate(*arguments))
        return outputs if len(outputs) > 1 else outputs[0]

    def run(*arguments: Any) -> Any:
        real, outputs = real_dtype(arguments[0].dtype), tuple(allocate(*arguments))
        _compiled(source, real)(*(_as_array(value, real) for value in (*arguments, *outputs)))
        return outputs if len(outputs) > 1 else outputs[0]

    _LIBRARY.define(name + schema)
    _LIBRARY.impl(name, run, "CPU")
    _LIBRARY.impl(name, empty, "Meta")
    return getattr(torch.ops.otfs_torch, name).default


def define_gradient(operator: Any, backward: Callable[..., Any], plain: Callable[..., Any]) -> None:
    """`backward(needed, *inputs, *output gradients)` gives those of the leading tensor inputs.

    Autograd on `plain` serves where it is itself to be differentiated or batched.
    """

    def save(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        count = sum(isinstance(value, Tensor) for value in inputs)
        ctx.save_for_backward(*inputs[:count])
        ctx.settings = inputs[count:]

    def differentiate(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        inputs, needed = (*ctx.saved_tensors, *ctx.settings), ctx.needs_input_grad
        if uses_kernels(inputs[0]) and not torch.is_grad_enabled():
            found = backward(needed, *inputs, *gradients)
            return (*found, *[None] * (len(inputs) - len(found)))
        with torch.enable_grad():
            # Views, so that an input that was computed from another gets only its own share.
            inputs = tuple(x.view_as(x) if need else x for x, need in zip(inputs, needed))  # noqa: B905
            outputs = plain(*inputs)
        leaves = [value for value, need in zip(inputs, needed, strict=False) if need]
        graph = torch.is_grad_enabled()
        found = iter(torch.autograd.grad(outputs, leaves, gradients, create_graph=graph))
        return tuple(next(found) if need else None for need in needed)

    torch.library.register_autograd(operator, differentiate, setup_context=save, lib=_LIBRARY)


@functools.cache
def _compiled(source: str, dtype: torch.dtype) -> Callable[..., Any]:
    # Numba takes longer to import than all of this package.
    from otfs_torch.kernels.cpu.compiling import Kernel

    return Kernel(source, f"f{8 * dtype.itemsize}")


def _as_array(value: Any, real: torch.dtype) -> Any:
    if not isinstance(value, Tensor):
        return np.array(value, np.int64) if isinstance(value, list) else value
    # A kernel would read the bytes of another precision as its own.
    if value.dtype not in (real, complex_dtype(real), torch.int64):
        raise TypeError(f"expected tensors of the precision {real}, got {value.dtype}")
    return value.contiguous().numpy(force=True)

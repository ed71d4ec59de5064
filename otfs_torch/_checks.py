"""Argument checks that name the argument, what it was and what was expected."""

import difflib
import inspect
import math
import numbers
import warnings
from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

from otfs_torch._recording import active_recorder

MAX_WORKING_BYTES = 8 * 2**30
# A thousand times what any loop needs, so that only a mistake passes it.
_MOST_STEPS = 10**5


class TooLargeError(ValueError):
    """Work that would pass the memory limit. A smaller batch may fit."""


def is_traced() -> bool:
    """Whether code runs under `torch.compile`, `torch.export`, `torch.func` or `export_model`."""
    return (
        torch.compiler.is_compiling()
        or torch._C._are_functorch_transforms_active()  # noqa: SLF001
        or active_recorder() is not None
    )


def is_capturing(device: torch.device) -> bool:
    """Whether the device's operations are being recorded in a CUDA graph, and not run."""
    return device.type == "cuda" and torch.cuda.is_current_stream_capturing()


def is_readable(tensor: Tensor) -> bool:
    """Whether the tensor's values may steer Python code."""
    return not is_traced() and tensor.device.type != "meta" and not is_capturing(tensor.device)


def read_interval(tensor: Tensor) -> int:
    """The steps between two convergence checks, each of which makes a GPU wait."""
    return 1 if tensor.device.type == "cpu" else 4


def check_count(name: str, value: int, minimum: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    if value < minimum:
        raise ValueError(f"{name} must be at least {minimum}, got {value}")
    return int(value)


def check_steps(name: str, value: int, minimum: int = 1) -> int:
    """A count of iterations, which must end in a time that someone would wait for."""
    if check_count(name, value, minimum) > _MOST_STEPS:
        raise ValueError(f"{name} must be at most {_MOST_STEPS:,}, got {value:,}")
    return int(value)


def check_number(
    name: str,
    value: float,
    *,
    minimum: float = -math.inf,
    maximum: float = math.inf,
    positive: bool = False,
) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a real number, got {value!r}")
    if not math.isfinite(value):
        raise ValueError(f"{name} must be finite, got {value}")
    if positive and value <= 0:
        raise ValueError(f"{name} must be above 0, got {value}")
    if value < minimum:
        raise ValueError(f"{name} must be at least {minimum:g}, got {value}")
    if value > maximum:
        raise ValueError(f"{name} must be at most {maximum:g}, got {value}")
    return float(value)


def nearest(word: object, choices: Iterable[str]) -> str:
    """The end of an error message: the closest of `choices`, then all of them if they are few."""
    by_key = {choice.lower(): choice for choice in choices}
    if not by_key:
        return "nothing is accepted here"
    best = difflib.get_close_matches(str(word).lower(), by_key, n=1, cutoff=0)[0]
    listing = f" (choices: {', '.join(by_key.values())})" if len(by_key) <= 16 else ""
    return f"did you mean {by_key[best]!r}?{listing}"


def check_choice(name: str, value: str, choices: Iterable[str]) -> str:
    """Return the entry of `choices` that `value` spells, in any letter case."""
    choices = list(choices)
    for choice in choices:
        if isinstance(value, str) and choice.lower() == value.strip().lower():
            return choice
    raise ValueError(f"{name} cannot be {value!r}; {nearest(value, choices)}")


def check_type(name: str, value: object, kind: type) -> None:
    if not isinstance(value, kind):
        raise TypeError(f"{name} must be a {kind.__name__}, got {type(value).__name__}")


def check_signal(name: str, tensor: Tensor, axes: Sequence[int | None], meaning: str) -> None:
    """Require a complex tensor whose last axes are `axes`; None stands for any length."""
    check_type(name, tensor, Tensor)
    if tensor.dtype not in (torch.complex64, torch.complex128):
        raise TypeError(f"{name} must be complex64 or complex128, got {tensor.dtype}")
    last = tensor.shape[-len(axes) :]
    if len(last) < len(axes) or any(
        size is not None and size != got for size, got in zip(axes, last, strict=True)
    ):
        sizes = ", ".join("any" if size is None else str(size) for size in axes)
        raise ValueError(
            f"{name} must have shape [..., {sizes}] ({meaning}), got {list(tensor.shape)}"
        )


def check_finite(name: str, tensor: Tensor) -> None:
    if not is_readable(tensor):
        return
    # A sum is finite whenever every term is, short of overflow, and is far cheaper to test.
    if tensor.detach().sum().isfinite():
        return
    bad = ~tensor.isfinite()
    if bad.any():
        raise ValueError(
            f"{name} must be finite, got {int(bad.sum())} NaN or infinite values, "
            f"the first at index {bad.nonzero()[0].tolist()}"
        )


def check_bits(name: str, bits: Tensor) -> None:
    if bits.dtype == torch.bool or not is_readable(bits):
        return
    bad = (bits != 0) & (bits != 1)
    if bad.any():
        raise ValueError(f"{name} must be 0 or 1, got {bits[bad][0].item():g}")


def check_prior(prior: Tensor, shape: Sequence[int]) -> None:
    check_type("prior", prior, Tensor)
    if prior.shape != tuple(shape) or not prior.is_floating_point():
        raise ValueError(
            f"prior must be real LLRs of shape {list(shape)}, "
            f"got {prior.dtype} of shape {list(prior.shape)}"
        )


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the caller's own line, however many modules lie between it and here."""
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").startswith(("otfs_torch.", "torch.")):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)


def expands_to(shape: Sequence[int], target: Sequence[int]) -> bool:
    return len(shape) <= len(target) and all(
        size in (1, full)
        for size, full in zip(shape, target[len(target) - len(shape) :], strict=True)
    )


def noise_variance(
    noise_var: float | Tensor, batch: Sequence[int], device: torch.device, check_values: bool
) -> Tensor:
    """Check a noise variance and return it as one float64 value per frame, shape `batch`."""
    if not isinstance(noise_var, Tensor):
        if not torch.compiler.is_compiling():
            noise_var = check_number("noise_var", noise_var, minimum=0)
        return torch.full(tuple(batch), noise_var, dtype=torch.float64, device=device)
    if noise_var.is_complex():
        raise TypeError(f"noise_var must be real, got {noise_var.dtype}")
    if not expands_to(noise_var.shape, batch):
        raise ValueError(
            f"noise_var must be a number or one value per frame, shape {list(batch)}, "
            f"got shape {list(noise_var.shape)}"
        )
    if check_values and is_readable(noise_var):
        bad = ~((noise_var >= 0) & noise_var.isfinite())
        if bad.any():
            raise ValueError(
                f"noise_var must be finite and at least 0, got {noise_var[bad][0].item():g}"
            )
    return noise_var.to(device, torch.float64).expand(tuple(batch))


def check_memory(what: str, num_bytes: float, advice: str) -> None:
    """Refuse one allocation that is past the library's limit, before it is tried."""
    if num_bytes > MAX_WORKING_BYTES:
        raise TooLargeError(
            f"{what} would need {num_bytes / 2**30:,.1f} GiB, and the limit is "
            f"{MAX_WORKING_BYTES // 2**30} GiB; {advice}"
        )

"""Settings that are one number, or a range `(low, high)` that each frame draws from evenly."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

from otfs_torch._checks import check_number, expands_to

Range = float | tuple[float, float]
WholeRange = int | tuple[int, int]
T = TypeVar("T", int, float)


def check_range(
    name: str, value: Any, check: Callable[..., Any] = check_number, **limits: Any
) -> Any:
    """A number as it is, or a range as a tuple, once `check` has passed each end."""
    if getattr(value, "ndim", 0) == 1:
        value = value.tolist()
    if not isinstance(value, Sequence) or isinstance(value, str):
        check(name, value, **limits)
        return value
    if len(value) != 2:
        raise ValueError(f"{name} must be one number or a range [low, high], got {list(value)}")
    low, high = (check(name, end, **limits) for end in value)
    if low > high:
        raise ValueError(f"{name} must be a range [low, high] with low first, got {list(value)}")
    return low, high


def float_range(name: str, value: Any, **limits: Any) -> Range:
    """`check_range`, with a single number as a float too."""
    checked = check_range(name, value, **limits)
    return checked if isinstance(checked, tuple) else float(checked)


def set_range(part: object, name: str, *check: Any, **limits: Any) -> None:
    """`check_range` on a field of a frozen dataclass."""
    object.__setattr__(part, name, check_range(name, getattr(part, name), *check, **limits))


def ends(value: T | tuple[T, T]) -> tuple[T, T]:
    """The lowest and the highest value of a setting."""
    return value if isinstance(value, tuple) else (value, value)


def varies(value: Range) -> bool:
    low, high = ends(value)
    return low < high


def between(value: Range, uniform: Tensor) -> Tensor:
    """The values that `uniform` draws from 0 to 1 stand for."""
    low, high = ends(value)
    return low + (high - low) * uniform


def for_each_frame(
    name: str,
    setting: Range,
    given: Tensor | None,
    waveform: Tensor,
    generator: torch.Generator | None,
) -> Tensor:
    """A layer's setting for the frames `[..., T]`, as float64 `[..., 1]`: `given`, or drawn."""
    batch, device = waveform.shape[:-1], waveform.device
    if given is None and not varies(setting):
        return torch.full((1,), ends(setting)[0], dtype=torch.float64, device=device)
    if given is None and generator is None:
        given = between(setting, torch.rand_like(waveform.real[..., 0], dtype=torch.float64))
    elif given is None:
        uniform = torch.rand(batch, dtype=torch.float64, device=device, generator=generator)
        given = between(setting, uniform)
    values = torch.as_tensor(given, dtype=torch.float64, device=device)
    if not expands_to(values.shape, batch):
        raise ValueError(
            f"{name} must have one value per frame, shape {list(batch)}, "
            f"got shape {list(values.shape)}"
        )
    return values.unsqueeze(-1)


def shown(value: Range) -> str:
    return "({:g}, {:g})".format(*value) if isinstance(value, tuple) else f"{value:g}"

"""What the estimates of one reception share."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import torch

_Value = TypeVar("_Value")


class Memo:
    """Tables and packed weights that are built once. It lives for one call, so none goes stale."""

    def __init__(self) -> None:
        self._values: dict[tuple[int, str, bool], Any] = {}

    def get(self, owner: torch.nn.Module, name: str, build: Callable[[], _Value]) -> _Value:
        """The `owner`'s value of this `name`, which `build` makes the first time."""
        # A value that was built without its graph cannot serve where one is recorded.
        key = id(owner), name, torch.is_grad_enabled()
        if key not in self._values:
            self._values[key] = build()
        return cast(_Value, self._values[key])

"""What the solvers ask of `export_model` while it records their operations."""

from collections.abc import Callable, Hashable, Sequence
from contextvars import ContextVar
from typing import Protocol

import torch
from torch import Tensor


class Recorder(Protocol):
    def repeat(
        self, step: Callable[..., Sequence[Tensor]], carried: Sequence[Tensor]
    ) -> list[Tensor]:
        """`while carried[0]: carried = step(*carried)`, with `step` recorded once."""

    def choose(self, key: Hashable, choice: Callable[[], int]) -> int:
        """A setting of the program, which `choice` reads off the example frames once."""


ACTIVE: ContextVar[Recorder | None] = ContextVar("recorder", default=None)


def active_recorder() -> Recorder | None:
    # The compiler cannot follow a context variable.
    return None if torch.compiler.is_compiling() else ACTIVE.get()


def replace_frames(
    chosen: Tensor,
    compute: Callable[[Tensor], Sequence[Tensor]],
    results: Sequence[Tensor],
    at_once: int,
) -> list[Tensor]:
    """`results`, each `[B, n]`, with `compute(frames)` in the rows that bool `chosen` `[B]` marks.

    It is recorded as a loop over `at_once` frames, so a program spends nothing if none is marked.
    """
    recorder = active_recorder()
    assert recorder is not None

    def step(_: Tensor, left: Tensor, *old: Tensor) -> list[Tensor]:
        frames = left.byte().topk(at_once).indices
        is_due = left[frames].unsqueeze(-1)
        new = [
            rows.index_copy(0, frames, torch.where(is_due, found, rows[frames]))
            for rows, found in zip(old, compute(frames), strict=True)
        ]
        left = left.index_fill(0, frames, False)
        return [left.any(), left, *new]

    return recorder.repeat(step, [chosen.any(), chosen, *results])[2:]

"""Preconditioned conjugate gradients that stop frame by frame, with an implicit gradient."""

from collections.abc import Callable
from typing import Any, Protocol

import torch
from torch import Tensor

from otfs_torch._checks import is_readable, read_interval
from otfs_torch._recording import Recorder, active_recorder
from otfs_torch._tensors import inner
from otfs_torch.linear.first_order import first_order

# Ends a solve that does not converge, which then warns.
MOST_STEPS = 1000
# Where values cannot be read there is no early stop, and every step is unrolled.
_UNREAD_STEPS = 32


class System(Protocol):
    """A Hermitian positive definite matrix for each of B frames, on vectors `[B, n]`."""

    def apply(self, vector: Tensor) -> Tensor: ...

    def precondition(self, vector: Tensor) -> Tensor: ...

    def select(self, frames: Tensor) -> "System": ...


def conjugate_gradients(
    system: System,
    residual: Tensor,
    threshold: Tensor,
    steps: int | None,
    on_failure: Callable[[], None],
) -> Tensor:
    """Solve `system · x = residual` until `rᴴ·precondition(r)` is below `threshold` `[B, 1]`.

    A frame that has converged stays as it is, so its result does not depend on the others.
    `steps` caps the work on purpose; without it, a frame that never converges calls `on_failure`.
    """
    if (recorder := active_recorder()) is not None:
        return _as_one_loop(recorder, system, residual, threshold, steps or MOST_STEPS)
    readable = is_readable(residual)
    limit = steps or (MOST_STEPS if readable else _UNREAD_STEPS)
    interval = read_interval(residual)
    finished = solution = torch.zeros_like(residual)
    frames: Tensor | None = None
    direction = system.precondition(residual)
    energy = inner(residual, direction)
    for step in range(limit):
        active = energy > threshold
        if readable and step % interval == 0:
            count = int(active.sum())
            if count == 0:
                break
            # Dropping the finished frames costs a copy, so it waits for a third of them. On a GPU
            # each new shape would also cost an FFT plan.
            if residual.device.type == "cpu" and 3 * count <= 2 * len(active):
                keep = active[:, 0].nonzero()[:, 0]
                finished = solution if frames is None else finished.index_copy(0, frames, solution)
                frames = keep if frames is None else frames[keep]
                system = system.select(keep)
                solution, residual, direction = solution[keep], residual[keep], direction[keep]
                energy, threshold, active = energy[keep], threshold[keep], active[keep]
        image = system.apply(direction)
        length = _ratio(energy, inner(direction, image), active).to(residual.dtype)
        solution = torch.addcmul(solution, length, direction)
        if step == limit - 1:
            if readable and steps is None:
                on_failure()
            break
        residual = torch.addcmul(residual, -length, image)
        update = system.precondition(residual)
        previous, energy = energy, inner(residual, update)
        turn = _ratio(energy, previous, active).to(residual.dtype)
        direction = torch.addcmul(update, turn, direction)
    return solution if frames is None else finished.index_copy(0, frames, solution)


def _as_one_loop(
    recorder: Recorder, system: System, residual: Tensor, threshold: Tensor, limit: int
) -> Tensor:
    """The same steps for an exported program, which stops when the last frame has converged."""

    def step(_: Tensor, taken: Tensor, *vectors: Tensor) -> list[Tensor]:
        solution, residual, direction, previous = vectors
        active, image = previous > threshold, system.apply(direction)
        length = _ratio(previous, inner(direction, image), active).to(residual.dtype)
        solution = torch.addcmul(solution, length, direction)
        residual = torch.addcmul(residual, -length, image)
        update = system.precondition(residual)
        energy = inner(residual, update)
        turn = _ratio(energy, previous, active).to(residual.dtype)
        direction, taken = torch.addcmul(update, turn, direction), taken + 1
        going = (energy > threshold).any() & (taken < limit)
        return [going, taken, solution, residual, direction, energy]

    direction = system.precondition(residual)
    energy = inner(residual, direction)
    start = torch.zeros_like(residual), residual, direction, energy
    return recorder.repeat(step, [(energy > threshold).any(), torch.tensor(0), *start])[2]


def with_implicit_gradient(
    solution: Tensor, residual: Tensor, solve: Callable[[Tensor], Tensor]
) -> Tensor:
    """Give a detached `solution` of Q·x = b its gradient, at a cost free of the number of steps.

    `residual` is b − Q·solution with its graph, and `solve` applies Q⁻¹: dx = Q⁻¹·d(residual).
    """
    return solution + _SolveOnBackward.apply(residual, solve)


class _SolveOnBackward(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, residual: Tensor, solve: Callable[[Tensor], Tensor]) -> Tensor:
        ctx.solve, zeros = solve, torch.zeros_like(residual)
        ctx.save_for_backward(zeros)
        return zeros

    @staticmethod
    @first_order
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        # A confident frame's gradient is so small that its square would underflow in the solver.
        pairs = torch.view_as_real(gradient.resolve_conj())
        size = pairs.abs().amax((-2, -1), keepdim=True).clamp_min(torch.finfo(pairs.dtype).tiny)
        solved = ctx.solve(torch.view_as_complex((pairs / size).contiguous()))
        return solved * size.squeeze(-1), None


def _ratio(top: Tensor, bottom: Tensor, active: Tensor) -> Tensor:
    usable = active & (bottom > 0)
    return top.where(usable, 0) / bottom.where(usable, 1)

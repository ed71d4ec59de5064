"""What the solvers that run conjugate gradients share: when to stop, and the gradient."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from otfs_torch._checks import is_traced
from otfs_torch._tensors import inner
from otfs_torch.linear.conjugate_gradients import conjugate_gradients, with_implicit_gradient
from otfs_torch.linear.operator import LinkOperator
from otfs_torch.linear.preconditioner import is_guarded
from otfs_torch.linear.solver import Solver, Stopping
from otfs_torch.modem.symbol_map import SymbolMap

DEFAULT_TOLERANCE = 0.02
# Past this SNR a looser tolerance shrinks towards the default, or it would multiply EP's errors.
_LOOSE_UP_TO_SNR = 250
# A residual hides an error of up to SNR times its size in a direction that the channel hardly
# passes, which the preconditioner cannot see. Past this SNR, those directions make the errors.
_EVEN_UP_TO_SNR = 100
# With no guard between symbols, moving fades leave more such directions. The threshold then falls
# with 1 − gain, from this value down, or LMMSE would make a few percent more errors.
_UNGUARDED_ONSET = 0.1
# It falls to this share at most. Lower costs steps, and saves no errors.
_UNGUARDED_FLOOR = 0.03


class Inverse(Protocol):
    def __call__(self, vector: Tensor) -> Tensor: ...

    def select(self, frames: Tensor) -> "Inverse": ...


@dataclass(frozen=True, eq=False)
class NormalEquations:
    """The system for conjugate gradients. `ridge` is `[B, K or 1]`, in the vectors' dtype."""

    operator: LinkOperator
    ridge: Tensor
    inverse: Inverse

    def apply(self, vector: Tensor) -> Tensor:
        gram = self.operator.from_body(self.operator.to_body(vector))
        return torch.addcmul(gram, self.ridge, vector)

    def precondition(self, vector: Tensor) -> Tensor:
        return self.inverse(vector)

    def select(self, frames: Tensor) -> "NormalEquations":
        return NormalEquations(
            self.operator.select(frames), self.ridge[frames], self.inverse.select(frames)
        )


class IterativeSolver(Solver):
    """Preconditioned conjugate gradients on the operator. Subclasses bring the preconditioner."""

    def __init__(self, operator: LinkOperator, noise_var: Tensor, stopping: Stopping) -> None:
        super().__init__(operator, noise_var, stopping)
        self._squared_tolerance = self._tolerance().square()

    def _tolerance(self) -> Tensor:
        """`[B, 1]`. A loose one tightens at high SNR, where a small residual hides much error."""
        asked = self.stopping.tolerance
        noise_share = (self.noise_var / self.operator.power().unsqueeze(-1)).detach()
        return (asked * _LOOSE_UP_TO_SNR * noise_share).clamp(min(asked, DEFAULT_TOLERANCE), asked)

    def _threshold(self, variance: Tensor, gain: Tensor) -> Tensor:
        """`[B, 1]`, at which the solver's error is `tolerance` times the estimate's own."""
        allowance = self._squared_tolerance * self.operator.num_symbols
        typical = gain.detach().mean(-1, keepdim=True)
        threshold = allowance * self.noise_var.detach() * typical
        if not is_guarded(self.operator.grid):
            threshold = threshold * ((1 - typical) / _UNGUARDED_ONSET).clamp(_UNGUARDED_FLOOR, 1)
        return threshold * (_EVEN_UP_TO_SNR / self._snr_under(variance)).clamp_max(1)

    def _iterate(
        self,
        body: Tensor,
        mean: Tensor | None,
        guess: Tensor | None,
        ridge: Tensor,
        threshold: Tensor,
        inverse: Inverse,
        samples: SymbolMap | None = None,
    ) -> Tensor:
        """The step from `mean`. With `samples`, the iteration and `inverse` work in that map."""
        symbols, (tolerance, steps, on_failure) = self.symbols, self.stopping
        # The graph keeps `solve`. An estimated operator would lead from there to later estimates,
        # and so back into the graph, in a cycle that the garbage collector cannot see.
        operator = self.operator.with_symbols(symbols if samples is None else samples)
        system = NormalEquations(operator, operator.symbols.spread(ridge.to(body.dtype)), inverse)

        # Quoted, because the compiler of torch 2.9 cannot evaluate a union.
        def solve(vector: Tensor, threshold: "Tensor | None" = None) -> Tensor:
            vector = vector if samples is None else symbols.forward(vector)
            if threshold is None:
                threshold = tolerance**2 * inner(vector, inverse(vector))
            solved = conjugate_gradients(system, vector, threshold, steps, on_failure)
            return solved if samples is None else symbols.adjoint(solved)

        # Tracers cannot follow the implicit gradient, so they differentiate the steps themselves.
        unrolled = is_traced()
        with torch.set_grad_enabled(unrolled and torch.is_grad_enabled()):
            step = solve(self._residual(body, mean, guess, ridge), threshold)
            step = step if guess is None else step + guess
        return step if unrolled else self._with_gradient(body, mean, step, ridge, solve)

    def _with_gradient(
        self,
        body: Tensor,
        mean: Tensor | None,
        step: Tensor,
        ridge: Tensor,
        solve: Callable[[Tensor], Tensor],
    ) -> Tensor:
        """A detached `step` with its gradient, for which `solve` applies the inverse once more."""
        if not torch.is_grad_enabled():
            return step
        residual = self._residual(body, mean, step, ridge)
        return with_implicit_gradient(step, residual, solve) if residual.requires_grad else step

"""The LMMSE step with no matrix at all."""

import torch
from torch import Tensor

from otfs_torch.linear.fused_iteration import FusedIteration
from otfs_torch.linear.iterative_solver import IterativeSolver
from otfs_torch.linear.operator import LinkOperator
from otfs_torch.linear.preconditioner import approximate_inverse, cell_powers
from otfs_torch.linear.solver import Stopping, unbiased


class MatrixFreeSolver(IterativeSolver):
    """Both the preconditioner and the predicted variances come from |H(t, f)|²."""

    def __init__(self, operator: LinkOperator, noise_var: Tensor, stopping: Stopping) -> None:
        super().__init__(operator, noise_var, stopping)
        self._prepare_prediction()
        with torch.no_grad():
            self._powers = cell_powers(operator)
        self._fused = FusedIteration.build(operator, noise_var, stopping)

    def pool(self, values: Tensor) -> Tensor:
        return self.symbols.pool(values)

    def solve(
        self, body: Tensor, mean: Tensor | None, variance: Tensor, start: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        return self._solve_but(None, body, mean, variance, start)

    def _solve_but(
        self,
        skipped: Tensor | None,
        body: Tensor,
        mean: Tensor | None,
        variance: Tensor,
        start: Tensor | None,
    ) -> tuple[Tensor, Tensor]:
        """No step is spent on the `skipped` frames, bool `[B, 1]`."""
        ridge = self.noise_var / variance
        gain, precision = self._gain(variance, self._predicted_precision(variance))
        guess = None if start is None or mean is None else (gain * (start - mean)).detach()
        threshold = self._threshold(variance, gain)
        if skipped is not None:
            threshold = threshold.masked_fill(skipped, torch.inf)
        if self._fused is not None and (system := self._fused.system(self._powers, ridge)):
            step = system.step(body, mean, guess, threshold)
            step = self._with_gradient(body, mean, step, ridge, system)
            return unbiased(mean, step, gain), precision
        # A ridge for each delay row is diagonal in time too, so the modulator's FFTs drop out.
        samples = self.symbols.in_samples()
        with torch.no_grad():
            basis = self.symbols if samples is None else samples
            inverse = approximate_inverse(basis, self._powers, ridge)
        step = self._iterate(body, mean, guess, ridge, threshold, inverse, samples)
        return unbiased(mean, step, gain), precision

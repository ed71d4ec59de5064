"""The LMMSE step in a fixed, small number of operations, for training on a GPU."""

from typing import Any

import torch
from torch import Tensor

from otfs_torch._checks import is_capturing, is_traced
from otfs_torch._tensors import matmul
from otfs_torch.linear.factors import dense, invert_blocks
from otfs_torch.linear.first_order import first_order
from otfs_torch.linear.operator import LinkOperator, check_columns
from otfs_torch.linear.solver import SMALLEST_PRECISION, Solver, Stopping

# Factorising takes about 1,000 times the arithmetic of conjugate gradients, and pays only while
# their launches cost more. This is 32 frames of 512 symbols, or 64 MiB for each batch of matrices.
_MOST_ENTRIES = 2**23


def is_launch_bound(operator: LinkOperator, cg_steps: int | None) -> bool:
    """Whether a GPU trains or records a graph, on so few frames that it would mostly wait."""
    if operator.device.type in ("cpu", "meta") or cg_steps is not None or is_traced():
        return False
    is_small = operator.num_frames * operator.num_symbols**2 <= _MOST_ENTRIES
    return is_small and (torch.is_grad_enabled() or is_capturing(operator.device))


class DirectSolver(Solver):
    """Solves by the Cholesky factors of the whole frame, with no host read and no changing shape.

    Its variances are pooled and predicted as the matrix-free solver's are, since learned detectors
    depend on those. Only frames whose SNR passes `exact_above_snr` get the exact ones.
    """

    exact_above_snr: float

    def __init__(self, operator: LinkOperator, noise_var: Tensor, stopping: Stopping) -> None:
        super().__init__(operator, noise_var, stopping)
        check_columns(operator, operator.num_symbols)
        probes = torch.eye(operator.num_symbols, dtype=operator.dtype, device=operator.device)
        # Row k is what symbol k puts in the received body: Aᵀ, `[B or 1, K, M·N]`.
        self._images = operator.to_body(probes.unsqueeze(1)).transpose(0, 1).contiguous()
        with torch.no_grad():
            self._gram = matmul(self._images.conj(), self._images.mT)
        self._prepare_prediction()

    def pool(self, values: Tensor) -> Tensor:
        return self.symbols.pool(values)

    def solve(
        self, body: Tensor, mean: Tensor | None, variance: Tensor, start: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        is_exact = self._snr_under(variance) > self.exact_above_snr
        problem = self._images, self._gram, body, self.noise_var, is_exact
        variances = map(self.symbols.spread, (variance, self._predicted_precision(variance)))
        estimate, precision = _Step.apply(*problem, mean, *variances)
        if self.pools_rows:
            precision = self.pool(precision.reciprocal()).reciprocal()
        return estimate, precision


class _Step(torch.autograd.Function):
    """The whole step, whose backward pass takes half the operations of autograd's.

    With the ridge σ²/v and C = (AᴴA + ridge)⁻¹, the step is s = C·Aᴴ(body − A·mean), and the
    estimate `mean + s·(1 + 1/(v·precision))`. The exact precision is (1/C_ii − ridge_i)/σ², whose
    gradient `factors._Invert` derives. Vectors are rows here: A·x is x·Aᵀ, and C·x is x·Cᵀ.
    """

    @staticmethod
    def forward(
        ctx: Any,
        images: Tensor,
        gram: Tensor,
        body: Tensor,
        noise_var: Tensor,
        is_exact: Tensor,
        mean: Tensor | None,
        variance: Tensor,
        predicted: Tensor,
    ) -> tuple[Tensor, Tensor]:
        ridge = noise_var / variance
        inverse, exact = invert_blocks(gram.unsqueeze(1), ridge.expand(-1, gram.shape[-1]), None)
        inverse, left = dense(inverse).squeeze(1), body.unsqueeze(1)
        left = left if mean is None else left - matmul(mean.unsqueeze(1), images)
        step = matmul(matmul(left, images.mH), inverse.mT)
        residual, step = left - matmul(step, images), step.squeeze(1)
        precision = torch.where(is_exact, exact / noise_var, predicted)
        precision = precision.clamp_min(SMALLEST_PRECISION)
        point, bias = step if mean is None else mean + step, step / (variance * precision)
        vectors = residual, step, point, bias
        ctx.save_for_backward(images, inverse, *vectors, noise_var, is_exact, variance, precision)
        return point + bias, precision

    @staticmethod
    @first_order
    def backward(ctx: Any, of_estimate: Tensor, of_precision: Tensor) -> tuple[Tensor | None, ...]:
        images, inverse, residual, step, point, bias, *rest = ctx.saved_tensors
        noise_var, is_exact, variance, precision = rest
        # The bias falls in proportion to both the variance and the precision.
        of_log = (of_estimate.conj() * bias).real
        of_precision = torch.addcdiv(of_precision, of_log, precision, value=-1)
        of_chosen = of_precision * is_exact
        of_exact = of_chosen / noise_var
        of_step = torch.addcdiv(of_estimate, of_estimate, variance * precision)
        solved = matmul(of_step.unsqueeze(1), inverse.mT)
        of_body = matmul(solved, images)
        units = inverse / inverse.diagonal(dim1=-2, dim2=-1).real.unsqueeze(-2)
        of_gram = matmul(units * of_exact.unsqueeze(-2), units.mH)
        of_ridge = of_gram.diagonal(dim1=-2, dim2=-1).real - of_exact
        of_ridge = (of_ridge - (solved[:, 0].conj() * step).real) / variance
        of_noise = torch.addcmul(of_ridge, of_exact, precision, value=-1)
        of_variance = -torch.addcmul(of_log, of_ridge, noise_var) / variance
        of_images = of_mean = None
        if ctx.needs_input_grad[0]:
            sides = (
                torch.cat([solved, -point.unsqueeze(1)], 1).mH,
                torch.cat([residual, of_body], 1),
            )
            of_images = torch.add(matmul(*sides), matmul(of_gram.mT, images), alpha=2)
        if ctx.needs_input_grad[5]:
            of_mean = of_estimate - matmul(of_body, images.mH).squeeze(1)
        of_predicted = of_precision - of_chosen
        # Autograd sums each of these to the shape of its input.
        return of_images, None, of_body[:, 0], of_noise, None, of_mean, of_variance, of_predicted

"""The LMMSE step by the Cholesky factors of the whole frame."""

from torch import Tensor

from otfs_torch._checks import is_traced
from otfs_torch.kernels.blocks import PackedInverses
from otfs_torch.linear.conjugate_gradients import with_implicit_gradient
from otfs_torch.linear.factors import BlockInverse, dense, gram_blocks, invert_blocks
from otfs_torch.linear.operator import LinkOperator
from otfs_torch.linear.solver import Solver, Stopping, unbiased


class DenseSolver(Solver):
    """Exact, with a variance for each symbol, in K³ operations a step."""

    is_exact = True

    def __init__(self, operator: LinkOperator, noise_var: Tensor, stopping: Stopping) -> None:
        super().__init__(operator, noise_var, stopping)
        self.pools_rows = False
        self._gram = gram_blocks(operator, whole=True)
        self._matrices: Tensor | PackedInverses | None = None

    @property
    def covariance(self) -> Tensor | None:
        return None if self._matrices is None else dense(self._matrices).squeeze(1)

    def pool(self, values: Tensor) -> Tensor:
        return values

    def solve(
        self, body: Tensor, mean: Tensor | None, variance: Tensor, start: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        ridge = self.noise_var / variance
        by_symbol = self.symbols.spread(ridge).expand(-1, self.symbols.num_symbols)
        matrices, precision = invert_blocks(self._gram, by_symbol, None)
        gain, precision = self._gain(variance, precision / self.noise_var)
        self._matrices = matrices.detach() if isinstance(matrices, Tensor) else matrices
        inverse, matched = BlockInverse(None, matrices), self._residual(body, mean, None, ridge)
        if is_traced() or not (matched.requires_grad or ridge.requires_grad):
            return unbiased(mean, inverse(matched), gain), precision
        step = inverse(matched.detach())
        step = with_implicit_gradient(step, self._residual(body, mean, step, ridge), inverse)
        return unbiased(mean, step, gain), precision

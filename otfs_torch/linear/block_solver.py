"""The LMMSE step by the Cholesky factors of each OFDM symbol."""

from torch import Tensor

from otfs_torch.linear.factors import BlockInverse, gram_blocks, invert_blocks
from otfs_torch.linear.iterative_solver import IterativeSolver
from otfs_torch.linear.operator import LinkOperator
from otfs_torch.linear.preconditioner import is_guarded
from otfs_torch.linear.solver import Stopping, unbiased


class BlockSolver(IterativeSolver):
    """The factors give the variances, and conjugate gradients add what couples the blocks."""

    def __init__(self, operator: LinkOperator, noise_var: Tensor, stopping: Stopping) -> None:
        if not operator.symbols.num_blocks:
            raise ValueError(
                "solver='blocks' needs data that fills whole delay rows or OFDM symbols, with no "
                "precoder across symbols; use 'cg' or 'dense'"
            )
        super().__init__(operator, noise_var, stopping)
        self.is_exact = is_guarded(operator.grid)
        self._gram = gram_blocks(operator, whole=False)

    def pool(self, values: Tensor) -> Tensor:
        return self.symbols.variances_from_blocks(self.symbols.variances_to_blocks(values))

    def solve(
        self, body: Tensor, mean: Tensor | None, variance: Tensor, start: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        symbols, ridge = self.symbols, self.noise_var / variance
        by_symbol = symbols.spread(ridge).expand(-1, symbols.num_symbols)
        matrices, precision = invert_blocks(self._gram, by_symbol, symbols)
        gain, precision = self._gain(variance, precision / self.noise_var)
        threshold, inverse = self._threshold(variance, gain), BlockInverse(symbols, matrices)
        step = self._iterate(body, mean, None, ridge, threshold, inverse)
        return unbiased(mean, step, gain), precision

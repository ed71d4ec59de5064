"""Which solver a link gets."""

import functools

from torch import Tensor

from otfs_torch._checks import is_readable
from otfs_torch._recording import active_recorder, replace_frames
from otfs_torch.linear.banded_solver import (
    LONGEST_DELAY,
    BandedSolver,
    EvenlyBandedSolver,
    PartlyBandedSolver,
    banded_frames,
)
from otfs_torch.linear.block_solver import BlockSolver
from otfs_torch.linear.dense_solver import DenseSolver
from otfs_torch.linear.direct_solver import DirectSolver, is_launch_bound
from otfs_torch.linear.matrix_free_solver import MatrixFreeSolver
from otfs_torch.linear.operator import LinkOperator
from otfs_torch.linear.preconditioner import is_guarded
from otfs_torch.linear.solver import Solver, Stopping

SOLVERS: dict[str, type[Solver]] = {
    "cg": MatrixFreeSolver,
    "banded": BandedSolver,
    "blocks": BlockSolver,
    "dense": DenseSolver,
}
# Up to these sizes exact variances are affordable; a factorisation's cost grows with the cube.
_MOST_DENSE_SYMBOLS = 128
_WIDEST_BLOCK = 256
# Past this SNR, directions that the channel hardly passes make the variances, which H(t, f) then
# predicts several times too low.
_PREDICTED_UP_TO_SNR = 1000
# The widest frame whose Cholesky factors cost about as much as conjugate gradients there.
_WIDEST_FRAME = 512
# Bounds the memory of the frames that are factorised together.
_ENTRIES_AT_ONCE = 2**23


def choose_solver(name: str, operator: LinkOperator, cg_steps: int | None = None) -> type[Solver]:
    """The solver of that name, or for `"auto"` the one that suits the operator."""
    if name != "auto":
        return SOLVERS[name]
    if operator.num_symbols <= _MOST_DENSE_SYMBOLS:
        return DenseSolver
    banded = banded_frames(operator)
    if isinstance(banded, Tensor):
        return BandedSolver if _examples_are_banded(operator) else _MostlyBandedSolver
    return BandedSolver if banded else _iterative_solver(operator, cg_steps)


def _examples_are_banded(operator: LinkOperator, evenly: bool = False) -> bool:
    """Whether a program is being exported for delays that all fit the band.

    It then leaves out the other solvers, which would be two thirds of it.
    """
    recorder = active_recorder()
    return recorder is not None and bool(
        recorder.choose(("banded", evenly), lambda: banded_frames(operator, evenly) is True)
    )


def _iterative_solver(operator: LinkOperator, cg_steps: int | None) -> type[Solver]:
    is_uneven = operator.symbols.prefers_blocks or not operator.layout.is_rectangular
    if is_uneven and _blocks_fit(operator):
        return BlockSolver
    if operator.num_symbols <= _WIDEST_FRAME and is_launch_bound(operator, cg_steps):
        return LaunchBoundSolver
    return MatrixFreeSolver if _exact_solver(operator) is None else SwitchingSolver


class _MostlyBandedSolver(PartlyBandedSolver):
    def __init__(self, operator: LinkOperator, noise_var: Tensor, stopping: Stopping) -> None:
        super().__init__(operator, noise_var, stopping, _iterative_solver(operator, stopping.steps))


class LaunchBoundSolver(DirectSolver):
    """What `SwitchingSolver` gives, without its iterations and host reads."""

    exact_above_snr = _PREDICTED_UP_TO_SNR


class SwitchingSolver(MatrixFreeSolver):
    """Matrix-free, but for the frames whose SNR is too high for predicted variances."""

    def __init__(self, operator: LinkOperator, noise_var: Tensor, stopping: Stopping) -> None:
        super().__init__(operator, noise_var, stopping)
        self._exact = _exact_solver(operator)

    def solve(
        self, body: Tensor, mean: Tensor | None, variance: Tensor, start: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        operator, is_recorded = self.operator, active_recorder() is not None
        if not (is_readable(body) or is_recorded):
            return super().solve(body, mean, variance, start)
        skipped = self._snr_under(variance) > _PREDICTED_UP_TO_SNR
        exactly = functools.partial(self._solve_exactly, body, mean, variance)
        if is_recorded:
            estimate, precision = self._solve_but(skipped, body, mean, variance, start)
            like = self.pool(estimate.real) if self.pools_rows else estimate
            precision = precision.expand(like.shape)
            estimate, precision = replace_frames(skipped[:, 0], exactly, (estimate, precision), 1)
            return estimate, precision
        frames = skipped[:, 0].nonzero()[:, 0]
        if not len(frames):
            return super().solve(body, mean, variance, start)
        estimate, precision = self._solve_but(skipped, body, mean, variance, start)
        is_dense = self._exact is DenseSolver
        width = operator.num_symbols // (1 if is_dense else operator.grid.num_doppler)
        cells = operator.layout.num_rx * operator.layout.num_tx * operator.grid.num_cells
        for some in frames.split(max(1, _ENTRIES_AT_ONCE // (width * cells))):
            solved, pooled = exactly(some)
            estimate = estimate.index_copy(0, some, solved)
            precision = precision.expand(-1, pooled.shape[-1]).index_copy(0, some, pooled)
        return estimate, precision

    def _solve_exactly(
        self, body: Tensor, mean: Tensor | None, variance: Tensor, frames: Tensor
    ) -> tuple[Tensor, Tensor]:
        operator, exact = self.operator, self._exact
        assert exact is not None
        variance = self.symbols.spread(variance) if exact is DenseSolver else variance
        solver = exact(operator.select(frames), self.noise_var[frames], self.stopping)
        prior = None if mean is None else mean[frames], variance[frames]
        solved, pooled = solver.solve(body[frames], *prior, None)
        if self.pools_rows and pooled.shape[-1] == operator.num_symbols:
            pooled = self.pool(pooled.reciprocal()).reciprocal()
        return solved, pooled


def _blocks_fit(operator: LinkOperator) -> bool:
    return operator.num_symbols <= _WIDEST_BLOCK * operator.symbols.num_blocks


def _exact_solver(operator: LinkOperator) -> type[Solver] | None:
    if is_guarded(operator.grid) and _blocks_fit(operator):
        return BlockSolver
    # Behind a longer prefix, a frame's solver would depend on the other frames' delays.
    if operator.grid.pad_length <= LONGEST_DELAY:
        banded = banded_frames(operator, evenly=True)
        if _examples_are_banded(operator, evenly=True) if isinstance(banded, Tensor) else banded:
            return EvenlyBandedSolver
    return DenseSolver if operator.num_symbols <= _WIDEST_FRAME else None

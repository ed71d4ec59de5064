"""The linear step shared by LMMSE, EP and the neural detector."""

import torch
from torch import Tensor

from otfs_torch._checks import (
    check_choice,
    check_number,
    check_steps,
    is_readable,
    is_traced,
    warn,
)
from otfs_torch._tensors import inner
from otfs_torch.linear.conjugate_gradients import conjugate_gradients, with_implicit_gradient
from otfs_torch.linear.delay_rows import PrecisionTable, RowCoupling
from otfs_torch.linear.normal_equations import (
    BlockInverse,
    NormalEquations,
    OneTapInverse,
    cell_powers,
    gram_blocks,
    invert_blocks,
    is_guarded,
)
from otfs_torch.linear.operator import LinkOperator

DEFAULT_TOLERANCE = 0.02
_MOST_DENSE_SYMBOLS = 128
_WIDEST_BLOCK = 256
_LOOSE_UP_TO_SNR = 250
# A residual hides an error of up to SNR times its size in a direction that the channel hardly
# passes, which the preconditioner cannot see. Past this SNR, those directions make the errors.
_EVEN_UP_TO_SNR = 100
# Past this SNR they also make the variances, which H(t, f) then predicts several times too low.
_PREDICTED_UP_TO_SNR = 1000
# The widest frame whose Cholesky factors cost about as much as conjugate gradients there.
_WIDEST_FRAME = 512
_ENTRIES_AT_ONCE = 2**23
_SMALLEST_PRECISION = 1e-12


class Solver:
    """A detector's choice of linear solver, and whether it has warned yet."""

    def __init__(self, method: str, tolerance: float, cg_steps: int | None) -> None:
        self.method = check_choice("solver", method, ("auto", "cg", "blocks", "dense"))
        self.tolerance = check_number("tolerance", tolerance, minimum=0, maximum=1)
        self.cg_steps = None if cg_steps is None else check_steps("cg_steps", cg_steps)
        self._has_warned = False

    def method_for(self, operator: LinkOperator) -> str:
        symbols = operator._symbols
        if self.method == "blocks" and not symbols.num_blocks:
            raise ValueError(
                "solver='blocks' needs data that fills whole delay rows or OFDM symbols, with no "
                "precoder across symbols; use 'cg' or 'dense'"
            )
        if self.method != "auto":
            return self.method
        if operator.num_symbols <= _MOST_DENSE_SYMBOLS:
            return "dense"
        uneven = symbols.prefers_blocks or not operator._front_end.is_rectangular
        fits = operator.num_symbols <= _WIDEST_BLOCK * symbols.num_blocks
        return "blocks" if uneven and fits else "cg"

    def shares_variances(self, operator: LinkOperator) -> bool:
        """Whether groups of symbols share a prior variance, or else each has its own."""
        is_dense = self.method != "blocks" and self.method_for(operator) == "dense"
        return operator._symbols.shares_variances and not is_dense

    def exact_at_high_snr(self, operator: LinkOperator) -> "Solver | None":
        """What `"auto"` takes in place of `"cg"` for the frames that need it, if one fits."""
        blocks = operator._symbols.num_blocks if is_guarded(operator.grid) else 0
        if self.method == "auto" and operator.num_symbols <= _WIDEST_BLOCK * blocks:
            return Solver("blocks", self.tolerance, self.cg_steps)
        if self.method == "auto" and operator.num_symbols <= _WIDEST_FRAME:
            return Solver("dense", self.tolerance, self.cg_steps)
        return None

    def warn_unconverged(self) -> None:
        if not self._has_warned:
            self._has_warned = True
            warn(
                "conjugate gradients did not converge on some frames, whose error rate may be too "
                "high; use solver='blocks' or 'dense', or a larger tolerance",
                RuntimeWarning,
            )


class Equalizer:
    """LMMSE estimates of x from `y = A·x + w`, for priors that change from call to call.

    `noise_var` is `[B, 1]` and above 0. Variances and precisions are pooled: `[B, G]` holds one
    value for each of G equal runs of symbols, which may be the frame, delay rows or single symbols.

    Attributes:
        inverse: with the dense solver, the last call's detached `(AᴴA + ridge)⁻¹`, `[B, K, K]`.
        pools_rows: whether `pool` gives one value for each delay row.
    """

    def __init__(self, solver: Solver, operator: LinkOperator, noise_var: Tensor) -> None:
        self.operator = operator
        self.noise_var = noise_var
        self.inverse: Tensor | None = None
        self._solver = solver
        self._rows: RowCoupling | None = None
        self._table: PrecisionTable | None = None
        self._method = solver.method_for(operator)
        self.pools_rows = self._method != "dense" and operator._symbols.num_rows > 0
        self._squared_tolerance = self._tolerance().square()
        if self._method == "cg":
            self._snr = operator._powers() / noise_var.unsqueeze(-1)
            with torch.no_grad():
                self._powers = cell_powers(operator)
        else:
            self._gram = gram_blocks(operator, whole=self._method == "dense")

    def rows(self) -> RowCoupling:
        """How the rows disturb each other, if it `pools_rows`."""
        if self._rows is None:
            self._rows = RowCoupling(self.operator._symbols, self.operator._powers())
        return self._rows

    def uncertainty(self, variance: Tensor) -> Tensor | None:
        """The squared relative error `[B, 1]` to expect of the precision, or None if it is exact.

        A prediction from H(t, f) is exact for a channel that stands still, and worsens as the
        fades move.
        """
        operator = self.operator
        if self._method == "dense" or (self._method == "blocks" and is_guarded(operator.grid)):
            return None
        scale = variance.mean(-1, keepdim=True) / self.noise_var
        by_time = (1 + scale.unsqueeze(-1) * operator._powers()).reciprocal().mean(-1)
        return (by_time / by_time.mean(-1, keepdim=True) - 1).square().mean(-1, keepdim=True)

    def pool(self, values: Tensor) -> Tensor:
        """Average over the symbols that must share one prior variance in this solver.

        Values that are pooled already, with fewer than K columns, stay as they are.
        """
        symbols = self.operator._symbols
        if self._method == "dense" or values.shape[-1] < symbols.num_symbols:
            return values
        if self._method == "cg":
            return symbols.pool(values)
        return symbols.variances_from_blocks(symbols.variances_to_blocks(values))

    def spread(self, pooled: Tensor) -> Tensor:
        """Pooled values as `[B, K or 1]`."""
        return self.operator._symbols.spread(pooled)

    def __call__(
        self, body: Tensor, mean: Tensor | None, variance: Tensor, start: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """The unbiased estimate `[B, K]` and its precision `[B, G]`, free of each own prior.

        `body` is the received body. `variance` comes from `pool`, `mean` None is 0, and `start` is
        an earlier estimate to start from.
        """
        operator, grid = self.operator, self.operator.grid
        exact = self._solver.exact_at_high_snr(operator) if self._method == "cg" else None
        if exact is None or not is_readable(body):
            return self._step(body, mean, variance, start)
        needs_exact = self._snr_under(variance) > _PREDICTED_UP_TO_SNR
        frames = needs_exact[:, 0].nonzero()[:, 0]
        if not len(frames):
            return self._step(body, mean, variance, start)
        estimate, precision = self._step(body, mean, variance, start, skipped=needs_exact)
        width = operator.num_symbols // (1 if exact.method == "dense" else grid.num_doppler)
        variance = self.spread(variance) if exact.method == "dense" else variance
        for some in frames.split(max(1, _ENTRIES_AT_ONCE // (width * grid.num_cells))):
            equalizer = Equalizer(exact, operator._select(some), self.noise_var[some])
            prior = None if mean is None else mean[some], variance[some]
            solved, pooled = equalizer(body[some], *prior)
            if self.pools_rows:
                pooled = self.pool(pooled.reciprocal()).reciprocal()
            estimate = estimate.index_copy(0, some, solved)
            precision = precision.expand(-1, pooled.shape[-1]).index_copy(0, some, pooled)
        return estimate, precision

    def _snr_under(self, variance: Tensor) -> Tensor:
        """`[B, 1]`: the received power of the least known symbols, over the noise."""
        signal = self.operator.power().unsqueeze(-1) * variance.amax(-1, keepdim=True)
        return (signal / self.noise_var).detach()

    def _step(
        self,
        body: Tensor,
        mean: Tensor | None,
        variance: Tensor,
        start: Tensor | None,
        skipped: Tensor | None = None,
    ) -> tuple[Tensor, Tensor]:
        """`__call__` by one method. No step is spent on the `skipped` frames, bool `[B, 1]`."""
        operator, ridge = self.operator, self.noise_var / variance
        inverse = None
        if self._method == "cg":
            precision = self._predicted_precision(variance)
        else:
            symbols = operator._symbols if self._method == "blocks" else None
            full_ridge = self.spread(ridge).expand(-1, operator.num_symbols)
            matrices, precision = invert_blocks(self._gram, full_ridge, symbols)
            inverse, precision = BlockInverse(symbols, matrices), precision / self.noise_var
        precision = precision.clamp_min(_SMALLEST_PRECISION)
        gain = self.spread(variance * precision / (1 + variance * precision))
        if inverse is not None and self._method == "dense":
            self.inverse = inverse.matrices.detach().squeeze(1)
            step = self._solve_dense(body, mean, ridge, inverse)
        else:
            guess = None
            if inverse is None and start is not None and mean is not None:
                guess = (gain * (start - mean)).detach()
            threshold = self._threshold(variance, gain)
            if skipped is not None:
                threshold = threshold.masked_fill(skipped, torch.inf)
            step = self._iterate(body, mean, guess, ridge, threshold, inverse)
        return (step / gain if mean is None else mean + step / gain), precision

    def _predicted_precision(self, variance: Tensor) -> Tensor:
        symbols = self.operator._symbols
        if variance.shape[-1] == 1 or not self.pools_rows:
            return symbols.precision(self._snr, variance)
        if self._table is None:
            self._table = PrecisionTable(symbols, self._snr)
        return self._table(self.rows().felt(variance))

    def _residual(
        self, body: Tensor, mean: Tensor | None, step: Tensor | None, ridge: Tensor
    ) -> Tensor:
        """What is left of `(AᴴA + ridge)·step = Aᴴ(y − A·mean)`."""
        point = step if mean is None else mean if step is None else mean + step
        unexplained = body if point is None else body - self.operator._to_body(point)
        matched = self.operator._from_body(unexplained)
        return matched if step is None else matched - self.spread(ridge) * step

    def _tolerance(self) -> Tensor:
        """`[B, 1]`. A loose one tightens at high SNR, where a small residual hides much error."""
        asked = self._solver.tolerance
        noise_share = (self.noise_var / self.operator.power().unsqueeze(-1)).detach()
        return (asked * _LOOSE_UP_TO_SNR * noise_share).clamp(min(asked, DEFAULT_TOLERANCE), asked)

    def _threshold(self, variance: Tensor, gain: Tensor) -> Tensor:
        """`[B, 1]`, at which the solver's error is `tolerance` times the estimate's own."""
        allowance = self._squared_tolerance * self.operator.num_symbols
        typical = gain.detach().mean(-1, keepdim=True)
        threshold = allowance * self.noise_var.detach() * typical
        if not is_guarded(self.operator.grid):
            # With no guard between symbols, moving fades leave directions that the channel hardly
            # passes. A residual there stands for a far larger error.
            threshold = threshold * (10 * (1 - typical)).clamp(0.03, 1)
        return threshold * (_EVEN_UP_TO_SNR / self._snr_under(variance)).clamp_max(1)

    def _solve_dense(
        self, body: Tensor, mean: Tensor | None, ridge: Tensor, inverse: BlockInverse
    ) -> Tensor:
        matched = self._residual(body, mean, None, ridge)
        if is_traced() or not (matched.requires_grad or ridge.requires_grad):
            return inverse(matched)
        step = inverse(matched.detach())
        return with_implicit_gradient(step, self._residual(body, mean, step, ridge), inverse)

    def _iterate(
        self,
        body: Tensor,
        mean: Tensor | None,
        guess: Tensor | None,
        ridge: Tensor,
        threshold: Tensor,
        inverse: BlockInverse | None,
    ) -> Tensor:
        solver, symbols = self._solver, self.operator._symbols
        # A ridge for each delay row is diagonal in time too, so the modulator's FFTs drop out.
        samples = symbols.in_samples() if inverse is None else None
        operator = self.operator if samples is None else self.operator._with_symbols(samples)
        with torch.no_grad():
            approximate = inverse or OneTapInverse.build(operator._symbols, self._powers, ridge)
        system = NormalEquations(
            operator, operator._symbols.spread(ridge.to(body.dtype)), approximate
        )

        # Quoted, because the compiler of torch 2.9 cannot evaluate a union.
        def solve(vector: Tensor, threshold: "Tensor | None" = None) -> Tensor:
            vector = vector if samples is None else symbols.forward(vector)
            if threshold is None:
                threshold = solver.tolerance**2 * inner(vector, approximate(vector))
            solved = conjugate_gradients(
                system, vector, threshold, solver.cg_steps, solver.warn_unconverged
            )
            return solved if samples is None else symbols.adjoint(solved)

        # Tracers cannot follow the implicit gradient, so they differentiate the steps themselves.
        unrolled = is_traced()
        with torch.set_grad_enabled(unrolled and torch.is_grad_enabled()):
            step = solve(self._residual(body, mean, guess, ridge), threshold)
            step = step if guess is None else step + guess
        if unrolled or not torch.is_grad_enabled():
            return step
        residual = self._residual(body, mean, step, ridge)
        return with_implicit_gradient(step, residual, solve) if residual.requires_grad else step

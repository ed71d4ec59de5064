"""The LMMSE step, on which LMMSE, EP, the neural detectors and users' own are built."""

from collections.abc import Callable

import torch
from torch import Tensor

from otfs_torch._checks import (
    check_choice,
    check_finite,
    check_number,
    check_steps,
    check_type,
    expands_to,
    is_readable,
    warn,
)
from otfs_torch.linear.iterative_solver import DEFAULT_TOLERANCE
from otfs_torch.linear.operator import LinkOperator, check_received, floored
from otfs_torch.linear.solver import Stopping
from otfs_torch.linear.solver_choice import SOLVERS, choose_solver

# A symbol that is known for certain would make the ridge σ²/v infinite.
_SMALLEST_VARIANCE = 1e-7
# Unbiasing divides the solver's error by each symbol's gain, so no prior may be surer than this
# share of both the noise and the least sure one. That adds at most 0.3% to the noise.
_SUREST_SHARE = 3e-3


class Equalizer:
    """LMMSE estimates of x from `y = A·x + w`, under a Gaussian prior that may change every call.

    With the prior's mean m and variances v, the posterior mean is
    `m + (AᴴA + σ²/v)⁻¹·Aᴴ·(y − A·m)`. A call divides each symbol's own prior out of that, which
    leaves the extrinsic estimate `x + CN(0, error_var)` that a denoiser or demapper takes.

    Build one for each batch, and call it in every layer: the set-up is shared. It is matrix-free on
    large frames. Gradients reach y, the prior, the noise variance and the operator by one more
    solve, so memory does not grow with the solver's steps.

    Args:
        operator: the link, as a detector receives it.
        noise_var: σ², of one cell of w: a number, `[B]` or `[B, 1]`.
        solver: `"cg"` is matrix-free conjugate gradients, with variances predicted from the
            channel's time-frequency response. `"blocks"` factorises each OFDM symbol's matrix,
            `"banded"` the band that short, whole delays give plain OTFS, and `"dense"` the frame's
            matrix; their variances are exact. `"auto"` takes `"dense"` up to 128 symbols,
            `"banded"` where it applies, `"blocks"` for OFDM or shaped pulses up to M = 256, and
            `"cg"` otherwise. Above 30 dB it factorises where that is affordable.
        tolerance: conjugate gradients stop, frame by frame, when their estimated error is this
            share of the RMS error that noise and interference cause anyway.
        cg_steps: the most steps of one solve. By default there are as many as `tolerance` needs,
            or 32 where nothing can stop early: under `torch.compile`, `torch.export` and `vmap`.
        on_failure: called when they do not converge, in place of a warning.

    Attributes:
        operator: as given.
        noise_var: `[B, 1]`, no lower than 60 dB below the channel's power (100 dB in float64).
        solver: the `Solver` that was chosen.

    Example:
        >>> import torch, otfs_torch as ot
        >>> link = ot.Link(ot.Grid(32, 16, "cp", 4))
        >>> operator = link.operator(ot.RandomPaths(4, 4, 2).sample(link.grid, 8))
        >>> x = link.constellation(torch.randint(2, (8, link.num_bits)))
        >>> y = operator(x) + 0.1 * torch.randn(8, 32, 16, dtype=torch.complex64)
        >>> equalizer = ot.Equalizer(operator, noise_var=0.01)
        >>> estimate, error_var = equalizer(y)
        >>> round(float(((estimate - x).abs().square() / error_var).mean()))
        1
    """

    def __init__(
        self,
        operator: LinkOperator,
        noise_var: float | Tensor,
        *,
        solver: str = "auto",
        tolerance: float = DEFAULT_TOLERANCE,
        cg_steps: int | None = None,
        on_failure: Callable[[], None] | None = None,
    ) -> None:
        check_type("operator", operator, LinkOperator)
        if not torch.compiler.is_compiling():
            solver, tolerance, cg_steps = checked_options(solver, tolerance, cg_steps)
        self.operator, self.noise_var = operator, floored(noise_var, operator)
        on_failure = warn_unconverged if on_failure is None else on_failure
        stopping = Stopping(tolerance, cg_steps, on_failure)
        self.solver = choose_solver(solver, operator, cg_steps)(operator, self.noise_var, stopping)

    def __call__(
        self,
        y: Tensor,
        mean: Tensor | None = None,
        variance: float | Tensor | None = None,
        *,
        start: Tensor | None = None,
    ) -> tuple[Tensor, Tensor]:
        """One LMMSE step.

        Args:
            y: the received grids, in the shape of `operator(x)`.
            mean: the prior's, which broadcasts to `[B, K]`; 0 by default.
            variance: the prior's, which broadcasts to `[B, K]`; 1 by default. It is averaged
                as `pool` does.
            start: an earlier estimate `[B, K]`, from which conjugate gradients arrive sooner.

        Returns:
            The unbiased estimate and its error's variance, both `[B, K]`.
        """
        check_received(y, self.operator)
        shape = len(y), self.operator.num_symbols
        if mean is not None:
            mean = self._checked("mean", mean).to(y.dtype).expand(shape)
        if start is not None:
            start = self._checked("start", start).to(y.dtype)
        body = self.operator.layout.from_cells(y)
        estimate, precision = self.pooled_step(
            body, mean, self.pooled_prior(self._variances(variance)), start
        )
        return estimate, self.spread(precision).expand(shape).reciprocal()

    def pooled_step(
        self, body: Tensor, mean: Tensor | None, variance: Tensor, start: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """A call without its checks and conversions, for a loop that keeps variances pooled.

        `body` is `operator.layout.from_cells(y)`, and `variance` is as `pooled_prior` gives it.
        Returns the estimate `[B, K]`, and `1 / error_var`, pooled.
        """
        return self.solver.solve(body, mean, variance, start)

    def pool(self, values: Tensor) -> Tensor:
        """Average `[B, K]` values over the symbols that share one prior variance in this solver.

        The result is `[B, G]`, one value for each of G equal runs of symbols: the frame, its delay
        rows or single symbols. Values with fewer than K columns stay as they are.
        """
        return values if values.shape[-1] < self.operator.num_symbols else self.solver.pool(values)

    def pooled_prior(self, variance: Tensor) -> Tensor:
        """Prior variances `[B, K]`, pooled, and raised where the solver could not resolve them."""
        pooled = self.pool(variance).clamp_min(_SMALLEST_VARIANCE)
        if self.solver.is_exact:
            return pooled
        noise = self.noise_var / self.operator.power().unsqueeze(-1)
        level = torch.minimum(pooled.amax(-1, keepdim=True), noise).detach()
        return self.solver.if_predicted(torch.maximum(pooled, _SUREST_SHARE * level), pooled)

    def spread(self, pooled: Tensor) -> Tensor:
        """Pooled values as `[B, K or 1]`, which broadcasts against the symbols."""
        return self.operator.symbols.spread(pooled)

    def _variances(self, variance: float | Tensor | None) -> Tensor:
        ones = torch.ones_like(self.noise_var)
        if not isinstance(variance, Tensor):
            return (
                ones if variance is None else ones * check_number("variance", variance, minimum=0)
            )
        if variance.is_complex():
            raise TypeError(f"variance must be real, got {variance.dtype}")
        if self.operator.check_values and is_readable(variance):
            check_finite("variance", variance)
            check_number("variance", float(variance.detach().min()), minimum=0)
        return ones * self._checked("variance", variance).to(ones.dtype)

    def _checked(self, name: str, values: Tensor) -> Tensor:
        check_type(name, values, Tensor)
        shape = self.operator.num_frames, self.operator.num_symbols
        if not expands_to(values.shape, shape):
            raise ValueError(
                f"{name} must broadcast to {list(shape)}, frames by symbols, "
                f"got {list(values.shape)}"
            )
        return values


def checked_options(
    solver: str, tolerance: float, cg_steps: int | None
) -> tuple[str, float, int | None]:
    return (
        check_choice("solver", solver, ("auto", *SOLVERS)),
        check_number("tolerance", tolerance, minimum=0, maximum=1),
        None if cg_steps is None else check_steps("cg_steps", cg_steps),
    )


def warn_unconverged() -> None:
    warn(
        "conjugate gradients did not converge on some frames, whose error rate may be too high; "
        "use solver='blocks' or 'dense', or a larger tolerance",
        RuntimeWarning,
    )

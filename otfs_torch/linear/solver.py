"""What every solver of the LMMSE step does."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from otfs_torch.linear.delay_rows import RowCoupling, StreamRowCoupling
from otfs_torch.linear.operator import LinkOperator
from otfs_torch.linear.prediction import Prediction, predicting
from otfs_torch.modem.stream_map import StreamMap

# A symbol that the channel does not pass has a gain of 0, which `unbiased` divides by.
SMALLEST_PRECISION = 1e-12


class Stopping(NamedTuple):
    """When conjugate gradients stop, as `Equalizer` describes, and whom they tell of a failure."""

    tolerance: float
    steps: int | None
    on_failure: Callable[[], None]


class Solver(ABC):
    """Solves `(AᴴA + σ²/v)·step = Aᴴ(y − A·mean)` on one operator, for priors that change.

    The constructor does the work that all priors share. `noise_var` is `[B, 1]` and above 0.
    Variances and precisions are pooled: `[B, G]` holds one value for each of G equal runs of
    symbols, which may be the frame, delay rows or single symbols.

    Attributes:
        pools_rows: whether `pool` gives one value for each delay row.
        is_exact: whether the precisions are exact, and not predicted.
    """

    is_exact = False

    def __init__(self, operator: LinkOperator, noise_var: Tensor, stopping: Stopping) -> None:
        self.operator, self.noise_var, self.stopping = operator, noise_var, stopping
        self.symbols = operator.symbols
        self.pools_rows = self.symbols.num_rows > 0
        self._rows: RowCoupling | None = None
        self._prediction: Prediction | None = None

    @property
    def covariance(self) -> Tensor | None:
        """The last step's detached `(AᴴA + σ²/v)⁻¹`, `[B, K, K]`, if the solver has it."""
        return None

    @abstractmethod
    def pool(self, values: Tensor) -> Tensor:
        """Average `[B, K]` values over the symbols that must share one prior variance."""

    @abstractmethod
    def solve(
        self, body: Tensor, mean: Tensor | None, variance: Tensor, start: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """`Equalizer.pooled_step`."""

    def if_predicted(self, predicted: Tensor, exact: Tensor | float) -> Tensor:
        """Where it is not `is_exact`: `predicted` `[B, G]`, but `exact` for any frames that are."""
        return predicted

    def rows(self) -> RowCoupling:
        """How the rows disturb each other, if it `pools_rows`."""
        if self._rows is None and isinstance(self.symbols, StreamMap):
            self._rows = StreamRowCoupling(self.symbols, self.operator.gram_map())
        elif self._rows is None:
            self._rows = RowCoupling(self.symbols, self.operator.power_map())
        return self._rows

    def _prepare_prediction(self) -> None:
        """For a solver that calls `_predicted_precision`."""
        self._prediction = predicting(self.operator, self.noise_var)

    def _predicted_precision(self, variance: Tensor) -> Tensor:
        """The pooled precision that |H(t, f)|² predicts."""
        assert self._prediction is not None
        by_row = self.pools_rows and variance.shape[-1] > 1
        return self._prediction(variance, self.rows() if by_row else None)

    def _snr_under(self, variance: Tensor) -> Tensor:
        """`[B, 1]`: the received power of the least known symbols, over the noise."""
        signal = self.operator.power().unsqueeze(-1) * variance.amax(-1, keepdim=True)
        return (signal / self.noise_var).detach()

    def _residual(
        self, body: Tensor, mean: Tensor | None, step: Tensor | None, ridge: Tensor
    ) -> Tensor:
        """What is left of the equation's right side after `step`."""
        point = step if mean is None else mean if step is None else mean + step
        unexplained = body if point is None else body - self.operator.to_body(point)
        matched = self.operator.from_body(unexplained)
        return matched if step is None else matched - self.symbols.spread(ridge) * step

    def _gain(self, variance: Tensor, precision: Tensor) -> tuple[Tensor, Tensor]:
        """The share `[B, K or 1]` of its own error that a step removes, and a precision above 0."""
        precision = precision.clamp_min(SMALLEST_PRECISION)
        return self.symbols.spread(variance * precision / (1 + variance * precision)), precision


def unbiased(mean: Tensor | None, step: Tensor, gain: Tensor) -> Tensor:
    # A complex quotient takes a CPU several times as long as a product.
    factor = gain.reciprocal().to(step.dtype)
    return step * factor if mean is None else torch.addcmul(mean, step, factor)

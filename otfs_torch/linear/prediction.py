"""The precision of each symbol's LMMSE estimate, predicted from H(t, f) with no solve."""

from collections.abc import Callable

import torch
from torch import Tensor

from otfs_torch.kernels.cells import diagonal
from otfs_torch.linear import streams
from otfs_torch.linear.delay_rows import PrecisionTable, RowCoupling, interpolated
from otfs_torch.linear.operator import LinkOperator
from otfs_torch.modem.stream_map import StreamMap

# Each costs an inverse for every cell in every step. With 2, EP's LLRs are too sure.
_STREAM_LEVELS = 4

# The pooled prior variances, and how the rows disturb each other if each has its own.
Prediction = Callable[[Tensor, RowCoupling | None], Tensor]


def predicting(operator: LinkOperator, noise_var: Tensor) -> Prediction:
    """What gives the pooled precision on this operator. `noise_var` is `[B, 1]`."""
    if isinstance(operator.symbols, StreamMap):
        return _AmongStreams(operator.symbols, operator.gram_map(), noise_var)
    return _Alone(operator, noise_var)


class _Alone:
    def __init__(self, operator: LinkOperator, noise_var: Tensor) -> None:
        self._symbols, self._snr = operator.symbols, operator.power_map() / noise_var.unsqueeze(-1)
        self._table: PrecisionTable | None = None

    def __call__(self, variance: Tensor, rows: RowCoupling | None) -> Tensor:
        if rows is None:
            return self._symbols.precision(self._snr, variance)
        if self._table is None:
            self._table = PrecisionTable(self._symbols, self._snr)
        return self._table(rows.average(variance))


class _AmongStreams:
    def __init__(self, symbols: StreamMap, grams: Tensor, noise_var: Tensor) -> None:
        self._symbols, self._grams, self._noise = symbols, grams, noise_var[..., None, None]
        if symbols.num_rows:
            # Each stream's mean SNR, and its precision once all other symbols are known.
            alone = diagonal(grams) / self._noise
            self._mean_snr = alone.mean((2, 3))
            self._certain = symbols.precision(alone, torch.zeros_like(self._mean_snr))

    def __call__(self, variance: Tensor, rows: RowCoupling | None) -> Tensor:
        symbols = self._symbols
        if rows is None:
            return self._under(variance)
        # A row meets the streams' mean variances times a factor of its own, so a table over that
        # factor serves all rows.
        means = symbols.joined(symbols.as_frames(variance).mean(-1, keepdim=True))
        even = means.repeat_interleave(symbols.stream.num_rows, -1)
        snr = (means * self._mean_snr).mean(-1, keepdim=True).clamp_min(1e-6)
        position = (snr * rows.average(variance) / rows.average(even).clamp_min(1e-30)).log1p()
        step = position.amax(-1, keepdim=True).clamp_min(1e-12) / (_STREAM_LEVELS - 1)
        unsure = [self._under(means * (n * step).expm1() / snr) for n in range(1, _STREAM_LEVELS)]
        table = torch.stack([self._certain, *unsure], 1)
        return interpolated(table.clamp_min(1e-30).log(), position / step)

    def _under(self, variance: Tensor) -> Tensor:
        plane = self._symbols.on_plane(variance, *self._grams.shape[-2:])
        powers = streams.stream_powers(self._grams, plane / self._noise)
        return self._symbols.precision(powers / self._noise, variance)

"""The linear map from data symbols to the samples of a frame, with what it knows of its shape.

A map lives for one call: it holds a module's weights already evaluated, so that a solver can
apply it hundreds of times. Its hints let the receiver predict each symbol's error without a matrix.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from otfs_torch._tensors import fft, gather, ifft, scatter
from otfs_torch.grid import Grid
from otfs_torch.kernels.fading import fading_sums

# Enough samples of H(t, f) for a mean over the plane, whatever the size of the grid.
_MOST_TIMES = 64
# Stands for a variance of 0, which some maps divide by.
_CERTAIN = 1e-9


@dataclass(frozen=True, eq=False)
class Tones:
    """A map as stages that a fused kernel can run: `matrices`, `gains`, then one inverse DFT.

    Attributes:
        positions: `[J]`, where each value goes among M·N, or M·N itself to be dropped.
        length: of the unitary DFT, which runs along the middle of `[any, length, stride]`.
        gains: `[J]` or `[B, J]`, or None.
        matrices: `[blocks, J / blocks, L]`, or None if each symbol is one value.
        slots: `[K]`, where each symbol goes among the matrices' inputs.
        rotates: whether the stages start from `SymbolMap.to_tone_basis` of the symbols.
        turns: `[pad + M·N]` or None. The last M·N multiply the body after the DFT, and the others
            are those by which the waveform's `add_prefix` differs from a cyclic one.
    """

    positions: Tensor
    length: int
    stride: int = 1
    gains: Tensor | None = None
    matrices: Tensor | None = None
    slots: Tensor | None = None
    rotates: bool = False
    turns: Tensor | None = None


class SymbolMap(ABC):
    """Symbols `[..., K]` to the body `[..., M·N]`.

    The defaults describe orthonormal symbols that each cover the whole time-frequency plane.

    Attributes:
        cells: the flat index of each symbol's cell or tone, or None if symbols are mixed.
        tone_length: if each symbol is one bin of a DFT over a stretch of the body, its length.
        on_delay_rows: whether `cells` lie on an `[M, N]` grid whose row l is sent as sample l of
            every OFDM symbol.
        within_symbols: whether each is spread over the subcarriers of one OFDM symbol.
        num_rows: how many rows the symbols fill, in order, or 0 if they do not. A row is a delay
            row, or any run of symbols that meet the same fading and the same neighbours.
        filled_rows: the delay rows whose samples they fill, if `to_samples` can place them.
        fills_body: whether it is unitary, and its waveform's one prefix turns copies of the body.
        row_period: after how many rows a delay wraps round.
        num_blocks: how many OFDM-length blocks `to_blocks` makes, or 0 if it cannot.
        prefers_blocks: whether symbols differ so much that exact blocks are worth their cost.
        shares_variances: whether `pool` is sure to average over many symbols.
        may_be_local: whether a few symbols may meet only each other, as a small frame's do.
        local_odds: the odds that they then mislead EP, over those on a small frame.
        spectral_power: `[1 or B, M·N]` power gain of each bin that `dual` leaves out, if any.
    """

    cells: Tensor | None = None
    tone_length = 0
    on_delay_rows = False
    within_symbols = False
    num_rows = 0
    filled_rows: tuple[int, int] | None = None
    fills_body = False
    num_blocks = 0
    prefers_blocks = False
    shares_variances = True
    may_be_local = False
    local_odds = 1.0
    spectral_power: Tensor | None = None

    def __init__(self, grid: Grid, num_symbols: int) -> None:
        self.grid = grid
        self.num_symbols = num_symbols
        self.row_period = grid.num_delay

    @abstractmethod
    def forward(self, symbols: Tensor) -> Tensor:
        """Symbols `[..., K]` to the body `[..., M·N]`."""

    @abstractmethod
    def adjoint(self, body: Tensor) -> Tensor:
        """The conjugate transpose of `forward`."""

    def dual(self) -> "SymbolMap":
        """A map D for which Dᴴ·(this map, without `spectral_power`) is close to the identity."""
        return self

    def select(self, frames: Tensor) -> "SymbolMap":
        """The map of some frames, for a map that differs from frame to frame."""
        return self

    def in_samples(self) -> "SymbolMap | None":
        """A cheaper map on body samples with the same range, for an isometry that keeps rows."""
        return None

    def as_tones(self) -> Tones | None:
        """The same map as `Tones`, if it has that form. Its `dual` then has it too."""
        return None

    def to_tone_basis(self, symbols: Tensor) -> Tensor:
        """A unitary change of `[..., K]` that mixes only symbols whose variances `pool` shares."""
        return symbols

    def from_tone_basis(self, values: Tensor) -> Tensor:
        """The inverse of `to_tone_basis`."""
        return values

    def resolution(self) -> tuple[int, int]:
        """At how many times and frequencies `precision` wants the channel."""
        grid = self.grid
        return min(2 * grid.num_doppler, _MOST_TIMES), max(grid.num_delay, 4 * grid.pad_length)

    def in_band(self, values: Tensor) -> Tensor:
        """Of `[B, times, frequencies]`, the frequencies over which the delay rows are spread."""
        return values

    def row_distances(self, dopplers: Tensor, lags: Tensor) -> Tensor | None:
        """By how many rows `[T, F]` each of `dopplers` `[T, 1]` and `lags` `[F]` moves a symbol.

        None stands for delay rows, which move by the lag.
        """
        return None

    def pool(self, values: Tensor) -> Tensor:
        """Average `[B, K]` values over the symbols that must share one prior variance.

        The result is `[B, G]`, one value for each of G equal runs of symbols.
        """
        if self.num_rows:
            return values.unflatten(-1, (self.num_rows, -1)).mean(-1)
        return values.mean(-1, keepdim=True)

    def spread(self, pooled: Tensor) -> Tensor:
        """`[B, G]` values from `pool` as `[B, K or 1]`, which broadcasts against the symbols."""
        if pooled.shape[-1] in (1, self.num_symbols):
            return pooled
        return pooled.unsqueeze(-1).expand(-1, -1, self.num_symbols // pooled.shape[-1]).flatten(1)

    def precision(self, snr: Tensor, prior_var: Tensor) -> Tensor:
        """The inverse error variance of each symbol's unbiased LMMSE estimate, pooled.

        `snr` is |H(t, f)|²/σ² as `[B, times, frequencies]`, and `prior_var` is `[B, K or 1]`. A
        channel of small delay-Doppler spread has nearly these values as its eigenvalues (Szegő).
        """
        explained, rest = fading_sums(self.in_band(snr), prior_var)
        return explained.sum(-1, keepdim=True) / rest.sum(-1, keepdim=True)

    def on_plane(self, prior_var: Tensor, times: int, bins: int) -> Tensor:
        """The variance that the symbols put on the cells of `precision`'s `snr`.

        Other streams meet it as interference. The result broadcasts to `[B, times, bins]`.
        """
        return prior_var.mean(-1).view(-1, 1, 1)

    def mean_met(self, values: Tensor) -> Tensor:
        """The mean of complex `values` `[B, times, bins]`, at most 1 in size, where symbols lie.

        It is pooled as `precision` is, which with no interference is such a mean.
        """
        if type(self).precision is SymbolMap.precision:
            return self.in_band(values).mean((1, 2)).unsqueeze(-1)
        parts = torch.cat([values.real + 2, values.imag + 2, torch.ones_like(values[:1].real)])
        means = self.precision(parts, parts.new_full((len(parts), 1), _CERTAIN))
        return torch.complex(*(means[:-1] / means[-1].clamp_min(_CERTAIN) - 2).chunk(2))

    def to_samples(self, pooled: Tensor) -> Tensor:
        """Pooled values, on the samples `[B, M·N]` that their symbols fill."""
        if self.filled_rows is None:
            return pooled.expand(-1, self.grid.num_cells)
        first, stop = self.filled_rows
        rows = pad(pooled.expand(-1, stop - first), (first, self.grid.num_delay - stop))
        return rows.repeat(1, self.grid.num_doppler)

    def from_samples(self, values: Tensor) -> Tensor:
        """Values `[B, M·N]` of the samples, summed or averaged over those of each row."""
        if self.filled_rows is None:
            return values.sum(-1, keepdim=True)
        first, stop = self.filled_rows
        return values.unflatten(-1, self.grid.shape[::-1]).sum(1)[:, first:stop]

    def to_blocks(self, symbols: Tensor) -> Tensor:
        """A unitary change of `[..., K]` to `[..., N, K/N]`, whose row n is sent in symbol n."""
        return symbols.unflatten(-1, (self.num_blocks, -1))

    def from_blocks(self, blocks: Tensor) -> Tensor:
        """The inverse of `to_blocks`."""
        return blocks.flatten(-2)

    def variances_to_blocks(self, values: Tensor) -> Tensor:
        """Variances `[B, K]` in the order of `to_blocks`."""
        return values.unflatten(-1, (self.num_blocks, -1))

    def variances_from_blocks(self, values: Tensor) -> Tensor:
        """The blocks' values as `[B, G]`, in the form of `pool`."""
        return values.flatten(-2)


class DataCells(nn.Module):
    """Which cells carry data, from the bool `is_data` `[rows, columns]`.

    Attributes:
        index: `[K]`, into the flattened cells.
        rows: the range of rows that the data fills, or None if it fills one only in part.
        is_even: whether every row has as many.
    """

    index: Tensor

    def __init__(self, is_data: Tensor) -> None:
        super().__init__()
        if not is_data.any():
            raise ValueError("the pilot and its guard leave no cell for data; use a larger grid")
        counts = is_data.sum(-1)
        used = counts.nonzero()[:, 0]
        first, stop = int(used[0]), int(used[-1]) + 1
        self.rows = (first, stop) if is_data[first:stop].all() else None
        self.is_even = bool((counts == counts[0]).all())
        self.register_buffer("index", is_data.flatten().nonzero()[:, 0], persistent=False)


class DopplerSpreadMap(SymbolMap):
    """A map whose symbols come in rows of N, each row spread over the N OFDM symbols by a DFT."""

    def to_time(self, rows: Tensor) -> Tensor:
        """That spreading, on the last axis. Another must give each symbol an even envelope too."""
        return ifft(rows)

    def from_time(self, rows: Tensor) -> Tensor:
        """The inverse of `to_time`."""
        return fft(rows)

    def to_blocks(self, symbols: Tensor) -> Tensor:
        return self.to_time(symbols.unflatten(-1, (self.num_rows, self.num_blocks))).mT

    def from_blocks(self, blocks: Tensor) -> Tensor:
        return self.from_time(blocks.mT.contiguous()).flatten(-2)

    def variances_to_blocks(self, values: Tensor) -> Tensor:
        return self.pool(values).unsqueeze(-2)

    def variances_from_blocks(self, values: Tensor) -> Tensor:
        return values.mean(-2)


class DelayDopplerMap(DopplerSpreadMap):
    """Plain OTFS: symbols on the `cells` of the DD grid. `rows` is the range they fill, if any."""

    on_delay_rows = True
    cells: Tensor

    def __init__(self, grid: Grid, cells: Tensor, rows: tuple[int, int] | None) -> None:
        super().__init__(grid, len(cells))
        self.cells = cells
        self.filled_rows = rows
        self.num_rows = rows[1] - rows[0] if rows else 0
        self.num_blocks = grid.num_doppler if rows and grid.pad_length <= grid.num_delay else 0

    def forward(self, symbols: Tensor) -> Tensor:
        if self.num_symbols < self.grid.num_cells:
            symbols = scatter(symbols, self.cells, self.grid.num_cells)
        return self.to_time(symbols.unflatten(-1, self.grid.shape)).mT.flatten(-2)

    def adjoint(self, body: Tensor) -> Tensor:
        dd = self.from_blocks(body.unflatten(-1, self.grid.shape[::-1]))
        return gather(dd, self.cells) if self.num_symbols < self.grid.num_cells else dd

    def in_samples(self) -> SymbolMap | None:
        rows = self.filled_rows
        return None if rows is None else _SampleMap(self.grid, rows, self.cells.device)

    def as_tones(self) -> Tones | None:
        rows, columns = self.grid.shape
        positions = self.cells % columns * rows + self.cells // columns
        return (
            Tones(positions, 1, rotates=True) if self.num_rows else Tones(positions, columns, rows)
        )

    def to_tone_basis(self, symbols: Tensor) -> Tensor:
        rows = self.num_rows
        return self.to_time(symbols.unflatten(-1, (rows, -1))).flatten(-2) if rows else symbols

    def from_tone_basis(self, values: Tensor) -> Tensor:
        rows = self.num_rows
        return self.from_time(values.unflatten(-1, (rows, -1))).flatten(-2) if rows else values


class SubcarrierMap(SymbolMap):
    """Plain OFDM: symbols on the `cells` of the TF grid, `even` if each symbol has as many."""

    cells: Tensor
    prefers_blocks = True
    shares_variances = False

    def __init__(self, grid: Grid, cells: Tensor, even: bool) -> None:
        super().__init__(grid, len(cells))
        self.cells = cells
        self.tone_length = grid.num_delay
        self.num_blocks = grid.num_doppler if even else 0

    def forward(self, symbols: Tensor) -> Tensor:
        tf = scatter(symbols, self.cells, self.grid.num_cells)
        return ifft(tf.unflatten(-1, self.grid.shape[::-1])).flatten(-2)

    def adjoint(self, body: Tensor) -> Tensor:
        return gather(fft(body.unflatten(-1, self.grid.shape[::-1])).flatten(-2), self.cells)

    def as_tones(self) -> Tones:
        return Tones(self.cells, self.grid.num_delay)

    def resolution(self) -> tuple[int, int]:
        return 4 * self.grid.num_doppler, self.grid.num_delay

    def pool(self, values: Tensor) -> Tensor:
        return values

    def precision(self, snr: Tensor, prior_var: Tensor) -> Tensor:
        by_time = snr.unflatten(1, (self.grid.num_doppler, -1)).transpose(1, 2).flatten(2)
        return local_precision(gather(by_time, self.cells), prior_var)

    def on_plane(self, prior_var: Tensor, times: int, bins: int) -> Tensor:
        grid = self.grid
        cells = scatter(prior_var.expand(-1, self.num_symbols), self.cells, grid.num_cells)
        return cells.unflatten(-1, (-1, bins)).repeat_interleave(times // grid.num_doppler, 1)


class _SampleMap(SymbolMap):
    """The body's own samples, of which those in the range `rows` of each symbol are used."""

    def __init__(self, grid: Grid, rows: tuple[int, int], device: torch.device) -> None:
        super().__init__(grid, grid.num_cells)
        self._margins = rows[0], grid.num_delay - rows[1]
        self._used = None
        if any(self._margins):
            row = torch.arange(grid.num_cells, device=device) % grid.num_delay
            self._used = (row >= rows[0]) & (row < rows[1])

    def spread(self, pooled: Tensor) -> Tensor:
        if pooled.shape[-1] == 1:
            return pooled
        return pad(pooled, self._margins).repeat(1, self.grid.num_doppler)

    def forward(self, symbols: Tensor) -> Tensor:
        return symbols

    def adjoint(self, body: Tensor) -> Tensor:
        return body if self._used is None else body * self._used


def local_precision(snr: Tensor, prior_var: Tensor) -> Tensor:
    """`SymbolMap.precision` of K symbols that each keep to one frequency; `snr` is `[B, t, K]`."""
    return torch.div(*fading_sums(snr, prior_var))

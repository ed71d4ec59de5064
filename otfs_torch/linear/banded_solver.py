"""The exact LMMSE step on the samples, where short echoes make AᴴA a band."""

from typing import Any

import torch
from torch import Tensor

from otfs_torch._checks import is_readable
from otfs_torch._recording import active_recorder, replace_frames
from otfs_torch.kernels.banded import banded_lmmse
from otfs_torch.linear.operator import LinkOperator
from otfs_torch.linear.solver import SMALLEST_PRECISION, Solver, Stopping, unbiased

# The work grows with the square of the delay. Past this, conjugate gradients are faster.
LONGEST_DELAY = 10
# Streams × delay. With antennas conjugate gradients are slower too, so a wider band still wins.
_WIDEST_REACH = 32
# A kernel holds 16 blocks at once, which at this length and delay take 30 MB.
LONGEST_BLOCK = 4096


def banded_frames(operator: LinkOperator, evenly: bool = False) -> bool | Tensor:
    """Whether the frames have such a band: one answer, or bool `[B]` if their delays differ.

    With `evenly`, the question is whether they have one for a single prior variance.
    """
    longest, symbols, layout = operator.response.longest_delay, operator.symbols, operator.layout
    if evenly:
        is_plain = symbols.fills_body and layout.is_rectangular
    else:
        is_plain = symbols.filled_rows is not None and layout.has_plain_frame
    if longest is None or not is_plain or layout.num_tx * _block_length(operator) > LONGEST_BLOCK:
        return False
    fits = longest <= _reach(operator)
    if not isinstance(fits, Tensor):
        return fits
    if is_readable(fits) and (count := int(fits.sum())) in (0, len(fits)):
        return count > 0
    return fits.expand(operator.num_frames)


class BandedSolver(Solver):
    """A ridge for each delay row is diagonal in time, so the step needs no modulator.

    Frames that `banded_frames` turns down get NaN where that cannot be read.
    """

    is_exact = True
    evenly = False

    def __init__(self, operator: LinkOperator, noise_var: Tensor, stopping: Stopping) -> None:
        super().__init__(operator, noise_var, stopping)
        grid, self._fits = operator.grid, banded_frames(operator, self.evenly)
        self._check_fit()
        self._rows_used = self.symbols.filled_rows or (0, grid.num_delay)
        self._length = _block_length(operator)
        self._lags, gains = operator.response.taps_up_to(_reach(operator))
        self._blocks, layout = grid.num_cells // self._length, operator.layout
        pairs = gains.unflatten(0, (-1, layout.num_rx, layout.num_tx))
        blocks = pairs.unflatten(-1, (self._blocks, -1))[..., grid.prefix_length :]
        # From [B, rx, tx, L, blocks, n] to [B·blocks, tx·L, rx·n].
        blocks = blocks.permute(0, 4, 2, 3, 1, 5).contiguous()
        self._taps = blocks.view(-1, layout.num_tx * len(self._lags), layout.num_rx * self._length)
        self._order = self._band_order()

    def pool(self, values: Tensor) -> Tensor:
        return self.symbols.pool(values)

    def solve(
        self, body: Tensor, mean: Tensor | None, variance: Tensor, start: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        estimate, precision = self._solve_banded(body, mean, variance)
        if self._fits is True:
            return estimate, precision
        assert isinstance(self._fits, Tensor)
        return estimate.where(self._fits.unsqueeze(-1), torch.nan), precision

    def _solve_banded(
        self, body: Tensor, mean: Tensor | None, variance: Tensor
    ) -> tuple[Tensor, Tensor]:
        operator = self.operator
        dtype, frames = operator.dtype, operator.num_frames
        body = body.to(dtype).expand(frames, operator.layout.num_rx * operator.grid.num_cells)
        ridge = self.symbols.to_samples((self.noise_var / variance).to(self.noise_var.dtype))
        sent = body.new_zeros(1) if mean is None else self.symbols.forward(mean.to(dtype))
        seen, sent, ridge = map(self._in_blocks, (body, sent.expand(ridge.shape), ridge))
        solved = banded_lmmse(self._taps, seen, sent, ridge, self._order, self._lags)
        step, *diagonals = map(self._in_frames, solved)
        passed, spread = map(self.symbols.from_samples, diagonals)
        gain, precision = self._gain(variance, self._precision(passed / spread, variance))
        return unbiased(mean, self.symbols.adjoint(step), gain), precision

    def _in_blocks(self, values: Tensor) -> Tensor:
        """`[B, antennas·M·N]` as `[B·blocks, antennas·n]`."""
        if (antennas := values.shape[-1] // self.operator.grid.num_cells) > 1:
            values = values.unflatten(-1, (antennas, self._blocks, -1)).transpose(1, 2)
        return values.reshape(-1, antennas * self._length)

    def _in_frames(self, values: Tensor) -> Tensor:
        if (streams := self.operator.layout.num_tx) > 1:
            values = values.view(-1, self._blocks, streams, self._length).transpose(1, 2)
        return values.reshape(self.operator.num_frames, -1)

    def _precision(self, without_noise: Tensor, variance: Tensor) -> Tensor:
        return without_noise / self.noise_var

    def _check_fit(self) -> None:
        if self._fits is False or (isinstance(self._fits, Tensor) and is_readable(self._fits)):
            raise ValueError(
                "solver='banded' needs OTFS data on whole delay rows (or OTSM or DFT-s-OFDM), no "
                f"precoder, rectangular pulses, at most {LONGEST_BLOCK:,} samples behind a prefix, "
                f"and whole delays of at most {LONGEST_DELAY} samples within the padding, or fewer "
                "with several streams; use 'auto'"
            )

    def _band_order(self) -> Tensor:
        """The samples of a block that carry data, with neighbours round its ends close together."""
        grid, (first, stop), device = self.operator.grid, self._rows_used, self.operator.device
        starts = torch.arange(0, self._length, grid.num_delay, device=device).unsqueeze(-1)
        samples = (starts + torch.arange(first, stop, device=device)).flatten()
        if grid.num_delay - (stop - first) < max(self._lags) - min(self._lags):
            samples = torch.stack([samples, samples.flip(0)], -1).flatten()[: len(samples)]
        if (streams := self.operator.layout.num_tx) == 1:
            return samples
        return (samples[:, None] + self._length * torch.arange(streams, device=device)).flatten()


class EvenlyBandedSolver(BandedSolver):
    """For chirps, whose ridge is diagonal in time only if all have the least known one's variance.

    The frame's mean error is exact, and H(t, f) says how the rows share it.
    """

    evenly = True

    def __init__(self, operator: LinkOperator, noise_var: Tensor, stopping: Stopping) -> None:
        super().__init__(operator, noise_var, stopping)
        self._prepare_prediction()
        grid, layout = operator.grid, operator.layout
        turns = layout.send(self._taps.new_ones(grid.num_cells))
        starts = [grid.prefix_length - lag for lag in self._lags]
        self._taps = self._taps * torch.stack([turns[i : i + grid.num_cells] for i in starts])

    def solve(
        self, body: Tensor, mean: Tensor | None, variance: Tensor, start: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        return super().solve(body, mean, variance.amax(-1, keepdim=True), start)

    def _precision(self, without_noise: Tensor, variance: Tensor) -> Tensor:
        predicted = self._predicted_precision(variance).clamp_min(SMALLEST_PRECISION)
        shares = predicted * predicted.reciprocal().mean(-1, keepdim=True)
        return super()._precision(without_noise, variance) * shares


class PartlyBandedSolver(BandedSolver):
    """Banded, and the `other` solver for the frames whose delays are too long for that."""

    is_exact = False

    def __init__(
        self, operator: LinkOperator, noise_var: Tensor, stopping: Stopping, other: type[Solver]
    ) -> None:
        super().__init__(operator, noise_var, stopping)
        assert isinstance(self._fits, Tensor)
        self._exact = self._fits.unsqueeze(-1)
        self._others = (~self._fits).nonzero()[:, 0] if is_readable(self._fits) else None
        rest = operator if self._others is None else operator.select(self._others)
        self._other_kind = other
        self._other = other(rest, self._of_others(noise_var), stopping)

    def if_predicted(self, predicted: Tensor, exact: Tensor | float) -> Tensor:
        return torch.where(self._exact, exact, predicted)

    def solve(
        self, body: Tensor, mean: Tensor | None, variance: Tensor, start: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        banded = self._solve_banded(body, mean, variance)
        if active_recorder() is not None:
            return self._replace_others(banded, body, mean, variance, start)
        mean, start = (None if part is None else self._of_others(part) for part in (mean, start))
        others = self._other.solve(self._of_others(body), mean, self._of_others(variance), start)
        estimate, precision = (
            self.if_predicted(other, ours)
            if self._others is None
            else ours.index_copy(0, self._others, other.expand(-1, ours.shape[-1]))
            for ours, other in zip(banded, others, strict=True)
        )
        return estimate, precision

    def _replace_others(
        self, banded: tuple[Tensor, Tensor], *problem: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """An exported program sets the other solver up only if a frame needs it."""

        def solve(frames: Tensor) -> tuple[Tensor, Tensor]:
            parts: list[Any] = [
                None if part is None else self._of_others(part)[frames] for part in problem
            ]
            operator = self.operator.select(frames)
            return self._other_kind(operator, self.noise_var[frames], self.stopping).solve(*parts)

        others = ~self._exact[:, 0]
        estimate, precision = replace_frames(others, solve, banded, len(others))
        return estimate, precision

    def _check_fit(self) -> None:
        """Any frame will do."""

    def _of_others(self, values: Tensor) -> Tensor:
        values = values.expand(self.operator.num_frames, -1)
        return values if self._others is None else values[self._others]


def _reach(operator: LinkOperator) -> int:
    return min(operator.grid.pad_length, LONGEST_DELAY, _WIDEST_REACH // operator.layout.num_tx)


def _block_length(operator: LinkOperator) -> int:
    grid = operator.grid
    return grid.num_cells if grid.padding == "rcp" else grid.num_delay

"""AFDM and OCDM: one block of chirps."""

import math
from typing import final

import torch
from torch import Tensor, nn

from otfs_torch import functional
from otfs_torch._checks import check_number, check_signal, check_type
from otfs_torch._tensors import fft, ifft, phasor, tones
from otfs_torch.grid import Grid
from otfs_torch.modem.chirp_map import ChirpMap, chirps, prefix_turns
from otfs_torch.modem.sparsity import BodyTaps, Entries, frequency_entries
from otfs_torch.modem.symbol_map import DataCells, SymbolMap
from otfs_torch.modem.waveforms import Waveform


class _Chirps(Waveform):
    def first_rates(self, grid: Grid) -> tuple[float, float]:
        """c1 and c2 before any training, in cycles per sample squared and per chirp squared."""
        raise NotImplementedError

    def rates(self, grid: Grid, device: torch.device | None = None) -> Tensor:
        """c1 and c2 as they are now, float64 `[2]`."""
        like = torch.ones((), dtype=torch.float64, device=device)
        return torch.stack([rate * like for rate in self.first_rates(grid)])

    def modulate(self, cells: Tensor, grid: Grid) -> Tensor:
        check_signal("cells", cells, grid.shape, "chirps, row by row")
        outer, inner = chirps(self.rates(grid, cells.device), grid, cells.dtype)
        return outer * ifft(inner * cells.flatten(-2))

    def demodulate(self, body: Tensor, grid: Grid) -> Tensor:
        check_signal("body", body, (grid.num_cells,), "samples without prefixes")
        outer, inner = chirps(-self.rates(grid, body.device), grid, body.dtype)
        return (inner * fft(outer * body)).unflatten(-1, grid.shape)

    def usable_cells(self, grid: Grid) -> Tensor:
        if grid.padding != "rcp":
            raise ValueError(
                f"waveform={self.name!r} is one block with one prefix, so it needs padding='rcp', "
                f"got {grid.padding!r}; set it on the grid, or on a benchmark's system"
            )
        return super().usable_cells(grid)

    def add_prefix(self, body: Tensor, grid: Grid, pulse: Tensor | None = None) -> Tensor:
        sent = functional.add_prefix(body, grid, pulse)
        return sent * self._turns(grid, sent) if self._turns_prefix(grid) else sent

    def add_prefix_adjoint(self, sent: Tensor, grid: Grid, pulse: Tensor | None = None) -> Tensor:
        sent = sent * self._turns(grid, sent).conj() if self._turns_prefix(grid) else sent
        return functional.add_prefix_adjoint(sent, grid, pulse)

    def symbol_map(self, grid: Grid, data: DataCells) -> SymbolMap:
        return ChirpMap(grid, data.index, self.rates(grid, data.index.device))

    def couplings(self, taps: BodyTaps, grid: Grid, is_data: Tensor, count: int) -> Entries:
        size, dtype, rates = grid.num_cells, taps.gains.dtype, self.rates(grid, is_data.device)
        # Without the outer chirp this is OFDM, and each delay brings a Doppler shift of its own.
        lags = taps.lags.double()
        turns = tones(-2 * rates[0] * lags, 0, size, dtype)
        gains = taps.gains * turns * phasor(rates[0] * lags.square(), dtype).unsqueeze(-1)
        dechirped = BodyTaps(taps.lags, gains, taps.sources, taps.leftover)
        cell, gain, leftover = frequency_entries(dechirped, size, count)
        inner = chirps(rates, grid, dtype)[1]
        return cell, gain * inner[cell] * inner.conj(), leftover

    def cell_spread(
        self, grid: Grid, frequency: Tensor, lag_power: Tensor, first_lag: int
    ) -> Tensor:
        size, lags = grid.num_cells, torch.arange(len(lag_power)).double() + first_lag
        # The autocorrelation of a tap, without the outer chirp, gives its expected periodogram.
        by_doppler = tones(frequency, 0, size, torch.complex128).mean(0)
        by_lag = tones(-2 * self.first_rates(grid)[0] * lags, 0, size, torch.complex128)
        window = 1 - torch.arange(size).double() / size
        correlation = by_doppler * (lag_power.to(by_lag.dtype) @ by_lag) * window
        return ((2 * torch.fft.fft(correlation).real - correlation[0].real) / size).clamp_min(0)

    def _turns_prefix(self, grid: Grid) -> bool:
        """Whether the prefix may differ from a cyclic one."""
        step = 2 * grid.num_cells * self.first_rates(grid)[0]
        is_cyclic = math.isclose(step, round(step), abs_tol=1e-13, rel_tol=1e-15)
        return bool(not is_cyclic or round(step) * grid.num_cells % 2 or list(self.parameters()))

    def _turns(self, grid: Grid, sent: Tensor) -> Tensor:
        turns = prefix_turns(self.rates(grid, sent.device), grid, sent.dtype)
        return nn.functional.pad(turns, (0, grid.num_cells), value=1)


@final
class AFDM(_Chirps):
    """Affine frequency division multiplexing: Q = M·N chirps in one block.

    With E(t) = exp(j2πt), `s[n] = E(c1·n²)·Σ_m x[m]·E(c2·m² + mn/Q) / √Q`, where chirp m is cell m
    of the flattened `[M, N]` grid. The padding must be `"rcp"`, and the prefix continues the same
    sum to n < 0. A path of delay l and Doppler shift k moves a symbol by `k − 2Q·c1·l` chirps. See
    Bemani, Ksairi and Kountouris, "Affine Frequency Division Multiplexing for Next Generation
    Wireless Communications". In a `Link`, `waveform="afdm"` is `AFDM()`.

    Args:
        max_doppler: the largest Doppler shift, in bins. It sets
            `c1 = (2·(⌈max_doppler⌉ + 1) + 1) / (2Q)`, which keeps the delays apart with a guard of
            one bin. With neither this nor `c1`, 2Q·c1 is the first odd number from N and from 3, so
            that AFDM tells the same shifts apart as OTFS does on that grid.
        c1: in cycles per sample squared, in place of `max_doppler`.
        c2: in cycles per chirp squared. The default, `√2/Q²`, is irrational and far below 1/(2Q).
        trainable: learn both rates, from these. `rates(grid)` gives them as they are.

    Example:
        >>> import torch, otfs_torch as ot
        >>> grid = ot.Grid(16, 8, "rcp", 2)
        >>> link = ot.Link(grid, waveform=ot.AFDM(max_doppler=1))
        >>> paths = ot.Paths(torch.ones(1) + 0j, torch.tensor([2]), torch.tensor([1.0]))
        >>> y = link.operator(paths)(torch.eye(128, dtype=torch.complex64)[50:51])
        >>> int(y.abs().argmax()), 50 + 1 - 5 * 2
        (41, 41)
    """

    def __init__(
        self,
        max_doppler: float | None = None,
        *,
        c1: float | None = None,
        c2: float | None = None,
        trainable: bool = False,
    ) -> None:
        super().__init__()
        if max_doppler is not None and c1 is not None:
            raise ValueError("max_doppler sets c1, so give only one of the two")
        if max_doppler is not None:
            max_doppler = check_number("max_doppler", max_doppler, minimum=0)
        check_type("trainable", trainable, bool)
        self.max_doppler, self.trainable = max_doppler, trainable
        self.c1 = None if c1 is None else check_number("c1", c1)
        self.c2 = None if c2 is None else check_number("c2", c2)
        self.rate_changes = nn.Parameter(torch.zeros(2)) if trainable else None

    def first_rates(self, grid: Grid) -> tuple[float, float]:
        size, step = grid.num_cells, max(3, grid.num_doppler | 1)
        if self.max_doppler is not None:
            step = 2 * (math.ceil(self.max_doppler) + 1) + 1
        c1 = step / (2 * size) if self.c1 is None else self.c1
        return c1, math.sqrt(2) / size**2 if self.c2 is None else self.c2

    def rates(self, grid: Grid, device: torch.device | None = None) -> Tensor:
        if self.rate_changes is None:
            return super().rates(grid, device)
        # Single precision could not hold the rates themselves. A change of 1 moves a delay's echo
        # by one chirp, or turns the last chirp by one cycle.
        first, second = self.rate_changes.to(device, torch.float64)
        changes = torch.stack([first / (2 * grid.num_cells), second / grid.num_cells**2])
        return super().rates(grid, changes.device) + changes

    def extra_repr(self) -> str:
        given = {name: getattr(self, name) for name in ("max_doppler", "c1", "c2")}
        settings = [f"{name}={value:g}" for name, value in given.items() if value is not None]
        return ", ".join([*settings, f"trainable={self.trainable}"])


@final
class OCDM(_Chirps):
    """Orthogonal chirp division multiplexing: `AFDM` with `c1 = c2 = 1/(2·M·N)`.

    Each chirp crosses the band once in the frame. A delay of one sample and a Doppler shift of one
    bin then cancel, so paths may fall on the same chirp. See Ouyang and Zhao, "Orthogonal Chirp
    Division Multiplexing". In a `Link` it is `waveform="ocdm"`.
    """

    def first_rates(self, grid: Grid) -> tuple[float, float]:
        return 1 / (2 * grid.num_cells), 1 / (2 * grid.num_cells)

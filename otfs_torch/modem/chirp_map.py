"""Symbols on chirps, and the fading that each chirp meets."""

import torch
from torch import Tensor

from otfs_torch._tensors import fft, gather, ifft, phasor, scatter
from otfs_torch.grid import Grid
from otfs_torch.kernels.fading import fading_sums
from otfs_torch.modem.run_map import RunMap
from otfs_torch.modem.symbol_map import Tones

# A block of chirps is the same whichever M and N make it up, so these bound the samples of H(t, f)
# that OTFS would take on that grid.
_FEWEST_SAMPLES = 32
_MOST_BINS = 256


def chirps(rates: Tensor, grid: Grid, dtype: torch.dtype) -> Tensor:
    """`exp(j2π·c·n²)` as `[2, M·N]`, for the `rates` c1 and c2."""
    index = torch.arange(grid.num_cells, dtype=torch.float64, device=rates.device)
    return phasor(rates.unsqueeze(-1) * index.square(), dtype)


def prefix_turns(rates: Tensor, grid: Grid, dtype: torch.dtype) -> Tensor:
    """The chirp-periodic prefix over the cyclic one, `[pad]`."""
    time = torch.arange(-grid.pad_length, 0, dtype=torch.float64, device=rates.device)
    return phasor(-rates[0] * grid.num_cells * (grid.num_cells + 2 * time), dtype)


class ChirpMap(RunMap):
    """Symbols on the chirps `cells`, whose `rates` are c1 and c2.

    Chirp m runs along the line `f = m/Q + 2·c1·t` of the time-frequency plane. Neighbouring chirps
    meet the same fading, so runs of them are its rows.
    """

    def __init__(self, grid: Grid, cells: Tensor, rates: Tensor) -> None:
        super().__init__(grid, cells)
        self._rates = rates
        self._chirps = chirps(rates, grid, torch.complex128)
        self._sweeps = 2 * grid.num_cells * rates[0]
        self.fills_body = self.num_symbols == grid.num_cells
        self.row_period = grid.num_cells // self.row_length

    def forward(self, symbols: Tensor) -> Tensor:
        if self.num_symbols < self.grid.num_cells:
            symbols = scatter(symbols, self.cells, self.grid.num_cells)
        outer, inner = self._chirps.to(symbols.dtype)
        return outer * ifft(inner * symbols)

    def adjoint(self, body: Tensor) -> Tensor:
        outer, inner = self._chirps.conj().to(body.dtype).resolve_conj()
        cells = inner * fft(outer * body)
        return gather(cells, self.cells) if self.num_symbols < self.grid.num_cells else cells

    def as_tones(self) -> Tones:
        outer, inner = self._chirps.detach()
        turns = torch.cat([prefix_turns(self._rates.detach(), self.grid, outer.dtype), outer])
        return Tones(self.cells, self.grid.num_cells, gains=inner[self.cells], turns=turns)

    def resolution(self) -> tuple[int, int]:
        times, bins = (max(_FEWEST_SAMPLES, size) for size in super().resolution())
        return times, max(min(bins, _MOST_BINS), 4 * self.grid.pad_length)

    def row_distances(self, dopplers: Tensor, lags: Tensor) -> Tensor:
        return (dopplers - self._sweeps * lags) / self.row_length

    def precision(self, snr: Tensor, prior_var: Tensor) -> Tensor:
        (times, bins), size = snr.shape[1:], self.grid.num_cells
        time, frequency = (torch.arange(n, device=snr.device).double() for n in (times, bins))
        shifts = self._sweeps * bins * (time.unsqueeze(-1) + 0.5) / times
        along_lines = snr.gather(-1, ((frequency + shifts.round()).long() % bins).expand(snr.shape))
        sums = torch.stack(fading_sums(along_lines, prior_var))
        # A row is a band of lines, and each sample stands for the stretch that a line crosses.
        lags = frequency[: bins // 2 + 1]
        blur = (lags * self._sweeps / times).sinc() * (lags * self.row_length / size).sinc()
        blurred = torch.fft.irfft(torch.fft.rfft(sums) * blur.to(sums.dtype), bins)
        blurred = torch.maximum(blurred, sums.amin(-1, keepdim=True))
        centres = self.row_centres() * bins / size
        explained, rest = gather(blurred, centres.round().long() % bins)
        return explained / rest

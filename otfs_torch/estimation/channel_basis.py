"""The channels that a pilot allows, as a linear basis, and what the pilot shows of each."""

import math

import torch
from torch import Tensor, nn

from otfs_torch import functional
from otfs_torch._checks import check_finite, check_memory
from otfs_torch._tensors import from_pairs, matmul, power, real_dtype, to_pairs, tones
from otfs_torch.channel.descriptions import LowRankTaps
from otfs_torch.channel.fading import jakes_nodes
from otfs_torch.channel.response import SINC_EARLY_TAPS, SINC_LATE_TAPS, sinc_taps
from otfs_torch.grid import Grid
from otfs_torch.modem.pilots import EmbeddedPilot, Pilot

# What a basis may leave out. The Doppler one must hold to 80 dB; a truncated sinc never does.
_DOPPLER_REST = 1e-9
_DELAY_REST = 3e-5
_DELAY_STEPS = 8


class PilotModel(nn.Module):
    """`taps[t, j] = Σ_d Σ_r θ[d,r]·delay_basis[j,d]·time_basis[r,t]`, and the prior of θ.

    Both bases are orthonormal (the time basis per sample), and are the eigenvectors of a channel
    that is spread evenly over the pilot's delays, with Jakes fading up to its Doppler limit.
    """

    is_measurable = True
    _values: Tensor
    _time_basis: Tensor
    delay_basis: Tensor
    delay_prior: Tensor
    time_prior: Tensor
    is_data: Tensor
    window: Tensor
    _levels: Tensor
    _directions: Tensor
    _row_spread: Tensor
    _column_spread: Tensor

    def __init__(self, grid: Grid, pilot: Pilot, waveform: str) -> None:
        super().__init__()
        self.grid, self.pilot = grid, pilot
        values, reserved = pilot.pattern(grid, waveform)
        _check_pattern(pilot, grid, waveform, values, reserved)
        values = values.to(torch.complex128)
        is_data, window = ~reserved, reserved.clone()
        if waveform == "otfs":
            is_data[grid.num_data_rows :] = False
        if isinstance(pilot, EmbeddedPilot):
            window[: pilot.max_delay] = False
            if pilot.guard == "reduced":
                offset = torch.arange(grid.num_doppler) - pilot.position(grid)[1]
                window[:, offset.abs() > math.ceil(pilot.max_doppler)] = False
        dopplers = pilot.max_doppler * jakes_nodes(pilot.max_doppler, spare=6)
        check_memory(
            f"a pilot model of {pilot.max_delay + 1} delays × {len(dopplers)} time functions",
            32 * (pilot.max_delay + 1) * len(dopplers) * grid.num_samples,
            "lower max_delay or max_doppler",
        )
        self.first_lag, delay_basis, delay_prior = _delay_basis(pilot)
        frequency = dopplers / (grid.num_doppler * grid.symbol_period)
        rays = tones(frequency, -grid.prefix_length, grid.num_samples, torch.complex128)
        time_basis, time_prior = _principal_rows(rays, _DOPPLER_REST)
        lag_power = delay_basis.square() @ delay_prior
        spreads = _spreads(grid, waveform, frequency, lag_power, self.first_lag)
        buffers = {
            "_values": to_pairs(values),
            "_time_basis": to_pairs(time_basis * math.sqrt(grid.num_samples)),
            "delay_basis": delay_basis,
            "delay_prior": delay_prior,
            "time_prior": time_prior,
            "is_data": is_data,
            "window": window.flatten().nonzero()[:, 0],
            "_row_spread": spreads[0],
            "_column_spread": spreads[1],
        }
        for name, buffer in buffers.items():
            self.register_buffer(name, buffer, persistent=False)
        self.is_measurable = bool(values[reserved].any())
        self.mean_power = float((power(values).sum() + is_data.sum()) / grid.num_cells)
        # Found once here, because an eigendecomposition makes a GPU wait for the host.
        if waveform == "otfs":
            cells = functional.demodulate(
                self.echoes(functional.modulate(values[None], grid)), grid
            )
        else:
            cells = functional.wigner(self.echoes(functional.heisenberg(values[None], grid)), grid)
        levels, directions = self.modes_of(cells[0].flatten(1)[:, self.window])
        self.register_buffer("_levels", levels, persistent=False)
        self.register_buffer("_directions", to_pairs(directions), persistent=False)

    def window_modes(self) -> tuple[Tensor, Tensor]:
        """`modes_of` the pilot's echoes under rectangular pulses."""
        return self._levels.double(), from_pairs(self._directions, torch.float64)

    def modes_of(self, columns: Tensor) -> tuple[Tensor, Tensor]:
        """The eigenvalues `[n]` and eigenvectors `[cells, n]` of the covariance of the window.

        `columns` is what each basis channel puts there, `[D·R, cells]`.
        """
        prior = (self.delay_prior.unsqueeze(-1) * self.time_prior).flatten().double()
        shapes = columns.to(torch.complex128).mT * prior.sqrt()
        directions, singular, _ = torch.linalg.svd(shapes, full_matrices=False)
        return singular.square(), directions

    def values(self, dtype: torch.dtype) -> Tensor:
        """The pilot's cells."""
        return from_pairs(self._values, dtype)

    def time_basis(self, dtype: torch.dtype) -> Tensor:
        """`[R, T]`."""
        return from_pairs(self._time_basis, dtype)

    def echoes(self, waveform: Tensor) -> Tensor:
        """What each basis channel makes of `[B, T]`: `[B, D·R, T]`."""
        length, num_lags = waveform.shape[-1], len(self.delay_basis)
        last_lag = self.first_lag + num_lags - 1
        padded = nn.functional.pad(waveform, (last_lag, -self.first_lag))
        delayed = torch.stack([padded[:, j : j + length] for j in range(num_lags)][::-1], 1)
        delayed = matmul(self.delay_basis.mT.to(waveform.dtype), delayed)
        return (delayed.unsqueeze(2) * self.time_basis(waveform.dtype)).flatten(1, 2)

    def interference(self, variance: Tensor) -> Tensor:
        """The power that cells of `variance` `[B, rows, columns]` put on each cell, on average."""
        spread = self._row_spread.double() @ variance.double() @ self._column_spread.double().mT
        return spread.to(real_dtype(variance.dtype))

    def channel(self, coefficients: Tensor) -> LowRankTaps:
        """θ `[B, D, R]` as a channel."""
        weights = matmul(self.delay_basis.to(coefficients.dtype), coefficients).mT
        return LowRankTaps(weights, self.time_basis(coefficients.dtype), self.first_lag)


def _check_pattern(
    pilot: Pilot, grid: Grid, waveform: str, values: Tensor, reserved: Tensor
) -> None:
    name = f"{type(pilot).__name__}.pattern"
    shape = grid.shape if waveform == "otfs" else grid.shape[::-1]
    if values.shape != shape or reserved.shape != shape or reserved.dtype != torch.bool:
        raise ValueError(
            f"{name} must give values and a bool mask of shape {list(shape)}, got "
            f"{list(values.shape)} and {reserved.dtype} of shape {list(reserved.shape)}"
        )
    check_finite(f"the values of {name}", values)
    if waveform == "otfs" and values[grid.num_data_rows :].any():
        raise ValueError(
            f"{name} puts a pilot in the last {grid.pad_length} rows, the zero padding"
        )
    if 2 * pilot.max_doppler > grid.num_samples:
        raise ValueError(f"max_doppler is in bins, and {pilot.max_doppler:g} cannot be sampled")


def _delay_basis(pilot: Pilot) -> tuple[int, Tensor, Tensor]:
    count = pilot.max_delay + 1
    if not pilot.early_taps:
        return 0, torch.eye(count).double(), torch.full((count,), 1 / count, dtype=torch.float64)
    delays = torch.linspace(0, pilot.max_delay, _DELAY_STEPS * count, dtype=torch.float64)
    lags, weights = sinc_taps(delays)
    shapes = weights.new_zeros(len(delays), count + SINC_EARLY_TAPS + SINC_LATE_TAPS)
    basis, prior = _principal_rows(shapes.scatter(1, lags + SINC_EARLY_TAPS, weights), _DELAY_REST)
    return -SINC_EARLY_TAPS, basis.mT.contiguous(), prior


def _principal_rows(examples: Tensor, rest: float) -> tuple[Tensor, Tensor]:
    """Orthonormal rows that span all but `rest` of the examples' energy, and their shares of it."""
    _, singular, rows = torch.linalg.svd(examples, full_matrices=False)
    shares = singular.square() / singular.square().sum()
    kept = shares.flip(0).cumsum(0).flip(0) > rest
    return rows[kept], shares[kept]


def _spreads(
    grid: Grid, waveform: str, frequency: Tensor, lag_power: Tensor, first_lag: int
) -> tuple[Tensor, Tensor]:
    """Circulant matrices that spread a cell's power along the grid's rows and columns."""
    rows, columns = grid.shape

    def leakage(cycles: Tensor, size: int) -> Tensor:
        ramps = tones(cycles, 0, size, torch.complex128)
        return _circulant(power(torch.fft.fft(ramps, norm="forward")).mean(0))

    if waveform == "ofdm":
        return torch.eye(columns).double(), leakage(frequency, rows)
    lags = (torch.arange(len(lag_power)) + first_lag) % rows
    by_row = lag_power.new_zeros(rows).index_add(0, lags, lag_power)
    return _circulant(by_row), leakage(frequency * grid.symbol_period, columns)


def _circulant(first_column: Tensor) -> Tensor:
    index = torch.arange(len(first_column))
    return first_column[(index.unsqueeze(-1) - index) % len(index)]

"""The channels that a pilot allows, as a linear basis, and what the pilot shows of each."""

import math

import torch
from torch import Tensor, nn

from otfs_torch import functional
from otfs_torch._checks import check_memory, is_traced
from otfs_torch._tensors import (
    complex_dtype,
    from_pairs,
    full_precision,
    matmul,
    real_dtype,
    to_pairs,
    tones,
)
from otfs_torch.channel.descriptions import LowRankTaps
from otfs_torch.channel.response import SINC_EARLY_TAPS, SINC_LATE_TAPS, sinc_taps
from otfs_torch.channel.tone_bases import jakes_nodes
from otfs_torch.channel.windows import latest_first
from otfs_torch.estimation.channel_priors import ProfilePrior, RayPrior
from otfs_torch.grid import Grid
from otfs_torch.modem.pilot_placement import placed_pattern
from otfs_torch.modem.pilots import Pilot, patterns_of
from otfs_torch.modem.superimposed import SuperimposedPilot
from otfs_torch.modem.waveforms import Waveform

# What a basis may leave out. The Doppler one must hold to 80 dB; a truncated sinc never does.
# Keeping everything costs time, and saves no errors.
_DOPPLER_REST = 1e-9
_DELAY_REST = 3e-5
# A joint estimate resolves 60 dB, and its cost in every step grows with the cube of the basis.
_JOINT_DOPPLER_REST = 1e-7
# Delays for each sample that the basis is fitted to. With one, it misses those in between.
_DELAY_STEPS = 8
# Doppler shifts for each bin at which a single ray is looked for.
_RAYS_PER_BIN = 6


class PilotModel(nn.Module):
    """`taps[t, j] = Σ_d Σ_r θ[d,r]·delay_basis[j,d]·time_basis[r,t]`, and the prior of θ.

    Both bases are orthonormal (the time basis per sample), and are the eigenvectors of a channel
    that is spread evenly over the pilot's delays, with Jakes fading up to its Doppler limit. They
    have D and R vectors. A `Link` with a pilot builds one.

    With several streams θ is one receive antenna's, and has the delays of each stream in turn. D
    then counts them all, everywhere but in `delay_basis` and the two `ChannelPrior`s. Waveforms are
    `[B, num_streams·T]`, and the pilot's values have a first axis for the streams.

    Attributes:
        grid: the frame.
        pilot: the link's.
        num_streams: its transmit antennas.
        delay_basis: `[lags, D]`, from the lag `first_lag`.
        delay_prior: `[D]`, each vector's share of the channel's power.
        time_prior: `[R]`, likewise.
        is_data: which cells carry data, bool `[rows, columns]`.
        window: the flat indices of the received cells that `Pilot.window` chose.
    """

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
    _ring_spread: Tensor
    _products: Tensor
    _product_weights: Tensor
    is_superimposed = False
    num_streams = 1
    _waveform = Waveform()  # A pickle of an earlier release has none.

    def __init__(
        self,
        grid: Grid,
        pilot: Pilot,
        waveform: Waveform,
        occupied: Tensor | None = None,
        num_streams: int = 1,
    ) -> None:
        super().__init__()
        self.grid, self._waveform_name, self.num_streams = grid, waveform.name, num_streams
        # The link owns these two, whose weights must appear only once.
        self.pilot: Pilot
        vars(self).update(pilot=pilot, _waveform=waveform)
        usable = waveform.usable_cells(grid)
        occupied = torch.ones(grid.num_cells, dtype=torch.bool) if occupied is None else occupied
        if isinstance(pilot, SuperimposedPilot):
            self.is_superimposed = True
            values = pilot.chirps(grid, occupied, num_streams)
            reserved, window = torch.zeros_like(usable), usable
        else:
            values, reserved, window = placed_pattern(pilot, grid, waveform, num_streams)
        if 2 * pilot.max_doppler > grid.num_samples:
            raise ValueError(f"max_doppler is in bins, and {pilot.max_doppler:g} cannot be sampled")
        self._is_fixed = not (isinstance(pilot, nn.Module) or values.requires_grad)
        values, is_data = values.detach().cpu().to(torch.complex128), usable & ~reserved
        # Enough rays to match Jakes fading to within `_DOPPLER_REST`.
        dopplers = pilot.max_doppler * jakes_nodes(pilot.max_doppler, spare=6)
        delays = num_streams * (pilot.max_delay + 1)
        check_memory(
            f"a pilot model of {delays} delays × {len(dopplers)} time functions",
            32 * delays * len(dopplers) * grid.num_samples,
            "lower max_delay or max_doppler",
        )
        self.first_lag, delay_basis, delay_prior = _delay_basis(pilot)
        rest = _JOINT_DOPPLER_REST if self.is_superimposed else _DOPPLER_REST
        time_basis, time_prior = _principal_rows(_tones(grid, dopplers), rest)
        lag_power = delay_basis.square() @ delay_prior
        frequency = dopplers / grid.doppler_period
        spreads = waveform.cell_spread(grid, frequency, lag_power, self.first_lag)
        buffers = {
            "_values": to_pairs(values),
            "_time_basis": to_pairs(time_basis * math.sqrt(grid.num_samples)),
            "delay_basis": delay_basis,
            "delay_prior": delay_prior.repeat(num_streams) / num_streams,
            "time_prior": time_prior,
            "is_data": is_data,
            "window": window.flatten().nonzero()[:, 0],
        }
        if isinstance(spreads, Tensor):
            buffers["_ring_spread"] = spreads
        else:
            buffers.update(_row_spread=spreads[0], _column_spread=spreads[1])
        if self.is_superimposed:
            buffers.update(_product_tables(grid, pilot, time_basis))
        for name, buffer in buffers.items():
            self.register_buffer(name, buffer, persistent=False)
        band = _band_gram(occupied, delay_basis)
        self.profile_prior = ProfilePrior(band, time_prior, *_paths(pilot, delay_basis))
        self.ray_prior = None if pilot.early_taps else self._ray_prior(time_basis)
        self.is_measurable = bool(values.any())
        self._has_modes = self._is_fixed and not [*waveform.parameters(), *waveform.buffers()]
        if self._has_modes:
            # Found once here, because an eigendecomposition makes a GPU wait for the host.
            sent = waveform.add_prefix(waveform.modulate(values[None], grid), grid).flatten(1)
            cells = waveform.demodulate(functional.remove_prefix(self.echoes(sent), grid), grid)
            levels, directions = self.modes_of(cells[0].flatten(1)[:, self.window])
            self.register_buffer("_levels", levels, persistent=False)
            self.register_buffer("_directions", to_pairs(directions), persistent=False)

    def window_modes(self) -> tuple[Tensor, Tensor] | None:
        """`modes_of` the pilot's echoes under rectangular pulses, if those never change."""
        if not self._has_modes:
            return None
        return self._levels.double(), from_pairs(self._directions, torch.float64)

    def modes_of(self, columns: Tensor) -> tuple[Tensor, Tensor]:
        """The eigenvalues `[n]` and eigenvectors `[cells, n]` of the covariance of the window.

        `columns` is what each basis channel puts there, `[D·R, cells]`.
        """
        prior = (self.delay_prior.unsqueeze(-1) * self.time_prior).flatten().double()
        shapes = columns.to(torch.complex128).mT * prior.sqrt()
        directions, singular, _ = torch.linalg.svd(shapes, full_matrices=False)
        return singular.square(), directions

    def chirp(self, dtype: torch.dtype) -> Tensor:
        """The `SuperimposedPilot.chirps` of this link."""
        return from_pairs(self._values, dtype)

    def values(self, dtype: torch.dtype, pilot: Pilot | None = None) -> Tensor:
        """The pilot's `pattern` as it is now, with its gradient. `pilot` stands in for it."""
        if self._is_fixed:
            return from_pairs(self._values, dtype)
        grid, waveform = self.grid, self._waveform
        where = waveform.pilot_grid(grid), self._waveform_name, self.num_streams
        values = patterns_of(pilot or self.pilot, *where)[0]
        values = waveform.from_pilot_grid(values, grid)
        return values.to(self._values.device, complex_dtype(dtype))

    def time_basis(self, dtype: torch.dtype) -> Tensor:
        """The basis in time, `[R, T]`."""
        return from_pairs(self._time_basis, dtype)

    def echoes(self, waveform: Tensor) -> Tensor:
        """What each basis channel makes of `[B, T]`: `[B, D·R, T]`."""
        return (self.delayed(waveform).unsqueeze(2) * self.time_basis(waveform.dtype)).flatten(1, 2)

    def delayed(self, waveform: Tensor) -> Tensor:
        """What each vector of the delay basis makes of `[B, T]`: `[B, D, T]`."""
        last_lag = self.first_lag + len(self.delay_basis) - 1
        streams = waveform.reshape(-1, self.grid.num_samples)
        delayed = latest_first(streams, self.first_lag, last_lag).flip(1)
        if self.pilot.early_taps:
            delayed = matmul(self.delay_basis.mT.to(waveform.dtype), delayed)
        return delayed.reshape(len(waveform), -1, self.grid.num_samples)

    def product_tables(self, is_collected: Tensor) -> tuple[Tensor, Tensor]:
        """What `gram` takes for the samples at which the real `is_collected` `[T]` is 1.

        The R² products of two time functions vary slowly, so about 2·R real functions span them.
        These are the functions and their weights, which only a superimposed pilot's model has.
        """
        products = self._products.to(is_collected.dtype) * is_collected.unsqueeze(-1)
        return products, self._product_weights.to(is_collected.dtype)

    def gram(self, delayed: Tensor, scale: Tensor, products: Tensor, weights: Tensor) -> Tensor:
        """The inner products `[B, D·R, D·R]` of the echoes of `delayed`, without building those.

        `scale` `[B, 1, 1]` multiplies them, and the last two are the `product_tables`.
        """
        delays, rank, sums = delayed.shape[1], len(self.time_prior), _summed_parts(delayed)
        with full_precision(sums):
            amounts = matmul(sums, products) * scale.unsqueeze(-1)
            gram = matmul(torch.cat([amounts, amounts.transpose(1, 2)], -1), weights)
        gram = torch.view_as_complex(gram.unflatten(-1, (rank, rank, 2))).transpose(2, 3)
        return gram.reshape(-1, delays * rank, delays * rank)

    def interference(self, variance: Tensor) -> Tensor:
        """The power that cells of `variance` `[B, rows, columns]` put on each cell, on average."""
        powers = variance.double()
        if "_ring_spread" in self._buffers:
            ring = self._ring_spread.double()
            spectrum = torch.fft.rfft(powers.flatten(-2)) * torch.fft.rfft(ring)
            spread = torch.fft.irfft(spectrum, len(ring)).clamp_min(0).view(powers.shape)
        else:
            spread = self._row_spread.double() @ powers @ self._column_spread.double().mT
        return spread.to(real_dtype(variance.dtype))

    def channel(self, coefficients: Tensor) -> LowRankTaps:
        """θ `[B, D, R]` as a channel of the batch shape `[B]`, or `[B, num_streams]` of several."""
        weights = coefficients
        if self.num_streams > 1:
            weights = weights.unflatten(-2, (self.num_streams, -1))
        if self.pilot.early_taps:  # Otherwise each delay is one lag.
            weights = matmul(self.delay_basis.to(weights.dtype), weights)
        return LowRankTaps(weights.mT, self.time_basis(coefficients.dtype), self.first_lag)

    def _ray_prior(self, time_basis: Tensor) -> RayPrior:
        grid, limit = self.grid, self.pilot.max_doppler
        count = 2 * math.ceil(_RAYS_PER_BIN * limit) + 1
        shifts = torch.linspace(-limit, limit, count, dtype=torch.float64)
        rays = _tones(grid, shifts) / math.sqrt(grid.num_samples)
        # A shift that is spread evenly between two of these turns the ray's phase by this much.
        time = torch.arange(grid.num_samples).double() - (grid.num_samples - 1) / 2
        spacing = 2 * limit / max(1, count - 1) / grid.doppler_period
        slopes = rays * (2 * math.pi * spacing / math.sqrt(12) * time)
        tables = rays @ time_basis.mH, slopes @ time_basis.mH
        return RayPrior(self.delay_basis.shape[1], self.time_prior, *tables)


def _summed_parts(delayed: Tensor) -> Tensor:
    """The real plus the imaginary part `[B, D, D, T]` of conj(x_d)·x_e, for x `[B, D, T]`.

    One is symmetric in d and e and the other changes sign, so their sum holds both, and its
    products take a quarter of the arithmetic.
    """
    if delayed.device.type != "cpu" or is_traced():
        left, right = torch.view_as_real(delayed), torch.view_as_real(delayed * (1 - 1j))
        return (left.unsqueeze(2) * right.unsqueeze(1)).sum(-1)
    # Twice the operations, and a fraction of a CPU's time.
    x, y = torch.view_as_real(delayed).movedim(-1, 0).contiguous()
    return (x[:, :, None] * (x + y)[:, None]).addcmul_(y[:, :, None], (y - x)[:, None])


def _tones(grid: Grid, dopplers: Tensor) -> Tensor:
    frequency = dopplers / grid.doppler_period
    return tones(frequency, -grid.prefix_length, grid.num_samples, torch.complex128)


def _product_tables(grid: Grid, pilot: Pilot, time_basis: Tensor) -> dict[str, Tensor]:
    reach = 2 * pilot.max_doppler
    rays = _tones(grid, reach * jakes_nodes(reach, spare=10))
    # The shifts come in pairs of both signs, so their span has a real basis.
    basis, _ = _principal_rows(torch.cat([rays.real, rays.imag]), _JOINT_DOPPLER_REST**2)
    weights = torch.stack([(time_basis.conj() * row) @ time_basis.mT for row in basis])
    # From the sum S of a Hermitian matrix's two parts, that matrix is ((1 + j)·S + (1 − j)·Sᵀ)/2.
    weights = torch.cat([weights * (1 + 1j), weights * (1 - 1j)]) * (grid.num_samples / 2)
    return {"_products": basis.mT.contiguous(), "_product_weights": to_pairs(weights).flatten(1)}


def _band_gram(occupied: Tensor, delay_basis: Tensor) -> Tensor:
    """The inner products `[D, D]` of the delay basis, for a signal on the `occupied` bins."""
    correlation = torch.fft.ifft(occupied.double() / occupied.double().mean())
    lags, basis = torch.arange(len(delay_basis)), delay_basis.to(correlation.dtype)
    return basis.mT @ correlation[(lags.unsqueeze(-1) - lags) % len(occupied)] @ basis


def _delay_basis(pilot: Pilot) -> tuple[int, Tensor, Tensor]:
    count = pilot.max_delay + 1
    if not pilot.early_taps:
        return 0, torch.eye(count).double(), torch.full((count,), 1 / count, dtype=torch.float64)
    basis, prior = _principal_rows(_fractional_paths(pilot)[1], _DELAY_REST)
    return -SINC_EARLY_TAPS, basis.mT.contiguous(), prior


def _fractional_paths(pilot: Pilot) -> tuple[Tensor, Tensor]:
    """Delays `[P]` up to the pilot's latest, and their taps `[P, lags]`."""
    count = pilot.max_delay + 1
    delays = torch.linspace(0, pilot.max_delay, _DELAY_STEPS * count, dtype=torch.float64)
    lags, weights = sinc_taps(delays, pilot.roll_off)
    shapes = weights.new_zeros(len(delays), count + SINC_EARLY_TAPS + SINC_LATE_TAPS)
    return delays, shapes.scatter(1, lags + SINC_EARLY_TAPS, weights)


def _paths(pilot: Pilot, delay_basis: Tensor) -> tuple[Tensor, Tensor]:
    """The delays `[P]` that a path may have, and their coefficients `[P, D]`."""
    if not pilot.early_taps:
        return torch.arange(len(delay_basis)).double(), delay_basis
    delays, taps = _fractional_paths(pilot)
    return delays, taps @ delay_basis


def _principal_rows(examples: Tensor, rest: float) -> tuple[Tensor, Tensor]:
    """Orthonormal rows that span all but `rest` of the examples' energy, and their shares of it."""
    _, singular, rows = torch.linalg.svd(examples, full_matrices=False)
    shares = singular.square() / singular.square().sum()
    kept = shares.flip(0).cumsum(0).flip(0) > rest
    return rows[kept], shares[kept]

"""OTSM: OTFS with the Walsh transform along time."""

from typing import final

import torch
from torch import Tensor

from otfs_torch._checks import check_signal
from otfs_torch._tensors import gather, kept_on, matmul, power, tones
from otfs_torch.grid import Grid
from otfs_torch.modem.narrow import NarrowOTFSMap
from otfs_torch.modem.sparsity import BodyTaps, Entries, strongest
from otfs_torch.modem.symbol_map import (
    DataCells,
    DelayDopplerMap,
    DopplerSpreadMap,
    SymbolMap,
    Tones,
)
from otfs_torch.modem.waveforms import OTFS, Waveform, delay_spread

# The transform runs in stages of this size. One product with so small a matrix is faster than its
# five passes of sums and differences.
_STAGE = 32


@final
class OTSM(Waveform):
    """Orthogonal time sequency multiplexing: cells `X[l,k]` on the delay-sequency grid `[M, N]`.

    `s[nM+l] = Σ_k X[l,k]·W[k,n]`, where row k of the unitary Walsh matrix W changes sign k times.
    N must be a power of 2, and any padding will do. See Thaj, Viterbo and Hong, "Orthogonal Time
    Sequency Multiplexing Modulation: Analysis and Low-Complexity Receiver Design". In a `Link` it
    is `waveform="otsm"`.

    Example:
        >>> import torch, otfs_torch as ot
        >>> cells = torch.tensor([[0, 0, 2 + 0j, 0]])
        >>> ot.OTSM().modulate(cells, ot.Grid(1, 4)).real
        tensor([ 1., -1., -1.,  1.])
    """

    def modulate(self, cells: Tensor, grid: Grid) -> Tensor:
        check_signal("cells", cells, grid.shape, "delay, sequency")
        return walsh(cells).mT.flatten(-2)

    def demodulate(self, body: Tensor, grid: Grid) -> Tensor:
        check_signal("body", body, (grid.num_cells,), "samples without prefixes")
        return walsh(body.unflatten(-1, grid.shape[::-1]).mT)

    def usable_cells(self, grid: Grid) -> Tensor:
        _check_size(grid.num_doppler)
        return OTFS().usable_cells(grid)

    def symbol_map(self, grid: Grid, data: DataCells) -> SymbolMap:
        return _DelaySequencyMap(grid, data.index, data.rows)

    def couplings(self, taps: BodyTaps, grid: Grid, is_data: Tensor, count: int) -> Entries:
        if grid.padding == "rcp" or not grid.pad_length:
            raise ValueError(
                "OTSM's link matrix is sparse only with a guard on every symbol; use padding 'zp' "
                "or 'cp', or EPDetector"
            )
        (rows, columns), device = grid.shape, is_data.device
        by_row = taps.gains.unflatten(-1, (columns, rows)).permute(0, 3, 1, 2)
        reach = torch.arange(rows, device=device).unsqueeze(-1) - taps.lags.unsqueeze(1)
        has_data = is_data.view(rows, columns).any(-1)[reach % rows]
        # The product of the Walsh functions j and k is the one numbered j xor k.
        spectra = walsh(by_row) * (has_data.unsqueeze(-1) / columns**0.5)
        is_foreign = ((reach % rows != reach) & (grid.padding == "zp")).unsqueeze(-1)
        foreign, spectra = (power(spectra) * is_foreign).sum((2, 3)), spectra * ~is_foreign
        # Lags that differ by a multiple of M reach the same cell.
        is_same = ((taps.lags.unsqueeze(-1) - taps.lags.unsqueeze(-2)) % rows == 0).byte()
        first = is_same.argmax(-1)[:, None, :, None].expand(spectra.shape)
        spectra = spectra.new_zeros(spectra.shape).scatter_add(2, first, spectra).flatten(2)
        chosen, dropped = strongest(power(spectra), count)
        column = torch.arange(columns, device=device) ^ (chosen % columns).unsqueeze(-1)
        cell = (reach.gather(-1, chosen // columns) % rows * columns).unsqueeze(-1) + column
        gain = spectra.gather(-1, chosen).unsqueeze(-1).expand(cell.shape)
        leftover = dropped + foreign + taps.leftover.unflatten(-1, (columns, rows)).mean(1)
        return (
            cell.transpose(1, 2).flatten(2),
            gain.transpose(1, 2).flatten(2),
            leftover.repeat_interleave(columns, -1),
        )

    def cell_spread(
        self, grid: Grid, frequency: Tensor, lag_power: Tensor, first_lag: int
    ) -> tuple[Tensor, Tensor]:
        size, index = grid.num_doppler, torch.arange(grid.num_doppler)
        rays = tones(frequency * grid.symbol_period, 0, size, torch.complex128)
        shares = power(walsh(rays)).mean(0) / size
        return delay_spread(grid, lag_power, first_lag), shares[index.unsqueeze(-1) ^ index]


class _WalshSpread(DopplerSpreadMap):
    # Two or four symbols can cancel over most of the frame, and slip into one fade together. At
    # odds of 0, EP makes 3 times the errors that it predicts, and at 1 a quarter of them.
    may_be_local = True
    local_odds = 0.2

    def to_time(self, rows: Tensor) -> Tensor:
        return walsh(rows)

    from_time = to_time


class _DelaySequencyMap(_WalshSpread, DelayDopplerMap):
    def as_tones(self) -> Tones | None:
        return super().as_tones() if self.num_rows else None


class NarrowOTSMMap(_WalshSpread, NarrowOTFSMap):
    """Symbols on a J × N delay-sequency grid, on J subcarriers."""


def walsh(values: Tensor) -> Tensor:
    """The unitary Walsh transform of the last axis, in sequency order. It is its own inverse."""
    size, device = values.shape[-1], values.device
    _check_size(size)
    if size <= _STAGE:
        return matmul(values.contiguous(), kept_on(device, _walsh, size, values.dtype))
    done = 1
    while done < size:
        stage = min(_STAGE, size // done)
        matrix = kept_on(device, _hadamard, stage, values.dtype)
        values = matmul(values.unflatten(-1, (-1, stage)), matrix).mT.flatten(-2)
        done *= stage
    return gather(values, kept_on(device, _sequency_order, size))


def _check_size(size: int) -> None:
    if size & (size - 1):
        raise ValueError(f"OTSM needs a power of 2 as num_doppler, got {size}")


def _hadamard(size: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    index = torch.arange(size, device=device)
    common = index.unsqueeze(-1) & index
    parity = sum((common >> bit for bit in range(1, size.bit_length())), common) % 2
    return (1 - 2 * parity).to(dtype) * size**-0.5


def _sequency_order(size: int, device: torch.device) -> Tensor:
    """The Hadamard row that changes sign k times: k's Gray code, with its bits reversed."""
    index, bits = torch.arange(size, device=device), size.bit_length() - 1
    gray = index ^ (index >> 1)
    return sum((((gray >> bit) & 1) << (bits - 1 - bit) for bit in range(bits)), 0 * index)


def _walsh(size: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    return _hadamard(size, dtype, device)[_sequency_order(size, device)]

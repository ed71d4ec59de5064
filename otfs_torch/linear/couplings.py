"""The strongest entries of the link's matrix, found without building it."""

from dataclasses import dataclass

import torch
from torch import Tensor

from otfs_torch._checks import check_count, check_memory, is_readable
from otfs_torch._tensors import fft, phasor, power
from otfs_torch.channel.response import Response, transfer_function
from otfs_torch.grid import Grid
from otfs_torch.modem.body_taps import BodyTaps, body_taps
from otfs_torch.modem.layout import FrontEnd

# Below this share of a frame's strongest entry, an entry is the FFT's rounding.
_NEGLIGIBLE = 1e-11


@dataclass(frozen=True, eq=False)
class Couplings:
    """A sparse model of B frames: `y[o] = Σ_e gain[e,o]·x[symbol[e,o]] + leftover + noise`.

    Attributes:
        y: `[B, M·N]`, the observations in the domain where the link is sparse.
        symbol: `[B, E, M·N]`, the symbol at the other end of each edge.
        gain: `[B, E, M·N]`, complex. It is 0 on unused edges; paths that share a cell are one edge.
        leftover: `[B, M·N]`, the power of the entries that were dropped.
    """

    y: Tensor
    symbol: Tensor
    gain: Tensor
    leftover: Tensor


def strongest_couplings(
    front_end: FrontEnd, response: Response, y: Tensor, count: int
) -> Couplings:
    grid, symbols = front_end.grid, front_end.symbols
    if symbols.cells is None:
        raise ValueError(
            "this detector needs a sparse link matrix, and the precoder spreads each symbol over "
            "many bins; use mixing='identity', or EPDetector or LMMSEDetector"
        )
    if symbols.domain == "spectrum" and grid.padding == "cp" and grid.num_doppler > 1:
        # With no prefix at all, the frame is one block whatever the padding is called.
        grid = Grid(*grid.shape, "rcp", 0, grid.subcarrier_spacing)
        front_end = FrontEnd(
            grid, "otfs", symbols, front_end.transmit_pulse, front_end.receive_pulse
        )
    check_memory(
        f"{count} couplings a cell for {len(y):,} frames",
        8 * y.numel() * min(check_count("count", count), grid.num_cells) * y.dtype.itemsize,
        "use a smaller batch or fewer edges",
    )
    taps = body_taps(front_end, response, y)
    symbol_of_cell = symbols.cells.new_full((grid.num_cells,), -1).scatter(
        0, symbols.cells, torch.arange(symbols.num_symbols, device=y.device)
    )
    if symbols.domain == "delay-doppler":
        observed = y.flatten(-2)
        cell, gain, leftover = _delay_doppler(taps, grid, symbol_of_cell >= 0, count)
    else:
        size = grid.num_cells if symbols.domain == "spectrum" else grid.num_delay
        observed = fft(front_end.from_cells(y).unflatten(-1, (-1, size))).flatten(-2)
        cell, gain, leftover = _frequency(taps, size, count)
    symbol = symbol_of_cell[cell]
    return Couplings(observed, symbol.clamp_min(0), gain * (symbol >= 0), leftover)


def _strongest(powers: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The indices of the largest `[B, R, C]` powers in each row, and the sum of the rest."""
    top, index = powers.detach().topk(min(count, powers.shape[-1]), -1)
    if is_readable(top):
        notable = top > _NEGLIGIBLE * top.amax((1, 2), keepdim=True)
        index = index[..., : max(1, int(notable.sum(-1).max()))]
    return index, powers.scatter(-1, index, 0).sum(-1)


def _delay_doppler(
    taps: BodyTaps, grid: Grid, is_data: Tensor, count: int
) -> tuple[Tensor, Tensor, Tensor]:
    rows, columns = grid.shape
    device = taps.gains.device
    # The Doppler spectrum of each tap, as each delay row sees it: [B, M, L, N].
    by_row = taps.gains.unflatten(-1, (columns, rows)).permute(0, 3, 1, 2).contiguous()
    spectra = torch.fft.fft(by_row, norm="forward")
    reach = torch.arange(rows, device=device).unsqueeze(-1) - taps.lags.unsqueeze(1)
    has_data = is_data.view(rows, columns).any(-1)[reach % rows]
    chosen, dropped = _strongest((power(spectra) * has_data.unsqueeze(-1)).flatten(2), count)
    reach, shift = reach.gather(-1, chosen // columns), chosen % columns
    column = (torch.arange(columns, device=device) - shift.unsqueeze(-1)) % columns
    gain = spectra.flatten(2).gather(-1, chosen).unsqueeze(-1).expand(column.shape)
    if grid.padding != "cp":
        wraps = reach.div(rows, rounding_mode="floor").unsqueeze(-1)
        turns = phasor(torch.arange(columns, device=device).double() / columns, gain.dtype)
        gain = gain * turns[wraps * column % columns]
    # Lags that differ by a multiple of M reach the same cell.
    key = reach % rows * columns + shift
    first = (key.unsqueeze(-1) == key.unsqueeze(-2)).byte().argmax(-1, keepdim=True)
    gain = gain.new_zeros(gain.shape).scatter_add(2, first.expand(gain.shape), gain)
    cell = (reach % rows * columns).unsqueeze(-1) + column
    leftover = dropped + taps.leftover.unflatten(-1, (columns, rows)).mean(1)
    return (
        cell.transpose(1, 2).flatten(2),
        gain.transpose(1, 2).flatten(2),
        leftover.repeat_interleave(columns, -1),
    )


def _frequency(taps: BodyTaps, size: int, count: int) -> tuple[Tensor, Tensor, Tensor]:
    device = taps.gains.device
    # The Doppler spectrum of each tap in each block: [B, blocks, size, L].
    spectra = torch.fft.fft(taps.gains.unflatten(-1, (-1, size)), norm="forward")
    spectra = spectra.permute(0, 2, 3, 1)
    shift, dropped = _strongest(power(spectra).sum(-1), count)
    chosen = spectra.gather(2, shift.unsqueeze(-1).expand(-1, -1, -1, spectra.shape[-1]))
    source = (torch.arange(size, device=device) - shift.unsqueeze(-1)) % size
    gain = transfer_function(chosen, taps.lags[:, None, None], size).gather(-1, source)
    cell = source + size * torch.arange(source.shape[1], device=device).view(-1, 1, 1)
    leftover = dropped + taps.leftover.unflatten(-1, (-1, size)).mean(-1)
    return (
        cell.transpose(1, 2).flatten(2),
        gain.transpose(1, 2).flatten(2),
        leftover.repeat_interleave(size, -1),
    )

"""The strongest entries of the link's matrix, found without building it."""

from dataclasses import dataclass

import torch
from torch import Tensor

from otfs_torch._checks import check_count, check_memory
from otfs_torch._tensors import fft
from otfs_torch.channel.mimo_response import MIMOResponse
from otfs_torch.channel.response_base import Response
from otfs_torch.grid import Grid
from otfs_torch.modem.antennas import AntennaLayout
from otfs_torch.modem.layout import Layout
from otfs_torch.modem.sparsity import BodyTaps, Entries, body_taps, frequency_entries


@dataclass(frozen=True, eq=False)
class Couplings:
    """A sparse model of B frames: `y[o] = Σ_e gain[e,o]·x[symbol[e,o]] + leftover + noise`.

    Attributes:
        y: `[B, M·N]`, the observations in the domain where the link is sparse.
        symbol: `[B, E, M·N]`, the symbol at the other end of each edge.
        gain: `[B, E, M·N]`, complex. It is 0 on unused edges; paths that share a cell are one edge.
        leftover: `[B, M·N]`, the power of the entries that were dropped.

    With antennas, the observations are those of one after those of the other.
    """

    y: Tensor
    symbol: Tensor
    gain: Tensor
    leftover: Tensor


def rectangular_taps(layout: Layout, grid: Grid, response: Response, like: Tensor) -> BodyTaps:
    if not layout.is_rectangular:
        raise ValueError(
            "this detector needs rectangular pulses; LMMSEDetector and EPDetector take any pulse"
        )
    if isinstance(response, MIMOResponse):
        response, like = _by_pair(response, like)
    return body_taps(grid, response, like)


def strongest_couplings(layout: Layout, response: Response, y: Tensor, count: int) -> Couplings:
    if isinstance(layout, AntennaLayout):
        assert isinstance(response, MIMOResponse)
        return _between_antennas(layout, response, y, count)
    grid, symbols, size = layout.grid, layout.symbols, layout.symbols.tone_length
    if symbols.cells is None:
        raise ValueError(
            "this detector needs a sparse link matrix, and the precoder spreads each symbol over "
            "many bins; use mixing='identity', or EPDetector or LMMSEDetector"
        )
    if size > grid.num_delay and grid.padding == "cp":
        # With no prefix at all, the frame is one block whatever the padding is called.
        grid = Grid(*grid.shape, "rcp", 0, grid.subcarrier_spacing)
    check_memory(
        f"{count} couplings a cell for {len(y):,} frames",
        8 * y.numel() * min(check_count("count", count), grid.num_cells) * y.dtype.itemsize,
        "use a smaller batch or fewer edges",
    )
    taps = rectangular_taps(layout, grid, response, y)
    symbol_of_cell = symbols.cells.new_full((grid.num_cells,), -1).scatter(
        0, symbols.cells, torch.arange(symbols.num_symbols, device=y.device)
    )
    entries: Entries | None
    if size:
        y = fft(layout.from_cells(y).unflatten(-1, (-1, size)))
        entries = frequency_entries(taps, size, count)
    else:
        entries = layout.waveform.couplings(taps, grid, symbol_of_cell >= 0, count)
    if entries is None:
        raise ValueError(
            f"this detector needs a sparse link matrix, and {type(layout.waveform).__name__} "
            "defines no couplings; use EPDetector or LMMSEDetector"
        )
    cell, gain, leftover = entries
    symbol = symbol_of_cell[cell]
    return Couplings(y.flatten(-2), symbol.clamp_min(0), gain * (symbol >= 0), leftover)


def _between_antennas(
    layout: AntennaLayout, response: MIMOResponse, y: Tensor, count: int
) -> Couplings:
    found, shape = (
        strongest_couplings(layout.single, *_by_pair(response, y), count),
        (len(y), layout.num_rx, layout.num_tx),
    )
    first = torch.arange(layout.num_tx, device=y.device) * layout.single.symbols.num_symbols
    symbol, gain = (
        # From [B, rx, tx, E, cells] to [B, tx·E, rx·cells].
        part.permute(0, 2, 3, 1, 4).flatten(3).flatten(1, 2)
        for part in (
            found.symbol.unflatten(0, shape) + first.view(-1, 1, 1),
            found.gain.unflatten(0, shape),
        )
    )
    observed = found.y.unflatten(0, shape)[:, :, 0].flatten(1)
    return Couplings(observed, symbol, gain, found.leftover.unflatten(0, shape).sum(2).flatten(1))


def _by_pair(response: MIMOResponse, y: Tensor) -> tuple[Response, Tensor]:
    """Each pair of antennas as a frame of its own, with the cells that its receiver got."""
    pairs, count = response.pairs, response.num_rx * response.num_tx
    if response.num_frames == 1:
        pairs = pairs.select(torch.arange(count, device=y.device).repeat(len(y)))
    grids = y.unflatten(1, (response.num_rx, 1, -1)).expand(-1, -1, response.num_tx, -1, -1)
    return pairs, grids.flatten(0, 2)

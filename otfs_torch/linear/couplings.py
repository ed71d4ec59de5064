"""The strongest entries of the link's matrix, found without building it."""

from dataclasses import dataclass

import torch
from torch import Tensor

from otfs_torch._checks import check_count, check_memory
from otfs_torch._tensors import fft
from otfs_torch.channel.response import Response
from otfs_torch.grid import Grid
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
    return body_taps(grid, response, like)


def strongest_couplings(layout: Layout, response: Response, y: Tensor, count: int) -> Couplings:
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

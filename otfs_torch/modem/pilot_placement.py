"""A pilot's pattern on the cells of a waveform."""

from typing import cast

import torch
from torch import Tensor

from otfs_torch._checks import check_finite
from otfs_torch.grid import Grid
from otfs_torch.modem.afdm import AFDM
from otfs_torch.modem.pilots import EmbeddedPilot, Pilot, patterns_of
from otfs_torch.modem.waveforms import Waveform


def placed_pattern(
    pilot: Pilot, grid: Grid, waveform: Waveform, num_streams: int
) -> tuple[Tensor, Tensor, Tensor]:
    """The pilot's values, reserved cells and window, checked and on the waveform's cells."""
    method = "pattern" if num_streams == 1 else "stream_patterns"
    is_embedded = all(
        getattr(type(pilot), name) is getattr(EmbeddedPilot, name) for name in ("pattern", method)
    )
    if isinstance(waveform, AFDM) and is_embedded:
        if waveform.trainable:
            raise ValueError(
                "an EmbeddedPilot's guard is laid out for one c1, so the rates cannot train; use a "
                "SuperimposedPilot, or trainable=False"
            )
        streams = () if num_streams == 1 else (num_streams,)  # A subclass may not take it.
        c1 = waveform.first_rates(grid)[0]
        return cast(EmbeddedPilot, pilot).chirp_pattern(grid, c1, *streams)
    name, own = f"{type(pilot).__name__}.{method}", waveform.pilot_grid(grid)
    values, reserved = patterns_of(pilot, own, waveform.name, num_streams)
    shape = waveform.cell_shape(own)
    whole = shape if num_streams == 1 else (num_streams, *shape)
    if values.shape != whole or reserved.shape != shape or reserved.dtype != torch.bool:
        of_values = "" if num_streams == 1 else f" of shape {list(whole)}"
        raise ValueError(
            f"{name} must give values{of_values} and a bool mask of shape {list(shape)}, got "
            f"{list(values.shape)} and {reserved.dtype} of shape {list(reserved.shape)}"
        )
    check_finite(f"the values of {name}", values)
    if num_streams > 1 and values.any():
        rank = torch.linalg.matrix_rank(values.detach().cpu().flatten(1).to(torch.complex64))
        if rank < num_streams:
            raise ValueError(
                f"{name} gives {int(rank)} independent pilots to {num_streams} streams, whose "
                "channels could then not be told apart"
            )
    parts = values, reserved.cpu(), pilot.window(own, reserved.cpu())
    values, reserved, window = (waveform.from_pilot_grid(part, grid) for part in parts)
    if values.cpu()[..., ~waveform.usable_cells(grid)].any():
        raise ValueError(f"{name} puts a pilot in cells that must stay 0, such as the zero padding")
    return values, reserved, window

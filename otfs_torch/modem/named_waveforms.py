"""The built-in waveforms by name, and the checks of a user's own."""

import math

import torch

from otfs_torch._checks import check_choice, is_readable
from otfs_torch._tensors import power
from otfs_torch.grid import Grid
from otfs_torch.modem.afdm import AFDM, OCDM
from otfs_torch.modem.dft_s_ofdm import DFTsOFDM
from otfs_torch.modem.footprints import probe_symbols
from otfs_torch.modem.otsm import OTSM
from otfs_torch.modem.waveforms import OFDM, OTFS, Waveform

# These hold no state, so one instance serves every link.
NAMED: dict[str, Waveform] = {
    waveform.name: waveform for waveform in (OTFS(), OFDM(), DFTsOFDM(), OTSM(), OCDM(), AFDM())
}
_BUILT_IN = tuple(map(type, NAMED.values()))
# Pilots and estimators take these names for ours. A user's own AFDM, say, may keep its name.
_RESERVED = ("otfs", "ofdm")


def checked_waveform(waveform: str | Waveform, grid: Grid) -> str | Waveform:
    """The name of a built-in waveform with no settings, or else the waveform if it is unitary."""
    if isinstance(waveform, type):
        raise TypeError(f"waveform must be an instance, got the class {waveform.__name__}")
    if not isinstance(waveform, Waveform):
        return check_choice("waveform", waveform, NAMED)
    name = type(waveform).__name__
    if type(waveform) in _BUILT_IN:
        return waveform if isinstance(waveform, AFDM) else waveform.name
    if isinstance(waveform, _BUILT_IN):
        raise TypeError(
            f"{name} would inherit shortcuts that ignore its own methods; subclass Waveform, and "
            "call a built-in waveform from it"
        )
    if waveform.name in _RESERVED:
        raise ValueError(f"the name {waveform.name!r} is a built-in waveform's; rename {name}")
    shape = waveform.cell_shape(grid)
    if len(shape) != 2 or math.prod(shape) != grid.num_cells:
        raise ValueError(f"{name}.cell_shape must be two sizes of product M·N, got {shape}")
    like = next(iter([*waveform.parameters(), *waveform.buffers()]), torch.zeros(0))
    cells = probe_symbols(grid.num_cells, like).view(1, *shape)
    body = waveform.modulate(cells, grid)
    if body.shape != (1, grid.num_cells):
        raise ValueError(
            f"{name}.modulate must give shape [..., {grid.num_cells}], got {list(body.shape)}"
        )
    back = waveform.demodulate(body, grid)
    if back.shape != cells.shape or (
        is_readable(body) and (power(body).mean() - 1).abs() + power(back - cells).mean() > 1e-3
    ):
        raise ValueError(
            f"{name} must be unitary: modulate keeps the energy, and demodulate undoes it"
        )
    sent = waveform.add_prefix(body, grid)
    folded = waveform.add_prefix_adjoint(sent, grid)
    if is_readable(body) and ((body.conj() * folded).sum() / power(sent).sum() - 1).abs() > 1e-4:
        raise ValueError(f"{name}.add_prefix_adjoint must be the adjoint of its add_prefix")
    return waveform

"""OTFS as a precoder on Sionna's unchanged OFDM modulator and demodulator."""

import functools
from typing import Any

import torch
from torch import Tensor, nn

from otfs_torch import functional
from otfs_torch._checks import check_signal, check_type
from otfs_torch.grid import Grid
from otfs_torch.interop._extras import import_sionna


class _SionnaModem(nn.Module):
    def __init__(self, grid: Grid) -> None:
        super().__init__()
        check_type("grid", grid, Grid)
        if grid.padding != "cp":
            raise ValueError(f"Sionna's OFDM modem needs padding='cp', got {grid.padding!r}")
        import_sionna()
        self.grid = grid

    def extra_repr(self) -> str:
        return repr(self.grid)


class SionnaModulator(_SionnaModem):
    """DD grid `[..., M, N]` to waveform `[..., T]`: `ISFFT`, then Sionna's `OFDMModulator`.

    The waveform equals that of `Modulator(grid)`.
    """

    def forward(self, dd: Tensor) -> Tensor:
        check_signal("dd", dd, self.grid.shape, "delay, Doppler")
        modulator, _ = _blocks(self.grid, dd.dtype, dd.device)
        waveform: Tensor = modulator(torch.fft.fftshift(functional.isfft(dd), -1))
        return waveform


class SionnaDemodulator(_SionnaModem):
    """Waveform `[..., T]` to DD grid `[..., M, N]`: Sionna's `OFDMDemodulator`, then `SFFT`.

    The grid equals that of `Demodulator(grid)`. Of the output of Sionna's `ApplyTimeChannel`, pass
    the samples `−l_min` to `−l_min + T`.
    """

    def forward(self, waveform: Tensor) -> Tensor:
        check_signal("waveform", waveform, (self.grid.num_samples,), "samples, prefixes included")
        _, demodulator = _blocks(self.grid, waveform.dtype, waveform.device)
        return functional.sfft(torch.fft.ifftshift(demodulator(waveform.contiguous()), -1))


# A Sionna block is bound to one precision and device, while our layers follow their input.
@functools.lru_cache(maxsize=16)
def _blocks(grid: Grid, dtype: torch.dtype, device: torch.device) -> tuple[Any, Any]:
    ofdm = import_sionna().ofdm
    where = {
        "precision": "double" if dtype == torch.complex128 else "single",
        "device": str(device),
    }
    return (
        ofdm.OFDMModulator(grid.pad_length, **where),
        ofdm.OFDMDemodulator(grid.num_delay, 0, grid.pad_length, **where),
    )

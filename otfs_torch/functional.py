"""The OTFS transforms as pure functions. Each takes any leading batch axes.

A delay-Doppler (DD) grid is `[..., M, N]`, a time-frequency (TF) grid `[..., N, M]`, a waveform
`[..., T]`. The *body* of a frame is its M·N samples without prefixes, `[..., M·N]`.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from otfs_torch._checks import check_signal
from otfs_torch._tensors import fft, ifft
from otfs_torch.grid import Grid

__all__ = [
    "add_prefix",
    "add_prefix_adjoint",
    "dd_to_spectrum",
    "demodulate",
    "heisenberg",
    "inverse_zak",
    "isfft",
    "modulate",
    "remove_prefix",
    "remove_prefix_adjoint",
    "sfft",
    "spectrum_to_dd",
    "wigner",
    "zak",
]

_DD = "delay, Doppler"
_TF = "symbol, subcarrier"


def isfft(dd: Tensor) -> Tensor:
    """DD grid to TF grid: `X_tf[n,m] = Σ_l Σ_k X[l,k]·exp(j2π(kn/N − ml/M)) / √(MN)`."""
    check_signal("dd", dd, (None, None), _DD)
    return fft(ifft(dd).mT.contiguous())


def sfft(tf: Tensor) -> Tensor:
    """TF grid `[..., N, M]` to DD grid `[..., M, N]`: the inverse and adjoint of `isfft`."""
    check_signal("tf", tf, (None, None), _TF)
    return fft(ifft(tf).mT.contiguous())


def inverse_zak(dd: Tensor) -> Tensor:
    """DD grid to body: `s[nM+l] = Σ_k X[l,k]·exp(j2πkn/N) / √N`."""
    check_signal("dd", dd, (None, None), _DD)
    return ifft(dd).mT.flatten(-2)


def zak(body: Tensor, grid: Grid) -> Tensor:
    """Body `[..., M·N]` to DD grid `[..., M, N]`: the inverse and adjoint of `inverse_zak`."""
    check_signal("body", body, (grid.num_cells,), "samples without prefixes")
    return fft(_symbols(body, grid).mT.contiguous())


def heisenberg(tf: Tensor, grid: Grid, pulse: Tensor | None = None) -> Tensor:
    """TF grid to waveform: an inverse DFT per symbol, then `add_prefix` with the pulse."""
    check_signal("tf", tf, grid.shape[::-1], _TF)
    return _frame(ifft(tf), grid, pulse)


def wigner(waveform: Tensor, grid: Grid, pulse: Tensor | None = None) -> Tensor:
    """Waveform to TF grid: `remove_prefix` with the pulse, then a DFT per symbol."""
    return fft(_unframe(waveform, grid, pulse))


def modulate(dd: Tensor, grid: Grid, pulse: Tensor | None = None) -> Tensor:
    """DD grid `[..., M, N]` to waveform `[..., T]`: `heisenberg(isfft(dd))` in one FFT.

    With `"zp"` padding the caller leaves the last `pad_length` rows zero, as `Link` does.
    """
    check_signal("dd", dd, grid.shape, _DD)
    return _frame(ifft(dd).mT, grid, pulse)


def demodulate(waveform: Tensor, grid: Grid, pulse: Tensor | None = None) -> Tensor:
    """Waveform `[..., T]` to DD grid `[..., M, N]`: `sfft(wigner(waveform))` in one FFT."""
    return fft(_unframe(waveform, grid, pulse).mT.contiguous())


def add_prefix(body: Tensor, grid: Grid, pulse: Tensor | None = None) -> Tensor:
    """Body `[..., M·N]` to waveform `[..., T]`.

    A `pulse` of M samples weights each symbol, and the prefix copies the weighted samples. With
    `"cp"` it may instead have M+pad samples, which weight prefix and symbol, or up to pad more,
    which weight a cyclic suffix that is added onto the start of the next symbol.
    """
    check_signal("body", body, (grid.num_cells,), "samples without prefixes")
    return _frame(_symbols(body, grid), grid, pulse)


def remove_prefix(waveform: Tensor, grid: Grid, pulse: Tensor | None = None) -> Tensor:
    """Waveform `[..., T]` to body `[..., M·N]`.

    The conjugate of a `pulse` of M samples weights each symbol. With `"cp"` it may instead have
    M+pad samples: then the weighted prefix is added onto the samples that it copies.
    """
    return _unframe(waveform, grid, pulse).flatten(-2)


def add_prefix_adjoint(waveform: Tensor, grid: Grid, pulse: Tensor | None = None) -> Tensor:
    """The adjoint of `add_prefix`, `[..., T]` to `[..., M·N]`: prefixes add onto their sources."""
    _check_waveform(waveform, grid)
    pulse = _fit_pulse(pulse, grid, waveform, longest=grid.symbol_period + grid.pad_length)
    if pulse is None or len(pulse) == grid.num_delay:
        body = _fold(_blocks(waveform, grid), grid.prefix_length).flatten(-2)
        return body if pulse is None else (_symbols(body, grid) * pulse.conj()).flatten(-2)
    period = grid.symbol_period
    blocks, pulse = _blocks(waveform, grid), pulse.conj()
    symbols = _fold(blocks * pulse[:period], grid.pad_length)
    if len(pulse) == period:  # There is no suffix, and torch 2.9 cannot pad an empty axis.
        return symbols.flatten(-2)
    suffix = pad(blocks[..., 1:, : len(pulse) - period], (0, 0, 0, 1)) * pulse[period:]
    return (symbols + pad(suffix, (0, grid.num_delay - suffix.shape[-1]))).flatten(-2)


def remove_prefix_adjoint(body: Tensor, grid: Grid, pulse: Tensor | None = None) -> Tensor:
    """The adjoint of `remove_prefix`, `[..., M·N]` to `[..., T]`: dropped samples become zeros."""
    check_signal("body", body, (grid.num_cells,), "samples without prefixes")
    pulse = _fit_pulse(pulse, grid, body, longest=grid.symbol_period)
    symbols = _symbols(body, grid)
    if pulse is not None and len(pulse) > grid.num_delay:
        return _frame(symbols, grid, pulse)
    symbols = symbols if pulse is None else symbols * pulse
    blocks = symbols if grid.padding == "cp" else symbols.flatten(-2).unsqueeze(-2)
    return (pad(blocks, (grid.prefix_length, 0)) if grid.prefix_length else blocks).flatten(-2)


def dd_to_spectrum(dd: Tensor) -> Tensor:
    """DD grid to the unitary DFT of its body, `[..., M·N]` in FFT order.

    `S[mN+k] = Σ_l X[l,k]·exp(−j2π·l(mN+k)/(MN)) / √M`, so column k feeds the bins k, N+k, …
    """
    return fft(inverse_zak(dd))


def spectrum_to_dd(spectrum: Tensor, grid: Grid) -> Tensor:
    """Spectrum `[..., M·N]` to DD grid `[..., M, N]`: the inverse of `dd_to_spectrum`."""
    check_signal("spectrum", spectrum, (grid.num_cells,), "bins in FFT order")
    return zak(ifft(spectrum), grid)


def _check_waveform(waveform: Tensor, grid: Grid) -> None:
    check_signal("waveform", waveform, (grid.num_samples,), "samples, prefixes included")


def _symbols(body: Tensor, grid: Grid) -> Tensor:
    return body.unflatten(-1, (grid.num_doppler, grid.num_delay))


def _blocks(waveform: Tensor, grid: Grid) -> Tensor:
    """One row for each stretch of the waveform that has a prefix of its own."""
    if grid.padding == "cp":
        return waveform.unflatten(-1, (grid.num_doppler, grid.symbol_period))
    return waveform.unsqueeze(-2)


def _fold(blocks: Tensor, prefix: int) -> Tensor:
    if not prefix:
        return blocks
    folded = blocks[..., prefix:].clone(memory_format=torch.contiguous_format)
    folded[..., -prefix:] += blocks[..., :prefix]
    return folded


def _fit_pulse(pulse: Tensor | None, grid: Grid, like: Tensor, longest: int) -> Tensor | None:
    if pulse is None:
        return None
    spanning = grid.padding == "cp" and grid.pad_length > 0
    fits = pulse.ndim == 1 and (
        len(pulse) == grid.num_delay or (spanning and grid.symbol_period <= len(pulse) <= longest)
    )
    if not fits:
        span = f" or between [{grid.symbol_period}] and [{longest}]" if spanning else ""
        raise ValueError(f"pulse must have shape [{grid.num_delay}]{span}, got {list(pulse.shape)}")
    return pulse.to(like.dtype)


def _frame(symbols: Tensor, grid: Grid, pulse: Tensor | None) -> Tensor:
    pulse = _fit_pulse(pulse, grid, symbols, longest=grid.symbol_period + grid.pad_length)
    if pulse is not None and len(pulse) == grid.num_delay:
        symbols, pulse = symbols * pulse, None
    prefix, period = grid.prefix_length, grid.symbol_period
    if not prefix:
        return symbols.flatten(-2)
    if grid.padding == "rcp":
        body = symbols.flatten(-2)
        return torch.cat([body[..., -prefix:], body], -1)
    blocks = torch.cat([symbols[..., -prefix:], symbols], -1)
    if pulse is not None:
        suffix = symbols[..., :-1, : len(pulse) - period] * pulse[period:]
        blocks = blocks * pulse[:period] + pad(suffix, (0, period - suffix.shape[-1], 1, 0))
    return blocks.flatten(-2)


def _unframe(waveform: Tensor, grid: Grid, pulse: Tensor | None) -> Tensor:
    _check_waveform(waveform, grid)
    pulse = _fit_pulse(pulse, grid, waveform, longest=grid.symbol_period)
    blocks = _blocks(waveform, grid)
    if pulse is not None and len(pulse) > grid.num_delay:
        return _fold(blocks * pulse.conj(), grid.pad_length)
    kept = blocks[..., grid.prefix_length :]
    symbols = kept if grid.padding == "cp" else _symbols(kept.squeeze(-2), grid)
    return symbols if pulse is None else symbols * pulse.conj()

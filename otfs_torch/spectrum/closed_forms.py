"""The closed-form spectra of Wang and Xia, "On the Spectrum of OTFS/VOFDM Signals".

They hold for frames without a prefix whose cells are independent, with the powers `[..., M, N]`.
Frequencies are in the units of `sample_rate`. A `dac` counts with its ideal filter.
"""

import torch
from torch import Tensor

from otfs_torch._checks import (
    check_choice,
    check_count,
    check_number,
    check_signal,
    check_type,
    is_readable,
)
from otfs_torch.spectrum.dac import DAC
from otfs_torch.spectrum.density import Spectrum, check_frequencies


def squared_dirichlet(x: Tensor, size: int) -> Tensor:
    """`D²(x) = (sin(πx) / (size·sin(πx/size)))²`, which is 1 at the multiples of `size`."""
    check_count("size", size)
    x = x - size * (x / size).round()
    return (torch.sinc(x) / torch.sinc(x / size)).square()


def cep_ofdm_psd(
    powers: Tensor, frequencies: Tensor, sample_rate: float = 1.0, dac: DAC | None = None
) -> Spectrum:
    """The PSD `[..., M, F]` of each delay row's component-expanded OFDM signal.

    `S_l(f) = Σ_k σ²[l,k]·D²(k − MN·f/fs)·|G(f)|² / (M·fs)`
    """
    rows = _checked(powers).shape[-2]
    return _interpolated(powers.double() / rows, rows, frequencies, sample_rate, dac)


def otfs_psd(
    powers: Tensor, frequencies: Tensor, sample_rate: float = 1.0, dac: DAC | None = None
) -> Spectrum:
    """The PSD `[..., F]` of OTFS: the sum of `cep_ofdm_psd`, which repeats every fs/M.

    Example:
        >>> import torch
        >>> from otfs_torch.spectrum import otfs_psd
        >>> powers = torch.tensor([1.0, 0.0]).expand(4, 2)
        >>> otfs_psd(powers, torch.tensor([0, 1 / 8, 1 / 4])).density.round().tolist()
        [1.0, 0.0, 1.0]
    """
    rows = _checked(powers).shape[-2]
    return _interpolated(powers.double().mean(-2), rows, frequencies, sample_rate, dac)


def ofdm_psd(
    powers: Tensor, frequencies: Tensor, sample_rate: float = 1.0, dac: DAC | None = None
) -> Spectrum:
    """The PSD `[..., F]` of OFDM, in which each row of `powers` is a symbol of N subcarriers.

    `S(f) = Σ_k mean_l(σ²[l,k])·D²(k − N·f/fs)·|G(f)|² / fs`
    """
    return _interpolated(_checked(powers).double().mean(-2), 1, frequencies, sample_rate, dac)


def cep_ofdm_components(waveform: Tensor, num_delay: int) -> Tensor:
    """Split frames without a prefix, `[..., T]`, into the M signals `[..., M, T]` that add to them.

    Component l keeps the samples l, M+l, 2M+l, …, and depends on delay row l alone.
    """
    check_signal("waveform", waveform, (None,), "samples")
    if waveform.shape[-1] % check_count("num_delay", num_delay):
        raise ValueError(
            f"waveform must have a multiple of num_delay={num_delay} samples, "
            f"got shape {list(waveform.shape)}"
        )
    row = torch.arange(waveform.shape[-1], device=waveform.device) % num_delay
    return waveform.unsqueeze(-2) * (row == torch.arange(num_delay, device=row.device)[:, None])


def zero_setting_pattern(num_delay: int, num_doppler: int, count: int, keep: str) -> Tensor:
    """A bool `[M, N]` grid with `count` cells in its first and last `"columns"` or `"rows"`.

    These copy OFDM's guard band, and fail: the first leaves a comb, the second a flat spectrum.
    """
    cells = check_count("num_delay", num_delay) * check_count("num_doppler", num_doppler)
    if check_count("count", count) > cells:
        raise ValueError(f"count must be at most the grid's {cells} cells, got {count}")
    index = torch.arange(cells)
    used = (index < (count + 1) // 2) | (index >= cells - count // 2)
    if check_choice("keep", keep, ("columns", "rows")) == "rows":
        return used.view(num_delay, num_doppler)
    return used.view(num_doppler, num_delay).mT.contiguous()


def _checked(powers: Tensor) -> Tensor:
    check_type("powers", powers, Tensor)
    if powers.ndim < 2 or powers.is_complex() or 0 in powers.shape[-2:]:
        raise ValueError(
            f"powers must be real with shape [..., M, N], got {powers.dtype} of shape "
            f"{list(powers.shape)}"
        )
    if is_readable(powers) and not (powers >= 0).all():
        raise ValueError(f"powers must be at least 0, got {powers.min().item():g}")
    return powers


def _interpolated(
    weights: Tensor, expansion: int, frequencies: Tensor, sample_rate: float, dac: DAC | None
) -> Spectrum:
    check_frequencies(frequencies)
    frequencies = frequencies.to(weights.device, torch.float64)
    relative = frequencies / check_number("sample_rate", sample_rate, positive=True)
    size = weights.shape[-1]
    column = torch.arange(size, device=weights.device).unsqueeze(-1)
    density = weights.double() @ squared_dirichlet(column - relative * expansion * size, size)
    if dac is not None:
        check_type("dac", dac, DAC)
        density = density * dac.power_gain(relative, ideal=True)
    return Spectrum(frequencies, density / sample_rate)

"""How much power lies where it should not, and how alike two spectra are."""

from collections.abc import Sequence

import torch
from torch import Tensor

from otfs_torch import functional
from otfs_torch._checks import check_number, check_type, is_readable
from otfs_torch._tensors import power
from otfs_torch.grid import Grid
from otfs_torch.precoding.masks import Band, checked_bands, within_bands
from otfs_torch.spectrum.density import Spectrum, decibels
from otfs_torch.spectrum.periodograms import frame_spectrum


def out_of_band_db(spectrum: Spectrum, bands: Sequence[Band]) -> Tensor:
    """The share `[...]` of the power that lies in the `(low, high)` bands in Hz, in dB."""
    _selection("bands", spectrum, bands)
    return decibels(spectrum.power(bands) / spectrum.power())


def aclr_db(spectrum: Spectrum, bandwidth: float, spacing: float, centre: float = 0.0) -> Tensor:
    """The adjacent-channel leakage ratio `[...]`: the channel's power over its worse neighbour's.

    Each channel is `bandwidth` Hz wide, and the neighbours lie `spacing` Hz from `centre`. The
    spectrum must cover them, which usually takes a `DAC` or `amplified_psd`.
    """
    check_type("spectrum", spectrum, Spectrum)
    half = check_number("bandwidth", bandwidth, positive=True) / 2
    check_number("spacing", spacing, minimum=bandwidth)
    check_number("centre", centre)
    own, lower, upper = (
        spectrum.power([(middle - half, middle + half)])
        for middle in (centre, centre - spacing, centre + spacing)
    )
    frequencies = spectrum.frequencies
    if is_readable(frequencies):
        first, last = float(frequencies[0]), float(2 * frequencies[-1] - frequencies[-2])
        if abs(centre - (first + last) / 2) + spacing + half > (last - first) / 2 * (1 + 1e-9):
            raise ValueError(
                f"the spectrum must cover {centre:g} ± {spacing + half:g} Hz, and it covers "
                f"{first:g} to {last:g} Hz; oversample it with a DAC"
            )
    return decibels(own) - decibels(torch.maximum(lower, upper))


def mask_margin_db(spectrum: Spectrum, limits: Sequence[tuple[float, float, float]]) -> Tensor:
    """The least distance `[...]` in dB below an emission mask; it is negative if that is broken.

    Each limit is `(low, high, level)`: a band in Hz, and the highest density that it may hold in dB
    relative to the spectrum's peak.
    """
    if not limits or any(not isinstance(row, Sequence) or len(row) != 3 for row in limits):
        raise ValueError(f"limits must be a list of (low, high, level_db), got {limits!r}")
    margins = []
    for low, high, level in limits:
        inside = _selection("limits", spectrum, [(low, high)])
        highest = (spectrum.density * inside).amax(-1) / spectrum.density.amax(-1)
        margins.append(check_number("a level in limits", level) - decibels(highest))
    return torch.stack(margins).amin(0)


def null_depth_db(waveform: Tensor, grid: Grid, mask: Tensor) -> Tensor:
    """The strongest forbidden bin in any of the frames `[..., T]`, in dB over the mean allowed one.

    `mask` is bool over the M·N bins of the frame, or over the M subcarriers of each symbol.
    """
    powers = bin_powers(waveform, grid, mask)
    mask = mask.to(powers.device)
    return decibels((powers * ~mask).amax() * mask.sum() / (powers * mask).sum(-1).mean())


def bin_powers(waveform: Tensor, grid: Grid, mask: Tensor) -> Tensor:
    """`[n, len(mask)]`: the power on the bins that `mask` is over, in each frame or symbol."""
    check_type("mask", mask, Tensor)
    if mask.dtype != torch.bool or mask.shape not in ((grid.num_cells,), (grid.num_delay,)):
        raise ValueError(
            f"mask must be bool with shape [{grid.num_cells}] (bins) or [{grid.num_delay}] "
            f"(subcarriers), got {mask.dtype} of shape {list(mask.shape)}"
        )
    transform = frame_spectrum if len(mask) == grid.num_cells else functional.wigner
    powers = power(transform(waveform, grid)).reshape(-1, len(mask))
    if not len(powers):
        raise ValueError(f"waveform must hold a frame, got shape {list(waveform.shape)}")
    return powers


def nmse_db(estimate: Spectrum | Tensor, reference: Spectrum | Tensor) -> Tensor:
    """`Σ(a − b)² / Σb²` in dB over the last axis, after both densities are scaled to a sum of 1."""
    a, b = (values / values.sum(-1, keepdim=True) for values in _densities(estimate, reference))
    return decibels((a - b).square().sum(-1) / b.square().sum(-1))


def cosine_similarity(estimate: Spectrum | Tensor, reference: Spectrum | Tensor) -> Tensor:
    """`Σab / √(Σa²·Σb²)` of two densities, over the last axis."""
    a, b = _densities(estimate, reference)
    return (a * b).sum(-1) / (a.norm(dim=-1) * b.norm(dim=-1))


def _densities(estimate: Spectrum | Tensor, reference: Spectrum | Tensor) -> tuple[Tensor, Tensor]:
    a, b = (part.density if isinstance(part, Spectrum) else part for part in (estimate, reference))
    check_type("estimate", a, Tensor)
    check_type("reference", b, Tensor)
    if a.shape[-1:] != b.shape[-1:]:
        raise ValueError(
            f"estimate and reference must share their last axis, got {list(a.shape)} and "
            f"{list(b.shape)}"
        )
    if isinstance(estimate, Spectrum) and isinstance(reference, Spectrum) and is_readable(a):
        apart = (estimate.frequencies - reference.frequencies).abs().max()
        if apart > 1e-6 * reference.frequencies.abs().max():
            raise ValueError(f"the spectra must share their frequencies, got {apart:g} Hz apart")
    return a.double(), b.double()


def _selection(name: str, spectrum: Spectrum, bands: Sequence[Band]) -> Tensor:
    check_type("spectrum", spectrum, Spectrum)
    inside = within_bands(spectrum.frequencies, checked_bands(name, bands))
    if is_readable(inside) and not inside.any():
        raise ValueError(
            f"{name} must hold one of the spectrum's frequencies, {spectrum.frequencies[0]:g} to "
            f"{spectrum.frequencies[-1]:g} Hz, got {list(bands)!r}"
        )
    return inside

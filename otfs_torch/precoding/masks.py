"""Spectrum masks: which of a frame's M·N frequency bins may carry power."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from otfs_torch._checks import check_number, check_type
from otfs_torch.grid import Grid

Band = tuple[float, float]


def bin_frequencies(grid: Grid) -> Tensor:
    """The baseband frequency in Hz of each of the M·N bins: float64, in FFT order."""
    check_type("grid", grid, Grid)
    return torch.fft.fftfreq(grid.num_cells, 1 / grid.sample_rate, dtype=torch.float64)


def band_mask(grid: Grid, allowed: Sequence[Band], blocked: Sequence[Band] = ()) -> Tensor:
    """A bool mask `[M·N]` in FFT order from `(low, high)` bands in Hz around the carrier.

    A bin is allowed if it lies in one of the `allowed` bands, edges included, and not strictly
    inside one of the `blocked` bands.

    Example:
        >>> from otfs_torch import Grid, band_mask
        >>> grid = Grid(16, 128, "rcp", 144, subcarrier_spacing=1.92e6)
        >>> int(band_mask(grid, [(-9e6, 9e6)]).sum())
        1201
    """
    return _select_bands(bin_frequencies(grid), grid.sample_rate, allowed, blocked)


def subcarrier_mask(grid: Grid, allowed: Sequence[Band], blocked: Sequence[Band] = ()) -> Tensor:
    """`band_mask` for the M subcarriers: a bool mask `[M]` in FFT order.

    Example:
        >>> from otfs_torch import Grid, subcarrier_mask
        >>> int(subcarrier_mask(Grid(2048, 14, "cp", 144), [(-9e6, 8.985e6)]).sum())
        1200
    """
    check_type("grid", grid, Grid)
    frequencies = torch.fft.fftfreq(grid.num_delay, 1 / grid.sample_rate, dtype=torch.float64)
    return _select_bands(frequencies, grid.sample_rate, allowed, blocked)


def within_bands(frequencies: Tensor, bands: Sequence[Band]) -> Tensor:
    """Whether each frequency lies in one of the bands, edges included."""
    inside = torch.zeros_like(frequencies, dtype=torch.bool)
    for low, high in bands:
        inside = inside | (frequencies >= low - _slack(low)) & (frequencies <= high + _slack(high))
    return inside


def in_frequency_order(mask: Tensor) -> Tensor:
    """The allowed indices by rising frequency, from the end of the widest gap between them."""
    index = mask.roll(len(mask) // 2).nonzero()[:, 0]
    gaps = index.diff(prepend=index[-1:] - len(mask))
    return (index.roll(-int(gaps.argmax())) - len(mask) // 2) % len(mask)


def forbidden_bins(grid: Grid, mask: Tensor) -> list[Band]:
    """The bands in Hz that the forbidden bins of `mask` cover."""
    forbidden = torch.nn.functional.pad(~mask.roll(len(mask) // 2), (1, 1))
    edges = forbidden.diff().nonzero()[:, 0].double() - len(mask) // 2 - 0.5
    return [
        (low, high) for low, high in (edges * grid.sample_rate / len(mask)).view(-1, 2).tolist()
    ]


def _slack(edge: float) -> float:
    # An edge that falls on a bin must not depend on rounding.
    return 1e-9 * abs(edge)


def _select_bands(
    frequencies: Tensor, sample_rate: float, allowed: Sequence[Band], blocked: Sequence[Band]
) -> Tensor:
    mask = within_bands(frequencies, checked_bands("allowed", allowed, sample_rate))
    for low, high in checked_bands("blocked", blocked, sample_rate):
        mask &= (frequencies <= low + _slack(low)) | (frequencies >= high - _slack(high))
    if not mask.any():
        raise ValueError(
            f"the bands allow no bin; bins are {sample_rate / len(frequencies):g} Hz apart, "
            f"within ±{sample_rate / 2:g} Hz"
        )
    return mask


def check_spectrum_mask(grid: Grid, mask: Tensor) -> None:
    check_type("grid", grid, Grid)
    if grid.padding != "rcp" and grid.pad_length > 0:
        cause = {
            "cp": "a prefix on every symbol destroys the nulls; use SubcarrierPrecoder",
            "zp": "zero rows leave no room for the nulls",
        }
        raise ValueError(
            f"the grid must have padding='rcp' or pad_length=0, got {grid.padding!r} with "
            f"pad_length={grid.pad_length}: {cause[grid.padding]}"
        )
    check_mask(mask, grid.num_cells, "the M·N bins in FFT order")


def check_mask(mask: Tensor, size: int, meaning: str) -> None:
    check_type("mask", mask, Tensor)
    if mask.dtype != torch.bool:
        raise TypeError(f"mask must be a bool tensor, got {mask.dtype}")
    if mask.shape != (size,):
        raise ValueError(f"mask must have shape [{size}] ({meaning}), got {list(mask.shape)}")
    if not mask.any():
        raise ValueError("mask must allow at least one bin, and it allows none")


def checked_bands(
    name: str, bands: Sequence[Band], sample_rate: float = math.inf
) -> Sequence[Band]:
    if not isinstance(bands, Sequence):
        raise TypeError(f"{name} must be a list of (low, high) pairs in Hz, got {bands!r}")
    for band in bands:
        if not isinstance(band, Sequence) or len(band) != 2:
            raise ValueError(f"{name} must be a list of (low, high) pairs in Hz, got {bands!r}")
        low, high = (check_number(f"an edge in {name}", edge) for edge in band)
        if low > high:
            raise ValueError(f"a band in {name} must be (low, high), got ({low:g}, {high:g})")
        if low > sample_rate / 2 or high < -sample_rate / 2:
            raise ValueError(
                f"the band ({low:g}, {high:g}) in {name} lies outside ±{sample_rate / 2:g} Hz; "
                "give frequencies relative to the carrier"
            )
    return bands

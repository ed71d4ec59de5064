"""Peak-to-average power ratio."""

import torch
from torch import Tensor

from otfs_torch import functional
from otfs_torch._checks import check_count, check_number, check_type
from otfs_torch._tensors import power
from otfs_torch.grid import Grid
from otfs_torch.spectrum.dac import interpolate
from otfs_torch.spectrum.density import decibels


def papr_db(
    waveform: Tensor,
    grid: Grid,
    oversampling: int = 4,
    mean_power: float | Tensor | None = None,
    *,
    roll_off: float = 0.0,
) -> Tensor:
    """Each frame's peak power over the ensemble's mean power: `[..., T]` to `[...]` in dB.

    Prefixes are left out, and each stretch that has one is interpolated ideally, or with
    root-raised-cosine pulses of this `roll_off`. `mean_power` is by default that of all the frames
    given. The result has a gradient.

    Example:
        >>> import torch
        >>> from otfs_torch import Grid
        >>> from otfs_torch.spectrum import papr_db
        >>> impulse = torch.eye(1, 100, dtype=torch.complex64)
        >>> papr_db(impulse, Grid(10, 10)).round()
        tensor([20.])
    """
    check_count("oversampling", oversampling)
    check_number("roll_off", roll_off, minimum=0, maximum=1)
    peak, mean = peak_and_mean(waveform, grid, oversampling, roll_off)
    if mean_power is None:
        mean_power = mean.mean()
    elif not isinstance(mean_power, Tensor):
        check_number("mean_power", mean_power, positive=True)
    return decibels(peak / mean_power)


def peak_and_mean(
    waveform: Tensor, grid: Grid, oversampling: int = 4, roll_off: float = 0.0
) -> tuple[Tensor, Tensor]:
    """The peak and the mean power `[...]` of each frame."""
    check_type("grid", grid, Grid)
    peak = power(oversampled_body(waveform, grid, oversampling, roll_off)).amax((-2, -1))
    return peak, power(functional.remove_prefix(waveform, grid)).mean(-1)


def oversampled_body(
    waveform: Tensor, grid: Grid, oversampling: int, roll_off: float = 0.0
) -> Tensor:
    """Each stretch of `[..., T]` that has a prefix, interpolated: `[..., stretches, points]`."""
    body = functional.remove_prefix(waveform, grid)
    period = grid.num_delay if grid.padding == "cp" and grid.pad_length else grid.num_cells
    stretches = body.unflatten(-1, (grid.num_cells // period, period))
    if not roll_off or not stretches.numel():
        return interpolate(stretches, oversampling)
    # The pulse's band reaches past half the sample rate, so it takes at least two points a sample.
    factor = max(2, oversampling)
    frequency = torch.fft.fftfreq(
        period * factor, 1 / factor, dtype=torch.float64, device=body.device
    )
    slope = ((frequency.abs() - (1 - roll_off) / 2) / roll_off).clamp(0, 1)
    pulse = (torch.pi / 2 * slope).cos().to(body.dtype)
    fine = torch.fft.ifft(torch.fft.fft(stretches).tile(factor) * pulse) * factor
    return fine[..., :: factor // oversampling]


def ccdf(values: Tensor, thresholds: Tensor) -> Tensor:
    """The share of all `values` that lie above each of the `thresholds`, in their shape."""
    check_type("values", values, Tensor)
    check_type("thresholds", thresholds, Tensor)
    if not values.numel():
        raise ValueError(f"values must not be empty, got shape {list(values.shape)}")
    ordered = values.detach().flatten().double().sort().values
    below = torch.searchsorted(ordered, thresholds.to(ordered).contiguous(), right=True)
    return 1 - below.double() / len(ordered)

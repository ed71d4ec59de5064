"""Whether a channel stays within the delays and Doppler shifts that a frame provides for."""

import math

import torch
from torch import Tensor

from otfs_torch._checks import is_readable, warn
from otfs_torch._tensors import power
from otfs_torch.channel.descriptions import Channel, LowRankTaps, Paths, Taps
from otfs_torch.channel.mimo import AnyChannel, pairs_of
from otfs_torch.channel.response import sinc_taps
from otfs_torch.grid import Grid

# Sinc tails always pass the last path, so taps warn only when a real share of the power does.
_NOTABLE_SHARE = 0.02
# Interference of this share of the noise costs 1 dB.
_NOTABLE_OVER_NOISE = 0.25
_ROUNDING = 1e-7
_PROBES = 16


def warn_of_grid_limits(channel: AnyChannel, grid: Grid, noise_var: float | Tensor | None) -> None:
    """Faint late taps warn only at a `noise_var` that they stand out of."""
    channel = pairs_of(channel)
    if not is_readable(next(iter(channel.tensors().values()))):
        return
    if exceeds_delay(channel, grid.pad_length) or _interferes(channel, grid, noise_var):
        warn(
            f"a channel delay is longer than the padding (pad_length={grid.pad_length}); the "
            "interference between symbols is simulated, and what passes the frame's end is lost"
        )
    if isinstance(channel, Paths) and (channel.delay < 0).any():
        warn("a path arrives before lag 0; the interference between symbols is simulated")
    # A single block, such as one of chirps, has no Doppler axis but its M frequencies.
    is_one_block = grid.num_doppler == 1 and grid.padding == "rcp"
    resolved = (grid.num_delay if is_one_block else grid.num_doppler) / 2
    if exceeds_doppler(channel, grid, resolved):
        warn(
            f"a Doppler shift is past the ±{resolved:g} bins that the grid resolves; "
            "it is simulated in full, and wraps round the Doppler axis. Paths takes bins, not Hz"
        )


def exceeds_delay(channel: Channel, longest: float) -> bool:
    """Whether a path, or a notable share of the taps' power, is later than `longest` samples."""
    if isinstance(channel, Paths):
        return bool(((channel.delay > longest) & (channel.gain != 0)).any())
    powers = power(_probe(channel, 0)).sum(-2)
    lags = torch.arange(powers.shape[-1], device=powers.device) + channel.first_lag
    return bool((powers * (lags > longest)).sum() > _NOTABLE_SHARE * powers.sum())


def exceeds_doppler(channel: Channel, grid: Grid, fastest: float) -> bool:
    """Whether a path's Doppler shift, or the taps' RMS shift, is past `fastest` bins."""
    if isinstance(channel, Paths):
        return bool(((channel.doppler.abs() > fastest) & (channel.gain != 0)).any())
    now, later = _probe(channel, 0), _probe(channel, 1)
    cycles = min(0.5, fastest / grid.doppler_period)
    largest_change = (2 * math.sin(math.pi * cycles)) ** 2
    return bool(power(later - now).sum() > (1 + _NOTABLE_SHARE) * largest_change * power(now).sum())


def _interferes(channel: Channel, grid: Grid, noise_var: float | Tensor | None) -> bool:
    """Whether the taps past the padding bring more from the previous symbol than noise hides."""
    if isinstance(noise_var, Tensor):
        noise_var = float(noise_var.detach().double().mean()) if is_readable(noise_var) else None
    if not noise_var or (isinstance(channel, Paths) and not channel.delay.is_floating_point()):
        return False
    if isinstance(channel, Paths):
        lags, shape = sinc_taps(channel.delay.detach(), channel.roll_off)
        powers = (shape * channel.gain.detach().abs().unsqueeze(-1)).square()
    else:
        powers = power(_probe(channel, 0)).mean(-2)
        lags = torch.arange(powers.shape[-1], device=powers.device) + channel.first_lag
    block = grid.num_cells if grid.padding == "rcp" else grid.num_delay
    foreign = (powers * ((lags - grid.pad_length) / block).clamp(0, 1)).sum()
    hidden = _NOTABLE_OVER_NOISE * noise_var * channel.batch_shape.numel()
    return bool(foreign > hidden + _ROUNDING * powers.sum())


def _probe(channel: Taps | LowRankTaps, offset: int) -> Tensor:
    """The taps `[..., times, L]` at a few times, `offset` samples on."""
    values = channel.taps if isinstance(channel, Taps) else channel.basis.mT
    length = values.shape[-2]
    times = slice(offset, length - 1 + offset, max(1, length // _PROBES))
    sampled = values.detach()[..., times, :].to(torch.complex128)
    return (
        sampled
        if isinstance(channel, Taps)
        else sampled @ channel.weights.detach().to(torch.complex128)
    )

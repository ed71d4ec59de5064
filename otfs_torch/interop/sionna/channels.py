"""Sionna's channel descriptions as ours. Only their layouts are needed, not Sionna itself."""

import math
from typing import Any, Literal, overload

import torch
from torch import Tensor

from otfs_torch._checks import (
    check_count,
    check_finite,
    check_memory,
    check_number,
    check_signal,
    check_type,
)
from otfs_torch._tensors import matmul, power, real_dtype
from otfs_torch.channel.descriptions import Taps
from otfs_torch.channel.mimo import MIMOChannel
from otfs_torch.channel.units import check_delay
from otfs_torch.grid import Grid
from otfs_torch.interop.resampling import interpolate, lost_power, warn_if_sparse

_SINC_LAGS = 6


@overload
def from_sionna_taps(
    h_time: Tensor, grid: Grid, l_min: int, *, mimo: Literal[False] = False
) -> Taps: ...
@overload
def from_sionna_taps(
    h_time: Tensor, grid: Grid, l_min: int, *, mimo: Literal[True]
) -> MIMOChannel: ...
def from_sionna_taps(
    h_time: Tensor, grid: Grid, l_min: int, *, mimo: bool = False
) -> Taps | MIMOChannel:
    """The output of Sionna's `cir_to_time_channel` or `GenerateTimeChannel`, as `Taps`.

    `DDChannel` then gives the samples `−l_min` to `−l_min + T` of Sionna's `ApplyTimeChannel`.

    Args:
        h_time: `[batch, rx, rx_ant, tx, tx_ant, steps, lags]`, with one step for a constant channel
            or at least `T − l_min`.
        grid: the frame.
        l_min: the lag of the first tap, as given to Sionna.
        mimo: return a `MIMOChannel` of taps `[batch, rx·rx_ant, tx·tx_ant, T, lags]`. Antennas
            are counted device by device, so several transmitters are the users of an uplink.

    Returns:
        Without `mimo`, taps `[batch, T, lags]` if there is one antenna at each end, or else
        `[batch, rx, rx_ant, tx, tx_ant, T, lags]`.
    """
    check_type("grid", grid, Grid)
    check_signal("h_time", h_time, (None,) * 7, "batch, rx, rx_ant, tx, tx_ant, steps, lags")
    early = -check_count("l_min", l_min, -(2**31))
    if early < 0:
        raise ValueError(f"l_min must be at most 0, got {l_min}")
    steps, length = h_time.shape[-2], grid.num_samples
    if 1 < steps < length + early or not steps:
        raise ValueError(
            f"h_time must have 1 time step, or at least T − l_min = {length + early}, "
            f"got shape {list(h_time.shape)}"
        )
    rows = h_time if steps == 1 else h_time[..., early : early + length, :]
    return _as_taps(rows, length, l_min, mimo)


@overload
def from_sionna_cir(
    a: Any,
    tau: Any,
    grid: Grid,
    *,
    sampling_frequency: float | None = None,
    l_min: int = ...,
    l_max: int | None = None,
    mimo: Literal[False] = False,
) -> Taps: ...
@overload
def from_sionna_cir(
    a: Any,
    tau: Any,
    grid: Grid,
    *,
    sampling_frequency: float | None = None,
    l_min: int = ...,
    l_max: int | None = None,
    mimo: Literal[True],
) -> MIMOChannel: ...
def from_sionna_cir(
    a: Any,
    tau: Any,
    grid: Grid,
    *,
    sampling_frequency: float | None = None,
    l_min: int = -_SINC_LAGS,
    l_max: int | None = None,
    mimo: bool = False,
) -> Taps | MIMOChannel:
    """The `(a, tau)` of Sionna's TDL, CDL, system-level or ray-traced channels, as `Taps`.

    `taps[i,j] = Σ_p a_p(i)·sinc(l_min + j − τ_p·sample_rate)`. The power is left as it is. As in
    Sionna, the frame starts `−l_min` samples into `a`, or as far as `a` has steps to spare.

    Args:
        a: complex `[batch, rx, rx_ant, tx, tx_ant, paths, steps]`, a tensor or NumPy array. The ray
            tracer's has no batch axis, and counts as a batch of 1. One step is a constant channel.
        tau: in seconds, `[batch, rx, tx, paths]`, or `a`'s shape without the steps.
        grid: the frame.
        sampling_frequency: the steps a second that Sionna was asked for; by default the grid's
            sample rate. Slower steps are much cheaper to draw. They are interpolated by cubics,
            scaled to keep their power, and draw a warning below about 6 a Doppler period.
        l_min: the first lag.
        l_max: the last lag; by default 6 after the latest path.
        mimo: return a `MIMOChannel`, as for `from_sionna_taps`.

    Returns:
        Taps shaped as by `from_sionna_taps`, with gradients to `a` and `tau`.
    """
    check_type("grid", grid, Grid)
    a, tau = _aligned(a, tau)
    # The ray tracer marks the paths that it did not find with a negative delay.
    a, tau = a * (tau >= 0).unsqueeze(-1), tau.clamp_min(0)
    latest = float(tau.detach().max()) if tau.numel() else 0.0
    check_delay("tau is in seconds", latest * grid.sample_rate, grid, in_seconds=True)
    check_count("l_min", l_min, -(2**31))
    l_max = math.ceil(latest * grid.sample_rate) + _SINC_LAGS if l_max is None else l_max
    count = check_count("l_max", l_max, l_min) + 1 - l_min
    paths, steps = a.shape[-2:]
    rows = max(paths, 1 if steps == 1 else max(steps, grid.num_samples))
    check_memory(
        f"the lags {l_min:,} to {l_max:,}",
        a.shape[:-2].numel() * rows * count * a.itemsize,
        "check l_min and l_max, or use a smaller batch",
    )
    lags = torch.arange(l_min, l_max + 1, device=a.device)
    shapes = torch.sinc(lags - tau.double().unsqueeze(-1) * grid.sample_rate)
    taps = matmul(a.mT, shapes.to(real_dtype(a.dtype)).to(a.dtype))
    rate = grid.sample_rate if sampling_frequency is None else sampling_frequency
    step = check_number("sampling_frequency", rate, positive=True) / grid.sample_rate
    if taps.shape[-2] != 1:
        taps = _every_sample(taps, grid.num_samples, step, max(0, -l_min))
    return _as_taps(taps, grid.num_samples, l_min, mimo)


def _aligned(a: Any, tau: Any) -> tuple[Tensor, Tensor]:
    """`a` with all seven axes, and `tau` with the first six."""
    if isinstance(a, (list, tuple)):
        raise TypeError("a must be one complex array; ask the ray tracer for out_type='numpy'")
    a = torch.as_tensor(a)
    tau = torch.as_tensor(tau, device=a.device)
    shapes = f"got {list(a.shape)} and {list(tau.shape)}"
    if a.ndim == 6:
        a, tau = a.unsqueeze(0), tau.unsqueeze(0)
    if tau.ndim == 4:
        tau = tau[:, :, None, :, None]
    fits = a.ndim == 7 and tau.ndim == 6 and tau.shape[-1] == a.shape[-2]
    if not fits or any(n not in (1, full) for n, full in zip(tau.shape, a.shape, strict=False)):
        raise ValueError(
            "a must have shape [batch, rx, rx_ant, tx, tx_ant, paths, steps] and tau "
            f"[batch, rx, tx, paths], {shapes}"
        )
    check_signal("a", a, (None, None), "path, step")
    check_finite("a", a)
    check_finite("tau", tau)
    return a, tau


def _every_sample(taps: Tensor, length: int, step: float, early: int) -> Tensor:
    steps = taps.shape[-2]
    spare = math.floor((steps - 1) / step + 1e-6) - (length - 1)
    if spare < 0:
        raise ValueError(
            f"a must have 1 time step, or at least {math.ceil((length - 1) * step) + 1} to span "
            f"{length} samples, got {steps}; if Sionna drew it at another rate, pass that "
            "as sampling_frequency"
        )
    start = min(early, spare)
    if math.isclose(step, 1):
        return taps[..., start : start + length, :]
    flat = taps.flatten(0, -3)
    times = torch.arange(start, start + length, device="cpu").double() * step
    series = torch.arange(len(flat), device=taps.device)
    rows = interpolate(flat, series, times.to(taps.device).unsqueeze(0))
    if not math.isclose(step, round(step)):
        warn_if_sparse(flat, "a", "sampling_frequency")
        kept = power(rows).sum(-1).mean(-1)
        lost = lost_power(flat, times).clamp_min(0)
        rows = rows * (1 + lost / kept.where(kept > 0, 1)).sqrt().view(-1, 1, 1)
    return rows.unflatten(0, taps.shape[:-2])


def _as_taps(rows: Tensor, length: int, l_min: int, mimo: bool) -> Taps | MIMOChannel:
    check_type("mimo", mimo, bool)
    if mimo:  # Folded first, so that a constant channel's one step is never copied.
        folded = rows.flatten(3, 4).flatten(1, 2)
        return MIMOChannel(Taps(folded.expand(-1, -1, -1, length, -1), l_min))
    rows = rows.expand(*rows.shape[:-2], length, -1)
    return Taps(rows.flatten(0, -3) if rows.shape[-6:-2] == (1, 1, 1, 1) else rows, l_min)

"""Pictures of grids, waveforms and constellations. None needs a display.

Each function draws on `ax`, or on new axes, and returns them.
"""

from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from torch import Tensor

from otfs_torch import functional
from otfs_torch._checks import check_count, check_finite, check_signal, check_type
from otfs_torch.channel.mimo import AnyChannel, MIMOChannel
from otfs_torch.channel.response import to_taps
from otfs_torch.experiments.figures.plots import new_axes
from otfs_torch.grid import Grid
from otfs_torch.modem.constellations import Constellation

_RANGE_DB = 40
_PREFIXES = {-3: "n", -2: "µ", -1: "m", 0: "", 1: "k", 2: "M", 3: "G"}
_Array = np.ndarray[Any, Any]


def plot_dd_grid(dd: Tensor, grid: Grid, ax: Axes | None = None) -> Axes:
    """The power in dB of one DD grid `[M, N]`, over delay in seconds and Doppler in Hz."""
    return _plot_delay_doppler(_one("dd", dd, grid.shape, "delay, Doppler"), grid, (0, 0), ax)


def plot_tf_grid(tf: Tensor, grid: Grid, ax: Axes | None = None) -> Axes:
    """The power in dB of one TF grid `[N, M]`, over time in seconds and frequency in Hz."""
    values = np.fft.fftshift(_one("tf", tf, grid.shape[::-1], "symbol, subcarrier"), -1).T
    time = np.arange(grid.num_doppler + 1) * grid.symbol_period / grid.sample_rate
    frequency = (
        np.arange(grid.num_delay + 1) - grid.num_delay // 2 - 0.5
    ) * grid.subcarrier_spacing
    return _plot_power(
        values, _labelled(time, "time", "s"), _labelled(frequency, "frequency", "Hz"), ax
    )


def plot_waveform(waveform: Tensor, grid: Grid, ax: Axes | None = None) -> Axes:
    """I and Q of one waveform `[T]`, over time in seconds from the end of the first prefix."""
    values = _one("waveform", waveform, (grid.num_samples,), "samples, prefixes included")
    seconds = (np.arange(len(values)) - grid.prefix_length) / grid.sample_rate
    time, label = _labelled(seconds, "time", "s")
    ax = new_axes() if ax is None else ax
    ax.plot(time, values.real, linewidth=0.6, label="I")
    ax.plot(time, values.imag, linewidth=0.6, label="Q", alpha=0.75)
    ax.set(xlabel=label, ylabel="amplitude")
    ax.margins(x=0, y=0.15)
    ax.legend(loc="upper right", ncols=2, fontsize="small")
    return ax


def plot_constellation(
    symbols: Tensor, constellation: Constellation | None = None, ax: Axes | None = None
) -> Axes:
    """Complex `symbols` of any shape in the I/Q plane, with crosses at `constellation`'s points."""
    check_type("symbols", symbols, Tensor)
    values = _one("symbols", symbols.flatten(), (symbols.numel(),), "symbols")
    ax = new_axes() if ax is None else ax
    # Symbols that pile up on a few points get larger dots.
    size = np.clip(4000 / max(1, len(np.unique(values.round(2)))), 3, 90)
    ax.scatter(values.real, values.imag, size, alpha=0.5, linewidths=0, rasterized=True)
    if constellation is not None:
        points = constellation.points().numpy(force=True)
        ax.scatter(points.real, points.imag, 25, "tab:red", marker="+", linewidths=0.8)
        values = np.concatenate([values, points])
    reach = 1.15 * float(np.abs([values.real, values.imag]).max(initial=0)) or 1
    ax.set(xlabel="in-phase", ylabel="quadrature", aspect="equal")
    ax.set(xlim=(-reach, reach), ylim=(-reach, reach))
    ax.grid(alpha=0.3)
    return ax


def plot_basis_waveform(grid: Grid, delay: int, doppler: int, ax: Axes | None = None) -> Axes:
    """The waveform of the one cell (`delay`, `doppler`), in bins: a train of N turning pulses."""
    check_count("delay", delay, 0)
    check_count("doppler", doppler, -grid.num_doppler)
    if delay >= grid.num_delay or doppler >= grid.num_doppler:
        raise ValueError(
            f"the cell must lie on the {grid.num_delay} × {grid.num_doppler} grid, "
            f"got ({delay}, {doppler})"
        )
    dd = torch.zeros(grid.shape, dtype=torch.complex64)
    dd[delay, doppler] = 1
    return plot_waveform(functional.modulate(dd, grid), grid, ax)


def plot_dd_response(
    channel: AnyChannel,
    grid: Grid,
    ax: Axes | None = None,
    *,
    rx: int | None = None,
    tx: int | None = None,
) -> Axes:
    """The power in dB that one channel spreads from one DD cell, over delay and Doppler shift.

    The channel's batch shape must be empty or `[1]`. Of a `MIMOChannel`, `rx` and `tx` choose
    antennas, counted from 0, and the power is the mean over those that are left open.
    """
    if channel.batch_shape.numel() != 1:
        raise ValueError(
            f"channel must be one channel, got batch shape {list(channel.batch_shape)}"
        )
    antennas = (
        (channel.num_rx, channel.num_tx) if isinstance(channel, MIMOChannel) else (None, None)
    )
    chosen = tuple(
        slice(None) if index is None else slice(check_antenna(name, index, count), index + 1)
        for name, index, count in zip(("rx", "tx"), (rx, tx), antennas, strict=True)
    )
    # From the taps, since a received grid would fold the delays that are longer than a symbol.
    found = to_taps(channel, grid)
    check_signal("taps", found.taps, (grid.num_samples, None), "sample, lag")
    pairs = found.taps.reshape(*(count or 1 for count in antennas), *found.taps.shape[-2:])[chosen]
    over_time = pairs.flatten(0, 1)[:, -grid.doppler_period :]
    shifts = np.arange(grid.num_doppler) - grid.num_doppler // 2
    spread = np.fft.fft(over_time.numpy(force=True), axis=1, norm="forward")[:, shifts]
    response = np.hypot.reduce(np.abs(spread), 0).T / len(spread) ** 0.5
    before = max(0, found.first_lag) + 1
    after = max(0, grid.pad_length + 1 - found.first_lag - len(response)) + 1
    padded = np.pad(response, ((before, after), (0, 0)))
    return _plot_delay_doppler(padded, grid, (found.first_lag - before, int(shifts[0])), ax)


def check_antenna(name: str, index: int, count: int | None) -> int:
    """`index`, if it is that of one of `count` antennas."""
    if count is None:
        raise ValueError(f"{name} chooses an antenna, and there is no antenna axis")
    if check_count(name, index, 0) >= count:
        raise ValueError(f"{name} counts {count} antennas from 0 to {count - 1}, got {index}")
    return index


def _plot_delay_doppler(
    values: _Array, grid: Grid, first: tuple[int, int], ax: Axes | None
) -> Axes:
    delay = (np.arange(len(values) + 1) + first[0] - 0.5) / grid.sample_rate
    doppler = (np.arange(grid.num_doppler + 1) + first[1] - 0.5) * grid.doppler_resolution
    axes = _labelled(delay, "delay", "s"), _labelled(doppler, "Doppler", "Hz")
    return _plot_power(values.T, *axes, ax)


def _plot_power(
    values: _Array, x: tuple[_Array, str], y: tuple[_Array, str], ax: Axes | None
) -> Axes:
    ax = new_axes() if ax is None else ax
    level = 20 * np.log10(np.maximum(np.abs(values), 1e-15))
    top = level.max()
    mesh = ax.pcolormesh(x[0], y[0], level, vmin=top - _RANGE_DB, vmax=top, rasterized=True)
    ax.figure.colorbar(mesh, ax=ax, label="power (dB)")
    ax.set(xlabel=x[1], ylabel=y[1])
    return ax


def _one(name: str, values: Tensor, shape: tuple[int, ...], meaning: str) -> _Array:
    check_signal(name, values, shape, meaning)
    if values.shape[: -len(shape)].numel() != 1:
        raise ValueError(f"{name} must be one frame {list(shape)}, got shape {list(values.shape)}")
    check_finite(name, values)
    return values.reshape(shape).numpy(force=True)


def _labelled(values: _Array, name: str, unit: str) -> tuple[_Array, str]:
    """`values` in the multiple of `unit` that suits them, and the axis label that says so."""
    thousands = int(np.clip(np.log10(np.abs(values).max() or 1) // 3, -3, 3))
    return values / 1000.0**thousands, f"{name} ({_PREFIXES[thousands]}{unit})"

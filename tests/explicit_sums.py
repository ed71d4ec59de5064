"""The signal model written out as loops, sharing no code with the package."""

import cmath
import math
from pathlib import Path

import numpy as np
import pytest
import torch

SHARED = Path(__file__).resolve().parents[2] / "shared"


def shared_file(name):
    if not (SHARED / name).exists():
        pytest.skip(f"../shared/{name} is not part of the repository")
    return SHARED / name


def randn(*shape, dtype=torch.complex128):
    return torch.randn(*shape, dtype=dtype)


@torch.no_grad()
def perturbed(module, size):
    """The same module, with Gaussian noise of deviation `size` added to every weight."""
    for parameter in module.parameters():
        parameter += size * torch.randn_like(parameter)
    return module


def assert_near(actual, expected, tolerance=1e-10):
    expected = torch.as_tensor(expected)
    assert actual.shape == expected.shape
    assert (actual - expected).abs().max() <= tolerance


def assert_adjoint(forward, adjoint, x):
    image = forward(x)
    y = torch.randn_like(image)
    assert_near((y.conj() * image).sum(), (adjoint(y).conj() * x).sum())


def turn(cycles):
    return cmath.exp(2j * math.pi * cycles)


def isfft(dd):
    rows, columns = dd.shape
    x, tf = dd.numpy(), np.zeros((columns, rows), complex)
    for n, m in np.ndindex(tf.shape):
        for delay, k in np.ndindex(x.shape):
            tf[n, m] += x[delay, k] * turn(k * n / columns - m * delay / rows)
    return torch.from_numpy(tf / math.sqrt(x.size))


def symbol_and_row(grid):
    """For each sample of the waveform, the symbol that it belongs to and its place there."""
    rows, columns, pad = grid.num_delay, grid.num_doppler, grid.pad_length
    if grid.padding == "cp":
        return [(n, row) for n in range(columns) for row in range(-pad, rows)]
    start = -pad if grid.padding == "rcp" else 0
    return [divmod(t % (rows * columns), rows) for t in range(start, rows * columns)]


def heisenberg(tf, grid):
    x, rows = tf.numpy(), grid.num_delay
    samples = [
        sum(x[n, m] * turn(m * row / rows) for m in range(rows)) for n, row in symbol_and_row(grid)
    ]
    return torch.tensor(samples) / math.sqrt(rows)


def wigner(waveform, grid):
    rows, pad = grid.num_delay, grid.pad_length
    r, tf = waveform.numpy(), np.zeros((grid.num_doppler, rows), complex)
    for n, m in np.ndindex(tf.shape):
        start = {"cp": n * (rows + pad) + pad, "rcp": n * rows + pad, "zp": n * rows}[grid.padding]
        tf[n, m] = sum(r[start + row] * turn(-m * row / rows) for row in range(rows))
    return torch.from_numpy(tf / math.sqrt(rows))


def through_paths(waveform, grid, gains, delays, dopplers):
    s, r = waveform.numpy(), np.zeros(len(waveform), complex)
    prefix = 0 if grid.padding == "zp" else grid.pad_length
    period = grid.num_delay + (grid.pad_length if grid.padding == "cp" else 0)
    for h, delay, k in zip(gains.tolist(), delays.tolist(), dopplers.tolist(), strict=True):
        for i in range(len(s)):
            phase = turn(k * (i - prefix - delay) / (grid.num_doppler * period))
            for lag in range(math.floor(delay) - 6, math.floor(delay) + 8):
                if 0 <= i - lag < len(s):
                    r[i] += h * phase * np.sinc(lag - delay) * s[i - lag]
    return torch.from_numpy(r)


def through_taps(waveform, taps, first_lag):
    s, g, r = waveform.numpy(), taps.numpy(), np.zeros(len(waveform), complex)
    for i, j in np.ndindex(g.shape):
        if 0 <= i - first_lag - j < len(s):
            r[i] += g[i, j] * s[i - first_lag - j]
    return torch.from_numpy(r)


def exact_llr(estimate, variance, points, prior=None):
    """Of symbols `[..., K]` in Gaussian noise, by a sum over the labelled points."""
    width = int(math.log2(len(points)))
    labels = torch.tensor([[int(b) for b in f"{i:0{width}b}"] for i in range(len(points))])
    variance = torch.as_tensor(variance, dtype=torch.float64)
    logits = -(estimate.unsqueeze(-1) - points).abs().square() / variance.unsqueeze(-1)
    if prior is not None:
        logits = logits + prior.unflatten(-1, (-1, width)) @ labels.double().T
    llrs = [logits[..., b == 1].logsumexp(-1) - logits[..., b == 0].logsumexp(-1) for b in labels.T]
    return torch.stack(llrs, -1).flatten(-2)

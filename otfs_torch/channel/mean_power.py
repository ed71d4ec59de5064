"""The mean power of the taps that paths put on a grid, which is not the sum of their powers."""

import math

import numpy as np
import torch
from torch import Tensor

from otfs_torch._tensors import phasor, power
from otfs_torch.channel.descriptions import Paths
from otfs_torch.channel.response import sinc_taps
from otfs_torch.grid import Grid

# Scaling up a smaller remainder would lift float32's rounding errors above −80 dB.
LEAST_SHARE = 1e-6
# Past this, finding the quadrature's nodes costs more than visiting every sample.
_MOST_NODES = 1024


def kept_share(powers: Tensor, delay: Tensor, roll_off: float = 0.0) -> Tensor:
    """The share `[...]` of independently fading paths' `powers` `[..., P]` that their taps keep.

    A truncated sinc loses up to 2.9% of a path, and a sampled raised cosine up to half its
    `roll_off`. Whole delays give 1.
    """
    lost = 1 - sinc_taps(delay, roll_off)[1].square().sum(-1)
    return 1 - (powers * lost).sum(-1) / powers.sum(-1).clamp_min(torch.finfo(lost.dtype).tiny)


def coherent_power(paths: Paths, grid: Grid) -> Tensor:
    """`mean_i Σ_j |taps[i,j]|²` as `[R]`, for paths `[R, P]` whose gains keep their phases."""
    gain, delay = paths.gain.to(torch.complex128), paths.delay
    frequency = paths.doppler.double() / grid.doppler_period
    whole = delay.unsqueeze(-1), torch.ones_like(frequency).unsqueeze(-1)
    lags, shape = sinc_taps(delay, paths.roll_off) if delay.is_floating_point() else whole
    # Only the lags that a channel uses get a slot, however far apart they are.
    lags, order = lags.flatten(1).sort()
    slots = (lags.diff(prepend=lags[:, :1]) > 0).cumsum(-1)
    slots, count = slots.scatter(1, order, slots), int(slots.max()) + 1
    spread = float((frequency.amax(-1) - frequency.amin(-1)).max())
    total = frequency.new_zeros(len(gain))
    for time, weight in _frame_quadrature(grid.num_samples, spread):
        turned = gain * phasor(frequency * (time - grid.prefix_length - delay.double()), gain.dtype)
        terms = (turned.unsqueeze(-1) * shape).flatten(1)
        total += weight * power(gain.new_zeros(len(gain), count).scatter_add(1, slots, terms)).sum(
            1
        )
    return total


def _frame_quadrature(length: int, fastest: float) -> list[tuple[float, float]]:
    """Times and weights that average tones of up to `fastest` cycles a sample over a frame.

    They are Gauss's rule for the samples 0 … length−1, from the recurrence of Gram's polynomials.
    A few stand for thousands of samples, with an error below 1e-9.
    """
    phase = math.pi * fastest * length
    count = math.ceil(phase / 2 + 6 * phase ** (1 / 3)) + 1
    if count >= min(length, _MOST_NODES):
        return [(time, 1 / length) for time in range(length)]
    order = np.arange(1.0, count)
    coupling = order / 2 * np.sqrt((length**2 - order**2) / (4 * order**2 - 1))
    times, vectors = np.linalg.eigh(np.diag(coupling, -1))
    return list(zip((times + (length - 1) / 2).tolist(), (vectors[0] ** 2).tolist(), strict=True))

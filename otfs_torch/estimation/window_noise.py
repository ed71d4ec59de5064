"""The noise variance that the cells around a pilot show, before any data is detected."""

import math

import torch
from torch import Tensor

from otfs_torch._tensors import power

# Candidates for the noise over 80 dB are 0.6 dB apart: about what a window resolves.
_NOISE_LEVELS = 129
# The noise's prior is σ² to this power on that scale, so flat in σ. Where leaked data hides the
# noise, 0 would guess it far too low, and too much is the safer error.
_NOISE_PRIOR_POWER = 0.5


def likeliest_noise(
    window: Tensor,
    modes: tuple[Tensor, Tensor],
    total: Tensor,
    sent_power: Tensor,
    leaked: Tensor,
    least: float,
) -> Tensor:
    """The noise variance `[B]` at its posterior mean, from the received cells `[B, cells]`.

    Args:
        modes: `PilotModel.modes_of` the pilot's echoes there.
        total: `[B]`, the received power, which the channel and the noise share.
        sent_power: that of a sent cell.
        leaked: the share of the channel's power that unknown data puts in a cell of the window.
        least: the lowest share of `total` that the noise may have.
    """
    (levels, directions), dtype = modes, total.dtype
    observed, total = window.to(torch.complex128), total.double().unsqueeze(-1)
    amounts = observed @ directions.conj()
    outside = power(observed - amounts @ directions.mT).sum(-1, keepdim=True)
    lowest = math.log10(least)
    share = torch.logspace(lowest, 0, _NOISE_LEVELS, dtype=torch.float64, device=window.device)
    noise = total * share
    signal = (total - noise).clamp_min(0) / sent_power
    white = noise + signal * leaked
    variances = signal.unsqueeze(-1) * levels + white.unsqueeze(-1)
    cost = (variances.log() + power(amounts).unsqueeze(1) / variances).sum(-1)
    cost = cost + (window.shape[-1] - len(levels)) * white.log() + outside / white
    cost = cost - _NOISE_PRIOR_POWER * noise.log()
    return ((-cost).softmax(-1) * noise).sum(-1).to(dtype)


def median_noise(window: Tensor) -> Tensor:
    """A bound `[B]` on the noise variance, since noise would fill the cells `[B, cells]` evenly."""
    # `median` returns indices too, for which CUDA has no deterministic kernel.
    return power(window).sort(-1).values[:, (window.shape[-1] - 1) // 2] / math.log(2)

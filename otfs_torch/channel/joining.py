"""The channels of separate senders as one, in the most compact form that holds them all."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from otfs_torch._checks import check_memory, is_readable
from otfs_torch._tensors import complex_dtype, matmul, phasor, tones
from otfs_torch.channel.descriptions import LowRankTaps, Paths, Taps
from otfs_torch.channel.response import SINC_EARLY_TAPS, SINC_LATE_TAPS, sinc_taps
from otfs_torch.channel.tone_bases import SharedTones
from otfs_torch.grid import Grid

# A model's limit is that of its shifts before they are rounded to whole bins.
_DOPPLER_ROUNDING = 0.5


def pulses_of(senders: Sequence[Paths]) -> set[float]:
    """The roll-offs that matter, which are those of fractional delays."""
    return {paths.roll_off for paths in senders if paths.delay.is_floating_point()}


def joined_paths(senders: Sequence[Paths]) -> Paths:
    """Paths `[B, rx, 1]` of one pulse as `[B, rx, senders]`, filled up with gains of 0."""
    counts = [torch.broadcast_tensors(*each.tensors().values())[0].shape[-1] for each in senders]

    def joined(name: str) -> Tensor:
        parts = [getattr(paths, name) for paths in senders]
        batch = torch.broadcast_shapes((1, 1, 1), *(part.shape[:-1] for part in parts))
        filled = [
            pad(part.expand(*batch, count), (0, max(counts) - count))
            for part, count in zip(parts, counts, strict=True)
        ]
        return torch.cat(filled, -2)

    roll_off = max(pulses_of(senders) or {paths.roll_off for paths in senders})
    return Paths(joined("gain"), joined("delay"), joined("doppler"), roll_off)


def on_shared_tones(
    paths: Paths, grid: Grid, limits: tuple[float, float], name: str
) -> LowRankTaps:
    """`paths` to within 1e-6, on lags and tones that follow from their model's `limits`."""
    latest, fastest = math.ceil(limits[0]), limits[1] + _DOPPLER_ROUNDING
    delay, doppler = torch.broadcast_tensors(paths.delay, paths.doppler.double())
    first = 0
    if is_readable(delay) and delay.numel():
        first = min(0, math.floor(delay.min()))
        if delay.max() > latest or doppler.abs().max() > fastest:
            raise ValueError(
                f"{name} drew delays of up to {delay.max():g} samples and Doppler shifts of up to "
                f"{doppler.abs().max():g} bins, which is past its limits {limits}"
            )
    lags, shape = delay.unsqueeze(-1).long(), torch.ones_like(doppler).unsqueeze(-1)
    if delay.is_floating_point():
        lags, shape = sinc_taps(delay, paths.roll_off)
        first, latest = first - SINC_EARLY_TAPS, latest + SINC_LATE_TAPS
    period, start = grid.doppler_period, -grid.prefix_length
    shared = SharedTones((-fastest / period, fastest / period), (start, start + grid.num_samples))
    dtype, width = complex_dtype(paths.gain.dtype), max(latest, first) - first + 1
    rows = paths.batch_shape.numel() * (shared.count + delay.shape[-1])
    needed = (rows * width + shared.count * grid.num_samples) * dtype.itemsize
    check_memory(f"the taps of {name}", needed, "use a smaller batch")
    onto_lags = shape.new_zeros(*delay.shape, width).scatter(-1, lags - first, shape)
    gain = paths.gain * phasor(-doppler / period * delay, dtype)
    by_tone = shared.weights(doppler / period).to(dtype) * gain.unsqueeze(-2)
    basis = tones(shared.frequencies(delay.device), start, grid.num_samples, dtype)
    return LowRankTaps(matmul(by_tone, onto_lags.to(dtype)), basis, first)


def joined_low_rank(senders: Sequence[LowRankTaps], owners: Sequence[int]) -> LowRankTaps:
    """Taps `[B, rx, 1]` as `[B, rx, senders]`. Sender i has the basis of sender `owners[i]`."""
    starts, rank = {}, 0
    for owner in dict.fromkeys(owners):
        starts[owner], rank = rank, rank + len(senders[owner].basis)
    weights = [
        pad(sender.weights, (0, 0, starts[owner], rank - starts[owner] - len(sender.basis)))
        for sender, owner in zip(senders, owners, strict=True)
    ]
    joined, first = _on_common_lags(weights, [sender.first_lag for sender in senders])
    return LowRankTaps(joined, torch.cat([senders[owner].basis for owner in starts]), first)


def joined_taps(senders: Sequence[Taps | LowRankTaps], grid: Grid) -> Taps:
    """Taps `[B, rx, 1]` as `[B, rx, senders]`."""
    values = [each.taps if isinstance(each, Taps) else each.weights for each in senders]
    firsts = [sender.first_lag for sender in senders]
    _check_size(values, firsts, grid.num_samples)
    taps = [(each if isinstance(each, Taps) else each.to_taps()).taps for each in senders]
    return Taps(*_on_common_lags(taps, firsts))


def _on_common_lags(values: Sequence[Tensor], firsts: Sequence[int]) -> tuple[Tensor, int]:
    stop = _check_size(values, firsts, values[0].shape[-2])
    padded = [
        pad(part, (first - min(firsts), stop - first - part.shape[-1]))
        for part, first in zip(values, firsts, strict=True)
    ]
    return torch.cat(padded, -3), min(firsts)


def _check_size(values: Sequence[Tensor], firsts: Sequence[int], rows: int) -> int:
    """Refuse what would pass the memory limit, and return the lag after everyone's last."""
    stop = max(first + part.shape[-1] for part, first in zip(values, firsts, strict=True))
    each = values[0].shape[:-2].numel() * rows * (stop - min(firsts)) * values[0].itemsize
    # The padded parts and their join are held at once.
    check_memory(f"the taps of {len(values)} users", 2 * len(values) * each, "use a smaller batch")
    return stop

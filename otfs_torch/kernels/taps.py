"""A time-varying filter of a few lags, and its adjoint."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from otfs_torch._checks import is_traced
from otfs_torch.kernels.operators import define, define_gradient, uses_kernels


def fuses_taps(signal: Tensor, gains: Tensor) -> bool:
    return uses_kernels(signal) and (signal.dtype, signal.shape[-1]) == (
        gains.dtype,
        gains.shape[-1],
    )


def fused_taps(signal: Tensor, gains: Tensor, lags: Sequence[int], adjoint: bool) -> Tensor:
    """`shift_and_add` or its adjoint, where `fuses_taps`."""
    length = signal.shape[-1]
    if torch.is_grad_enabled() and (signal.requires_grad or gains.requires_grad):
        # The backward pass keeps it, and the caller may write to its own.
        signal = signal.clone()
    if gains.shape[0] != 1 or signal.ndim == 1:
        signal = signal.expand(*signal.shape[:-2], gains.shape[0], length)
    result: Tensor = _KERNEL(signal.reshape(-1, length), gains, clipped_lags(lags, length), adjoint)
    return result.view(signal.shape)


def shift_and_add(signal: Tensor, gains: Tensor, lags: Sequence[int]) -> Tensor:
    """`r[i] = Σ_j gains[j,i]·s[i − lags[j]]` for `[..., B, T]` and `[B, L, T]`. A B may be 1."""
    length = signal.shape[-1]
    lags = clipped_lags(lags, length)
    before = max(0, *lags)
    padded = pad(signal, (before, -min(0, *lags)))
    shifted = [padded[..., before - lag : before - lag + length] for lag in lags]
    rows = gains.unbind(1)
    total = rows[0] * shifted[0]
    for row, samples in zip(rows[1:], shifted[1:], strict=True):
        total = total + row * samples if is_traced() else total.addcmul_(row, samples)
    return total


def reversed_gains(gains: Tensor, lags: Sequence[int]) -> Tensor:
    """Those of the adjoint filter, whose lags are the negatives."""
    # What wraps round in the roll meets the zeros outside the frame.
    rows = zip(lags, gains.unbind(1), strict=True)
    return torch.stack([row.roll(-lag, -1) for lag, row in rows], 1).conj().resolve_conj()


def clipped_lags(lags: Sequence[int], length: int) -> list[int]:
    """No further from 0 than the signal is long, past which a lag passes nothing."""
    return [max(-length, min(length, lag)) for lag in lags]


def _plain(signal: Tensor, gains: Tensor, lags: list[int], adjoint: bool) -> Tensor:
    if adjoint:
        gains, lags = reversed_gains(gains, lags), [-lag for lag in lags]
    return shift_and_add(signal.unflatten(0, (-1, len(gains))), gains, lags).flatten(0, 1)


def _backward(
    needed: Sequence[bool],
    signal: Tensor,
    gains: Tensor,
    lags: list[int],
    adjoint: bool,
    gradient: Tensor,
) -> list[Tensor | None]:
    ends = (signal, gradient) if adjoint else (gradient, signal)
    return [
        _KERNEL(gradient, gains, lags, not adjoint) if needed[0] else None,
        _CORRELATE(*ends, lags, gains.shape[0]) if needed[1] else None,
    ]


_KERNEL = define(
    "taps.apply_taps",
    "(Tensor signal, Tensor gains, int[] lags, bool adjoint) -> Tensor",
    lambda signal, *_: [signal.new_empty(signal.shape)],
)
_CORRELATE = define(
    "taps.correlate",
    "(Tensor output, Tensor signal, int[] lags, SymInt frames) -> Tensor",
    lambda output, _, lags, frames: [output.new_empty(frames, len(lags), output.shape[1])],
)
define_gradient(_KERNEL, _backward, _plain)

"""How streams disturb each other, from a small matrix for each time-frequency cell."""

import torch
from torch import Tensor

from otfs_torch._checks import check_memory
from otfs_torch._tensors import clamped
from otfs_torch.kernels.cells import cell_inverses, cell_shares

# A variance of 0 would make 0/0, and this is far below any that a prior has.
_LEAST_VARIANCE = 1e-24
# The matrices, their scaled form, the inverse and a product are held at once.
_COPIES = 4


def cell_grams(transfer: Tensor) -> Tensor:
    """HᴴH as `[B, tx, tx, times, bins]`, from H(t, f) as `[B, rx, tx, times, bins]`."""
    frames, _, streams, *plane = transfer.shape
    check_memory(
        f"{streams} × {streams} matrices on {frames:,} frames",
        _COPIES * frames * streams**2 * plane[0] * plane[1] * transfer.itemsize,
        "use a smaller batch",
    )
    first, *others = transfer.unbind(1)
    grams = first.conj().unsqueeze(2) * first.unsqueeze(1)
    for row in others:
        grams = torch.addcmul(grams, row.conj().unsqueeze(2), row.unsqueeze(1))
    return grams


def unexplained(grams: Tensor, variance: Tensor) -> Tensor:
    """The streams' posterior covariance, scaled to priors of 1: `(I + √v·grams·√v)⁻¹`.

    The streams' `variance` v is in units of the noise, and broadcasts to `[B, tx, times, bins]`.
    """
    return cell_inverses(grams, clamped(variance, _LEAST_VARIANCE).sqrt())[0]


def stream_powers(grams: Tensor, variance: Tensor) -> Tensor:
    """The |H|² with which each stream would fare alone as it does beside the others.

    The arguments are as for `unexplained`. A stream's own variance has no effect on the result, so
    a map can predict from it as it does for one antenna.
    """
    variance = clamped(variance, _LEAST_VARIANCE)
    gain, rest = cell_shares(grams, variance.sqrt())
    return gain.relu() / (rest * variance)

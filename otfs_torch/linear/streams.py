"""How streams disturb each other, from a small matrix for each time-frequency cell.

Matrices are `[B, tx, tx, times, frequencies]`, since a short last axis is slow on CPU.
"""

import torch
from torch import Tensor

from otfs_torch._checks import check_memory
from otfs_torch._tensors import clamped

# A variance of 0 would make 0/0, and this is far below any that a prior has.
_LEAST_VARIANCE = 1e-12
# The matrices, their scaled form, the inverse and a product are held at once.
_COPIES = 4


def cell_grams(transfer: Tensor) -> Tensor:
    """HᴴH in each cell, from H(t, f) as `[B, rx, tx, times, frequencies]`."""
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


def diagonal(matrices: Tensor) -> Tensor:
    """The real diagonals, `[B, tx, times, frequencies]`."""
    return matrices.diagonal(dim1=1, dim2=2).real.movedim(-1, 1)


def scaled(matrices: Tensor, variance: Tensor) -> Tensor:
    """`√v·matrices·√v`, for the streams' variances `[B, tx, times or 1, frequencies or 1]`."""
    root = clamped(variance, _LEAST_VARIANCE).sqrt()
    return matrices * (root.unsqueeze(2) * root.unsqueeze(1)).to(matrices.dtype)


def unexplained(snr: Tensor) -> Tensor:
    """`(I + snr)⁻¹`: the posterior covariance of streams whose prior variance is 1."""
    inverse = (1 + snr[:, :1, :1].real).reciprocal().to(snr.dtype)
    for size in range(1, snr.shape[1]):
        column = snr[:, :size, size]
        solved = (inverse * column.unsqueeze(1)).sum(2)
        # Rounding must not take the Schur complement below the identity's share.
        rest = (snr[:, size, size].real - (column.conj() * solved).sum(1).real).relu()
        corner = (1 + rest).reciprocal().to(snr.dtype).unsqueeze(1)
        edge = solved * -corner
        grown = torch.addcmul(inverse, edge.unsqueeze(2), solved.conj().unsqueeze(1), value=-1)
        last_row = torch.cat([edge.conj(), corner], 1).unsqueeze(1)
        inverse = torch.cat([torch.cat([grown, edge.unsqueeze(2)], 2), last_row], 1)
    return inverse


def stream_snr(snr: Tensor, variance: Tensor) -> Tensor:
    """Each stream's |H|² over noise and what the LMMSE filter leaves of the other streams.

    `snr` is HᴴH/σ², `variance` is as for `scaled`, and the result as that of `diagonal`. A stream's
    own variance has no effect on it, so a map can predict from it as it does for one antenna.
    """
    weighted = scaled(snr, variance)
    inverse = unexplained(weighted)
    rest = diagonal(inverse)
    # Each form of the gain cancels where the other is accurate.
    gain = torch.where(rest < 0.5, 1 - rest, (inverse * weighted.conj()).sum(2).real.relu())
    return gain / (rest * clamped(variance, _LEAST_VARIANCE))

"""The posterior of the streams in each time-frequency cell.

Matrices are `[B, tx, tx, times, frequencies]`, since a short last axis is slow on CPU.
"""

import torch
from torch import Tensor

from otfs_torch._tensors import gram_jitter
from otfs_torch.kernels.operators import define, uses_kernels


def cell_inverses(grams: Tensor, root: Tensor) -> tuple[Tensor, Tensor]:
    """`U = (I + A)⁻¹` and the diagonals of `U·A`, for `A = root·grams·root`.

    `root` is real, and broadcasts to the diagonals' shape `[B, tx, times, frequencies]`.
    """
    return _invert(grams, root, whole=True)[:2]


def cell_shares(grams: Tensor, root: Tensor) -> tuple[Tensor, Tensor]:
    """Only the diagonals of `U·A` and of U, which sum to 1."""
    return _invert(grams, root, whole=False)[1:]


def _invert(grams: Tensor, root: Tensor, whole: bool) -> tuple[Tensor, Tensor, Tensor]:
    needs_graph = torch.is_grad_enabled() and (grams.requires_grad or root.requires_grad)
    if needs_graph or not uses_kernels(grams):
        return _plain(grams, root, gram_jitter(root))
    (streams, *plane), frames = grams.shape[2:], max(len(grams), len(root))
    root = root.expand(frames, streams, *(plane if root.shape[2:] != (1, 1) else (1, 1)))
    found = _KERNEL(grams.flatten(3), root.flatten(2), gram_jitter(root), whole)
    inverse, gain, rest = (part.unflatten(-1, plane) for part in found)
    return inverse, gain, rest


def diagonal(matrices: Tensor) -> Tensor:
    """The real diagonals, `[B, tx, times, frequencies]`."""
    return matrices.diagonal(dim1=1, dim2=2).real.movedim(-1, 1)


def _plain(grams: Tensor, root: Tensor, jitter: float) -> tuple[Tensor, Tensor, Tensor]:
    """The inverse grows by one row and column at a time."""
    snr = grams * (root.unsqueeze(2) * root.unsqueeze(1)).to(grams.dtype)
    own = diagonal(snr) * (1 + jitter)
    inverse = (1 + own[:, :1, None]).reciprocal().to(snr.dtype)
    for size in range(1, snr.shape[1]):
        column = snr[:, :size, size]
        solved = (inverse * column.unsqueeze(1)).sum(2)
        corner = (1 + own[:, size] - (column.conj() * solved).sum(1).real).reciprocal()
        corner = corner.to(snr.dtype).unsqueeze(1)
        edge = solved * -corner
        grown = torch.addcmul(inverse, edge.unsqueeze(2), solved.conj().unsqueeze(1), value=-1)
        last_row = torch.cat([edge.conj(), corner], 1).unsqueeze(1)
        inverse = torch.cat([torch.cat([grown, edge.unsqueeze(2)], 2), last_row], 1)
    rest = diagonal(inverse)
    # Each form of the gain cancels where the other is accurate.
    return inverse, torch.where(rest < 0.5, 1 - rest, (inverse * snr.conj()).sum(2).real), rest


def _outputs(grams: Tensor, root: Tensor, _: float, whole: bool) -> list[Tensor]:
    frames = root.shape[0]
    inverse = grams.new_empty(frames if whole else 0, *grams.shape[1:])
    return [inverse, *(root.new_empty(frames, *grams.shape[2:]) for _ in range(2))]


_KERNEL = define(
    "cells.invert_cells",
    "(Tensor grams, Tensor roots, float jitter, bool whole) -> (Tensor, Tensor, Tensor)",
    _outputs,
)

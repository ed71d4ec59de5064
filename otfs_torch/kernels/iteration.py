"""Conjugate gradients as one operator, whose plain form is `linear.conjugate_gradients`."""

from torch import Tensor

from otfs_torch._tensors import real_dtype
from otfs_torch.kernels.operators import define, lane_count


def _arranged(taps: Tensor, samples: Tensor) -> list[Tensor]:
    (frames, rows, _), lanes = taps.shape, lane_count(taps)
    return [taps.new_empty(-(-frames // lanes), len(samples), rows, lanes)]


def _outputs(right: Tensor, *_: object) -> list[Tensor]:
    return [
        right.new_empty(right.shape),
        right.new_empty(len(right), dtype=real_dtype(right.dtype)),
    ]


# Taps `[B, rows, T]` at the body's samples, as vectors in the order that the iteration reads them.
# It is bound by memory, so its solves share one copy. PyTorch aligns tensors for any vector.
arrange_taps = define(
    "iteration.arrange_taps", "(Tensor taps, Tensor samples) -> Tensor", _arranged
)

# `linear.fused_iteration` gives the arguments their meaning, and the solution its gradient.
fused_conjugate_gradients = define(
    "iteration.conjugate_gradients",
    "(Tensor right, Tensor body, Tensor point, Tensor ridge, Tensor balance, Tensor weights,"
    " Tensor threshold, Tensor taps, int[] lags, Tensor sources, Tensor samples, Tensor gains,"
    " Tensor dual_gains, Tensor matrices, Tensor slots, Tensor positions, Tensor roots,"
    " Tensor turns, int[] shape, float relative, int limit) -> (Tensor, Tensor)",
    _outputs,
)

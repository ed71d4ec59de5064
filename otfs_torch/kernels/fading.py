"""The two sums over a channel's fades from which a symbol's precision is predicted."""

from collections.abc import Sequence

from torch import Tensor

from otfs_torch.kernels.operators import define, define_gradient, uses_kernels


def fading_sums(snr: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    """`Σ_t snr·u` and `Σ_t u` as `[B, F]`, with `u = 1 / (1 + variance·snr)`.

    `snr` is `[B, times, F]`, and `variance` broadcasts to `[B, F]`.
    """
    if not uses_kernels(snr) or snr.dtype != variance.dtype or variance.shape[0] > snr.shape[0]:
        return _plain(snr, variance)
    explained, rest = _KERNEL(snr, variance.expand(snr.shape[0], snr.shape[2]))
    return explained, rest


def _plain(snr: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    unexplained = (1 + variance.unsqueeze(1) * snr).reciprocal()
    return (snr * unexplained).sum(1), unexplained.sum(1)


def _backward(needed: Sequence[bool], *values: Tensor) -> list[Tensor | None]:
    of_snr, of_variance = _BACKWARD(*values, needed[0])
    return [of_snr if needed[0] else None, of_variance]


def _gradients(snr: Tensor, variance: Tensor, _: Tensor, __: Tensor, for_snr: bool) -> list[Tensor]:
    return [snr.new_empty(snr.shape if for_snr else (0, 0, 0)), variance.new_empty(variance.shape)]


_KERNEL = define(
    "fading.fading_sums",
    "(Tensor snr, Tensor variance) -> (Tensor, Tensor)",
    lambda _, variance: [variance.new_empty(variance.shape), variance.new_empty(variance.shape)],
)
_BACKWARD = define(
    "fading.fading_sums_backward",
    "(Tensor snr, Tensor variance, Tensor a, Tensor b, bool for_snr) -> (Tensor, Tensor)",
    _gradients,
)
define_gradient(_KERNEL, _backward, _plain)

"""The denoiser and the demapper in one pass each.

The evidence is as for `Constellation.logits_from_evidence`, with no prior. With `by_axis`, `points`
are the real levels of a square constellation whose even bits lie on I and whose odd bits on Q.
"""

import torch
from torch import Tensor

from otfs_torch.kernels.operators import define, define_gradient

_INPUTS = "Tensor weighted, Tensor precision, Tensor points, bool by_axis"


def fused_moments(
    weighted: Tensor, precision: Tensor, points: Tensor, by_axis: bool
) -> tuple[Tensor, Tensor]:
    """Each symbol's posterior mean and variance, in the shape of `weighted`."""
    mean, variance = _MOMENTS(*_flat(weighted, precision, points), by_axis)
    return mean.view(weighted.shape), variance.view(weighted.shape)


def fused_llrs(weighted: Tensor, precision: Tensor, points: Tensor, by_axis: bool) -> Tensor:
    """The LLRs `[..., K·bits]`."""
    llrs: Tensor = _LLRS(*_flat(weighted, precision, points), by_axis)
    return llrs.view(*weighted.shape[:-1], -1)


def _flat(weighted: Tensor, precision: Tensor, points: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    points = points.flatten().to(weighted.dtype)
    return weighted.flatten(), precision.expand(weighted.shape).flatten(), points


def _logits(weighted: Tensor, precision: Tensor, points: Tensor, by_axis: bool) -> Tensor:
    """`[points, axes, symbols]`."""
    seen = torch.stack([weighted.real, weighted.imag]) if by_axis else weighted.unsqueeze(0)
    points = points.view(-1, 1, 1)
    return (points.conj() * (2 * seen - precision * points)).real


def _plain_moments(
    weighted: Tensor, precision: Tensor, points: Tensor, by_axis: bool
) -> tuple[Tensor, Tensor]:
    shares, points = _logits(weighted, precision, points, by_axis).softmax(0), points.view(-1, 1, 1)
    mean = (shares * points).sum(0)
    variance = (shares * ((points - mean) * (points - mean).conj()).real).sum((0, 1))
    return (torch.complex(*mean.real) if by_axis else mean[0]), variance


def _plain_llrs(weighted: Tensor, precision: Tensor, points: Tensor, by_axis: bool) -> Tensor:
    logits, llrs = _logits(weighted, precision, points, by_axis), []
    for place in range(len(points).bit_length() - 1):
        sides = logits.unflatten(0, (1 << place, 2, -1)).logsumexp((0, 2))
        llrs.append(sides[1] - sides[0])
    return torch.cat(llrs).mT


def _like(*tensors: Tensor) -> list[Tensor]:
    return [tensor.new_empty(tensor.shape) for tensor in tensors]


def _empty_llrs(weighted: Tensor, precision: Tensor, points: Tensor, by_axis: bool) -> list[Tensor]:
    bits = (int(points.shape[0]).bit_length() - 1) * (1 + by_axis)
    return [precision.new_empty(weighted.shape[0], bits)]


_MOMENTS = define(
    "posteriors.posterior_moments",
    f"({_INPUTS}) -> (Tensor, Tensor)",
    lambda *inputs: _like(*inputs[:2]),
)
_MOMENTS_BACKWARD = define(
    "posteriors.posterior_moments_backward",
    f"({_INPUTS}, Tensor a, Tensor b) -> (Tensor, Tensor, Tensor)",
    lambda *inputs: _like(*inputs[:3]),
)
_LLRS = define("posteriors.posterior_llrs", f"({_INPUTS}) -> Tensor", _empty_llrs)
_LLRS_BACKWARD = define(
    "posteriors.posterior_llrs_backward",
    f"({_INPUTS}, Tensor a) -> (Tensor, Tensor, Tensor)",
    lambda *inputs: _like(*inputs[:3]),
)
define_gradient(_MOMENTS, lambda _, *values: _MOMENTS_BACKWARD(*values), _plain_moments)
define_gradient(_LLRS, lambda _, *values: _LLRS_BACKWARD(*values[:4], values[4].mT), _plain_llrs)

"""Backward passes that have no derivative of their own, and say so."""

import functools
from collections.abc import Callable
from typing import Any, NoReturn

import torch
from torch import Tensor


def first_order(backward: Callable[..., Any]) -> Callable[..., Any]:
    """As `once_differentiable`, whose error `torch.autograd.grad` passes by with a wrong result.

    The function must have saved a tensor that depends on all its inputs.
    """

    @functools.wraps(backward)
    def wrapped(ctx: Any, *gradients: Tensor) -> Any:
        with torch.no_grad():
            found = backward(ctx, *gradients)
        if not torch.is_grad_enabled():
            return found
        sources = *gradients, *ctx.saved_tensors
        return tuple(None if each is None else _Refusal.apply(each, *sources) for each in found)

    return wrapped


class _Refusal(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, value: Tensor, *sources: Tensor) -> Tensor:
        return value.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> NoReturn:
        raise RuntimeError("cannot differentiate twice through this solver; only 'banded' can")

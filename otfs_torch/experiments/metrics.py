"""Error counts and information rates as torchmetrics metrics.

Each is updated with LLRs (`log P(1)/P(0)`) and the sent bits, both `[..., num_bits]`.
"""

import math
from typing import Any

import torch
from torch import Tensor
from torchmetrics import Metric

from otfs_torch._checks import check_bits, check_count, check_type, is_readable


class _BitMetric(Metric):
    is_differentiable = False
    full_state_update = False
    total: Tensor

    def __init__(self, check_values: bool = True, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.check_values = check_values
        self.add_state("total", torch.tensor(0), dist_reduce_fx="sum")

    def _check(self, llr: Tensor, bits: Tensor) -> None:
        check_type("llr", llr, Tensor)
        check_type("bits", bits, Tensor)
        if not llr.is_floating_point():
            raise TypeError(f"llr must hold real LLRs, got {llr.dtype}; are the arguments swapped?")
        if llr.shape != bits.shape or llr.ndim == 0:
            raise ValueError(
                "llr and bits must have one shape [..., num_bits], got "
                f"{list(llr.shape)} and {list(bits.shape)}"
            )
        if self.check_values:
            check_bits("bits", bits)
            if is_readable(llr) and llr.isnan().any():
                raise ValueError(f"llr must not be NaN, got {int(llr.isnan().sum())} that are")


class _ErrorRate(_BitMetric):
    higher_is_better = False
    errors: Tensor

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.add_state("errors", torch.tensor(0), dist_reduce_fx="sum")

    def update(self, llr: Tensor, bits: Tensor) -> None:
        self._check(llr, bits)
        wrong = self._group((llr > 0) != bits.bool())
        # Not in place: a state that was reset under inference mode would refuse.
        self.errors = self.errors + wrong.sum()
        self.total = self.total + wrong.numel()

    def compute(self) -> Tensor:
        return self.errors.double() / self.total

    def _group(self, wrong: Tensor) -> Tensor:
        return wrong


class BitErrorRate(_ErrorRate):
    """The share of wrong bits in LLRs `[..., num_bits]`. `errors` and `total` are exact int64."""


class SymbolErrorRate(_ErrorRate):
    """The share of groups of `bits_per_symbol` bits with a wrong one, in LLRs `[..., num_bits]`."""

    def __init__(self, bits_per_symbol: int, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.bits_per_symbol = check_count("bits_per_symbol", bits_per_symbol)

    def _group(self, wrong: Tensor) -> Tensor:
        if wrong.shape[-1] % self.bits_per_symbol:
            raise ValueError(
                f"llr must have shape [..., K·{self.bits_per_symbol}], got {list(wrong.shape)}"
            )
        return wrong.reshape(-1, self.bits_per_symbol).any(-1)


class FrameErrorRate(_ErrorRate):
    """The share of frames, the last axis of LLRs `[..., num_bits]`, with a wrong bit."""

    def _group(self, wrong: Tensor) -> Tensor:
        return wrong.any(-1)


class BitwiseMutualInformation(_BitMetric):
    """`1 − mean(log2(1 + exp(∓llr)))` of LLRs `[..., num_bits]`, in bits per sent bit.

    It is the code rate that a bitwise decoder could reach with these LLRs. Overconfident LLRs
    lower it, even below 0.
    """

    higher_is_better = True
    entropy: Tensor

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.add_state("entropy", torch.tensor(0, dtype=torch.float64), dist_reduce_fx="sum")

    def update(self, llr: Tensor, bits: Tensor) -> None:
        self._check(llr, bits)
        self.entropy = self.entropy + cross_entropy(llr.detach(), bits).sum(dtype=torch.float64)
        self.total = self.total + llr.numel()

    def compute(self) -> Tensor:
        return 1 - self.entropy / self.total


def cross_entropy(llr: Tensor, bits: Tensor) -> Tensor:
    """The cost in bits of each sent bit under its LLR."""
    llr = llr if llr.dtype == torch.float64 else llr.float()
    return torch.nn.functional.softplus(torch.where(bits.bool(), -llr, llr)) / math.log(2)

"""The small network that every learned part of the unrolled detector is made of."""

import copy
import math

import torch
from torch import Tensor, nn

from otfs_torch._checks import check_count, check_number
from otfs_torch._tensors import affine, clamped

# Features saturate 52 dB from 1, so that 0 has a logarithm. Stored models depend on it.
_RANGE = math.exp(12)
# Refuses a mistyped width before its weights are allocated.
_WIDEST = 4096

# All the weights of a `Correction`, as one vector for each stage.
Packed = tuple[Tensor, ...]


class Correction(nn.Module):
    """An MLP whose outputs start at exactly 0.

    It is the difference of two MLPs that start equal. A last layer of zeros would do the same, but
    would keep the first step's gradient from every other layer. Each of `stages` has biases of its
    own, so one network serves all the iterations.
    """

    def __init__(self, inputs: int, hidden: int, outputs: int, stages: int = 1) -> None:
        super().__init__()
        self.plus = _Perceptron(inputs, hidden, outputs, stages)
        self.minus = copy.deepcopy(self.plus)
        self.bias = nn.Parameter(torch.zeros(stages, outputs))

    def forward(
        self, features: list[Tensor], stage: int = 0, packed: Packed | None = None
    ) -> Tensor:
        """Features that broadcast together, to `[outputs, *their shape]`.

        A caller that comes back many times passes what `pack` gave it.
        """
        stacked = torch.stack(torch.broadcast_tensors(*features))
        inputs = stacked.flatten(1).to(self.bias.dtype).expand(2, -1, -1)
        hidden, outputs = len(self.plus.first), self.bias.shape[1]
        sizes = [2 * hidden * width for width in (1, len(features), 1, hidden, outputs)]
        *layers, bias = (packed or self.pack())[stage].split([*sizes, outputs])
        first_bias, first, second_bias, second = (part.view(2, hidden, -1) for part in layers[:4])
        # As `[half, features, items]`, since a short last axis is slow on CPU.
        values = nn.functional.silu(torch.baddbmm(first_bias, first, inputs))
        values = nn.functional.silu(torch.baddbmm(second_bias, second, values))
        # Under autocast the layers run in half precision, and their difference must not.
        halves = torch.bmm(layers[4].view(2, outputs, hidden), values)
        total = halves.sum(0, dtype=stacked.dtype) + bias.to(stacked.dtype).unsqueeze(-1)
        return total.unflatten(1, stacked.shape[1:])

    def pack(self) -> Packed:
        """The weights as they are now. Their gradients then add up in one operation a call."""
        stages, halves = len(self.bias), (self.plus, self.minus)
        shared = [
            getattr(half, name).flatten()
            for name in ("first", "second_bias", "second")
            for half in halves
        ]
        shared += [self.plus.last.flatten(), -self.minus.last.flatten()]
        columns = [half.first_bias.flatten(1) for half in halves]
        return torch.cat([*columns, torch.cat(shared).expand(stages, -1), self.bias], 1).unbind()


class _Perceptron(nn.Module):
    """The weights of one half."""

    def __init__(self, inputs: int, hidden: int, outputs: int, stages: int) -> None:
        super().__init__()
        self.first = nn.Parameter(torch.randn(hidden, inputs) / inputs**0.5)
        self.first_bias = nn.Parameter(torch.randn(hidden, 1).repeat(stages, 1, 1) / 2)
        self.second = nn.Parameter(torch.randn(hidden, hidden) / hidden**0.5)
        self.second_bias = nn.Parameter(torch.zeros(hidden, 1))
        self.last = nn.Parameter(torch.randn(outputs, hidden) / hidden)


def check_width(hidden: int) -> int:
    return int(check_number("hidden", check_count("hidden", hidden), maximum=_WIDEST))


def log_feature(values: Tensor, offset: float = 0) -> Tensor:
    """A positive quantity as a feature of order 1, bounded so that no SNR can upset a network."""
    return affine(clamped(values, 1 / _RANGE, _RANGE).log(), 1 / 3, offset)


def factor(output: Tensor, reach: float = 2) -> Tensor:
    """A network's output as a factor between exp(±reach), which is 1 at 0."""
    return (reach * (output / reach).tanh()).exp()


def magnitude(output: Tensor) -> Tensor:
    """|output|, with a slope of 1 at 0, where every network starts."""
    return torch.where(output >= 0, output, -output)

"""The small network that every learned part of the unrolled detector is made of."""

import copy
import math

import torch
from torch import Tensor, nn

from otfs_torch._checks import check_count, check_number

# Features saturate 52 dB from 1, so that 0 has a logarithm. Stored models depend on it.
_RANGE = math.exp(12)
# Refuses a mistyped width before its weights are allocated.
_WIDEST = 4096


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

    def forward(self, features: list[Tensor], stage: int = 0) -> Tensor:
        """Features that broadcast together, to `[outputs, *their shape]`."""
        stacked = torch.stack(torch.broadcast_tensors(*features))
        inputs = stacked.flatten(1).to(self.bias.dtype)
        # Under autocast the layers run in half precision, and their difference must not.
        plus, minus = (half(inputs, stage).to(stacked.dtype) for half in (self.plus, self.minus))
        outputs = plus - minus + self.bias[stage].to(stacked.dtype).unsqueeze(-1)
        return outputs.unflatten(1, stacked.shape[1:])


class _Perceptron(nn.Module):
    """Works on `[features, items]`, since a short last axis is slow on CPU."""

    def __init__(self, inputs: int, hidden: int, outputs: int, stages: int) -> None:
        super().__init__()
        self.first = nn.Parameter(torch.randn(hidden, inputs) / inputs**0.5)
        self.first_bias = nn.Parameter(torch.randn(hidden, 1).repeat(stages, 1, 1) / 2)
        self.second = nn.Parameter(torch.randn(hidden, hidden) / hidden**0.5)
        self.second_bias = nn.Parameter(torch.zeros(hidden, 1))
        self.last = nn.Parameter(torch.randn(outputs, hidden) / hidden)

    def forward(self, inputs: Tensor, stage: int) -> Tensor:
        hidden = nn.functional.silu(torch.addmm(self.first_bias[stage], self.first, inputs))
        return self.last @ nn.functional.silu(torch.addmm(self.second_bias, self.second, hidden))


def check_width(hidden: int) -> int:
    return int(check_number("hidden", check_count("hidden", hidden), maximum=_WIDEST))


def log_feature(values: Tensor) -> Tensor:
    """A positive quantity as a feature of order 1, bounded so that no SNR can upset a network."""
    return values.clamp(1 / _RANGE, _RANGE).log() / 3


def factor(output: Tensor, reach: float = 2) -> Tensor:
    """A network's output as a factor between exp(±reach), which is 1 at 0."""
    return (reach * (output / reach).tanh()).exp()


def magnitude(output: Tensor) -> Tensor:
    """|output|, with a slope of 1 at 0, where every network starts."""
    return torch.where(output >= 0, output, -output)

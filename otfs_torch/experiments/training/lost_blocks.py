"""A loss that foresees which code blocks are lost, and the count of those that are."""

import math

import torch
from torch import Tensor
from torchmetrics import Metric

from otfs_torch.experiments.metrics import cross_entropy

# A 5G code of rate R needs about R(1 − R)/4 bits per bit more than capacity asks. This was measured
# behind EP on fading frames of 512 to 4,096 bits, at rates 0.25 to 0.9 with 20 iterations.
_GAP = 0.25
# The step rises from 27% to 73% over about 1 dB at any rate. The decoder's own step is steeper,
# and would leave too few frames of a batch with a gradient.
_WIDTH = 0.07
# Frames far from the step still need a reason to keep their LLRs calibrated. At the step, this is
# at most a tenth of its slope, so it does not decide what is learned.
_PLAIN_SHARE = 0.05
# The decoder clips its input here, so one wildly wrong LLR does not lose a block.
_LARGEST_LLR = 20.0
_TINY = 1e-12


def correctable_entropy(rate: float) -> float:
    """The cross-entropy, in bits per coded bit, at which a code of `rate` loses half its blocks."""
    return (1 - rate) * (1 - _GAP * rate)


def loss_chance(llr: Tensor, bits: Tensor, rate: float) -> Tensor:
    """A smooth guess `[...]` at whether the frames of LLRs `[..., n]` are lost, from 0 to 1."""
    entropy = cross_entropy(llr.clamp(-_LARGEST_LLR, _LARGEST_LLR), bits).mean(-1)
    excess = (entropy / correctable_entropy(rate)).clamp_min(_TINY).log()
    return torch.sigmoid(excess * math.sqrt(1 - rate) / _WIDTH)


def block_loss(llr: Tensor, bits: Tensor, rate: float) -> Tensor:
    """The training loss `[...]` of each frame of LLRs `[..., n]`, given its coded `bits`."""
    plain = cross_entropy(llr, bits).mean(-1) / correctable_entropy(rate)
    return loss_chance(llr, bits, rate) + _PLAIN_SHARE * plain


class BlockMetrics(Metric):
    """The share of lost frames, their mean loss, and a score that ranks by both in turn."""

    full_state_update = False
    frames: Tensor
    lost: Tensor
    loss: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.add_state("frames", torch.tensor(0), dist_reduce_fx="sum")
        self.add_state("lost", torch.tensor(0), dist_reduce_fx="sum")
        self.add_state("loss", torch.tensor(0, dtype=torch.float64), dist_reduce_fx="sum")

    def update(self, losses: Tensor, llr: Tensor, bits: Tensor) -> None:
        """Add frames by their `losses` `[B]`, and their decoded LLRs and sent bits `[B, k]`."""
        self.frames = self.frames + len(bits)
        self.lost = self.lost + ((llr > 0) != bits.bool()).any(-1).sum()
        self.loss = self.loss + losses.detach().sum(dtype=torch.float64)

    def compute(self) -> dict[str, Tensor]:
        loss, lost = self.loss / self.frames, self.lost.double()
        score = (lost + loss / (1 + loss)) / self.frames
        return {"loss": loss, "bler": lost / self.frames, "score": score}

"""What all trackers share: an estimate that stays ideal until the frame shows a fault."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from otfs_torch._tensors import constants

# The prior log-odds that a fault is present. At even odds, small clean frames fit faults to noise.
FAULT_LOGIT = -3.0


class Tuning(NamedTuple):
    """Changes to one update of a tracker, each a number or `[B, 1]`. The defaults change nothing.

    Attributes:
        logit: added to the log-odds that the fault is present.
        step: a factor on the Newton step.
        variance: a factor on the measurement's error variance.
    """

    logit: float | Tensor = 0.0
    step: float | Tensor = 1.0
    variance: float | Tensor = 1.0


class Tracker:
    """One fault's estimate in each of B frames, for one call of a detector.

    Attributes:
        probability: `[B, 1]`, that the fault is present.
        error_power: `[B, 1]`, of the error that the estimated fault causes in a unit signal.
    """

    def __init__(self, zeros: Tensor) -> None:
        self.probability = self.error_power = zeros

    def shrinkage(
        self, energy: Tensor, variance: Tensor, priors: Tensor, parts: int, logit: float | Tensor
    ) -> Tensor:
        """The factors `[B, J]` that take J measurements to their posterior means.

        `energy` `[B, J]` is their squared size, `variance` `[B, 1]` that of their errors, and
        `parts` is 1 if they are real and 2 if complex. Either all J true values are 0, or they are
        Gaussian with one of G equally likely sets of variances, `priors` `[G, 1, J]`.
        """
        ratio = priors / variance
        gain = ratio / (1 + ratio)
        evidence = (gain * (energy / variance) - ratio.log1p()).sum(-1, keepdim=True)
        logits = evidence * (parts / 2) + (logit - math.log(len(priors)))
        weights = torch.cat([torch.zeros_like(logits[:1]), logits]).softmax(0)[1:]
        self.probability = weights.sum(0)
        return (weights * gain).sum(0)


def prior_variances(deviations: Sequence[float], like: Tensor) -> Tensor:
    """Standard deviations as the `priors` `[G, 1, 1]` of one measurement."""
    return constants([value**2 for value in deviations], like.dtype, like.device).view(-1, 1, 1)

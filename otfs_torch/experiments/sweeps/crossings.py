"""The SNR at which a curve falls through a frame error rate, and how sure that is.

The estimate is a smooth function of two points' error rates, so to first order each frame adds a
term of its own to it. Frames are independent, and all points and systems share them. The variance
of an estimate, or of the difference of two, is thus the sum of squares of the frames' terms.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import special

from otfs_torch.experiments.sweeps.points import Point

Interval = tuple[float, float, float]
_QUANTILE = float(special.ndtri(0.975))


@dataclass(frozen=True)
class Crossing:
    """Where a curve meets its target, between two of its `points`.

    Attributes:
        esn0_db: the estimate.
        ebn0_db: the same as Eb/N0.
        points: the one before and the one after.
        weights: the dB by which one more lost frame at each would move the estimate.
        bend: how far a straight logit would move it, in dB. This stands for the curve's unknown
            shape between the points.
    """

    esn0_db: float
    ebn0_db: float
    points: tuple[Point, Point]
    weights: tuple[float, float]
    bend: float

    @property
    def is_paired(self) -> bool:
        """Whether it is known which frames were lost."""
        return all(point.lost is not None for point in self.points)

    def terms(self, frames: int) -> NDArray[np.float64]:
        """Each frame's term `[frames]`, in dB."""
        terms = np.zeros(frames)
        for point, weight in zip(self.points, self.weights, strict=True):
            # Without the flags, the same frames are taken to fail first, which is the worst case.
            lost = point.lost_frames() if self.is_paired else None
            if lost is None:
                lost = np.arange(point.frames) < point.frame_errors
            terms[: point.frames] += weight * (lost - point.fer)
        return terms


def crossing(curve: Sequence[Point], fer: float) -> Crossing | None:
    """The first fall of `curve` through `fer`, or None if no two points span it.

    The probit of a fading link's error rate is nearly straight over the SNR in dB, and its
    logarithm is not: between points 3 dB apart, that would cost 0.2 dB.
    """
    for before, after in itertools.pairwise(curve):
        if 1 > before.fer >= fer >= after.fer > 0 and before.fer > after.fer:
            upper, target, lower = special.ndtri([before.fer, fer, after.fer]).tolist()
            share, step = (upper - target) / (upper - lower), after.snr_db - before.snr_db
            slope = step / (upper - lower)
            weights = (
                slope * (1 - share) / (_density(upper) * before.frames),
                slope * share / (_density(lower) * after.frames),
            )
            ebn0_db = before.ebn0_db + share * (after.ebn0_db - before.ebn0_db)
            upper, target, lower = special.logit([before.fer, fer, after.fer]).tolist()
            bend = step * ((upper - target) / (upper - lower) - share)
            return Crossing(before.snr_db + share * step, ebn0_db, (before, after), weights, bend)
    return None


def margin(first: Crossing, second: Crossing | None = None) -> float:
    """Half the 95% interval of one estimate, or of the difference of two, in dB."""
    crossings = [first] if second is None else [first, second]
    frames = max(point.frames for each in crossings for point in each.points)
    terms = [each.terms(frames) for each in crossings]
    if second is not None and first.is_paired and second.is_paired:
        terms = [terms[0] - terms[1]]
    variance = sum(float(each @ each) for each in terms)
    # Alone this is too sure of a few lost frames, so each point gains half an unmatched one.
    variance += sum(weight**2 for each in crossings for weight in each.weights) / 2
    bend = first.bend - (0 if second is None else second.bend)
    return _QUANTILE * math.sqrt(variance) + abs(bend)


def around(value: float, half: float) -> Interval:
    return value, value - half, value + half


def _density(probit: float) -> float:
    return math.exp(-(probit**2) / 2) / math.sqrt(2 * math.pi)

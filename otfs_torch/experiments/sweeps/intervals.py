"""95% intervals for error counts that come in bursts, so that only frames are independent."""

import math

from scipy import special

_TAIL = 0.025


def burst_interval(frames: int, total: int, squares: int, largest: int) -> tuple[float, float]:
    """Limits on the expected `total` of per-frame counts, from their sum of squares and maximum.

    A few deep fades make most errors, so the total is skewed and a normal interval is too short
    above. This is the gamma interval of Fay and Feuer, "Confidence Intervals for Directly
    Standardized Rates": its upper limit allows for one more burst as large as the largest seen.
    """
    variance = max(squares - total**2 / frames, 0) * frames / max(frames - 1, 1)
    variance = variance if variance > 0 else total**2 / frames
    return (
        _gamma_quantile(total, variance, _TAIL),
        _gamma_quantile(total + largest, variance + largest**2, 1 - _TAIL),
    )


def share_interval(frames: int, failed: int) -> tuple[float, float]:
    """Clopper and Pearson's limits on the rate of failed frames, if at least one failed."""
    clean = frames - failed
    high = special.betaincinv(failed + 1, clean, 1 - _TAIL) if clean else 1
    return float(special.betaincinv(failed, clean + 1, _TAIL)), float(high)


def unseen_rate(frames: int) -> float:
    """The highest rate of failed frames that leaves `frames` clean 5% of the time."""
    return float(1 - 0.05 ** (1 / frames))


def paired_ratio(sums: list[int]) -> tuple[float, float, float]:
    """Σa/Σb and its limits, from [Σa, Σb, Σa², Σb², Σab] over the same frames.

    This is the delta method on the logarithm. Alone it is far too sure of a few bursts, so the
    scatter gains half an unmatched error on each side, and the quantile is Student's for the
    effective number of bursts, (Σa)²/Σa².
    """
    first, second, first_squares, second_squares, products = sums
    if not first or not second:
        return (math.inf if first else 0.0 if second else math.nan), 0.0, math.inf
    ratio = first / second
    scatter = first_squares - 2 * ratio * products + ratio**2 * second_squares
    scatter = max(scatter, 0) + (1 + ratio**2) / 2
    bursts = min(first**2 / first_squares, second**2 / second_squares)
    factor = math.exp(special.stdtrit(bursts, 1 - _TAIL) * math.sqrt(scatter) / first)
    return ratio, ratio / factor, ratio * factor


def _gamma_quantile(mean: float, variance: float, probability: float) -> float:
    return float(special.gammaincinv(mean**2 / variance, probability)) * variance / mean

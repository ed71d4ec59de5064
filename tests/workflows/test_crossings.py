"""The SNR for a frame error rate and the gain between systems, on a model with known answers."""

import dataclasses

import numpy as np
import pytest
from scipy import optimize, special

from otfs_torch.experiments import Point, Results

BRANCHES = 3


def point(system, snr_db, lost, energy_per_bit=1.0):
    made = Point(system, float(snr_db), 100, 1, 100, code_rate=0.5)
    made.add_frames(lost)
    made.energy = energy_per_bit * made.bits
    return made


def simulated(random, points, frames, jitter):
    """Frames fail below 0 dB behind three Rayleigh branches. Each system adds a jitter of its own.

    `b` is 1 dB worse and sends twice the energy a bit, and every point has its own frame count.
    """
    fade = 10 * np.log10(random.gamma(BRANCHES, 1 / BRANCHES, 2 * frames))
    results = Results({}, {})
    for system, loss, energy in (("a", 0, 1), ("b", 1, 2)):
        level = fade - loss + jitter * random.standard_normal(len(fade))
        for index, snr_db in enumerate(points):
            count = frames + index * frames // len(points)
            results.points.append(point(system, snr_db, level[:count] + snr_db < 0, energy))
    return results


def true_snr(jitter, fer=0.1):
    shifts = jitter * special.ndtri((np.arange(2000) + 0.5) / 2000)

    def excess(snr_db):
        return special.gammainc(BRANCHES, BRANCHES * 10 ** (-(snr_db + shifts) / 10)).mean() - fer

    return optimize.brentq(excess, -10, 30)


def coverage(step, frames, jitter, trials, paired=True):
    """The shares of intervals that hold the true Es/N0 and gain, and their mean widths."""
    random, truth, found = np.random.default_rng(0), (true_snr(jitter), 1 + 10 * np.log10(2)), []
    for _ in range(trials):
        results = simulated(
            random, np.arange(0, 10, step) + random.uniform(0, step), frames, jitter
        )
        if not paired:
            results.points = [dataclasses.replace(each, lost=None) for each in results.points]
        if gain := results.gain_db("a", "b"):
            found.append([results.esn0_for("a"), gain])
    _, low, high = np.array(found).T
    truth = np.array(truth)[:, None]
    return ((low <= truth) & (truth <= high)).mean(-1), (high - low).mean(-1)


@pytest.mark.parametrize(
    ("step", "frames", "jitter"), [(2, 200, 0.5), (1, 1000, 0.1), (1, 4000, 1)]
)
def test_the_intervals_cover_the_truth(step, frames, jitter):
    shares, _ = coverage(step, frames, jitter, 600)
    assert all(0.925 < share < 0.985 for share in shares), shares


def test_the_intervals_allow_for_the_bend_between_distant_points():
    # With so many frames, chance alone would cover the truth less than nine times in ten.
    shares, widths = coverage(3, 8000, 0.1, 300)
    assert min(shares) >= 0.95
    assert max(widths) < 0.4


def test_pairing_shortens_the_gains_interval_and_old_results_stay_safe():
    (_, paired), (shares, apart) = (coverage(2, 1000, 0.3, 200, each) for each in (True, False))
    assert paired[1] < 0.65 * apart[1]
    assert min(shares) > 0.93


def test_a_known_curve_and_curves_that_do_not_span_the_target():
    def results(*rates):
        flags = [np.arange(100_000) < 100_000 * rate for rate in rates]
        return Results({}, {}, [point("a", 3 * i, lost, 2) for i, lost in enumerate(flags)])

    # A normal distribution's tail beyond 1, 1.5 and 2 standard deviations.
    curve = results(0.5, 0.158655, 0.02275)
    assert curve.esn0_for("a", 0.066807)[0] == pytest.approx(4.5, abs=1e-3)
    assert curve.ebn0_for("a", 0.066807)[0] == pytest.approx(7.51, abs=1e-3)
    for rates in [(0.5, 0.2), (0.05, 0.01), (1, 0.01), (0.5, 0), (0.1,)]:
        assert results(*rates).ebn0_for("a") is results(*rates).gain_db("a", "a") is None
    with pytest.raises(ValueError, match="fer must lie between 0 and 1, such as 0.1"):
        curve.ebn0_for("a", 10)

"""Coverage on flat Rayleigh fading, where QPSK's bit error rate has a closed form."""

import math

import numpy as np
import pytest
from run_cases import scenario
from scipy import special, stats

from otfs_torch.experiments import Point, benchmark
from otfs_torch.experiments.sweeps.intervals import burst_interval, paired_ratio

TRIALS = 400


def rayleigh_ber(snr):
    return (1 - math.sqrt(snr / (2 + snr))) / 2


def frame_errors(random, frames, bits, *snrs):
    power = random.exponential(size=frames)
    return [random.binomial(bits, special.erfc(np.sqrt(power * snr / 2)) / 2) for snr in snrs]


@pytest.mark.parametrize(("frames", "bits", "snr"), [(300, 128, 30), (3000, 1024, 300)])
def test_intervals_cover_the_true_rate_where_counting_bits_would_not(frames, bits, snr):
    random, expected = np.random.default_rng(0), rayleigh_ber(snr) * frames * bits
    covered = naive = 0
    for _ in range(TRIALS):
        (errors,) = frame_errors(random, frames, bits, snr)
        low, high = burst_interval(frames, errors.sum(), errors @ errors, errors.max())
        covered += low <= expected <= high
        naive += abs(errors.sum() - expected) < 1.96 * math.sqrt(errors.sum())
    assert 0.93 <= covered / TRIALS <= 0.985
    assert naive / TRIALS < 0.5


def test_the_benchmarks_own_intervals_cover_the_true_rate():
    flat = scenario({"channel": {"type": "FixedPaths", "delays": [0], "dopplers": [0]}})
    points = [
        benchmark(
            flat, {"one-tap": {"detector": "one-tap"}}, snr_db=8, frames=256, seed=seed
        ).points[0]
        for seed in range(200)
    ]
    covered = sum(point.ber_low <= rayleigh_ber(10**0.8) <= point.ber_high for point in points)
    assert 0.92 <= covered / len(points) <= 0.99


@pytest.mark.parametrize("frames", [50, 1000])
def test_paired_ratios_cover_the_true_ratio(frames):
    random, expected = np.random.default_rng(1), rayleigh_ber(40) / rayleigh_ber(30)
    covered = 0
    for _ in range(TRIALS):
        a, b = frame_errors(random, frames, 128, 40, 30)
        _, low, high = paired_ratio([a.sum(), b.sum(), a @ a, b @ b, a @ b])
        covered += low <= expected <= high
    assert 0.92 <= covered / TRIALS <= 0.985


def test_one_shared_burst_proves_nothing():
    ratio, low, high = paired_ratio([5, 10, 25, 100, 50])
    assert ratio == 0.5
    assert low < 1 < high


def test_lone_errors_get_the_exact_poisson_interval():
    low, high = burst_interval(10**9, 7, 7, 1)
    assert low == pytest.approx(stats.chi2.ppf(0.025, 14) / 2, rel=1e-6)
    assert high == pytest.approx(stats.chi2.ppf(0.975, 16) / 2, rel=1e-6)


@pytest.mark.parametrize(("bursts", "quantile"), [(1, 12.706), (2, 4.303), (10, 2.228)])
def test_a_ratio_of_few_bursts_takes_the_tabled_student_quantile(bursts, quantile):
    # Both systems lose the same 8 bits in each burst, which leaves a scatter of 1.
    _, _, high = paired_ratio([8 * bursts] * 2 + [64 * bursts] * 3)
    assert 8 * bursts * math.log(high) == pytest.approx(quantile, abs=1e-3)


def test_a_clean_point_is_bounded_by_its_frames_and_not_its_bits():
    point = Point("clean", 20, 1000, 2, 500, frames=300)
    assert point.is_upper_bound
    assert (1 - 2 * point.ber_high) ** 300 == pytest.approx(0.05)

import math

import pytest
import torch
from explicit_sums import assert_near, randn
from torch.autograd import gradcheck

import otfs_torch as ot

GRID = ot.Grid(8, 4, "cp", 2)


@pytest.mark.parametrize(("backoff_db", "smoothness"), [(3, 2), (0, 1), (6, 10)])
def test_the_amplifier_follows_rapps_curve_at_unit_power(backoff_db, smoothness):
    amplifier, s = ot.RappAmplifier(backoff_db, smoothness), randn(400_000)
    curve = s / (1 + (s.abs() / 10 ** (backoff_db / 20)) ** (2 * smoothness)) ** (0.5 / smoothness)
    out = amplifier(s)
    assert_near(out, curve * (out[0] / curve[0]).real)
    assert_near(out.abs().square().mean(), 1.0, 5e-3)
    assert_near((out * s.conj()).mean().real, amplifier.bussgang_gain, 5e-3)
    distortion = (out - amplifier.bussgang_gain * s).abs().square().mean()
    assert float(distortion) == pytest.approx(amplifier.distortion_power, rel=0.04)


def test_the_amplifier_is_finite_at_zero_and_far_past_saturation():
    s = torch.tensor([0, 1e-30, 1e15j], requires_grad=True)
    out = ot.RappAmplifier(3, 50)(s)
    out.real.sum().backward()
    assert s.grad.isfinite().all()
    assert 1 < out[2].abs() < 2


def test_a_carrier_offset_is_a_doppler_shift_of_every_frame():
    waveform, bins = randn(2, 40), torch.tensor([0.3, -1.2], dtype=torch.float64)
    paths = ot.Paths(torch.ones(1), torch.tensor([0]), bins.unsqueeze(-1))
    shifted = ot.CarrierOffset(GRID)(waveform, bins * GRID.doppler_resolution)
    assert_near(shifted, ot.DDChannel(GRID)(waveform, paths))


def test_phase_noise_has_a_lorentzian_line():
    carrier = ot.PhaseNoise(GRID, 2e3)(torch.ones(20_000, 40, dtype=torch.complex64))
    assert_near(carrier.abs(), torch.ones(20_000, 40), 1e-6)
    lag = torch.arange(40) / GRID.sample_rate
    assert_near((carrier * carrier[:, :1].conj()).mean(0), torch.exp(-math.pi * 2e3 * lag), 0.02)


def test_gradients():
    waveform, steps = randn(40).requires_grad_(), torch.randn(40)
    offset = torch.tensor(900.0, dtype=torch.float64, requires_grad=True)
    assert gradcheck(ot.RappAmplifier(), waveform)
    assert gradcheck(ot.CarrierOffset(GRID), (waveform, offset))
    assert gradcheck(lambda s: ot.PhaseNoise(GRID, 500)(s, steps=steps), waveform)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: ot.CarrierOffset(GRID)(randn(2, 40), torch.ones(3)), r"\[2\].*\[3\]"),
        (lambda: ot.CarrierOffset(GRID)(randn(40), math.inf), "offset_hz"),
        (lambda: ot.PhaseNoise(GRID, -1), "linewidth_hz"),
        (lambda: ot.PhaseNoise(GRID, 1)(randn(2, 40), steps=torch.ones(40)), r"\[2, 40\].*\[40\]"),
        (lambda: ot.RappAmplifier(math.nan), "backoff_db"),
    ],
)
def test_bad_input_is_named(call, words):
    with pytest.raises(ValueError, match=words):
        call()

import cmath
import math
import pickle

import pytest
import torch
from explicit_sums import assert_near, randn
from torch.autograd import gradcheck

import otfs_torch as ot
from otfs_torch import spectrum
from otfs_torch._config import describe

GRID = ot.Grid(8, 4, "cp", 2)
# Max's table II: for each number of bits, the best uniform step for N(0, 1), and its error.
MAX = {
    1: (1.596, 0.3634),
    2: (0.9957, 0.1188),
    3: (0.5860, 0.03744),
    4: (0.3352, 0.01154),
    5: (0.1881, 0.003490),
}


def rayleigh(count=20_000):
    """Amplitudes at the quantiles of |CN(0, 1)|, so that a mean over them is an expectation."""
    shares = (torch.arange(count).double() + 0.5) / count
    return (-shares.log()).sqrt().cdouble()


def gaussian(count=200_000):
    """Samples whose I and Q each run through the quantiles of N(0, 1)."""
    values = torch.special.ndtri((torch.arange(count).double() + 0.5) / count)
    return torch.complex(values, values.flip(0))


def seeded():
    return torch.Generator().manual_seed(1)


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


@pytest.mark.parametrize("phase_deg", [0, 20])
def test_the_amplifier_is_finite_at_zero_and_far_past_saturation(phase_deg):
    s = torch.tensor([0, 1e-30, 1e15j], requires_grad=True)
    out = ot.RappAmplifier(3, 50, phase_deg)(s)
    out.real.sum().backward()
    assert s.grad.isfinite().all()
    assert 1 < out[2].abs() < 2


@pytest.mark.parametrize(("backoff_db", "smoothness", "phase_deg"), [(3, 2, 10), (0, 5, -40)])
def test_am_pm_turns_each_amplitude_and_leaves_a_real_gain(backoff_db, smoothness, phase_deg):
    amplifier, s = ot.RappAmplifier(backoff_db, smoothness, phase_deg), rayleigh()
    out, saturation = amplifier(s), 10 ** (backoff_db / 20)
    assert_near(out.abs(), ot.RappAmplifier(backoff_db, smoothness)(s).abs())
    small, saturated = amplifier(torch.tensor([1e-6, saturation], dtype=s.dtype)).angle()
    assert math.degrees(saturated - small) == pytest.approx(phase_deg)
    turn = 2 * math.radians(phase_deg) * s.abs() ** 4 / (saturation**4 + s.abs() ** 4)
    assert_near(out.angle() - small, turn)
    assert_near((out * s.conj()).mean(), complex(amplifier.bussgang_gain), 1e-4)
    rest = (out - amplifier.bussgang_gain * s).abs().square().mean()
    assert float(rest) == pytest.approx(amplifier.distortion_power, rel=5e-3)


def test_each_frame_can_have_its_own_amplifier():
    s, backoffs, phases = randn(3, 50), [-2.0, 3.0, 9.0], [80.0, 0.0, -15.0]
    each = {"backoff_db": torch.tensor(backoffs), "phase_deg": torch.tensor(phases)}
    rows = zip(backoffs, phases, s, strict=True)
    expected = [ot.RappAmplifier(backoff, 2, phase)(row) for backoff, phase, row in rows]
    assert_near(ot.RappAmplifier()(s, **each), torch.stack(expected), 1e-7)


@pytest.mark.parametrize(
    ("backoff_db", "phase_deg"), [(3, (-90, 90)), (3, (0, 40)), ((0, 6), 20), ((0, 6), (-10, 30))]
)
def test_the_moments_average_over_back_offs_and_phases(backoff_db, phase_deg):
    def spread(setting):
        low, high = setting if isinstance(setting, tuple) else (setting, setting)
        count = 1 if low == high else 100
        return low + (high - low) * (torch.arange(count).double() + 0.5) / count

    amplifier, s = ot.RappAmplifier(backoff_db, 2, phase_deg), rayleigh(40)
    backoffs, phases = torch.cartesian_prod(spread(backoff_db), spread(phase_deg)).unbind(-1)
    outputs = amplifier(s.expand(len(phases), -1), backoff_db=backoffs, phase_deg=phases)
    mean, variance = amplifier.moments(s)
    assert_near(mean, outputs.mean(0), 3e-4)
    assert_near(variance, outputs.var(0, correction=0), 1e-3 * variance.max())
    fine = rayleigh()
    gain = (amplifier.moments(fine)[0] * fine.conj()).mean()
    assert_near(gain, complex(amplifier.bussgang_gain), 1e-4)


def test_the_hardest_amplifier_leaks_the_most():
    def leakage(amplifier):
        psd = spectrum.amplified_psd(frames, amplifier)
        return float(psd.density[psd.frequencies.abs() > 0.6].sum())

    frames, hardest = randn(16, 256), ot.RappAmplifier((2, 8), 2, (-30, 10)).hardest()
    assert (hardest.backoff_db, hardest.phase_deg) == (2, -30)
    others = [ot.RappAmplifier(b, 2, phase) for b, phase in [(2, 0), (2, 10), (4, -30), (8, -30)]]
    assert leakage(hardest) > 1.1 * max(map(leakage, others))


def test_known_distortion_cancels_the_turn():
    amplifier, mean = ot.RappAmplifier(3, 2, 25), randn(1, 8)
    model = ot.KnownDistortion(amplifier)
    expected, rest = model(mean, torch.full((1, 1), 0.05).double())
    s = mean + 0.05**0.5 * randn(20_000, 8)
    distortion = amplifier(s) - model.gain() * s
    assert_near(expected[0], distortion.mean(0), 4e-3)
    assert float(rest) == pytest.approx(float(distortion.var(0).mean()), rel=0.03)


@pytest.mark.parametrize("backoff_db", [3, (1, 7)])
def test_an_amplifier_without_a_phase_keeps_its_record_and_its_old_pickle(backoff_db):
    amplifier, s = ot.RappAmplifier(backoff_db), randn(2, 9)
    assert "phase_deg" not in describe(amplifier)
    assert describe(ot.RappAmplifier(phase_deg=(0, 5)))["phase_deg"] == [0, 5]
    old = pickle.loads(pickle.dumps(amplifier))
    for name in ("phase_deg", "_mean_turn", "_phases"):
        vars(old).pop(name, None)
    assert torch.equal(old(s, generator=seeded()), amplifier(s, generator=seeded()))
    assert torch.equal(old.moments(s)[0], amplifier.moments(s)[0])


@pytest.mark.parametrize(("gain_db", "phase_deg"), [(1, 0), (0, -5), (-3, 20)])
def test_iq_imbalance_mirrors_a_tone_and_keeps_its_power(gain_db, phase_deg):
    mixer, g, phi = (
        ot.IQImbalance(gain_db, phase_deg),
        10 ** (gain_db / 20),
        math.radians(phase_deg),
    )
    tone = torch.exp(2j * math.pi * 3 * torch.arange(16).double() / 16)
    branches = g * cmath.exp(-0.5j * phi) * tone.real + 1j * cmath.exp(0.5j * phi) * tone.imag
    assert_near(mixer(tone), branches * (2 / (1 + g * g)) ** 0.5)
    powers = torch.fft.fft(mixer(tone), norm="forward").abs().square()
    assert float(powers[3] + powers[-3]) == pytest.approx(1)
    rejection = (1 + g * g + 2 * g * math.cos(phi)) / (1 + g * g - 2 * g * math.cos(phi))
    assert float(powers[3] / powers[-3]) == pytest.approx(rejection)
    assert mixer.image_rejection_db == pytest.approx(10 * math.log10(rejection))


def test_iq_imbalance_draws_from_signed_ranges():
    mixer = ot.IQImbalance((-2, 1), (-3, 6))
    i, q = mixer(torch.tensor([1, 1j]).expand(4000, 2), generator=seeded()).unbind(-1)
    gains, phases = 20 * (i / q).abs().log10(), (q / i).angle().rad2deg() - 90
    shares = torch.linspace(0, 1, 5)
    assert_near(gains.quantile(shares), -2 + 3 * shares, 0.1)
    assert_near(phases.quantile(shares), -3 + 9 * shares, 0.3)
    assert mixer.image_rejection_db == ot.IQImbalance(-2, 6).image_rejection_db
    assert ot.IQImbalance().image_rejection_db == math.inf


@pytest.mark.parametrize("generator", [lambda: None, seeded])
def test_impulses_are_bernoulli_gaussian(generator):
    waveform = randn(100, 2000)
    noise = ot.ImpulsiveNoise(0.1, 13)(waveform, generator=generator()) - waveform
    energies = noise[noise != 0].abs().square() / 10**1.3
    assert len(energies) / noise.numel() == pytest.approx(0.1, rel=0.03)
    assert float(energies.mean()) == pytest.approx(1, rel=0.03)
    assert float((energies > 2).double().mean()) == pytest.approx(math.exp(-2), rel=0.07)


def test_each_frame_draws_its_impulses_rate_and_power():
    silence, shares = torch.zeros(300, 1000, dtype=torch.complex64), torch.tensor([0.1, 0.5, 0.9])
    noise = ot.ImpulsiveNoise((0.2, 0.8), (0, 20))(silence, generator=seeded())
    rates = (noise != 0).float().mean(-1)
    assert_near(rates.quantile(shares), 0.2 + 0.6 * shares, 0.06)
    assert_near((10 * (noise.var(-1) / rates).log10()).quantile(shares), 20 * shares, 2)


@pytest.mark.parametrize("bits", MAX)
def test_the_adc_has_maxs_step_and_error(bits):
    x, (step, error) = gaussian(), MAX[bits]
    out = ot.ADC(bits)(x)
    levels = step * (torch.arange(2**bits) - (2**bits - 1) / 2)
    assert_near(out.real.unique(), levels, 4e-4 * levels.max())
    assert float((out - x).abs().square().mean() / 2) == pytest.approx(error, rel=2e-3)


def test_no_other_headroom_has_less_error_at_8_bits():
    def error(headroom_db):
        return (ot.ADC(8, headroom_db)(x) - x).abs().square().mean()

    x = gaussian()
    assert error(None) < min(error(11.6), error(12.2))


def test_the_adc_takes_the_nearest_level_of_each_antennas_own_scale():
    x = randn(2, 3, 64) * torch.tensor([1e-6, 1, 1e4]).unsqueeze(-1)
    full_scale = 10 ** (4 / 20) * (x.abs().square().mean(-1, keepdim=True) / 2).sqrt()
    levels, scaled = (torch.arange(8) - 3.5) / 4, torch.view_as_real(x / full_scale)
    nearest = levels[(scaled.unsqueeze(-1) - levels).abs().argmin(-1)]
    assert_near(torch.view_as_real(ot.ADC(3, headroom_db=4)(x) / full_scale), nearest)


def test_the_adcs_gradient_passes_straight_through_what_is_not_clipped():
    x, upstream = randn(200).requires_grad_(), randn(200)
    ot.ADC(4, headroom_db=0)(x).backward(upstream)
    is_inside = torch.view_as_real(x).abs() <= torch.view_as_real(x).square().mean().sqrt()
    assert 0.5 < is_inside.double().mean() < 0.8
    assert_near(torch.view_as_real(x.grad), torch.view_as_real(upstream) * is_inside)


def test_the_adc_draws_whole_bits_and_leaves_silence_silent():
    out = ot.ADC((1, 3))(gaussian(200).expand(600, -1), generator=seeded())
    levels, counts = torch.tensor([len(row.unique()) for row in out.real]).unique(
        return_counts=True
    )
    assert levels.tolist() == [2, 4, 8]
    assert_near(counts, torch.full((3,), 200), 45)
    assert not ot.ADC(16)(torch.zeros(2, 8, dtype=torch.complex64)).any()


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
    level = torch.tensor(2.0, dtype=torch.float64, requires_grad=True)
    short, impulses = randn(6).requires_grad_(), randn(6)
    amplifier, mixer, noise = ot.RappAmplifier(), ot.IQImbalance(), ot.ImpulsiveNoise(1, 0)
    for call in (
        lambda s, x: amplifier(s, backoff_db=x, phase_deg=9 * x),
        lambda s, x: mixer(s, gain_db=x, phase_deg=3 * x),
        lambda s, x: noise(s, impulses=impulses, power_db=x),
    ):
        assert gradcheck(call, (short, level))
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
        (lambda: ot.RappAmplifier(phase_deg=(0, 120)), "phase_deg.*120"),
        (lambda: ot.IQImbalance(gain_db=(1, -1)), "gain_db.*low first"),
        (lambda: ot.IQImbalance()(randn(2, 40), phase_deg=torch.ones(3)), r"phase_deg.*\[2\]"),
        (lambda: ot.ImpulsiveNoise(5, 10), "probability.*5"),
        (lambda: ot.ImpulsiveNoise(1, 0)(randn(2, 40), impulses=randn(40)), r"\[2, 40\].*\[40\]"),
        (lambda: ot.ADC(0), "bits.*0"),
        (lambda: ot.ADC((4, 32)), "bits.*16.*32"),
        (lambda: ot.ADC(4, math.inf), "headroom_db"),
        (lambda: ot.ADC(4)(randn(2, 40), bits=torch.tensor([2.5, 3])), "whole numbers"),
        (lambda: ot.ADC(4)(randn(2, 40), bits=torch.tensor([0, 3])), "whole numbers"),
    ],
)
def test_bad_input_is_named(call, words):
    with pytest.raises(ValueError, match=words):
        call()

import math

import pytest
import torch
from explicit_sums import assert_near, randn

import otfs_torch as ot
from otfs_torch import spectrum
from otfs_torch.spectrum import DAC, Periodogram, Spectrum


def root_raised_cosine(t, b):
    top = torch.sin(math.pi * t * (1 - b)) + 4 * b * t * torch.cos(math.pi * t * (1 + b))
    return torch.where(
        t == 0, 1 - b + 4 * b / math.pi, top / (math.pi * t * (1 - (4 * b * t) ** 2))
    )


FILTERS = {
    "dirac": lambda t: 3.0 * (t == 0),
    "hold": lambda t: (t >= 0) & (t < 1),
    "sinc": lambda t: torch.sinc(t) * (t.abs() <= 2),
    "root-raised-cosine": lambda t: root_raised_cosine(t, 0.22) * (t.abs() <= 2),
}


@pytest.mark.parametrize("name", FILTERS)
def test_the_dac_is_the_explicit_sum(name):
    samples, dac = randn(2, 9).requires_grad_(), DAC(name, oversampling=3, span=4)
    reach = 0 if name in ("dirac", "hold") else 6
    for tails, points in ((False, torch.arange(27)), (True, torch.arange(-reach, 27 + reach))):
        time = (points - 3 * torch.arange(9)[:, None]).double() / 3
        assert_near(dac(samples, tails), samples @ FILTERS[name](time).cdouble())
    assert torch.autograd.gradcheck(dac, samples, fast_mode=True)
    assert dac(samples.cfloat().to("meta")).dtype == torch.complex64
    assert dac(samples[:0]).shape == (0, 27)


@pytest.mark.parametrize("name", FILTERS)
def test_a_long_fine_filter_approaches_its_ideal_gain(name):
    dac = DAC(name, oversampling=32, span=400, rolloff=0.25)
    frequencies = torch.tensor([0, 0.2, -0.42, 0.5, 0.55, 0.9, 1.3])
    assert_near(dac.power_gain(frequencies), dac.power_gain(frequencies, ideal=True), 0.02)


def test_the_periodogram_is_welchs_however_the_stream_is_cut():
    signal = pytest.importorskip("scipy.signal")
    samples, window = randn(1000), torch.hann_window(32, dtype=torch.float64)
    meter = Periodogram(32, 5e3, zero_padding=2, window=window)
    for piece in samples.split([5, 0, 100, 31, 864]):
        meter.update(piece)
    frequencies, expected = signal.welch(
        samples.numpy(), 5e3, window.numpy(), 32, 0, 64, detrend=False, return_onesided=False
    )
    assert_near(meter.compute().frequencies, torch.fft.fftshift(torch.tensor(frequencies)))
    assert_near(meter.compute().density, torch.fft.fftshift(torch.tensor(expected)), 1e-15)


def test_a_million_frames_leave_the_periodogram_no_larger():
    meter, piece = Periodogram(32), torch.randn(32 * 10**4 + 1, dtype=torch.complex64)
    for _ in range(100):
        meter.update(piece.requires_grad_())
    held = [value for value in vars(meter).values() if isinstance(value, torch.Tensor)]
    assert meter.num_segments == 10**6 + 3
    assert sum(value.untyped_storage().nbytes() for value in held) < 1000
    assert not any(value.requires_grad for value in held)
    assert meter.compute().power() == pytest.approx(1, abs=0.01)


def steps():
    """Density 1 within ±1 Hz, 0.01 above and 0.001 below."""
    f = (torch.arange(-400, 400).double() + 0.5) / 100
    return Spectrum(f, torch.where(f.abs() < 1, 1, torch.where(f > 0, 0.01, 0.001)).double())


def test_leakage_of_a_known_spectrum():
    assert steps().power() == pytest.approx(2.033)
    share = spectrum.out_of_band_db(steps(), [(1, 4), (3, 4), (-4, -2)])
    assert share == pytest.approx(10 * math.log10(0.032 / 2.033))
    assert spectrum.aclr_db(steps(), 2, 2.5) == pytest.approx(20)
    assert spectrum.mask_margin_db(steps(), [(1, 4, -15), (-4, -1, -28)]) == pytest.approx(2)
    assert spectrum.mask_margin_db(steps(), [(1, 4, -25)]) == pytest.approx(-5)


def test_similarity_of_known_vectors():
    a, b = torch.tensor([3.0, 1]), torch.tensor([5.0, 5])
    assert spectrum.nmse_db(a, b) == pytest.approx(10 * math.log10(0.25))
    assert spectrum.cosine_similarity(a, b) == pytest.approx(4 / 20**0.5)


def test_null_depth_is_that_of_the_worst_bin():
    grid, bins = ot.Grid(4, 2, "rcp", 1), torch.tensor([[2, 2, 2, 0.02, 0, 2, 2, 2]] * 2).cdouble()
    bins[0, 4] = 0.2
    waveform = ot.functional.add_prefix(torch.fft.ifft(bins, norm="ortho"), grid)
    assert_near(spectrum.frame_spectrum(waveform, grid), bins)
    assert spectrum.null_depth_db(waveform, grid, bins[0].abs() > 1) == pytest.approx(-20)


@pytest.mark.parametrize("padding", ["cp", "rcp"])
def test_papr_finds_a_peak_between_the_samples(padding):
    grid, period = ot.Grid(8, 2, padding, 3), {"cp": 8, "rcp": 16}[padding]
    time = torch.arange(16).double() - 0.25
    body = sum(torch.exp(2j * math.pi * tone * time / period) for tone in (-2, -1, 0, 1, 2))
    waveform = ot.functional.add_prefix(torch.stack([body, 0.5 * body]), grid)
    expected = 10 * torch.tensor([25, 6.25]).double().div(5 * 1.25 / 2).log10()
    assert_near(spectrum.papr_db(waveform, grid), expected)
    assert (spectrum.papr_db(waveform, grid, oversampling=1) < expected - 0.05).all()
    assert spectrum.papr_db(waveform, grid, mean_power=2.5)[0] == pytest.approx(10)


def test_the_ccdf_of_gaussian_frames_follows_theory():
    papr = spectrum.papr_db(randn(20000, 64), ot.Grid(8, 8), oversampling=1)
    thresholds = torch.tensor([5.0, 7, 9]).double()
    theory = 1 - (1 - torch.exp(-(10 ** (thresholds / 10)))) ** 64
    assert_near(spectrum.ccdf(papr, thresholds), theory, 0.01)


@pytest.mark.parametrize("dac", [None, DAC("root-raised-cosine", 4, 100, rolloff=0.1)])
def test_a_cubic_amplifier_puts_its_products_beyond_the_sample_rate(dac):
    time = torch.arange(4000).double()
    tones = sum(torch.exp(2j * math.pi * f * time) for f in (0.2, 0.4))
    psd = spectrum.amplified_psd(tones, lambda s: s - 0.1 * s * s.abs() ** 2, dac=dac)
    powers = [float(psd.power([(f - 0.05, f + 0.05)])) for f in (0, 0.2, 0.4, 0.6)]
    assert powers == pytest.approx([0.01, 0.49, 0.49, 0.01], rel=0.03)
    assert psd.power([(-0.45, -0.35)]) < 1e-4


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: DAC("sink"), "did you mean 'sinc'"),
        (lambda: DAC(span=5), "span must be even"),
        (lambda: DAC()(torch.ones(4)), "complex"),
        (lambda: Periodogram(8).compute(), "no whole segment"),
        (lambda: Periodogram(8, window=torch.ones(7)), r"shape \[8\]"),
        (lambda: spectrum.periodogram(randn(0, 8)), "hold a frame"),
        (lambda: spectrum.aclr_db(steps(), 2, 3.5), "oversample"),
        (lambda: spectrum.out_of_band_db(steps(), [(9, 10)]), "must hold one of"),
        (lambda: spectrum.out_of_band_db(steps(), (1, 2)), "pairs"),
        (lambda: spectrum.mask_margin_db(steps(), [(1, 2)]), "level_db"),
        (lambda: spectrum.nmse_db(steps(), torch.ones(3)), "last axis"),
        (lambda: spectrum.otfs_psd(-torch.ones(2, 2), torch.zeros(1)), "at least 0"),
        (lambda: spectrum.cep_ofdm_components(randn(9), 2), "multiple"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


@pytest.mark.parametrize("oversampling", [1, 3])
def test_papr_behind_a_pulse_is_that_of_a_sum_of_pulses(oversampling):
    body, repeats = randn(2, 12), 400
    time = torch.arange(12 * oversampling).double().unsqueeze(-1) / oversampling
    pulses = root_raised_cosine(time - torch.arange(-12 * repeats, 12 * repeats), 0.35)
    peak = (body.tile(2 * repeats) @ pulses.mT.cdouble()).abs().square().amax(-1)
    found = spectrum.papr_db(body, ot.Grid(4, 3), oversampling, 1, roll_off=0.35)
    assert_near(found, 10 * peak.log10(), 1e-3)

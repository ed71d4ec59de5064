import math

import pytest
import torch
from explicit_sums import assert_near, randn
from precoder_cases import GRID, MASK, build

import otfs_torch as ot
from otfs_torch import spectrum
from otfs_torch.experiments import load_scenario

CP = ot.Grid(7, 5, "cp", 4)
LINKS = {
    "cp": lambda: ot.Link(CP),
    "cp, raised cosine": lambda: ot.Link(CP, transmit_pulse="raised-cosine"),
    "cp, long pulse": lambda: ot.Link(ot.Grid(4, 4, "cp", 4), transmit_pulse=randn(12)),
    "zp": lambda: ot.Link(ot.Grid(7, 4, "zp", 2), transmit_pulse=randn(7)),
    "rcp": lambda: ot.Link(GRID),
    "ofdm": lambda: ot.Link(CP, waveform="ofdm"),
    "pilot": lambda: ot.Link(CP, pilot=ot.EmbeddedPilot(1, 1)),
    "learned": lambda: ot.Link(GRID, precoder=build("learned, free")),
    "spread": lambda: ot.Link(GRID, precoder=build("spread, trainable"), transmit_pulse=randn(7)),
    "subcarriers": lambda: ot.Link(ot.Grid(7, 5, "cp", 2), precoder=build("subcarriers")),
}


def explicit_psd(link, frequencies):
    """From `transmit` alone: QPSK is a mean waveform plus one independent ± term for each bit."""
    start = link.transmit(torch.zeros(link.num_bits).double())
    terms = (link.transmit(torch.eye(link.num_bits).double()) - start) / 2
    waveforms = torch.cat([terms, (start + terms.sum(0))[None]])
    time = torch.arange(link.grid.num_samples).double() / link.grid.sample_rate
    transforms = waveforms @ torch.exp(-2j * math.pi * torch.outer(time, frequencies))
    return transforms.abs().square().sum(0) / (link.grid.num_samples * link.grid.sample_rate)


@pytest.mark.parametrize("name", LINKS)
def test_it_equals_the_explicit_sum_on_and_between_the_bins(name):
    link = LINKS[name]()
    anywhere = (3e5 * torch.rand(20).double() - 1.5e5).sort().values
    for options in ({}, {"zero_padding": 1}, {"frequencies": anywhere}):
        psd = spectrum.exact_psd(link, **options)
        expected = explicit_psd(link, psd.frequencies)
        assert_near(psd.density / expected.max(), expected / expected.max())


def test_it_equals_the_papers_formula():
    grid = ot.Grid(4, 8, "rcp", 0)
    columns = torch.tensor([1, 1, 1, 0, 0, 0, 1, 1]).bool()
    psd = spectrum.exact_psd(ot.NSLPPrecoder(grid, columns.repeat(4)))
    formula = spectrum.otfs_psd(columns.expand(4, 8), psd.frequencies, grid.sample_rate)
    assert_near(psd.density * grid.sample_rate, formula.density * grid.sample_rate)


@pytest.mark.parametrize("interpolation", ["dirac", "sinc", "hold", "root-raised-cosine"])
@pytest.mark.parametrize("oversampling", [2, 3])
def test_behind_a_dac_it_equals_the_transform_of_the_dacs_output(interpolation, oversampling):
    precoder, dac = build("dft, band"), spectrum.DAC(interpolation, oversampling, span=6)
    sent = ot.Modulator(GRID)(precoder(torch.eye(23).cdouble()))
    psd = spectrum.exact_psd(precoder, dac=dac)
    transforms = torch.fft.fft(dac(sent, tails=True), len(psd.frequencies)) / oversampling
    expected = torch.fft.fftshift(transforms.abs().square().sum(0)) / GRID.num_samples
    assert_near(psd.density * GRID.sample_rate, expected)


def test_leakage_has_a_gradient_to_precoder_and_pulse():
    link = ot.Link(GRID, precoder=build("spread, trainable"), trainable_pulses=True).double()
    weights = [*link.precoder.parameters(), link.transmit_pulse.weights]

    def leakage(*_):
        return spectrum.out_of_band_db(spectrum.exact_psd(link), [(40e3, 52e3)])

    assert torch.autograd.gradcheck(leakage, weights, fast_mode=True)
    assert all(grad.abs().max() > 1e-3 for grad in torch.autograd.grad(leakage(), weights))


def test_the_papers_precoder_leaks_between_the_bins():
    scenario = load_scenario("lte-mask")
    psd = spectrum.exact_psd(scenario.mask.plain_precoder(scenario.grid))
    leakage = spectrum.out_of_band_db(psd, scenario.mask.out_of_band)
    assert leakage == pytest.approx(-37.6, abs=0.05)


def test_an_adapting_precoder_needs_its_channel():
    link = ot.Link(GRID, precoder=ot.WaterFillingPrecoder(GRID, MASK, 0))
    with pytest.raises(ValueError, match="one channel"):
        spectrum.exact_psd(link)
    low_pass = ot.Paths(torch.tensor([0.7, 0.7 + 0j]), torch.tensor([0, 1]), torch.zeros(2))
    density = spectrum.exact_psd(link, torch.tensor([0, 30e3]), channel=low_pass).density
    assert density[0] > 1.3 * density[1]
    with pytest.raises(TypeError, match="Link or a Precoder"):
        spectrum.exact_psd(GRID)


def test_it_runs_on_meta():
    psd = spectrum.exact_psd(LINKS["spread"]().to("meta"), dac=spectrum.DAC())
    assert spectrum.out_of_band_db(psd, [(40e3, 52e3)]).device.type == "meta"

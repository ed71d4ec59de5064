import math

import pytest
import torch
from explicit_sums import assert_near, randn

from otfs_torch import functional, spectrum
from otfs_torch.experiments.figures import wang_xia


def test_the_formulas_equal_explicit_sums_for_any_power_pattern():
    powers, frequencies = torch.rand(3, 5).double(), torch.linspace(-14, 14, 61).double()
    cells = (torch.eye(15) * powers.flatten().sqrt()).view(15, 3, 5).cdouble()
    transform = torch.exp(-2j * math.pi * torch.outer(torch.arange(15.0).double(), frequencies / 7))

    def explicit(waveforms):
        return (waveforms @ transform).abs().square().sum(0) / (15 * 7)

    otfs, ofdm = functional.inverse_zak(cells), torch.fft.ifft(cells, norm="ortho").flatten(1)
    assert_near(spectrum.otfs_psd(powers, frequencies, 7).density, explicit(otfs))
    assert_near(spectrum.ofdm_psd(powers, frequencies, 7).density, explicit(ofdm))
    components = spectrum.cep_ofdm_psd(powers, frequencies, 7).density
    assert_near(components, explicit(spectrum.cep_ofdm_components(otfs, 3)))
    assert_near(components.sum(0), explicit(otfs))


def test_each_component_is_the_signal_of_one_row():
    dd = randn(3, 5)
    alone = functional.inverse_zak(dd * torch.eye(3)[..., None])
    assert_near(spectrum.cep_ofdm_components(functional.inverse_zak(dd), 3), alone)


# The impulse train's spectrum only repeats, so its error does not depend on the oversampling.
@pytest.mark.parametrize(
    ("interpolation", "frames", "oversampling", "limit"),
    [("dirac", 100_000, 1, -47), ("sinc", 1000, 100, -18), ("hold", 150_000, 50, -47)],
)
def test_table_one_is_matched(interpolation, frames, oversampling, limit):
    found = wang_xia.formula_against_periodogram(interpolation, frames, 0, oversampling)
    assert found.nmse_db <= limit
    assert 1 - found.cosine_similarity < 10 ** (limit / 10)


def test_the_components_add_up_with_an_error_that_falls_with_length():
    _, sums = wang_xia.component_sums([100, 1000, 10_000])
    first, second, third = (found.nmse_db for found in sums)
    assert third < second - 5 < first - 10
    assert third < -45


def test_zero_setting_fails_and_nslp_does_not():
    outside = [(-16e6, -9.001e6), (9.001e6, 16e6)]
    spectra = wang_xia.lte_spectra()
    shares = {name: spectrum.out_of_band_db(psd, outside) for name, psd in spectra.items()}
    assert min(shares["columns"], shares["rows"]) > -4.5
    assert shares["nslp"] < -28
    assert spectra["columns"].density.min() < 1e-6 * spectra["columns"].density.max()
    assert spectra["rows"].density.min() > 0.85 * spectra["rows"].density.max()


def test_only_the_first_rows_form_has_much_worse_peaks():
    peaks = {name: papr for name, (papr, _) in wang_xia.systematic_peaks(500).items()}
    expected = {"identity": 11.1, "systematic": 11.5, "systematic-first-rows": 17.6}
    assert peaks == pytest.approx(expected, abs=0.6)

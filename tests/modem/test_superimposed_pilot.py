import pytest
import torch
from explicit_sums import assert_near, perturbed
from link_cases import errors, send
from own_blocks import Chirps

import otfs_torch as ot

CP, RCP, ZP = (ot.Grid(32, 16, padding, 4) for padding in ("cp", "rcp", "zp"))
MASK = ot.band_mask(RCP, [(-192e3, 192e3)], [(72e3, 96e3)])
SUBCARRIERS = torch.fft.fftfreq(32).abs() < 0.4
MASKED = {
    **{
        f"NSLP {mixing}": lambda mixing=mixing: ot.NSLPPrecoder(RCP, MASK, mixing)
        for mixing in ("identity", "dft", "learned", "systematic")
    },
    "spread": lambda: ot.SpreadPrecoder(RCP, MASK, taper_db=6, reserved=3),
    "scrambled": lambda: ot.SpreadPrecoder(RCP, MASK, spreading="time-frequency"),
}
FRAMES = {
    "cp": lambda: {"grid": CP},
    "rcp": lambda: {"grid": RCP},
    "zp": lambda: {"grid": ZP},
    "OFDM": lambda: {"grid": CP, "waveform": "ofdm"},
    "a user's waveform": lambda: {"grid": RCP, "waveform": Chirps()},
    "pulses": lambda: {
        "grid": ot.Grid(32, 16, "cp", 8),
        "transmit_pulse": "raised-cosine",
        "receive_pulse": "raised-cosine",
    },
    **{
        f"subcarriers, {waveform}": lambda waveform=waveform: {
            "grid": CP,
            "precoder": ot.SubcarrierPrecoder(CP, SUBCARRIERS),
            "waveform": waveform,
        }
        for waveform in ("otfs", "ofdm")
    },
    **{name: lambda make=make: {"grid": RCP, "precoder": make()} for name, make in MASKED.items()},
}


def overlaid(name, **settings):
    link = ot.Link(**FRAMES[name](), pilot=ot.SuperimposedPilot(3, 2, **settings)).double()
    perturbed(link.pilot, 0.3)
    return link


def pilot_of(link):
    return link.layout(torch.complex128).pilot_body()[0].detach()


@pytest.mark.parametrize("name", [name for name in FRAMES if name != "pulses"])
def test_the_frame_is_the_plain_one_scaled_plus_the_pilots_share_of_its_energy(name):
    link, plain = overlaid(name, power=0.2, trainable=True), ot.Link(**FRAMES[name]()).double()
    assert (link.num_bits, link.pilot_overhead) == (plain.num_bits, 0)
    bits = torch.randint(2, (3, link.num_bits)).double()
    rest = ot.functional.remove_prefix(
        link.transmit(bits) - 0.8**0.5 * plain.transmit(bits), link.grid
    )
    assert_near(rest, pilot_of(link).expand(3, -1), 1e-6)
    assert float(pilot_of(link).abs().square().sum()) == pytest.approx(0.2 * link.num_symbols)


@pytest.mark.parametrize("name", MASKED)
def test_any_weights_keep_the_nulls_in_single_precision(name):
    link = overlaid(name, trainable=True).float()
    sent = link.transmit(torch.randint(2, (8, link.num_bits))).detach()
    spectrum = torch.fft.fft(sent[:, 4:].cdouble()).abs().square()
    assert spectrum[:, ~MASK].max() < 1e-11 * spectrum[:, MASK].mean()


@pytest.mark.parametrize("waveform", ["otfs", "ofdm"])
def test_forbidden_subcarriers_and_zero_padding_stay_empty(waveform):
    symbols = pilot_of(overlaid(f"subcarriers, {waveform}", trainable=True)).view(16, 32)
    assert torch.fft.fft(symbols)[:, ~SUBCARRIERS].abs().max() < 1e-12
    assert pilot_of(overlaid("zp", trainable=True)).view(16, 32)[:, -4:].abs().max() < 1e-12


@pytest.mark.parametrize("name", ["rcp", "NSLP identity", "NSLP dft", "scrambled"])
def test_the_pilot_is_flat_in_its_band_and_has_low_peaks(name):
    spectrum = torch.fft.fft(pilot_of(overlaid(name)))
    levels = spectrum.abs() if name == "rcp" else spectrum[MASK].abs()
    assert levels.max() < 1.001 * levels.min()
    padded = torch.cat([spectrum[:256], spectrum.new_zeros(3 * 512), spectrum[256:]])
    envelope = torch.fft.ifft(padded).abs().square()
    # Noise of this length peaks at about 8 times its mean.
    assert envelope.max() < 2.2 * envelope.mean()


@pytest.mark.parametrize("name", FRAMES)
def test_every_frame_is_read_with_neither_channel_nor_noise_given(name):
    # One OFDM symbol can lock wrongly on its own, so each needs more pilot.
    link = overlaid(name, power=0.25 if "ofdm" in name.lower() else 0.12).float()
    # No fade is so deep that OFDM would lose a subcarrier to it.
    paths = ot.FixedPaths((0, 1, 3), (0.4, -1.7, 1.2), (0, -9, -12), fading="none")
    bits, received, _, _ = send(link, paths, 3, 25)
    with torch.no_grad():
        assert errors(link.receive(received), bits) == 0


@pytest.mark.parametrize("padding", ["cp", "rcp", "zp"])
@pytest.mark.parametrize("num_delay", [32, 128])
def test_another_machines_rounding_gives_the_same_pilot(padding, num_delay, monkeypatch):
    def cells():
        return ot.SuperimposedPilot(6, 3).pattern(ot.Grid(num_delay, 16, padding, 6))[0]

    def rounded_otherwise(values):
        return torch.fft.ifft(values + 1e-15 * torch.randn_like(values), norm="ortho")

    here = cells()
    monkeypatch.setattr("otfs_torch.modem.superimposed.ifft", rounded_otherwise)
    assert 0 < (cells() - here).abs().max() < 1e-6


def test_the_gradient_of_its_shape_is_the_finite_difference():
    link = overlaid("scrambled", trainable=True)
    bits, terms = torch.randint(2, (1, link.num_bits)).double(), link.pilot.shape_terms
    probe, step = torch.randn(RCP.num_samples, dtype=torch.complex128), torch.randn_like(terms)

    def loss():
        return (link.transmit(bits) * probe).real.sum()

    (gradient,) = torch.autograd.grad(loss(), terms)
    with torch.no_grad():
        terms += 1e-6 * step
        above = loss()
        terms -= 2e-6 * step
        slope = float(above - loss()) / 2e-6
    assert float((gradient * step).sum()) == pytest.approx(slope, rel=1e-5)


def test_the_pattern_is_what_a_plain_link_sends():
    values, reserved = ot.SuperimposedPilot(3, 2).pattern(ZP)
    assert not reserved.any()
    assert_near(values, overlaid("zp").layout(torch.complex128).pilot_cells, 1e-5)


def test_the_exact_spectrum_counts_the_pilot():
    link = overlaid("scrambled", power=0.5)
    sent = link.transmit(torch.randint(2, (2000, link.num_bits)).double())
    exact = ot.spectrum.exact_psd(link)
    counted = torch.fft.fftshift(torch.fft.fft(sent, exact.density.shape[-1]), -1).abs().square()
    counted = counted.mean(0) / (RCP.num_samples * RCP.sample_rate)
    assert_near(counted, exact.density, 0.1 * exact.density.max())


def test_a_trained_pilot_is_saved_with_its_link():
    link = overlaid("scrambled", power=0.07, trainable=True).float()
    ot.save_model(link, "link.safetensors")
    assert_near(pilot_of(ot.load_model("link.safetensors")), pilot_of(link), 1e-6)


@pytest.mark.parametrize("setting", [{"power": 0}, {"power": 12}, {"trainable": "yes"}], ids=str)
def test_a_bad_setting_is_named(setting):
    with pytest.raises((TypeError, ValueError), match=next(iter(setting))):
        ot.SuperimposedPilot(3, 2, **setting)

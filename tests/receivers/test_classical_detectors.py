import itertools
import math

import pytest
import torch
from explicit_sums import assert_near, randn
from link_cases import PADDINGS, errors, make_channel, send

import otfs_torch as ot
from otfs_torch.detectors.bounds import matched_filter_llr

DETECTORS = {
    "LMMSE": ot.LMMSEDetector,
    "EP": ot.EPDetector,
    "MP": ot.MPDetector,
    "MRC": ot.MRCDetector,
    "one-tap": ot.OneTapDetector,
}
every_detector = pytest.mark.parametrize("name", DETECTORS)
SLOW = ot.FixedPaths((0, 1, 2), (0, 0.1, -0.2), (0, -15, -20), fading="none")
FADING = ot.RandomPaths(3, 2, 1.5)


def frame_layouts():
    full, reduced = ot.EmbeddedPilot(2, 1), ot.EmbeddedPilot(2, 1, guard="reduced")
    for padding, pilot in itertools.product(PADDINGS, [None, full, reduced]):
        yield padding, {"pilot": pilot}
    for pilot in (None, ot.ScatteredPilot(2, 1), ot.ScatteredPilot(2, 1, spacing=5)):
        yield "cp", {"pilot": pilot, "waveform": "ofdm"}
    for padding in PADDINGS:
        yield padding, {"transmit_pulse": "raised-cosine", "receive_pulse": "raised-cosine"}
    for mixing in ("identity", "dft"):
        yield "rcp", {"mixing": mixing}


def reason_to_refuse(name, parts):
    if name in ("LMMSE", "EP"):
        return None
    if "transmit_pulse" in parts:
        return "rectangular pulses"
    if name == "MRC" and ("waveform" in parts or "mixing" in parts):
        return "OTFS without a precoder"
    return "precoder spreads" if parts.get("mixing") == "dft" else None


@every_detector
@pytest.mark.parametrize(("padding", "parts"), list(frame_layouts()), ids=str)
def test_every_detector_works_on_every_frame_or_says_why(name, padding, parts):
    grid, reason, parts = ot.Grid(24, 8, padding, 4), reason_to_refuse(name, parts), dict(parts)
    if "mixing" in parts:
        parts["precoder"] = ot.NSLPPrecoder(grid, torch.arange(192) < 150, parts.pop("mixing"))
    link = ot.Link(grid, detector=DETECTORS[name](), **parts)
    bits, received, channel, noise_var = send(link, SLOW, 3, 45)
    if reason:
        with pytest.raises(ValueError, match=reason):
            link(received, channel, noise_var)
        return
    assert errors(link(received, channel, noise_var), bits) == 0
    if link.pilot is not None:
        assert errors(link(received, None, noise_var), bits) == 0
        assert errors(link(received), bits) == 0
        assert errors(link(received, channel), bits) == 0


@every_detector
@pytest.mark.parametrize("padding", PADDINGS)
@pytest.mark.filterwarnings("ignore:a channel delay")
def test_the_three_forms_of_a_channel_give_the_same_llrs(name, padding):
    link = ot.Link(ot.Grid(16, 10, padding, 3), detector=DETECTORS[name]())
    model = ot.FadingChannel("TDL-C", 300, delay_spread=1e-6)
    _, received, channel, noise_var = send(link, model, 2, 8, torch.complex128)
    assert_near(
        link(received, channel, noise_var), link(received, channel.to_taps(), noise_var), 1e-6
    )
    _, received, paths, noise_var = send(link, FADING, 2, 8, torch.complex128)
    taps = ot.to_taps(paths, link.grid)
    assert_near(link(received, paths, noise_var), link(received, taps, noise_var), 1e-6)


@pytest.mark.parametrize("name", ["LMMSE", "EP", "MP", "one-tap"])
@pytest.mark.parametrize("order", [4, 16])
def test_over_awgn_a_detector_is_the_exact_demapper(name, order):
    grid, qam = ot.Grid(16, 10, "cp", 2), ot.QAM(order)
    link = ot.Link(grid, qam, DETECTORS[name]())
    _, received, channel, noise_var = send(
        link, ot.FixedPaths((0,), (0,), fading="none"), 2, 8, torch.complex128
    )
    expected = qam.demap(ot.Demodulator(grid)(received).flatten(1), noise_var)
    assert_near(link(received, channel, noise_var), expected, 1e-5)


def test_ml_is_the_sum_over_every_frame():
    grid, qam = ot.Grid(3, 1, "cp", 2), ot.QAM(4)
    operator = ot.Link(grid).operator(make_channel("whole", grid))
    y, prior = randn(2, 3, 1), torch.randn(2, 6).double()
    bits = torch.tensor(list(itertools.product([0, 1], repeat=6))).double()
    distance = (y - operator(qam(bits).unsqueeze(1))).abs().square().sum((2, 3))
    weights = (-distance / 0.7 + bits @ prior.T).exp().T
    expected = ((weights @ bits) / (weights @ (1 - bits))).log()
    assert_near(ot.MLDetector()(y, operator, qam, 0.7, prior), expected)


def count_errors(grid, model, frames, snr_db, *detectors):
    bits, *received = send(ot.Link(grid), model, frames, snr_db)
    return [errors(ot.Link(grid, detector=detector)(*received), bits) for detector in detectors]


def test_ep_is_close_to_ml_on_a_tiny_grid():
    detectors = ot.MLDetector(), ot.EPDetector(), ot.LMMSEDetector()
    best, ep, lmmse = count_errors(
        ot.Grid(3, 2, "rcp", 2), ot.RandomPaths(3, 2, 1), 4000, 10, *detectors
    )
    assert best > 500
    assert ep < 1.15 * best
    assert lmmse > 1.4 * best


def test_the_reference_scenario_lands_on_its_known_error_rates():
    grid, model = ot.Grid(8, 8, "rcp", 3), ot.FixedPaths((0, 1, 2, 3), (0, 1, 2, 3))
    detectors = ot.LMMSEDetector(), ot.MPDetector(), ot.EPDetector()
    lmmse, mp, ep = (n / (1000 * 128) for n in count_errors(grid, model, 1000, 10, *detectors))
    assert lmmse == pytest.approx(2.89e-2, rel=0.15)
    assert mp == pytest.approx(2.0e-2, rel=0.15)
    assert ep < 1.15 * 1.5e-2


def test_the_matched_filter_bound_follows_rayleigh_diversity():
    grid, model = ot.Grid(8, 8, "rcp", 3), ot.FixedPaths((0, 1, 2, 3), (0, 1, 2, 3))
    link, frames = ot.Link(grid), 2000
    bits, _, paths, noise_var = send(link, model, frames, 5)
    noise, variance = randn(frames, 67, dtype=torch.complex64), torch.full((frames,), noise_var)
    llr = matched_filter_llr(link.operator(paths), ot.QAM(4), ot.QAM(4)(bits), noise, variance)
    snr = paths.gain.abs().square().sum(-1) / noise_var
    theory = torch.special.erfc((snr / 2).sqrt()).mean() / 2
    assert errors(llr, bits) / bits.numel() == pytest.approx(float(theory), rel=0.03)


@every_detector
def test_a_prior_from_a_decoder_helps(name):
    link = ot.Link(ot.Grid(16, 10, "zp", 2), detector=DETECTORS[name]())
    bits, *received = send(link, FADING, 60, 5)
    prior = 3 * (2 * bits - 1) + math.sqrt(6) * torch.randn_like(bits)
    alone, helped = link(*received), link(*received, prior)
    assert errors(helped, bits) < 0.7 * min(errors(alone, bits), errors(prior, bits))
    assert errors(helped - prior, bits) <= errors(alone, bits)
    assert_near(link(*received, torch.zeros_like(prior)), alone, 0.05)


@every_detector
@pytest.mark.parametrize("noise_var", [0, 1e-40])
@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
def test_no_noise_gives_finite_llrs_of_the_right_sign(name, noise_var, dtype):
    link = ot.Link(ot.Grid(16, 10, "cp", 2), ot.QAM(16), DETECTORS[name]())
    bits, received, channel, _ = send(link, SLOW, 3, math.inf, dtype)
    llr = link(received, channel, noise_var)
    assert llr.dtype == dtype.to_real()
    assert errors(llr, bits) == 0


@every_detector
@pytest.mark.parametrize("noise_var", [0, 0.1])
@pytest.mark.parametrize("shape", [(8, 4), (16, 10)])
def test_a_channel_of_zero_gain_says_nothing(name, noise_var, shape):
    link = ot.Link(ot.Grid(*shape, "cp", 2), detector=DETECTORS[name]())
    paths = ot.Paths(torch.zeros(1), torch.tensor([1]), torch.tensor([0.5]))
    received = noise_var**0.5 * randn(2, link.grid.num_samples, dtype=torch.complex64)
    assert link(received, paths, noise_var).abs().max() < 1e-3


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        ({"noise_var": -1}, ValueError, "noise_var.*-1"),
        ({"noise_var": torch.tensor([1, math.nan])}, ValueError, "noise_var.*nan"),
        ({"noise_var": torch.ones(3)}, ValueError, r"\[2\].*\[3\]"),
        ({"y": randn(2, 4, 8)}, ValueError, r"8, 4\].*\[2, 4, 8\]"),
        ({"y": randn(3, 8, 4)}, ValueError, r"2.*\[3, 8, 4\]"),
        ({"y": randn(2, 8, 4).cfloat()}, TypeError, "complex128, got torch.complex64"),
        ({"prior": torch.ones(64)}, ValueError, r"\[2, 64\].*\[64\]"),
    ],
)
def test_a_detector_called_directly_checks_its_input(arguments, error, words):
    grid = ot.Grid(8, 4)
    operator = ot.Link(grid).operator(make_channel("whole", grid))
    good = {"y": randn(2, 8, 4), "operator": operator, "constellation": ot.QAM(4), "noise_var": 1}
    with pytest.raises(error, match=words):
        ot.EPDetector()(**good | arguments)


def test_a_subclass_of_detector_needs_only_forward():
    class Demapper(ot.Detector):
        def forward(self, y, operator, constellation, noise_var, prior=None):
            return constellation.demap(operator.adjoint(y), noise_var.unsqueeze(-1), prior)

    link = ot.Link(ot.Grid(4, 4), detector=Demapper())
    bits = torch.arange(link.num_bits) % 3 == 0
    direct = ot.Paths(torch.ones(1), torch.zeros(1, dtype=torch.long), torch.zeros(1))
    assert torch.equal(link.receive(link.transmit(bits), direct, 0.1) > 0, bits)


def test_more_sweeps_do_not_make_the_rake_worse():
    grid = ot.Grid(64, 16, "zp", 4)
    generator = torch.Generator().manual_seed(3)
    model = ot.FadingChannel("EVA", 500, fading="rays", fractional_delay=False)
    channel = model.sample(grid, 24, generator=generator)
    links = [ot.Link(grid, detector=ot.MRCDetector(sweeps)) for sweeps in (5, 20)]
    bits = torch.randint(2, (24, links[0].num_bits), generator=generator)
    received = ot.DDChannel(grid)(links[0].transmit(bits), channel, 0.06, generator=generator)
    few, many = (errors(link.receive(received, channel, 0.06), bits) for link in links)
    assert 0 < many <= 1.1 * few

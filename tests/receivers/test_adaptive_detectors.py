"""The receivers that estimate the hardware, against the faults that were really applied."""

import math

import pytest
import torch
from explicit_sums import assert_near, perturbed

import otfs_torch as ot
from otfs_torch.detectors.tracking import amplifier, noise
from otfs_torch.experiments import benchmark, load_scenario

GRID, PATHS = ot.Grid(32, 16, "cp", 6), ot.RandomPaths(4, 6, 3)
ECHO = ot.Paths(torch.tensor([0.8, 0.6j]), torch.tensor([0, 2]), torch.tensor([0.3, -1.5]))


class Watched(ot.AdaptiveEPDetector):
    def llrs(self, state):
        self.hardware = state.hardware
        return super().llrs(state)


def ideal(waveform):
    return waveform


@torch.no_grad()
def through(link, before=ideal, after=ideal, frames=4, noise_var=1e-3, told=1, channel=ECHO):
    """The number of errors, the LLRs and the sent waveform, on the same draws at every call."""
    source = torch.Generator().manual_seed(3)
    bits = torch.randint(2, (frames, link.num_bits), generator=source)
    sent = link.transmit(bits)
    received = after(ot.DDChannel(link.grid)(before(sent), channel, noise_var, generator=source))
    llr = link.receive(received, channel, told * noise_var)
    return int(((llr > 0) != bits).sum()), llr, sent


def estimate(*faults, grid=GRID, **options):
    link = ot.Link(grid, ot.QAM(16), Watched())
    count, _, sent = through(link, *faults, **options)
    assert count == 0
    return link.detector.hardware, sent


def body(waveform):
    return ot.functional.remove_prefix(waveform, GRID)


def test_on_ideal_hardware_it_finds_no_fault():
    hardware, _ = estimate()
    assert max(float(each.error_power.max()) for each in hardware.trackers.values()) < 1e-5
    assert hardware.noise.level.abs().max() < 0.05


@pytest.mark.parametrize("told", [1e-2, 0.25, 4, 30])
def test_it_finds_the_noise_variance(told):
    hardware, _ = estimate(told=told)
    assert (hardware.noise.level + math.log(told)).abs().max() < 0.15


def test_it_finds_the_amplifiers_curve():
    curve = ot.RappAmplifier(2, phase_deg=10)
    hardware, sent = estimate(curve)
    wanted = body(curve(sent) - sent)
    error = (hardware.distortion - wanted).abs().square().mean(-1)
    assert (error / wanted.abs().square().mean(-1)).max() < 0.02


def test_it_finds_a_gain_that_the_channel_lacks():
    hardware, sent = estimate(lambda waveform: 0.85 * waveform)
    assert_near(hardware.distortion, -0.15 * body(sent), 0.04)


def test_it_finds_the_image_at_either_end():
    def mixer(waveform):
        return waveform + (0.1 - 0.08j) * waveform.conj()

    for faults, found, absent in [
        ((mixer, ideal), "sent_image", "received_image"),
        ((ideal, mixer), "received_image", "sent_image"),
    ]:
        trackers = estimate(*faults)[0].trackers
        assert (trackers[found].weight - (0.1 - 0.08j)).abs().max() < 0.01
        assert trackers[absent].weight.abs().max() < 0.01


def test_it_follows_the_phase():
    walk = 0.01 * torch.randn(4, GRID.num_samples).cumsum(-1)
    turns = torch.polar(torch.ones(()), walk)
    hardware, _ = estimate(ideal, lambda waveform: waveform * turns)
    assert hardware.phase.removed_from(body(turns)).angle().abs().max() < 0.1 < walk.abs().max() / 2


def test_a_frame_that_drifts_past_an_eighth_of_a_turn_is_not_read_a_quarter_turned():
    drift = 1.3 * torch.linspace(0, 4, GRID.num_samples).clamp_max(1)
    link = ot.Link(GRID, ot.QAM(4), ot.AdaptiveEPDetector())
    assert through(link, ideal, lambda r: r * torch.polar(torch.ones(()), drift))[0] == 0


def test_it_finds_the_impulses():
    impulses = torch.zeros(4, GRID.num_samples, dtype=torch.complex64)
    impulses[:, 7::61] = 0.7j
    hardware, _ = estimate(ideal, lambda waveform: waveform + impulses)
    assert_near(hardware.impulses.values, body(impulses), 0.2)


def test_with_nothing_to_adapt_to_it_is_ep():
    found, expected = (
        through(ot.Link(GRID, ot.QAM(16), detector), noise_var=0.03)[1]
        for detector in (ot.AdaptiveEPDetector(5, adapt_to=[]), ot.EPDetector(5, 0.9))
    )
    assert_near(found, expected, 1e-4 * expected.abs().max())


@pytest.mark.parametrize("solver", ["dense", "banded", "cg"])
def test_a_misstated_noise_ends_in_the_llrs_of_the_true_one(solver):
    link = ot.Link(ot.Grid(24, 12, "cp", 2), detector=ot.EPDetector(solver=solver))
    expected = through(link, noise_var=0.1)[1]
    link.detector = ot.AdaptiveEPDetector(adapt_to="noise", solver=solver)
    for told in (0.25, 4):
        found = through(link, noise_var=0.1, told=told)[1]
        assert (found.abs().mean(-1) / expected.abs().mean(-1)).log().abs().max() < 0.2


def test_a_single_carrier_shows_no_curve(monkeypatch):
    def count(detector):
        link = ot.Link(GRID, ot.QAM(4), detector, waveform="dft-s-ofdm")
        return through(link, frames=8, noise_var=0.16)[0]

    plain = count(ot.EPDetector())
    assert plain > 50
    assert count(ot.AdaptiveEPDetector()) < 1.15 * plain
    monkeypatch.setattr(amplifier, "_FEW_SYMBOLS_ERROR", 0)
    assert count(ot.AdaptiveEPDetector()) > 1.5 * plain


def test_a_real_signals_gain_is_not_taken_for_an_image():
    link = ot.Link(GRID, ot.BPSK(), Watched(), waveform="dft-s-ofdm")
    through(link, lambda waveform: 0.85 * waveform, noise_var=0.1)
    assert link.detector.hardware.sent_image.weight.abs().max() < 0.01


def test_faults_far_above_the_noise_do_not_make_the_first_decisions_certain(monkeypatch):
    def count():
        link = ot.Link(GRID, ot.QAM(64), ot.AdaptiveEPDetector())
        return through(link, ot.RappAmplifier(4), noise_var=1e-6)[0]

    careful = count()
    monkeypatch.setattr(noise, "_FIRST_LEVEL", 0)
    assert careful < count() / 2


def test_heavy_clipping_is_cancelled_too():
    def count(detector):
        return through(ot.Link(GRID, ot.QAM(16), detector), ot.RappAmplifier(0), noise_var=5e-3)[0]

    assert count(ot.AdaptiveEPDetector()) < 0.2 * count(ot.EPDetector())


def test_a_wrong_symbol_is_not_taken_for_impulses(monkeypatch):
    def stray(waveform):
        cells = torch.zeros(32, 16, dtype=waveform.dtype)
        cells[9, 3] = 0.3  # Just short of the next point's region.
        return waveform + ot.Modulator(GRID)(cells)

    assert estimate(stray, noise_var=1e-5)[0].impulses.probability.max() < 0.1
    monkeypatch.setattr(noise, "_LEAST_BACKGROUND", 0)
    assert estimate(stray, noise_var=1e-5)[0].impulses.probability.min() > 0.9


def test_it_leaves_gain_and_noise_to_a_joint_estimator():
    pilot = {"type": "superimposed", "max_delay": 6, "max_doppler": 3}
    systems = {
        name: {"detector": name, "pilot": pilot, "known_noise": False}
        for name in ("adaptive-ep", "ep")
    }
    results = benchmark(load_scenario("blind-32x16"), systems, snr_db=[10], frames=24)
    assert results.error_ratio("adaptive-ep", "ep", 10)[0] < 1.15


@pytest.mark.parametrize("kind", [ot.AdaptiveEPDetector, ot.AdaptiveNeuralDetector])
@pytest.mark.parametrize(("gain", "noise_var"), [(0, 0), (0, 1), (1, 0), (1e-4, 1e3), (1e4, 1e-3)])
def test_extreme_frames_give_finite_llrs_and_gradients(kind, gain, noise_var):
    link = ot.Link(ot.Grid(6, 3, "cp", 2), ot.QAM(16), perturbed(kind(3), 0.1))
    paths = ot.Paths(gain * ECHO.gain, ECHO.delay, ECHO.doppler)
    sent = link.transmit(torch.randint(2, (2, link.num_bits)))
    received = ot.DDChannel(link.grid)(sent, paths, noise_var).requires_grad_()
    llr = link.receive(received, paths, noise_var)
    llr.sigmoid().sum().backward()
    assert llr.isfinite().all()
    assert received.grad.isfinite().all()


def test_a_frames_result_does_not_depend_on_the_others():
    link = ot.Link(
        ot.Grid(12, 6, "cp", 2), ot.QAM(16), perturbed(ot.AdaptiveNeuralDetector(4), 0.05)
    )
    sent = link.double().transmit(torch.randint(2, (3, link.num_bits)).double())
    sent[0] = ot.RappAmplifier(0)(sent[0])
    received = ot.DDChannel(link.grid)(sent, ECHO, 0.01)
    alone = torch.stack([link.receive(frame, ECHO, 0.01) for frame in received])
    assert_near(link.receive(received, ECHO, 0.01), alone, 1e-6)


def test_the_gradient_is_that_of_finite_differences():
    link = ot.Link(ot.Grid(6, 4, "cp", 2), ot.QAM(4), perturbed(ot.AdaptiveNeuralDetector(3), 0.05))
    sent = link.double().transmit(torch.randint(2, (1, link.num_bits)).double())
    received = ot.DDChannel(link.grid)(ot.RappAmplifier(0)(sent), ECHO, 0.1).requires_grad_()
    assert torch.autograd.gradcheck(lambda r: link.receive(r, ECHO, 0.1), received, fast_mode=True)


def test_the_gradient_limit_silences_only_frames_far_above_it():
    def gradient(limit, scale):
        torch.manual_seed(0)
        detector = ot.AdaptiveNeuralDetector(2, gradient_limit=limit)
        link = ot.Link(ot.Grid(8, 4, "cp", 2), detector=detector)
        received = ot.DDChannel(link.grid)(link.transmit(torch.zeros(1, 64)), ECHO, 0.3)
        (scale * link.receive(received, ECHO, 0.3).sigmoid().sum()).backward()
        return detector.between.bias.grad

    free = gradient(None, 1)
    size = float(free.norm())
    assert_near(gradient(100 * size, 1), free, 1e-3 * size)
    assert_near(gradient(size, 1), free / 2, 1e-3 * size)
    assert gradient(size, 100).norm() < size / 99


def test_the_limit_on_llrs_leaves_a_decoders_prior_whole():
    link = ot.Link(ot.Grid(8, 4, "cp", 2), detector=ot.AdaptiveNeuralDetector(2))
    received = ot.DDChannel(link.grid)(link.transmit(torch.ones(1, 64)), ECHO, 1e-4)
    assert_near(link.receive(received, ECHO, 1e-4), torch.full((1, 64), 20.0), 1e-3)
    prior = torch.full((1, 64), 30.0)
    assert_near(link.receive(received, ECHO, 1e-4, prior), prior + 20, 1e-3)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: ot.AdaptiveEPDetector(adapt_to=["phase noise"]), "did you mean 'phase'"),
        (lambda: ot.AdaptiveNeuralDetector(1), "iterations must be at least 2"),
        (lambda: ot.AdaptiveNeuralDetector(gradient_limit=0), "gradient_limit must be above 0"),
    ],
)
def test_bad_settings_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()

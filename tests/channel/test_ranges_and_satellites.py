"""Settings that each frame draws from a range, the common Doppler shift, and the newer profiles."""

import math

import numpy as np
import pytest
import torch
from run_cases import recipe, scenario

import otfs_torch as ot
from otfs_torch._config import describe
from otfs_torch.channel.tone_bases import SharedTones
from otfs_torch.experiments import load_scenario, measure_transmitter, train

GRID = ot.Grid(16, 8, "cp", 4)
TIMES = (torch.arange(GRID.num_samples).double() - 4) / GRID.sample_rate
ONE_TAP = ot.DelayProfile((0,), (0,))
PINS = [19.73376, -13.55646, 3.0255, -0.41402, 13.762]


def draw(model, frames=4, grid=GRID):
    generator = torch.Generator().manual_seed(3)
    return model.sample(grid, frames, generator=generator, dtype=torch.complex128)


def assert_even(values, low, high):
    """Kolmogorov and Smirnov's test at 0.1%."""
    shares = (values.flatten().double().sort().values - low) / (high - low)
    assert -1e-6 < shares[0] < shares[-1] < 1 + 1e-6
    assert (shares - torch.linspace(0, 1, len(shares))).abs().max() < 1.95 / len(shares) ** 0.5


@pytest.mark.parametrize("name", ["TDLA30", "TDLB100", "TDLC300"])
def test_a_test_profile_has_the_delay_spread_of_its_name(name):
    assert ot.DelayProfile.named(name).delay_spread * 1e9 == pytest.approx(int(name[4:]), rel=5e-3)


@pytest.mark.parametrize(("letter", "k_db"), [("A", 0), ("B", 0), ("C", 10.224), ("D", 11.707)])
def test_a_satellite_profile_has_its_delay_spread_and_rice_factor(letter, k_db):
    profile = ot.DelayProfile.named(f"ntn-tdl-{letter}", 100e-9)
    assert profile.delay_spread == pytest.approx(100e-9, rel=1e-3)
    assert profile.line_of_sight == bool(k_db)
    if k_db:
        assert profile.powers_db[0] - profile.powers_db[1] == pytest.approx(k_db)


@pytest.mark.parametrize("fading", ["rays", "rayleigh"])
@pytest.mark.parametrize("shift", [-1234.0, (-3e3, 1e3)])
def test_a_common_shift_turns_all_taps_alike(fading, shift):
    plain, shifted = (
        ot.FadingChannel("NTN-TDL-D", 250, 2e9, 1e-6, fading, False, common_doppler_hz=each)
        for each in (0, shift)
    )
    before, after = (ot.to_taps(draw(model, 300), GRID) for model in (plain, shifted))
    turn = after.taps[..., 0] / before.taps[..., 0]
    hertz = (turn[:, 1] / turn[:, 0]).angle() * GRID.sample_rate / (2 * math.pi)
    # A path's phase counts from its own arrival.
    lags = torch.arange(after.taps.shape[-1]).double() * (fading == "rays") / GRID.sample_rate
    expected = torch.exp(2j * math.pi * hertz[:, None, None] * (TIMES[:, None] - lags))
    assert (after.taps - before.taps * expected).abs().max() < 1e-6
    if isinstance(shift, tuple):
        assert_even(hertz, *shift)
    else:
        assert (hertz - shift).abs().max() < 1e-6
    largest = 250 / 3.6 / 299_792_458 * 2e9 + np.abs(shift).max()
    assert shifted.limits(GRID)[1] == pytest.approx(largest / GRID.doppler_resolution)


@pytest.mark.parametrize("cycles", [0, 0.01, 0.08, 1, 7, 60])
def test_the_shared_tones_stand_for_every_tone_of_their_band(cycles):
    shared = SharedTones((0.1, 0.1 + cycles / 1000), (-200, 800))
    wanted = 0.1 + torch.linspace(0, cycles / 1000, 101, dtype=torch.float64)
    times = torch.arange(-200.0, 801).double()[:, None]
    found = torch.exp(2j * math.pi * times * shared.frequencies("cpu")) @ shared.weights(wanted)
    assert (found - torch.exp(2j * math.pi * times * wanted)).abs().max() < 1e-7


def test_rayleigh_fading_over_a_range_of_speeds_has_the_mean_of_their_autocorrelations():
    model = ot.FadingChannel(ONE_TAP, (100, 500), fractional_delay=False)
    channel = draw(model, 20_000)
    covariance = channel.weights[..., 0].mT @ channel.weights[..., 0].conj() / 20_000
    found = channel.basis.mT @ covariance @ channel.basis[:, 0].conj()
    hertz = torch.linspace(100, 500, 400).double()[:, None] / 3.6 / 299_792_458 * 4e9
    expected = torch.special.bessel_j0(2 * math.pi * hertz * (TIMES - TIMES[0])).mean(0)
    assert (found - expected).abs().max() < 0.025
    assert torch.equal(model.sample(GRID, 1, dtype=torch.complex128).basis, channel.basis)


def test_each_frame_has_its_own_speed_and_delay_spread():
    ranged, fixed = (
        ot.FadingChannel("TDL-D", *values, fading="rays")
        for values in [((30, 500), 4e9, (1e-7, 1e-6)), (1, 4e9, 1e-9)]
    )
    ours, unit = draw(ranged, 500), draw(fixed, 500)
    speeds, spreads = ours.doppler / unit.doppler, (ours.delay / unit.delay)[:, 2:]
    for values, ends in [(speeds, (30, 500)), (spreads, (100, 1000))]:
        assert (values - values[:, :1]).abs().max() < 1e-9
        assert_even(values[:, 0], *ends)
    assert torch.corrcoef(torch.stack([speeds[:, 0], spreads[:, 0]]))[0, 1].abs() < 0.15
    assert ranged.limits(GRID) == ot.FadingChannel("TDL-D", 500, 4e9, 1e-6).limits(GRID)


def test_each_frame_has_its_own_carrier():
    ours, unit = (
        draw(ot.FadingChannel("EPA", 9, f, fading="rays"), 300) for f in [(2e9, 6e9), 1e9]
    )
    assert_even((ours.doppler / unit.doppler)[:, 0], 2, 6)


def test_rayleigh_taps_lie_at_each_frames_own_delay():
    model = ot.FadingChannel("NTN-TDL-C", 50, 2e9, (1e-7, 1e-6), fractional_delay=False)
    grid = ot.Grid(16, 1, "cp", 4, subcarrier_spacing=1e7)
    late = draw(model, 300, grid).weights[:, 0, 1:].abs()
    assert ((late > 0).sum(-1) == 1).all()
    assert_even((late.argmax(-1) + 1) / grid.sample_rate / 14.8124, 0.99e-7, 1.001e-6)


@pytest.mark.parametrize(
    "model",
    [
        ot.FadingChannel("TDL-A", (0, 500), 4e9, (0, 2e-6), common_doppler_hz=(0, 2e3), roll_off=1),
        ot.FadingChannel("EVA", (0, 500), fractional_doppler=False, common_doppler_hz=700),
        ot.RandomPaths((1, 4), (0, 4), (0, 2), fractional_delay=True, roll_off=1),
    ],
)
def test_ranges_keep_the_mean_power_and_need_no_values(model):
    grid = ot.Grid(16, 2, "cp", 4)
    taps = ot.to_taps(draw(model, 6000, grid), grid).taps
    assert (taps.abs().square().sum(-1).mean(0) - 1).abs().max() < 0.04
    assert model.sample(grid, 3, device="meta").batch_shape == (3,)
    assert model.sample(grid, 0).batch_shape == (0,)


def test_random_paths_draw_their_number_reach_and_speed():
    paths = draw(ot.RandomPaths((2, 5), 6, (1, 3)), 2000)
    assert ((paths.gain != 0).sum(-1).bincount()[2:] - 500).abs().max() < 70
    assert_even((paths.doppler / draw(ot.RandomPaths(5, 6, 1), 2000).doppler)[:, 0], 1, 3)
    paths = draw(ot.RandomPaths(5, (1, 4), 1), 2000)
    used = (paths.gain != 0).sum(-1)
    assert (used.bincount()[2:] - 500).abs().max() < 70
    # Five paths fill every delay that a frame allows.
    assert torch.equal((2**paths.delay * (paths.gain != 0)).sum(-1), 2**used - 1)


def test_the_draws_of_single_values_are_those_of_earlier_releases():
    rays, taps = (ot.FadingChannel("TDL-D", 300, 4e9, 1e-6, kind) for kind in ("rays", "rayleigh"))
    paths, frames = draw(ot.RandomPaths(3, 4, 2, True)), load_scenario("tdl-64x16").draw(2, 9, 5)
    found = [paths.delay, paths.doppler, draw(rays).doppler, draw(taps).weights, frames.noise]
    assert [float(each.real.sum()) for each in found] == pytest.approx(PINS, rel=1e-4)
    equal_ends = ot.FadingChannel("TDL-D", (300, 300), 4e9, (1e-6, 1e-6))
    assert torch.equal(draw(equal_ends).weights, draw(taps).weights)
    assert not {"common_doppler_hz", "roll_off"} & set(describe(taps))


@pytest.mark.parametrize("smoothness", [0.5, 2, 100])
def test_each_frame_meets_the_amplifier_of_its_own_back_off(smoothness):
    sent, each = torch.randn(3, 50, dtype=torch.complex128), torch.tensor([-2.0, 3.25, 9.0])
    found = ot.RappAmplifier((-2, 9), smoothness)(sent, backoff_db=each)
    for row, backoff in enumerate(each.tolist()):
        assert (found[row] - ot.RappAmplifier(backoff, smoothness)(sent[row])).abs().max() < 1e-7


@pytest.mark.parametrize("ends", [(1, 7), (0, 16)])
def test_a_told_receiver_knows_the_range_and_not_the_draw(ends):
    amplifier, sent = ot.RappAmplifier(ends), torch.randn(1, 400, dtype=torch.complex128)
    each = ends[0] + (ends[1] - ends[0]) * (torch.arange(200) + 0.5) / 200
    outputs = amplifier(sent.expand(200, -1), backoff_db=each)
    gains = [ot.RappAmplifier(backoff).bussgang_gain for backoff in each[2::5].tolist()]
    assert amplifier.distortion_power == pytest.approx(1 - np.mean(gains) ** 2, rel=2e-3)
    model = ot.KnownDistortion(amplifier)
    expected, rest = model(sent, torch.zeros(1, 1).double())
    assert (model.gain() * sent + expected - outputs.mean(0)).abs().max() < 1e-3
    assert float(rest) == pytest.approx(float(outputs.var(0, correction=0).mean()), rel=1e-3)


def test_the_layers_draw_from_their_ranges_on_their_own():
    ones = torch.ones(500, 2, dtype=torch.complex128)
    turned = ot.PhaseNoise(GRID, (10, 90))(ones, steps=ones.real)
    assert_even(turned[:, 0].angle() ** 2 * GRID.sample_rate / (2 * math.pi), 10, 90)
    amplifier = ot.RappAmplifier((0, 6), smoothness=100)
    probes = ones * torch.tensor([1e-3, 1e3])
    first, again = (amplifier(probes, generator=torch.Generator().manual_seed(1)) for _ in "ab")
    assert_even(20 * (first[:, 1] / first[:, 0] * 1e-3).real.log10(), 0, 6)
    assert torch.equal(first, again)


def test_a_scenario_draws_its_hardware_and_changes_no_other_draw():
    ranged, fixed = (
        load_scenario(scenario({"amplifier.backoff_db": backoff, "phase_noise_hz": linewidth}))
        for backoff, linewidth in [([1, 7], [0, 400]), (3, 50)]
    )
    frames, plain = (each.numbered_frames(range(9, 409), 8, 200) for each in (ranged, fixed))
    assert_even(frames.backoff_db, 1, 7)
    assert_even(frames.linewidth_hz, 0, 400)
    for name in ("bits", "noise", "phase_steps"):
        assert torch.equal(getattr(frames, name), getattr(plain, name))
    own = {"amplifier.backoff_db": frames.backoff_db[5], "phase_noise_hz": frames.linewidth_hz[5]}
    alone = load_scenario(fixed, {key: float(value) for key, value in own.items()})
    expected = alone.propagate(plain.noise[5:6], plain[5:6])
    torch.testing.assert_close(ranged.propagate(frames.noise, frames)[5:6], expected)
    unread = ranged.draw(3, 8, 5, device="meta")
    assert ranged.propagate(unread.noise, unread).is_meta
    assert load_scenario(ranged.settings()).settings() == ranged.settings()


def test_leakage_is_that_of_the_lowest_back_off():
    def report(backoff):
        own = scenario({"amplifier.backoff_db": backoff, "mask.allowed": [[-20e3, 20e3]]})
        found = measure_transmitter(ot.Link(load_scenario(own).grid), own, 50)
        return found.out_of_band_db, found.null_depth_db

    assert report([1, 7]) == report(1) != report(7)


@pytest.mark.filterwarnings("ignore")
def test_one_model_trains_across_the_ranges(no_drawing):
    channel = {"type": "fading", "profile": "NTN-TDL-D", "speed_kmh": [0, 250], "roll_off": 0.25}
    channel |= {"delay_spread": ["30e-9", "3e-7"], "common_doppler_hz": ["-3e3", "3e3"]}
    changes = {"channel": channel, "amplifier.backoff_db": [1, 7], "order": 8}
    settings = recipe({f"scenario.{key}": value for key, value in changes.items()})
    train({**settings, "benchmark": False, "trainer": {"max_steps": 3}}, out="r")
    saved = load_scenario(ot.model_info("r")["recipe"]["scenario"])
    assert (saved.channel.common_doppler_hz, saved.amplifier.backoff_db) == ((-3e3, 3e3), (1, 7))
    assert ot.load_model("r").constellation.order == 8


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ot.FadingChannel("EVA", (500, 0)), "speed_kmh must be a range .* low first"),
        (lambda: ot.FadingChannel("EVA", (0, 1, 2)), "speed_kmh must be one number or a range"),
        (lambda: ot.FadingChannel("EVA", (-1, 5)), "speed_kmh must be at least 0"),
        (lambda: ot.FadingChannel("EVA", 3, (2, 4e9)), "carrier_frequency is in Hz"),
        (lambda: ot.FadingChannel("TDL-A", 3, 4e9, (30, 300)), "delay_spread is in seconds"),
        (lambda: ot.FadingChannel("NTN-TDL-A", 3), "needs a delay_spread"),
        (lambda: draw(ot.FadingChannel("EVA", 3, common_doppler_hz=2e5)), "cannot be sampled"),
        (lambda: ot.RandomPaths((2, 9), 4, 1), "num_paths must be at most"),
        (lambda: ot.RappAmplifier((7, 1)), "backoff_db must be a range"),
        (lambda: ot.RappAmplifier()(TIMES + 0j, backoff_db=TIMES), "one value per frame"),
    ],
)
def test_a_bad_range_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()

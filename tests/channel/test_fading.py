import importlib.util
import json
import math
from pathlib import Path

import pytest
import torch
from explicit_sums import assert_near
from link_cases import FRAMES, PADDINGS

import otfs_torch as ot

NAMES = ["EPA", "EVA", "ETU", *(f"TDL-{letter}" for letter in "ABCDE")]
FADINGS = ["rays", "rayleigh"]
GRID = ot.Grid(16, 4, "cp", 4, 60e3)
WIDE = ot.Grid(320, 1, subcarrier_spacing=312.5e3)


def taps_of(model, grid, frames):
    return ot.to_taps(model.sample(grid, frames, dtype=torch.complex128), grid)


@pytest.mark.parametrize(("name", "spread"), [("EPA", 43), ("eva", 357), ("ETU", 991)])
def test_lte_profiles_have_their_published_spread(name, spread):
    assert round(ot.DelayProfile.named(name).delay_spread * 1e9) == spread


@pytest.mark.parametrize("name", NAMES[3:])
def test_tdl_tables_equal_sionnas(name):
    package = importlib.util.find_spec("sionna")
    if package is None:
        pytest.skip("sionna is not installed")
    files = sorted(Path(package.submodule_search_locations[0]).rglob(f"{name}.json"))
    table, profile = json.loads(files[0].read_text()), ot.DelayProfile.named(name, 1e-6)
    assert [delay * 1e6 for delay in profile.delays] == pytest.approx(table["delays"])
    assert list(profile.powers_db) == table["powers"]
    assert profile.line_of_sight == bool(table["los"])


@pytest.mark.parametrize("fading", FADINGS)
@pytest.mark.parametrize(
    ("name", "spread"), [*((name, 100e-9) for name in NAMES), ("TDL-C", 300e-9)]
)
def test_drawn_channels_have_unit_power_and_the_spread_asked_for(name, spread, fading):
    model = ot.FadingChannel(name, 100, 4e9, spread, fading, fractional_delay=False)
    impulse = torch.eye(320, dtype=torch.complex64)[0]
    response = ot.DDChannel(WIDE, check_values=False)(impulse, model.sample(WIDE, 1500))
    powers = response.abs().square().mean(0)
    assert float(powers.sum()) == pytest.approx(1, abs=0.04)
    shares, delays = powers / powers.sum(), torch.arange(len(powers)) / WIDE.sample_rate
    rms = (shares @ (delays - shares @ delays).square()).sqrt()
    assert float(rms) == pytest.approx(spread, rel=0.04)


@pytest.mark.parametrize("fading", FADINGS)
@pytest.mark.parametrize("speed", [500, 6000])
def test_autocorrelation_is_j0(fading, speed):
    model = ot.FadingChannel("ETU", speed, fading=fading, fractional_delay=False)
    taps = taps_of(model, GRID, 4000).taps
    measured = (taps * taps[:, :1].conj()).sum(-1).mean(0)
    shift = speed / 3.6 * 4e9 / 299_792_458
    lag = torch.arange(GRID.num_samples).double() / GRID.sample_rate
    assert_near(measured, torch.special.bessel_j0(2 * math.pi * shift * lag), 0.04)


def test_a_rayleigh_tap_is_gaussian_and_fades_in_time_where_a_ray_does_not():
    profile = ot.DelayProfile((0,), (0,))
    ray, process = (
        taps_of(ot.FadingChannel(profile, 6000, 4e9, None, fading, False), GRID, 4000)
        .taps[..., 0]
        .abs()
        .square()
        for fading in FADINGS
    )
    assert ray.std(-1).max() < 1e-9
    assert process.std(-1).mean() > 0.5
    for level in (0.1, 1, 3):
        assert_near((process > level).double().mean(), math.exp(-level), 0.01)


@pytest.mark.parametrize("fading", FADINGS)
@pytest.mark.parametrize(("name", "k_factor_db"), [("TDL-D", 13.3), ("TDL-E", 22)])
def test_k_factor_of_the_first_tap(name, k_factor_db, fading):
    model = ot.FadingChannel(name, 100, 4e9, 1e-6, fading, fractional_delay=False)
    energy = taps_of(model, ot.Grid(1, 1, subcarrier_spacing=20e6), 4000).taps[:, 0, 0].abs() ** 2
    steady = (energy.mean() ** 2 - energy.var()).sqrt()
    assert 10 * math.log10(steady / (energy.mean() - steady)) == pytest.approx(k_factor_db, abs=0.4)


def seeded(model, grid=GRID, **options):
    return model.sample(grid, 50, generator=torch.Generator().manual_seed(5), **options)


@pytest.mark.parametrize(
    ("build", "powers"),
    [
        (lambda **switches: ot.RandomPaths(4, 6, 3, **switches), [0.25] * 4),
        (
            lambda **switches: ot.FadingChannel("ETU", 6000, fading="rays", **switches),
            ot.DelayProfile.named("ETU").powers,
        ),
    ],
)
def test_whole_and_fractional_values_come_from_the_same_draws(build, powers):
    fine = seeded(build(fractional_delay=True, fractional_doppler=True), dtype=torch.cdouble)
    whole = seeded(build(fractional_delay=False, fractional_doppler=False), dtype=torch.cdouble)
    # One real factor makes up for what the truncated sincs lose.
    sincs = torch.sinc(torch.arange(-6, 8) - fine.delay.frac().unsqueeze(-1))
    kept = sincs.square().sum(-1) @ torch.tensor(powers, dtype=torch.float64)
    assert_near(fine.gain * kept.sqrt().unsqueeze(-1), whole.gain, 1e-14)
    assert whole.delay.dtype == torch.int64
    for rounded, exact in [(whole.delay, fine.delay), (whole.doppler, fine.doppler)]:
        assert torch.equal(rounded.double(), exact.round())
        assert (rounded - exact).abs().max() > 0.1


@pytest.mark.parametrize("fading", FADINGS)
def test_a_seed_gives_the_same_seconds_and_hertz_on_any_padding_and_precision(fading):
    model, taps = ot.FadingChannel("TDL-D", 3000, 4e9, 300e-9, fading), []
    for padding, dtype in zip(PADDINGS, [torch.cfloat, torch.cdouble, torch.cfloat], strict=True):
        grid = ot.Grid(16, 4, padding, 4, 60e3)
        found = ot.to_taps(seeded(model, grid, dtype=dtype), grid).taps
        assert found.dtype == dtype
        taps.append(found[:, grid.prefix_length :][:, :64])
    assert_near(taps[0], taps[1], 1e-5)
    assert_near(taps[0], taps[2], 1e-5)


def test_random_paths_have_distinct_delays_equal_powers_and_jakes_dopplers():
    paths = ot.RandomPaths(4, 6, 3).sample(GRID, 8000)
    assert (paths.delay[:, 0] == 0).all()
    assert (paths.delay.sort(-1).values.diff() > 0).all()
    assert_near(paths.delay.flatten().bincount()[1:] / 8000, [0.5] * 6, 0.02)
    assert_near(paths.gain.abs().square().mean(0), [0.25] * 4, 0.01)
    assert_near((paths.doppler.abs() < 1.5).double().mean(), 1 / 3, 0.01)


@pytest.mark.parametrize(("padding", "waveform"), FRAMES)
@pytest.mark.parametrize(
    "model",
    [
        ot.FixedPaths((0, 2.5), (1, -0.3), (0, -3)),
        ot.RandomPaths(4, 4, 1),
        ot.FadingChannel("EVA", 500, fading="rays", fractional_delay=False),
        ot.FadingChannel("TDL-C", 500, delay_spread=300e-9),
        ot.FadingChannel("TDL-D", 500, delay_spread=300e-9),
    ],
    ids=["fixed", "random", "EVA", "TDL-C", "TDL-D"],
)
def test_the_received_energy_of_a_symbol_is_one(model, padding, waveform):
    grid = ot.Grid(64, 2, padding, 4)
    link, frames = ot.Link(grid, waveform=waveform), 10_000
    sent = link.transmit(torch.rand(frames, link.num_bits) < 0.5)
    received = ot.DDChannel(grid, check_values=False)(sent, model.sample(grid, frames))
    energy = ot.Demodulator(grid)(received).abs().square().sum() / (frames * link.num_symbols)
    assert abs(10 * math.log10(energy)) < 0.1


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"delay_spread": 300}, "delay_spread is in seconds.*300e-9"),
        ({"delay_spread": 0.3}, "delay_spread is in seconds.*0.3e-6"),
        ({"delay_spread": None}, "needs a delay_spread"),
        ({"delay_spread": -1e-7}, "delay_spread"),
        ({"speed_kmh": 1e5}, "is in km/h.*100 km/h.*write 100$"),
        ({"speed_kmh": 3.6e5}, "is in km/h"),
        ({"speed_kmh": -3}, "speed_kmh"),
        ({"carrier_frequency": 4}, "is in Hz.*4e9"),
        ({"carrier_frequency": 3500}, "is in Hz.*3500e6"),
        ({"profile": "TDL_C"}, "did you mean 'TDL-C'"),
        ({"fading": "rayleig"}, "did you mean 'rayleigh'"),
    ],
)
def test_a_wrong_unit_or_name_gets_a_suggestion(settings, words):
    with pytest.raises(ValueError, match=words):
        ot.FadingChannel(**{"profile": "TDL-C", "speed_kmh": 50, "delay_spread": 3e-7} | settings)


def test_a_spacing_in_kilohertz_is_refused_at_the_first_draw():
    with pytest.raises(ValueError, match="subcarrier_spacing is in Hz"):
        ot.FadingChannel("EVA", 500).sample(ot.Grid(64, 16, "cp", 4, 15), 1)


def test_a_switch_takes_only_true_or_false():
    with pytest.raises(TypeError, match="fractional_delay must be a bool"):
        ot.RandomPaths(2, 3, 1, fractional_delay="no")

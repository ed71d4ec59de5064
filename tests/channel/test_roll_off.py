"""Raised-cosine delays, against pulses in continuous time."""

import warnings

import numpy as np
import pytest
import torch
from run_cases import counts, scenario
from torch.utils._pytree import tree_map

import otfs_torch as ot
from otfs_torch import interop
from otfs_torch._config import describe
from otfs_torch.experiments import FrameDataset, Scenario, System, benchmark, load_scenario
from otfs_torch.experiments.paddings import on_grid

GRID = ot.Grid(16, 8, "rcp", 4)
TDL = {"type": "FadingChannel", "profile": "TDL-C", "delay_spread": 1e-6, "speed_kmh": 300}
SETTINGS = scenario({"grid": describe(GRID), "channel": TDL})


def root_raised_cosine(t, beta):
    """The textbook's form. The times that are used here miss its 0/0."""
    top = np.sin(np.pi * t * (1 - beta)) + 4 * beta * t * np.cos(np.pi * t * (1 + beta))
    return top / (np.pi * t * (1 - (4 * beta * t) ** 2))


def oversampled(delay, doppler, beta):
    """The matrix `[T, T]` of pulse, one path and matched filter, at 8 times the sample rate."""
    instants = np.arange(GRID.num_samples)[:, None] - GRID.prefix_length
    t = np.arange(-200, GRID.num_samples + 200, 1 / 8) + 0.0123
    turn = np.exp(2j * np.pi * doppler / GRID.num_cells * (t - delay))
    arriving = turn * root_raised_cosine(t - delay - instants, beta)
    return root_raised_cosine(t - instants, beta) @ arriving.T / 8


def matrix(delay, doppler, beta):
    parts = (torch.tensor([value], dtype=torch.float64) for value in (1, delay, doppler))
    impulses = torch.eye(GRID.num_samples, dtype=torch.complex128)
    return ot.DDChannel(GRID)(impulses, ot.Paths(*parts, beta)).numpy().T


# At delay 2, the lags 0 and 4 meet the 0/0 of the raised cosine of roll-off 0.25.
@pytest.mark.parametrize("delay", [0.3, 1.5, 2.0])
@pytest.mark.parametrize(("beta", "tail"), [(0.1, 0.025), (0.25, 3.1e-3), (1, 3e-4)])
def test_a_static_path_is_that_of_root_raised_cosine_pulses(delay, beta, tail):
    error = np.abs(matrix(delay, 0, beta) - oversampled(delay, 0, beta))
    lags = np.subtract.outer(*[np.arange(GRID.num_samples)] * 2) - int(delay)
    assert error[(lags >= -6) & (lags <= 7)].max() < 1e-6
    assert error.max() < tail


def test_a_moving_path_is_off_by_less_than_its_shift_in_cycles_a_sample():
    truth = oversampled(1.4, 1.5, 0.25)
    assert np.abs(matrix(1.4, 1.5, 0.25) - truth).max() < 1.5 / GRID.num_cells
    assert np.abs(matrix(1.4, 1.5, 0) - truth).max() > 0.05


def test_the_delay_has_a_gradient_also_where_the_textbook_form_has_none():
    def received(delay):
        paths = ot.Paths(torch.ones(2), delay, torch.ones(2), roll_off=0.4)
        return ot.DDChannel(GRID)(sent, paths)[:12]

    sent = torch.randn(GRID.num_samples, dtype=torch.complex128)
    assert torch.autograd.gradcheck(received, torch.tensor([1.25, 0.6]).double().requires_grad_())


def test_whatever_rebuilds_paths_keeps_the_roll_off():
    model = ot.RandomPaths(3, 3, 1, fractional_delay=True, roll_off=0.25)
    own, paths = Scenario(GRID, model), model.sample(GRID, 2)
    rebuilt = [
        paths.to("meta"),
        paths.rounded(delay=False),
        tree_map(torch.clone, paths),
        torch.utils.data.default_collate([paths, paths]),
        own.numbered_frames(range(126, 131), 8, 5)[1:3].to("cpu").channel,
        on_grid(own, ot.Grid(16, 8, "cp", 4)).draw(2, 8, 5).channel,
        FrameDataset(own.settings(), 8, 5, fixed=True)[0].channel,
    ]
    assert [each.roll_off for each in rebuilt] == [0.25] * len(rebuilt)
    with pytest.raises(ValueError, match="same roll_off"):
        torch.utils.data.default_collate([paths, model.sample(GRID, 2, roll_off=0)])


def models(**options):
    with open("paths.csv", "w") as file:
        file.write("delay_samples,power_db\n0.5,0\n1.4,-3\n")
    return [
        ot.FixedPaths((0.5, 1.4), (0, 1), **options),
        ot.FixedPaths((0.5, 1.4), (0, 0), fading="none", **options),
        ot.RandomPaths(3, 3, 1, fractional_delay=True, **options),
        ot.FadingChannel("ETU", 100, **options),
        ot.FadingChannel("ETU", 100, fading="rays", **options),
        interop.PathsFile("paths.csv", **options),
        interop.ProfileFile("paths.csv", 100, **options),
    ]


def test_every_model_has_the_pulse_and_a_mean_power_of_one():
    grid = ot.Grid(16, 1, "rcp", 4, 30e3)
    for model, plain in zip(models(roll_off=1), models(), strict=True):
        taps = ot.to_taps(model.sample(grid, 8000), grid).taps
        by_lag = taps.abs().square().mean((0, 1))
        assert by_lag.sum() == pytest.approx(1, abs=0.03), model
        assert by_lag[:4].sum() < 1e-4, model
        assert "roll_off" not in describe(plain)
        assert describe(model)["roll_off"] == 1


def test_rayleigh_taps_for_another_pulse_come_from_the_same_gains():
    model = ot.FadingChannel(ot.DelayProfile((1.3 / GRID.sample_rate,), (0,)), 300)
    sinc, cosine = (
        model.sample(GRID, 3, generator=torch.Generator().manual_seed(1), roll_off=beta).to_taps()
        for beta in (None, 0.25)
    )
    x = torch.arange(14) + sinc.first_lag - 1.3
    taper = torch.cos(torch.pi * 0.25 * x) / (1 - (0.5 * x) ** 2)
    torch.testing.assert_close(cosine.taps, sinc.taps * taper, rtol=0, atol=1e-5)


@pytest.mark.filterwarnings("ignore:the signal fills", "ignore:a channel delay")
def test_one_system_has_its_own_pulse_and_its_pilot_expects_it(no_drawing):
    pilot = {"type": "superimposed", "max_delay": 3, "max_doppler": 1, "early_taps": 2}
    systems = {
        "OTFS": {"pilot": pilot},
        "ODDM": {"pilot": pilot, "roll_off": 0.25},
        "sinc": System(ot.Link(GRID, pilot=ot.SuperimposedPilot(3, 1, 2)), roll_off=0.25),
    }
    with pytest.warns(UserWarning, match="'sinc' has roll_off=0.25, and its pilot expects"):
        results = benchmark(SETTINGS, systems, snr_db=[40], frames=8, out="r")
    assert "roll_off" not in {**results.links["OTFS"], **results.links["OTFS"]["pilot"]}
    assert results.links["ODDM"]["roll_off"] == results.links["ODDM"]["pilot"]["roll_off"] == 0.25
    assert results.point("ODDM", 40).nmse_db < results.point("sinc", 40).nmse_db - 5
    with warnings.catch_warnings(action="ignore"):
        again = benchmark("r")
    assert counts(again) == counts(results)
    assert again.point("ODDM", 40).nmse_db == results.point("ODDM", 40).nmse_db


def test_the_scenarios_pilot_follows_the_channel_or_the_system():
    pilot = {"type": "embedded", "max_delay": 3, "max_doppler": 1, "early_taps": 1}
    own = load_scenario(SETTINGS, {"channel.roll_off": 0.5, "pilot": pilot})
    with warnings.catch_warnings(action="ignore"):
        links = benchmark(own, {"a": {}, "b": {"roll_off": 0}}, snr_db=[5], frames=1).links
    assert [links[name]["pilot"].get("roll_off") for name in "ab"] == [0.5, None]


@pytest.mark.parametrize(
    ("channel", "roll_off", "message"),
    [
        (TDL, 25, "systems.a: roll_off must be at most 1, got 25"),
        (TDL, "25%", "systems.a.roll_off: expected a number"),
        ({**TDL, "roll_off": -0.1}, 0, "channel: roll_off must be at least 0"),
        ({"type": "TapsFile", "file": "h.npy"}, 0.2, "systems.a: .*TapsFile draws taps"),
    ],
)
def test_a_roll_off_that_cannot_be_is_named(channel, roll_off, message):
    np.save("h.npy", np.ones((20, 400, 2), complex))
    with pytest.raises(ValueError, match=message):
        benchmark({**SETTINGS, "channel": channel}, {"a": {"roll_off": roll_off}})

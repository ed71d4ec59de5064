"""Systems with a padding of their own meet the scenario's channels in seconds and hertz."""

import math
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch
from run_cases import counts, scenario, write

import otfs_torch as ot
from otfs_torch.channel.response import to_taps
from otfs_torch.cli.main import main
from otfs_torch.experiments import System, benchmark, load_scenario, plot_stages
from otfs_torch.experiments.paddings import on_grid

pytestmark = pytest.mark.usefixtures("no_drawing")
GRID = {"num_delay": 16, "num_doppler": 8, "padding": "rcp", "pad_length": 4}
CP = ot.Grid(16, 8, "cp", 4)
TDL = {"type": "FadingChannel", "profile": "TDL-C", "delay_spread": 300e-9, "speed_kmh": 500}
MASK = {"allowed": [[-80e3, 80e3]]}


@pytest.mark.parametrize(
    "channel",
    [
        {"type": "RandomPaths", "num_paths": 3, "max_delay": 2, "max_doppler": 2},
        {"type": "FixedPaths", "delays": [0, 1], "dopplers": [1, -2]},
        {**TDL, "fading": "rays", "fractional_doppler": False},
        TDL,
    ],
    ids=lambda channel: channel["type"],
)
@pytest.mark.parametrize("grid", [CP, ot.Grid(16, 8, "cp", 2), ot.Grid(16, 8, "zp", 3)], ids=str)
def test_the_taps_are_the_same_at_the_same_instants(channel, grid):
    own = load_scenario(scenario({"grid": GRID, "channel": channel, "max_carrier_offset_hz": 99}))
    first, second = (
        each.numbered_frames(range(126, 131), 8, 5) for each in (own, on_grid(own, grid))
    )
    taps = [
        to_taps(frames.channel, on).taps[:, on.prefix_length :][:, :128]
        for frames, on in ((first, own.grid), (second, grid))
    ]
    assert (taps[0][:, :1] - taps[0]).abs().max() > 0.1
    torch.testing.assert_close(*taps, rtol=0, atol=1e-5)
    assert torch.equal(first.offset_hz, second.offset_hz)


def test_the_mask_goes_by_subcarrier_and_the_prefixes_are_paid_for():
    systems = {
        "rcp": {},
        "OFDM": {"padding": "cp", "waveform": "ofdm"},
        "short": {"padding": "cp", "pad_length": 2, "detector": ot.LMMSEDetector()},
        "object": System(ot.Link(CP, precoder=ot.SubcarrierPrecoder(CP, torch.arange(16) < 5))),
    }
    with warnings.catch_warnings(action="error"):
        results = benchmark(scenario({"grid": GRID, "mask": MASK}), systems, out="r")
    # ±80 kHz holds 85 bins of 1.875 kHz, and 11 subcarriers of 15 kHz.
    expected = {"rcp": (170, 132), "OFDM": (176, 160), "short": (176, 144), "object": (80, 160)}
    for name, sizes in expected.items():
        point = results.point(name, 10)
        assert (point.bits_per_frame, point.samples_per_frame) == sizes
        assert point.ebn0_db == pytest.approx(10 + 10 * math.log10(sizes[1] / 256), abs=0.06)
    assert counts(benchmark("r")) == counts(results)
    assert "padding" not in results.links["rcp"]
    assert results.links["short"]["pad_length"] == 2


def test_the_scenarios_pilot_keeps_its_limit_in_hertz_and_a_systems_own_is_checked():
    pilot = {"type": "embedded", "max_delay": 2, "max_doppler": 1}
    settings = scenario({"grid": GRID, "pilot": pilot})
    with warnings.catch_warnings(action="error"):
        results = benchmark(settings, {"a": {"padding": "cp"}}, frames=1)
    assert results.links["a"]["pilot"]["max_doppler"] == 1.25
    with pytest.warns(UserWarning, match="'a', Doppler shifts reach 1.25 of its bins"):
        benchmark(settings, {"a": {"padding": "cp", "pilot": pilot}}, frames=1)


@pytest.mark.parametrize(
    ("channel", "system", "message"),
    [
        ({**TDL, "fractional_doppler": False}, {}, "FadingChannel draws other channels"),
        (TDL, {"pad_length": 16}, "FadingChannel draws other channels"),
        ({"type": "TapsFile", "file": "h.npy"}, {}, "TapsFile draws other channels"),
        (TDL, {"padding": "pc"}, "padding"),
        (TDL, {"pad_length": 17}, "pad_length must be at most 16"),
    ],
)
def test_what_cannot_be_carried_over_is_refused(channel, system, message):
    np.save("h.npy", np.exp(1j * np.arange(20 * 400 * 2).reshape(20, 400, 2) / 200))
    with pytest.raises(ValueError, match=f"systems.a: .*{message}"):
        benchmark(scenario({"grid": GRID, "channel": channel}), {"a": {"padding": "cp", **system}})


def test_spectra_and_stages_are_drawn_for_any_padding(capsys):
    systems = {"rcp": {}, "OFDM": {"padding": "cp", "waveform": "ofdm"}}
    settings = scenario({"grid": GRID, "mask": MASK, "benchmark.systems": systems})
    assert main(["spectrum", write("s.yaml", settings), "--frames", "20", "--out", "r"]) == 0
    assert "176" in capsys.readouterr().out
    assert Path("r/spectrum.png").is_file()
    titles = [axes.get_title() for axes in plot_stages(settings, systems["OFDM"]).axes]
    assert any("of 176 bits" in title for title in titles)

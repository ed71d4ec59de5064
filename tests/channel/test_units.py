"""Long echoes and acoustic carriers load, and wrong units and huge delays are refused."""

import math
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch

import otfs_torch as ot
from otfs_torch.cli.main import main
from otfs_torch.experiments import load_scenario
from otfs_torch.interop import PathsFile, ProfileFile, TapsFile, from_sionna_cir

SEA = ot.Grid(512, 4, "cp", 128, 1000 / 512)
RADIO = ot.Grid(32, 16, "cp", 6)
ECHO = ot.DelayProfile((0, 0.09), (0, -10))


def table(heading, delay):
    Path("h.csv").write_text(f"{heading},power_db\n0,0\n{delay},-10\n")
    return "h.csv"


def array(values):
    np.save("h.npy", values)
    return "h.npy"


@pytest.mark.filterwarnings("error")
def test_a_long_echo_is_compared_with_the_grid():
    file = table("delay_ms", 120)
    assert PathsFile(file).sample(SEA, 1).delay.tolist() == [[0, 120]]
    sound = {"speed_kmh": 0.54, "carrier_frequency": 3500, "wave_speed": 1500}
    listed = ot.FadingChannel(ot.DelayProfile((0, 0.12), (0, -10)), **sound)
    for model in ProfileFile(file, **sound), listed:
        # 0.15 m/s is a ten-thousandth of the wave's speed, and a bin is 1000/2560 Hz.
        assert model.limits(SEA) == pytest.approx((120, 0.35 * 2.56))
        assert model.sample(SEA, 2).batch_shape == (2,)
        with pytest.raises(ValueError, match="0.12 s is far past the frame's"):
            model.sample(RADIO, 1)
    taps = from_sionna_cir(np.ones((1,) * 6, complex), np.full((1, 1, 1), 0.12), SEA)
    assert taps.first_lag + taps.taps[0, 0].abs().argmax() == 120
    assert ot.FadingChannel("TDL-A", delay_spread=0.15, **sound).limits(SEA)[0] > 1400


def test_the_waves_speed_survives_a_record():
    channel = {"type": "ProfileFile", "file": table("delay_ms", 120), "speed_kmh": 1}
    channel |= {"carrier_frequency": 2e3, "wave_speed": 1500}
    grid = {"num_delay": 512, "num_doppler": 4, "pad_length": 128, "subcarrier_spacing": 2}
    settings = load_scenario({"grid": grid, "channel": channel}).settings()
    assert load_scenario(settings).channel.wave_speed == 1500


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"carrier_frequency": 12e3}, "for sound, set wave_speed"),
        ({"carrier_frequency": 12, "wave_speed": 1500}, "for 12 kHz write 12e3"),
        ({"carrier_frequency": 40, "wave_speed": 3e8}, "carrier_frequency is in Hz"),
        ({"carrier_frequency": 12e3, "wave_speed": 1.5}, "wave_speed is in m/s"),
        ({"carrier_frequency": 12e3, "wave_speed": 343, "speed_kmh": 1300}, "terminal's speed"),
        ({"wave_speed": 1500}, "that of sound"),
        (
            {"profile": "TDL-A", "delay_spread": 30, "carrier_frequency": 1e4, "wave_speed": 343},
            "30e-9",
        ),
    ],
)
def test_a_wrong_unit_in_sound_gets_a_hint(settings, message):
    with pytest.raises(ValueError, match=message):
        ot.FadingChannel(**{"profile": ECHO, "speed_kmh": 1} | settings).sample(SEA, 1)


def test_the_speed_of_light_is_not_assumed_in_silence():
    for carrier in 1e5, 2e6:
        with pytest.warns(UserWarning, match="speed of light"):
            ot.FadingChannel(ECHO, 1, carrier)
    with warnings.catch_warnings(action="error"):
        ot.FadingChannel(ECHO, 1, 3e6)
        slow = ot.FadingChannel(ECHO, 3.6, 60, wave_speed=3e8)
        assert slow.limits(SEA)[1] == pytest.approx(2e-7 * 2.56)


@pytest.mark.parametrize(
    "build",
    [
        lambda: ot.RandomPaths(4, 30_000_000, 3),
        lambda: ot.RandomPaths(4, 70_000, 3),
        lambda: ot.FixedPaths((0, 1e30), (0, 0)),
        lambda: ot.FixedPaths((0, -3e7), (0, 0)),
        lambda: ot.FadingChannel("TDL-C", 3, delay_spread=0.09, fading="rays"),
        lambda: ot.FadingChannel(ot.DelayProfile((0, 2.5), (0, 0)), 3),
        lambda: PathsFile(table("delay_samples", 3e7)),
        lambda: PathsFile(table("delay_s", 2.5)),
        lambda: ProfileFile(table("delay_samples", 3e17), 3),
        lambda: TapsFile(array(np.ones(3)), first_lag=30_000_000),
        lambda: TapsFile(array(np.ones(9)), sample_rate=20),
    ],
)
def test_a_delay_far_past_the_frame_is_refused(build):
    for use in (lambda model: model.limits(RADIO)), (lambda model: model.sample(RADIO, 1)):
        with pytest.raises(ValueError, match="far past the frame's"):
            use(build())


@pytest.mark.parametrize(
    "draw",
    [
        lambda: ot.RandomPaths(4, 60_000, 3).sample(RADIO, 10**5),
        lambda: ot.FixedPaths((0,) * 999, (0,) * 999).sample(RADIO, 10**8),
        lambda: ot.FadingChannel("EVA", 3, fading="rays").sample(RADIO, 10**10),
        lambda: PathsFile(table("delay_ns", 5)).sample(RADIO, 10**10),
        lambda: TapsFile(array(np.ones((1, 608, 99), complex))).sample(RADIO, 10**6),
        lambda: from_sionna_cir(
            torch.ones((1,) * 6) + 0j, torch.zeros(1, 1, 1), RADIO, l_max=10**11
        ),
    ],
)
def test_a_draw_past_the_memory_limit_is_refused(draw):
    with pytest.raises(ValueError, match=r"would need [\d,.]+ GiB"):
        draw()


def test_a_power_that_would_overflow_is_refused():
    with pytest.raises(ValueError, match="powers_db must be at most"):
        ot.FixedPaths((0, 1), (0, 0), (4000, 0))
    gain = ot.FixedPaths((0, 1), (0, 0), (1000, -math.pi), "none").sample(RADIO, 1).gain
    assert gain.tolist() == [[1, 0]]


def test_the_command_line_refuses_a_huge_delay_in_one_line(capsys):
    assert main(["benchmark", "paths-32x16", "--channel.max_delay", "30000000"]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert "max_delay: a delay of 30,000,000 samples is far past the frame's 608" in line

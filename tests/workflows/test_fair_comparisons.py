"""A benchmark says when its numbers do not mean what they seem to."""

import csv
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch
from run_cases import recipe, scenario, write

import otfs_torch as ot
from otfs_torch import spectrum
from otfs_torch.cli.main import main
from otfs_torch.experiments import (
    FrameDataset,
    Scenario,
    UnmetLimitsError,
    benchmark,
    load_results,
    load_scenario,
    measure_transmitter,
    train,
)

pytestmark = pytest.mark.usefixtures("no_drawing")
ONE_TAP = {"OFDM": {"waveform": "ofdm", "detector": "one-tap"}}
GRID = {"num_delay": 64, "num_doppler": 4, "padding": "cp", "pad_length": 16}


def warned(*arguments, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        benchmark(*arguments, **{"frames": 2, **options})
    return "\n".join(str(warning.message) for warning in caught)


def scaled(factor):
    return lambda *problem: factor * ot.LMMSEDetector()(*problem)


def test_llrs_that_miss_their_errors_get_a_note_under_the_table(capsys):
    systems = {"sure": scaled(30), "shy": scaled(0.05), "right": scaled(1)}
    with pytest.warns(UserWarning, match="where its LLRs predict") as caught:
        results = benchmark(scenario(), systems, snr_db=[10], frames=400, out="r")
    assert [note.split()[0] for note in results.notes()] == ["'sure'", "'shy'"]
    assert [str(warning.message) for warning in caught] == results.notes()
    assert load_results("r").notes() == results.notes()


def test_the_command_prints_the_note_once_and_spares_overconfident_detectors(capsys):
    systems = {name: {"detector": name} for name in ("lmmse", "mp", "mrc")}
    file = write("s.yaml", scenario({"benchmark.systems": systems, "phase_noise_hz": 300}))
    assert main(["benchmark", file, "--snr-db", "30", "--frames", "200", "--out", "r"]) == 0
    printed = capsys.readouterr()
    assert (printed.out + printed.err).count("Note: 'lmmse' made") == 1
    assert "predict" not in printed.err
    assert printed.out.count("Note:") == 1
    assert load_results("r").point("mp", 30).is_miscalibrated


@pytest.mark.parametrize("name", ["paths-32x16", "pilot-32x16", "notch-32x16", "amplifier-32x16"])
def test_a_shipped_scenario_draws_no_warning(name):
    assert warned(name, snr_db=load_scenario(name).benchmark.snr_db[-1:]) == ""


def test_tables_show_what_each_system_was_told(capsys):
    systems = {
        "blind": {"known_noise": False},
        "pilot": {},
        "genie": {"known_channel": True, "detector": {"type": "ep", "distortion": "known"}},
        "bound": {"bound": True},
    }
    pilot = {"type": "embedded", "max_delay": 2, "max_doppler": 1}
    changes = {"grid.num_delay": 8, "pilot": pilot, "amplifier": {}, "benchmark.systems": systems}
    assert main(["benchmark", write("s.yaml", scenario(changes)), "--out", "r"]) == 0
    told = {
        row["system"]: row["told"]
        for row in csv.DictReader(Path("r/results.csv").read_text().splitlines())
    }
    assert told == {
        "blind": "nothing",
        "pilot": "noise",
        "genie": "channel, noise, amplifier",
        "bound": "channel, noise, other symbols",
    }
    assert "channel, noise, amplifier" in capsys.readouterr().out


def test_a_system_that_breaks_the_mask_is_named():
    narrow = load_scenario("notch-32x16", {"mask": {"allowed": [[-60e3, 60e3]]}})
    assert "% of its power is in forbidden bins" in warned(narrow, {"m": {"model": "notch-32x16"}})
    assert "'bare' breaks the mask" in warned("notch-32x16", {"bare": ot.Link(narrow.grid)})


@pytest.mark.parametrize(
    ("name", "changes", "system", "message"),
    [
        ("tdl-64x16", {}, {"model": "pilot-32x16"}, "no pilot and gets the true one"),
        ("pilot-32x16", {}, ot.Link(ot.Grid(32, 16, "cp", 6)), "gets the true channel"),
        ("paths-32x16", {}, {"model": "amplifier-32x16"}, "has no amplifier"),
        ("amplifier-32x16", {"amplifier.backoff_db": 6}, {"model": "amplifier-32x16"}, "another"),
        (
            "amplifier-32x16",
            {"amplifier.backoff_db": 6},
            ot.load_model("amplifier-32x16"),
            "another",
        ),
        ("pilot-32x16", {}, {"known_channel": True, "estimator": "threshold"}, "has no effect"),
        ("pilot-32x16", {}, {"bound": True, "detector": "mp"}, "has no effect"),
    ],
)
def test_a_system_in_the_wrong_conditions_is_named(name, changes, system, message):
    assert message in warned(load_scenario(name, changes), {"it": system}, snr_db=[10])


@pytest.mark.filterwarnings("ignore:.*simulated in full")
@pytest.mark.parametrize(("limit", "narrow", "wide"), [("max_doppler", 3, 6), ("max_delay", 6, 8)])
def test_a_models_own_pilot_is_checked_and_can_be_widened(limit, narrow, wide):
    wider = load_scenario("blind-32x16", {f"channel.{limit}": wide, f"pilot.{limit}": wide})
    model = {"model": "blind-32x16"}
    assert f"pass its pilot's {limit}={narrow}" in warned(wider, {"it": model}, snr_db=[10])
    pilot = {**ot.model_info("blind-32x16")["recipe"]["link"]["pilot"], limit: wide}
    assert "pilot" not in warned(wider, {"it": {**model, "pilot": pilot}}, snr_db=[10])


def test_no_error_is_reported_for_an_estimate_that_a_refiner_replaces():
    systems = {"refined": {"model": "pilot-32x16"}, "plain": {}}
    refined, plain = benchmark("pilot-32x16", systems, snr_db=[10], frames=2).points
    assert refined.nmse_db is None
    assert plain.nmse_db < -10


def faint_echo():
    """It holds 0.4% of the power, and half of each symbol's comes from the one before."""
    return np.concatenate([[1], np.zeros(47), [0.004**0.5]]).astype(np.complex64)


@pytest.mark.parametrize(("snr_db", "warns"), [(15, False), (25, True)])
def test_the_padding_warning_follows_the_snr(snr_db, warns):
    np.save("h.npy", faint_echo()[None])
    channel = {
        "type": "TapsFile",
        "file": "h.npy",
        "axes": ["channel", "lag"],
        "split": [0, 0, 1],
        "early_taps": 0,
    }
    said = warned({"grid": GRID, "channel": channel}, ONE_TAP, snr_db=[5, snr_db])
    assert ("longer than the padding" in said) == warns
    grid = ot.Grid(**GRID)
    taps = ot.Taps(torch.from_numpy(faint_echo()).expand(grid.num_samples, -1))
    with warnings.catch_warnings(record=True, action="always") as caught:
        ot.DDChannel(grid)(torch.ones(grid.num_samples) + 0j, taps, 10 ** (-snr_db / 10))
    assert len(caught) == warns


@pytest.mark.parametrize(
    ("channel", "mask", "count"),
    [
        ({"type": "FixedPaths", "delays": [6.5], "dopplers": [0]}, None, 1),
        ({"type": "FadingChannel", "profile": "EVA", "speed_kmh": 3}, None, 1),
        (
            {
                "type": "TapsFile",
                "file": "half.npy",
                "axes": ["channel", "lag"],
                "split": [0, 0, 1],
            },
            None,
            1,
        ),
        ({"type": "FixedPaths", "delays": [0, 1], "dopplers": [0, 0]}, None, 0),
        ({"type": "FixedPaths", "delays": [6.5], "dopplers": [0]}, {"allowed": [[-4e5, 4e5]]}, 0),
    ],
)
def test_a_full_band_under_fractional_delays_points_to_guard_subcarriers(channel, mask, count):
    np.save("half.npy", np.sinc(np.arange(14) - 6.5)[None] + 0j)
    said = warned({"grid": GRID, "channel": channel, "mask": mask}, ONE_TAP, snr_db=[10, 20])
    assert said.count("guard subcarriers") == count


AMPLIFIED = {
    "grid": {"num_delay": 16, "num_doppler": 8, "padding": "rcp", "pad_length": 2},
    "mask": {"allowed": [[-70e3, 70e3]], "out_of_band": [[-120e3, -90e3], [90e3, 120e3]]},
    "amplifier": {"backoff_db": 0},
}


def radiated_db(link, amplifier, low, high):
    """The share of the power at low ≤ |f| ≤ high, from an explicit sinc interpolation."""
    sent = link.transmit(torch.randint(2, (400, link.num_bits))).detach()
    times = torch.arange(-256, 4 * sent.shape[-1] + 256) / 4
    analog = sent @ (torch.sinc(times - torch.arange(sent.shape[-1]).unsqueeze(-1)) + 0j)
    density = torch.fft.fft(amplifier(analog)).abs().square().sum(0)
    distance = torch.fft.fftfreq(len(times), 1 / (4 * link.grid.sample_rate)).abs()
    return float(
        10 * (density[(distance >= low) & (distance <= high)].sum() / density.sum()).log10()
    )


@pytest.mark.parametrize(("bands", "edges"), [(None, (90e3, 120e3)), ([], (70e3, 480e3))])
def test_leakage_is_reported_behind_the_oversampled_amplifier(bands, edges):
    behind = load_scenario(scenario(AMPLIFIED), None if bands is None else {"mask.out_of_band": []})
    context = load_scenario(scenario(AMPLIFIED)).mask.context(behind.grid)
    link = ot.Link(behind.grid, precoder=ot.SpreadPrecoder(behind.grid, **context, reserved=6))
    report = measure_transmitter(link, behind, 400)
    assert report.out_of_band_db == pytest.approx(
        radiated_db(link, behind.amplifier, *edges), abs=0.5
    )
    assert report.null_depth_db > -30
    linear = Scenario(behind.grid, behind.channel, mask=behind.mask)
    assert measure_transmitter(link, linear, 8).null_depth_db < -110
    if bands == []:
        images = measure_transmitter(link, linear, 8, dac=spectrum.DAC("hold"))
        assert images.out_of_band_db > -12


def test_a_limit_that_the_amplifier_breaks_is_not_met():
    changes = {f"scenario.{key}": value for key, value in AMPLIFIED.items()}
    changes |= {"link.precoder": {"type": "spread", "reserved": 6, "trainable": True}}
    changes |= {"training.max_out_of_band_db": -45, "trainer.max_steps": 1, "benchmark": False}
    with pytest.raises(UnmetLimitsError, match=r"out-of-band power is -[23]\d\.\d\d dB"):
        train(recipe(changes), "behind")
    train(recipe({**changes, "scenario.amplifier": None}), "linear")


def test_a_fixed_dataset_holds_a_benchmarks_frames_at_any_batch_size():
    tiny = load_scenario(scenario())
    link, found = ot.Link(tiny.grid), set()
    for size in (8, 100, 600):
        frames = FrameDataset(tiny, link.num_bits, 4, size, 600 // size, "test", fixed=True)
        wrong = 0
        for batch in frames:
            received = tiny.propagate(link.transmit(batch.bits), batch)
            wrong += int(((link(received, batch.channel, batch.noise_var) > 0) != batch.bits).sum())
        found.add((wrong, torch.cat([batch.noise for batch in frames]).numpy().tobytes()))
    ((wrong, _),) = found
    assert wrong == benchmark(tiny, {"EP": link}, snr_db=[4], frames=600).points[0].bit_errors

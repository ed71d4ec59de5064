"""Sweeps over settings. The reference for a swept point is a separate run with that setting."""

import csv
import dataclasses
import json
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
import rich
import torch
from explicit_sums import perturbed
from run_cases import recipe, scenario, write

import otfs_torch as ot
from otfs_torch.cli.main import main
from otfs_torch.experiments import (
    benchmark,
    load_results,
    load_scenario,
    measure_transmitter,
    train,
    transmitters,
)
from otfs_torch.experiments.sweeps import benchmarking, forks, peak_powers, workers
from otfs_torch.experiments.sweeps.building import build_systems
from otfs_torch.experiments.sweeps.overriding import scenario_at

pytestmark = pytest.mark.usefixtures("no_drawing")
FOLDER = Path(__file__).parent
DOPPLER = "channel.max_doppler"
TWO = {"LMMSE": {"detector": "lmmse"}, "EP": {"detector": "ep"}}
PILOTED = {
    "grid": {"num_delay": 8, "num_doppler": 8, "padding": "rcp", "pad_length": 2},
    "pilot": {"type": "superimposed", "max_delay": 2, "max_doppler": 1},
    "benchmark.snr_db": [10],
    "benchmark.frames": 16,
}


def figures(results, system):
    return [
        (p.snr_db, p.frames, p.bit_errors, p.squared_errors, p.lost, p.predicted_errors, p.energy)
        for p in results.curve(system)
    ]


def untimed(results):
    return [dataclasses.replace(point, seconds=0) for point in results.points]


def csv_rows(folder):
    with Path(folder, "results.csv").open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize(
    ("key", "values"),
    [
        (DOPPLER, [0, 1.5]),
        ("order", [16, 4]),
        ("grid.num_doppler", [4, 8]),
        ("grid.padding", ["cp", "zp"]),
        ("amplifier", [None, {"backoff_db": 1}]),
        ("mask.allowed", [[[-15.5e3, 14e3]], [[-8e3, 8e3]]]),
        ("benchmark.seed", [1, 2]),
        ("benchmark.systems.EP.detector.iterations", [1, 3]),
        ("benchmark.systems.EP.waveform", ["otfs", "ofdm"]),
    ],
)
def test_a_swept_point_is_that_of_a_run_with_its_setting(key, values):
    settings = scenario({"benchmark.systems": TWO, "grid.padding": "cp"})
    results = benchmark(settings, sweep={key: values})
    apart = [benchmark(load_scenario(settings, {key: value})) for value in values]
    assert figures(apart[0], "EP") != figures(apart[1], "EP")
    for value, alone in zip(values, apart, strict=True):
        own = results.at({key: value})
        assert [figures(own, name) for name in TWO] == [figures(alone, name) for name in TWO]
        assert own.error_ratio("EP", "LMMSE", 4) == alone.error_ratio("EP", "LMMSE", 4)


def test_two_keys_give_every_combination_under_the_stopping_rule():
    rule = {"frames": None, "min_errors": 1500, "min_frame_errors": 0, "snr_db": 16}
    sweep = {"systems.*.detector": ["lmmse", "ep"], "order": np.array([4, 16])}
    results = benchmark(scenario(), {"a": {}}, sweep=sweep, **rule)
    assert len(results.points) == 4 > len({point.frames for point in results.points}) > 1
    for point in results.points:
        detector, order = point.swept.values()
        alone = benchmark(scenario({"order": order}), {"a": {"detector": detector}}, **rule)
        assert figures(results, point.label) == figures(alone, "a")
        assert results.at(order=order).at(detector=detector).points == [point]


def test_every_value_meets_the_same_bits_noise_and_path_gains(monkeypatch):
    seen, propagate = [], type(load_scenario(scenario())).propagate

    def keep(self, waveform, frames):
        seen.extend([frames] * (len(frames) > 1))
        return propagate(self, waveform, frames)

    monkeypatch.setattr("otfs_torch.experiments.Scenario.propagate", keep)
    channel = {"type": "FadingChannel", "profile": "EVA", "speed_kmh": 3, "fading": "rays"}
    settings = scenario({"channel": {**channel, "fractional_delay": False}})
    benchmark(settings, snr_db=10, sweep={"channel.speed_kmh": [100, 300]})
    slow, fast = seen
    assert torch.equal(slow.bits, fast.bits)
    assert torch.equal(slow.noise, fast.noise)
    assert torch.equal(slow.channel.gain, fast.channel.gain)
    torch.testing.assert_close(3 * slow.channel.doppler, fast.channel.doppler)


def test_one_systems_key_reaches_the_pilot_it_inherits_and_the_others_run_once():
    name, genie = "EP, v1.0", {"pilot": None}
    results = benchmark(
        scenario(PILOTED), {name: {}, "genie": genie}, sweep={"ep, V1.0.Pilot.Power": [0.05, 0.3]}
    )
    weak, strong, other = results.curves()
    assert (weak, other) == (f"{name} [systems.{name}.pilot.power=0.05]", "genie")
    pilots = {str(p): {"pilot": {**PILOTED["pilot"], "power": p}} for p in (0.05, 0.3)}
    apart = benchmark(scenario(PILOTED), {**pilots, "genie": genie})
    assert figures(results, weak) == figures(apart, "0.05") != figures(results, strong)
    assert results.error_ratio(weak, strong, 10) == apart.error_ratio("0.05", "0.3", 10)
    own = results.at(power=0.3)
    assert own.error_ratio(name, "genie", 10) == apart.error_ratio("0.3", "genie", 10)
    assert (results.references, results.told(name)) == (["genie"], "noise")


def test_a_models_weights_stay_while_its_setting_is_swept():
    grid = load_scenario(scenario()).grid
    link = ot.Link(grid, detector=ot.NeuralDetector(iterations=2))
    perturbed(link, 0.2)
    ot.save_model(link, "m.safetensors")
    sweep = {"systems.net.detector.iterations": [2]}
    swept = benchmark(scenario(), {"net": {"model": "m.safetensors"}}, sweep=sweep)
    assert figures(swept, "net") == figures(benchmark(scenario(), {"net": link}), "net")
    for system, message in [(link, "finished Link"), (link.detector, "lose its weights")]:
        with pytest.raises(ValueError, match=message):
            benchmark(scenario(), {"net": system}, sweep=sweep)
    with pytest.warns(UserWarning, match="holds 'net' at the first swept values only"):
        benchmark(scenario(), {"net": link.detector}, sweep={"net.bound": [False, True]}, out="r")


def test_a_sweep_of_objects_is_repeated_from_its_record():
    systems = {"few": ot.EPDetector(2), "plain": ot.LMMSEDetector()}
    sweep = {"order": [4, 16], "few.detector.damping": [0.2, 0.9]}
    first = benchmark(scenario(), systems, sweep=sweep, out="r")
    assert {p.bits_per_symbol for p in first.points if p.system == "plain"} == {2, 4}
    assert first.links[first.points[0].label]["detector"]["iterations"] == 2
    assert untimed(benchmark("r")) == untimed(first) == untimed(load_results("r"))


def test_overwriting_keeps_a_model_that_the_sweep_reads():
    link = ot.Link(load_scenario(scenario()).grid, ot.TrainableConstellation(4))
    benchmark(scenario(), {"a": link}, out="r")
    sweep = {"LMMSE.model": [None, "r/system-1.safetensors"]}
    with pytest.raises(FileExistsError, match="would delete system-1.safetensors"):
        benchmark(scenario(), sweep=sweep, out="r", overwrite=True)


def test_coded_systems_have_a_target_at_each_value():
    pytest.importorskip("sionna")
    changes = {**PILOTED, "pilot": None, "benchmark.snr_db": [0, 12], "benchmark.frames": 48}
    changes |= {"benchmark.target_fer": 0.4, "benchmark.systems.LMMSE.code.rate": 0.6}
    results = benchmark(scenario(changes), sweep={"LMMSE.code.rate": [0.4, 0.6]})
    (alone,), (low, high) = benchmark(scenario(changes)).targets(), results.targets()
    assert high == {**alone, "systems.LMMSE.code.rate": 0.6}
    assert results.gain_db(*results.curves(), 0.4)[0] == high["ebn0_db"] - low["ebn0_db"]
    assert [str(cell) for cell in results.target_table().columns[1].cells] == ["0.4", "0.6"]


def test_a_users_own_channel_is_kept_while_another_setting_is_swept():
    class Local(ot.RandomPaths):
        pass

    own = dataclasses.replace(load_scenario(scenario()), channel=Local(2, 2, 1))
    swept = benchmark(own, sweep={"order": [4, 16]}).at(order=16)
    assert figures(swept, "LMMSE") == figures(benchmark(scenario({"order": 16})), "LMMSE")


def test_swept_files_lie_beside_the_scenario_and_must_not_change_before_a_resume():
    def write_paths(name, echo):
        lines = ["re,im,delay_samples,doppler_bins", "1,0,0,0", f"{echo},0,1,0"]
        Path("data", name).write_text("\n".join(lines))

    Path("data").mkdir()
    write_paths("a.csv", 0.1)
    write_paths("b.csv", 0.9)
    changes = {"channel": {"type": "PathsFile", "file": "a.csv"}}
    changes["benchmark.sweep"] = {"channel.file": ["a.csv", "b.csv"]}
    file = write("data/s.yaml", scenario(changes))
    results = benchmark(file, out="r")
    alone = benchmark(load_scenario(file, {"channel.file": "b.csv"}))
    assert figures(results.at(file="b.csv"), "LMMSE") == figures(alone, "LMMSE")
    write_paths("b.csv", 0.5)
    with pytest.raises(ValueError, match="cannot be resumed.*b.csv.*channel_sha256"):
        benchmark(file, out="r", resume=True)


SWEEP = {DOPPLER: [0, 1], "systems.EP.detector.iterations": [1, 2]}
LONGER = {"benchmark.systems": TWO, "benchmark.sweep": SWEEP, "benchmark.frames": 2100}
LONGER["benchmark.snr_db"] = [10]


@pytest.fixture(scope="module")
def unbroken():
    return benchmark(scenario(LONGER), workers=1)


def test_an_interrupted_sweep_resumes_where_it_was(unbroken, monkeypatch):
    rounds, tally = [], benchmarking.tally

    def stop_in_the_second_value(points, figures):
        rounds.append(figures.shape[-1])
        if len(rounds) == 4:
            raise KeyboardInterrupt
        tally(points, figures)

    monkeypatch.setattr(benchmarking, "tally", stop_in_the_second_value)
    monkeypatch.setattr(benchmarking, "_SECONDS_BETWEEN_SAVES", 0)
    assert main(["benchmark", write("s.yaml", scenario(LONGER)), "--out", "r"]) == 130
    assert [point.frames for point in load_results("r").points] == [2100] * 3 + [2048] * 3
    assert main(["benchmark", "--resume", "r", "--sweep", DOPPLER, "0", "2"]) == 2
    assert main(["benchmark", "--resume", "r"]) == 0
    assert rounds[4:] == [52]
    assert untimed(load_results("r")) == untimed(unbroken)


@pytest.mark.parametrize("can_fork", [forks.can_fork(), False])
def test_workers_change_no_count(unbroken, monkeypatch, can_fork):
    monkeypatch.setattr(workers, "_SECONDS_PER_WORKER", 1e-9)
    monkeypatch.setattr(forks, "can_fork", lambda: can_fork)
    pool, grown = forks.Forks if can_fork else workers.Threads, []
    grow = pool.grow
    monkeypatch.setattr(pool, "grow", lambda self: (grown.append(self), grow(self)))
    results = benchmark(scenario(LONGER), workers=2, batch_size=512, device="cpu")
    assert len(set(grown)) == 2
    assert [(p.label, p.lost, p.paired) for p in results.points] == [
        (p.label, p.lost, p.paired) for p in unbroken.points
    ]


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        ("", SWEEP),
        ("--no-sweep", {}),
        ("--benchmark.sweep null", {}),
        ("--sweep Order 4 16", {"order": [4, 16]}),
        ("--sweep=order 4 16 channel.num_paths=1", {"order": [4, 16]}),
        ("--sweep amplifier.backoff-db -1e-1 -2", {"amplifier.backoff_db": [-0.1, -2]}),
        (
            "--sweep mask null {allowed:\t[[-8e3,8e3]]}",
            {"mask": [None, {"allowed": [[-8e3, 8e3]]}]},
        ),
        ("--sweep order 4 --sweep EP.detector mp", {"order": [4], "systems.EP.detector": ["mp"]}),
        ("--systems LMMSE", {DOPPLER: [0, 1]}),
        ("--channel.max-doppler 0.5", {"systems.EP.detector.iterations": [1, 2]}),
    ],
)
def test_the_command_line_keeps_replaces_or_ends_the_scenarios_sweep(words, expected):
    file = write("s.yaml", scenario({**LONGER, "benchmark.frames": 2}))
    typed = [word.replace("\t", " ") for word in words.split(" ") if word]
    assert main(["benchmark", file, *typed, "--out", "r"]) == 0
    results = load_results("r")
    assert results.sweep == expected
    assert {key for point in results.points for key in point.swept or ()} == expected.keys()
    assert list(csv_rows("r")[0])[: len(expected) + 2] == ["system", *expected, "snr_db"]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("channel.max_dopler 0 1", "unknown key; did you mean 'max_doppler'"),
        ("chanel.max_doppler 0 1", "did you mean 'channel'"),
        ("detector ep mp", "systems.*.detector"),
        (f"{DOPPLER} 0 -1", f"cannot sweep {DOPPLER}=-1: channel: max_doppler must be at least 0"),
        (f"{DOPPLER} 0,1", "expected a number"),
        ("order 4 5", "cannot sweep order=5"),
        ("order 4 4.0", "lists 4 twice"),
        ("order", "takes a key and then its values"),
        ("order 4 --sweep order 16", "given twice"),
        ("order 4 --sweep ORDER 16", "order is swept twice"),
        ("order 4 --no-sweep", "choose one"),
        ("order 4 --order 16", "both set and swept"),
        ("snr_db 1 2", "--snr-db"),
        ("benchmark.frames 1 2", "cannot be swept"),
        ("systems.LMSE.detector ep", "did you mean 'LMMSE'"),
        ("LMMSE.detector ep epp", "cannot sweep systems.LMMSE.detector=epp"),
        ("LMMSE.detector ep --sweep *.detector mp", "of 'LMMSE' is swept twice"),
        ("*.pilot.power 0.1", "'LMMSE' has no pilot"),
        ("order [4", "--sweep order: line 1"),
    ],
)
def test_a_mistake_is_named_before_anything_is_written(words, message, capsys):
    argv = ["benchmark", write("s.yaml", scenario()), "--out", "r", "--sweep", *words.split()]
    assert main(argv) == 2
    assert message in capsys.readouterr().err
    assert not Path("r").exists()


@pytest.mark.parametrize(
    ("sweep", "message"),
    [
        (["order", 4], "sweep must be like"),
        ({"order": []}, "at least one value"),
        ({"pilot": [ot.EmbeddedPilot(1, 0)]}, "got a EmbeddedPilot"),
        ({"order": range(100), DOPPLER: range(101)}, "10,000 combinations"),
    ],
)
def test_a_mistake_in_python_is_named(sweep, message):
    with pytest.raises((ValueError, TypeError), match=message):
        benchmark(scenario(), sweep=sweep)


def test_a_key_that_changes_nothing_is_warned_of():
    with pytest.warns(UserWarning, match="pilot.power gives the same .* at 0.1 and at 0.2"):
        benchmark(scenario(PILOTED), {"a": {"pilot": None}}, sweep={"pilot.power": [0.1, 0.2]})


def test_results_ask_for_the_values_that_they_need(unbroken):
    first, *_, last = unbroken.curves()
    for call, message in [
        (lambda: unbroken.point("EP", 10), r"several swept values; choose .* results\.at"),
        (lambda: unbroken.at(max_doppler=2), "max_doppler was not 2"),
        (lambda: unbroken.at(order=4), "order was not swept"),
        (lambda: unbroken.error_ratio(first, last, 10), "not paired"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_swept_text_stays_text_and_numbers_stay_numbers(capsys):
    systems = {"=a [/b]": {"detector": "lmmse"}, "other": {}}
    sweep = {"=a [/b].detector": ["lmmse", "ep"], "amplifier.backoff_db": [-1]}
    results = benchmark(scenario(), systems, sweep=sweep, snr_db=4, out="r")
    key = "systems.=a [/b].detector"
    assert [(row[key], row["amplifier.backoff_db"]) for row in csv_rows("r")] == [
        ("lmmse", "-1"),
        ("ep", "-1"),
        ("", "-1"),
    ]
    results.points[0].swept[key] = results.sweep[key][0] = "=1+[/b]"
    results.save("r")
    assert csv_rows("r")[0][key] == "'=1+[/b]"
    rich.print(results.table())
    assert "=1+" in capsys.readouterr().out


def test_training_ends_with_a_benchmark_of_the_scenario_that_it_trained_in():
    changes = {"scenario.benchmark.sweep": {"order": [4, 16]}, "trainer.max_steps": 1}
    results = load_results(train(recipe(changes), "r"))
    assert (results.sweep, list(results.curves())) == ({}, ["LMMSE", "learned"])


def test_the_leaderboard_has_a_table_for_each_value():
    file = write("s.yaml", scenario({"benchmark.sweep": {DOPPLER: [0, 1]}}))
    assert main(["leaderboard", file, "--out", "b"]) == 0
    _, still, moving = Path("b/leaderboard.md").read_text().split("### tiny, max_doppler = ")
    assert (still[0], moving[0], still.count("| LMMSE |")) == ("0", "1", 1)


def test_papr_is_that_of_each_transmitter_and_is_measured_once(monkeypatch, capsys):
    calls = []

    def counted(*arguments, **options):
        calls.append(options)
        return transmitters.measure_papr99(*arguments, **options)

    monkeypatch.setattr(peak_powers, "measure_papr99", counted)
    systems = {**TWO, "OFDM": {"waveform": "ofdm"}}
    settings = scenario({"grid.padding": "cp", "benchmark.systems": systems, "benchmark.seed": 3})
    sweep = ["--sweep", DOPPLER, "0", "1", "--sweep", "order", "4", "16"]
    assert main(["benchmark", write("s.yaml", settings), *sweep, "--papr", "--out", "r"]) == 0
    assert len(calls) == 4
    grid, printed = load_scenario(settings).grid, capsys.readouterr().out
    for row in csv_rows("r")[::2]:
        waveform = "ofdm" if row["system"] == "OFDM" else "otfs"
        link = ot.Link(grid, ot.QAM(int(row["order"])), waveform=waveform)
        expected = measure_transmitter(link, settings, seed=3).papr99_db
        assert float(row["papr99_db"]) == expected
        assert f"{expected:.2f}" in printed


def test_papr_includes_a_systems_pulse():
    plain = {"waveform": "dft-s-ofdm"}
    systems = {"sinc": plain, "pulse": {**plain, "roll_off": 0.35}}
    settings = scenario({"grid.padding": "cp", "benchmark.systems": systems})
    sinc, pulse = benchmark(settings, snr_db=[10], frames=1, papr=True).points
    assert pulse.papr99_db < sinc.papr99_db - 1


def test_a_plain_run_stores_nothing_new():
    benchmark(scenario(), out="r")
    stored, old = (
        json.loads((p / "results.json").read_text()) for p in (Path("r"), FOLDER / "format_2")
    )
    assert stored["format_version"] == 2
    assert stored["points"][0].keys() == old["points"][0].keys()
    assert list(csv_rows("r")[0]) == list(stored["table"][0]) == list(old["table"][0])
    assert not {"sweep", "papr"} & stored["scenario"]["benchmark"].keys()


@pytest.mark.filterwarnings("ignore:.*was started with")
def test_results_of_format_3_open_and_resume():
    """Never regenerate `format_3`."""
    stored = json.loads((FOLDER / "format_3/results.json").read_text())
    results = load_results(FOLDER / "format_3")
    assert stored["format_version"] == 3
    for row in stored["table"]:
        values = {key: row[key] for key in results.sweep if key in row}
        point = results.at(values).point(row["system"], row["snr_db"])
        assert (point.ber, point.papr99_db) == (row["ber"], row["papr99_db"])
    record = Path(shutil.copytree(FOLDER / "format_3", "r"), "scenario.yaml")
    record.write_text(record.read_text().replace("frames: 40", "frames: 50"))
    resumed = benchmark("r", out="r", resume=True, device="cpu")
    assert [(p.label, p.frames) for p in resumed.points] == [(p.label, 50) for p in results.points]
    stored["points"][0]["swept"][DOPPLER] = 7
    Path("r/results.json").write_text(json.dumps(stored))
    with pytest.raises(ValueError, match="points.0: damaged"):
        load_results("r")


def test_without_the_code_one_command_still_draws_every_waveform_over_speed(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "sionna.phy", None)
    quick = ["--frames", "2", "--snr-db", "14", "--no-papr", "--workers", "1", "--out", "run"]
    assert main(["benchmark", "waveforms-64x16", *quick]) == 0
    assert "the coded systems are left out" in capsys.readouterr().err
    results = load_results("run")
    assert Path("run/ber.png").exists()
    assert len(results.points) == 8 * 5
    fastest = results.at(speed_kmh=1000)
    every, one = (fastest.point(name, 14).ebn0_db for name in ("OTSM", "AFDM"))
    assert every - one == pytest.approx(10 * np.log10(1152 / 1032), abs=0.05)


@pytest.mark.parametrize(
    ("key", "values"), [("order", [4, 8, 16]), ("constellation", ["apsk", "bpsk", None])]
)
def test_the_order_and_the_constellation_are_swept_together(key, values):
    settings = scenario({"order": 16, "constellation": "psk"})
    expected = {
        "order": [ot.PSK(4), ot.PSK(8), ot.PSK(16)],
        "constellation": [ot.APSK(16), ot.BPSK(), ot.QAM(16)],
    }
    for value, wanted in zip(values, expected[key], strict=True):
        found = scenario_at(load_scenario(settings), {key: value})
        assert found.order == wanted.order
        assert torch.equal(found.plain_constellation().points(), wanted.points())


def test_a_swept_order_that_the_constellation_cannot_have_is_refused():
    with pytest.raises(ValueError, match="order is 4, and the constellation has 2 points"):
        scenario_at(load_scenario(scenario({"order": 2, "constellation": "bpsk"})), {"order": 4})


def test_a_model_takes_the_scenarios_fixed_points_and_keeps_its_one_prefix():
    grid = ot.Grid(8, 4, "rcp", 2)
    ot.save_model(ot.Link(grid, ot.QAM(16), waveform=ot.AFDM(1, trainable=True)), "chirps")
    frame = {"num_delay": 8, "num_doppler": 4, "padding": "cp", "pad_length": 2}
    loaded = load_scenario(scenario({"grid": frame, "order": 16, "constellation": "psk"}))
    link = build_systems(loaded, {"mine": {"model": "chirps"}})["mine"].link
    assert link.grid == grid
    assert torch.equal(link.constellation.points(), ot.PSK(16).points())


@pytest.mark.parametrize("command", ["benchmark", "leaderboard"])
def test_max_frames_lowers_a_fixed_number_of_frames(command):
    settings = scenario({"benchmark.frames": 64})
    assert main([command, write("s.yaml", settings), "--max-frames", "3", "--out", "r"]) == 0
    (found,) = Path("r").rglob("results.json")
    assert {point.frames for point in load_results(found.parent).points} == {3}

"""Exported programs: against the link, in a process without the package, and what is refused."""

import json
import subprocess
import sys
import warnings
from pathlib import Path

import pytest
import torch
from explicit_sums import assert_near
from recorded_blocks import count_operations, recorded
from run_cases import SCENARIO, write

import otfs_torch as ot
from otfs_torch.cli.main import main
from otfs_torch.experiments import export_model, load_scenario
from otfs_torch.experiments.exports import programs
from otfs_torch.experiments.exports.channel_forms import choose_form
from otfs_torch.experiments.exports.sources import link_and_scenario
from otfs_torch.interop.programs.recorder import NotExportable

VERSION_1 = Path(__file__).with_name("format_1")
ELSEWHERE = """
import json, sys, torch
sys.modules["otfs_torch"] = None
described, cases = json.load(open("out/link.json")), torch.load("cases.pt")
for end in ("transmitter", "receiver"):
    program = torch.export.load("out/" + described[end]["file"]).module()
    for case in cases:
        case[end] = program(*(case[each["name"]] for each in described[end]["inputs"]))
torch.save(cases, "cases.pt")
"""
pytestmark = pytest.mark.filterwarnings("ignore:The given buffer is not writable")


def assert_same(actual, expected, share=1e-3):
    assert actual.shape == expected.shape
    assert_near(actual, expected, share * expected.abs().max())


def test_a_saved_model_runs_elsewhere_on_any_number_of_frames(capsys):
    detector = ot.LMMSEDetector(solver="cg", tolerance=1e-5)
    link = ot.Link(
        ot.Grid(6, 2, "cp", 2), ot.TrainableConstellation(4), detector, num_tx=2, num_rx=3
    )
    ot.save_model(link, "own.safetensors")
    command = ["export", "own.safetensors", "--out", "out", "--chunk-size", "4", "--num-paths", "5"]
    assert main(command) == 0
    assert "bit errors" in capsys.readouterr().out
    cases = []
    for count in (1, 4, 11):
        channel = ot.RandomPaths(5, 4, 1).sample_mimo(link.grid, count, num_tx=2, num_rx=3)
        paths = dict(zip(channel.tensors(), torch.broadcast_tensors(*channel.tensors().values())))  # noqa: B905
        bits, noise_var = torch.rand(count, link.num_bits) < 0.5, 0.01 + 0.1 * torch.rand(count)
        with torch.no_grad(), warnings.catch_warnings(action="ignore"):
            sent = link.transmit(bits)
            received = ot.DDChannel(link.grid)(sent, channel, noise_var)
            llr = link.receive(received, channel, noise_var)
        cases.append(
            {"bits": bits, "received": received.cdouble(), "noise_var": noise_var, **paths}
        )
        cases[-1] |= {"sent": sent, "llr": llr}
    torch.save(cases, "cases.pt")
    subprocess.run([sys.executable, "-c", ELSEWHERE], check=True)
    for case in torch.load("cases.pt"):
        assert_same(case["transmitter"], case["sent"], 1e-6)
        assert_same(case["receiver"], case["llr"])

    before = Path("out/receiver.pt2").read_bytes()
    assert main(command) == 2
    assert "--overwrite" in capsys.readouterr().err
    assert Path("out/receiver.pt2").read_bytes() == before


def test_the_programs_of_version_1_still_run():
    described = json.loads((VERSION_1 / "link.json").read_text())
    assert described["format_version"] == programs.FORMAT_VERSION
    grid = ot.Grid(
        *(described[key] for key in ("num_delay", "num_doppler", "padding", "pad_length"))
    )
    link = ot.Link(grid, detector=ot.OneTapDetector())
    transmit, receive = (
        torch.export.load(VERSION_1 / described[end]["file"]).module()
        for end in ("transmitter", "receiver")
    )
    names = [each["name"] for each in described["receiver"]["inputs"]]
    assert names == ["received", "gain", "delay", "doppler", "noise_var"]
    bits, paths = torch.randint(2, (3, link.num_bits)), ot.RandomPaths(2, 2, 1).sample(grid, 3)
    assert_same(transmit(bits), link.transmit(bits), 1e-6)
    received, noise_var = ot.DDChannel(grid)(transmit(bits), paths, 0.1), torch.full((3,), 0.1)
    found = receive(received, *paths.tensors().values(), noise_var)
    assert_same(found, link.receive(received, paths, noise_var))
    with pytest.raises(RuntimeError, match="dtype"):
        receive(received, paths.gain, paths.delay + 0.5, paths.doppler, noise_var)


def recorded_receiver(system, changes, form=None):
    """The recorded receiver, and new frames with the link's own LLRs."""
    grid = {"num_delay": 18, "num_doppler": 8, "padding": "cp", "pad_length": 2}
    with warnings.catch_warnings(action="ignore"), torch.no_grad():
        link, scenario = link_and_scenario(system, {**SCENARIO, "grid": grid}, changes)
        channel = scenario.draw(1, 1, 0).channel
        form = None if link.pilot else choose_form(scenario, channel, form)
        ends = programs._Ends(link, scenario, form, link.pilot is None)
        _, function, names = ends.functions()[1]
        examples = ends.examples(2)
        run = recorded(function, {name: examples[name] for name in names})
        frames = ends.draw(2, "test")
    return run, frames, names


TIGHT = {"detector": {"type": "ep", "iterations": 2, "tolerance": 1e-5}}
PILOT = {"type": "superimposed", "max_delay": 2, "max_doppler": 1}
FADING = {"type": "FadingChannel", "profile": "TDL-C", "delay_spread": 3e-7, "speed_kmh": 300}


@pytest.mark.parametrize(
    ("changes", "form"),
    [
        ({}, "paths"),
        ({}, "taps"),
        ({"channel": FADING}, None),
        ({"channel.max_delay": 4, "channel.num_paths": 2}, "paths"),
        ({"benchmark.snr_db": [45], "order": 256}, "fractional-paths"),
        ({"pilot": PILOT}, None),
    ],
    ids=["band", "paths as taps", "fading", "past the prefix", "exact at high SNR", "blind"],
)
def test_each_solver_gives_the_links_llrs(changes, form):
    run, frames, names = recorded_receiver(TIGHT, changes, form)
    assert_same(run(*(frames[name] for name in names)), frames["llr"], 5e-3)


def test_a_delay_that_the_program_was_not_written_for_gives_nan_in_that_frame_alone():
    run, frames, names = recorded_receiver(TIGHT, {})
    frames["delay"][0, -1] = 3
    found = run(*(frames[name] for name in names))
    assert found[0].isnan().all()
    assert_same(found[1], frames["llr"][1])


def test_more_iterations_make_no_longer_program():
    sizes = []
    for iterations in (5, 9):
        detector = {"type": "neural", "iterations": iterations}
        run, frames, names = recorded_receiver({"detector": detector}, {"grid.num_doppler": 2})
        assert_same(run(*(frames[name] for name in names)), frames["llr"])
        sizes.append(count_operations(run.block))
    assert sizes[0] == sizes[1]


def test_a_model_moves_to_another_link_and_stays_as_saved_without_one():
    link, scenario = link_and_scenario("paths-32x16", None, None)
    assert repr(link) == repr(ot.load_model("paths-32x16"))
    assert scenario.channel == load_scenario("paths-32x16").channel
    moved, _ = link_and_scenario("paths-32x16", None, {"grid.num_delay": 40})
    assert moved.grid.num_delay == 40
    torch.testing.assert_close(moved.detector.state_dict(), link.detector.state_dict())


class Peeking(ot.OneTapDetector):
    def detect(self, y, *rest):
        return super().detect(y / float(y.abs().max()), *rest)


class Counting(ot.OneTapDetector):
    calls = 0

    def detect(self, *arguments):
        self.calls += 1
        return self.calls * super().detect(*arguments)


@pytest.mark.parametrize(
    ("detector", "message"),
    [(Peeking, r"line \d+ of .*test_programs.py: a tensor's value"), (Counting, "differs from")],
)
def test_what_cannot_be_exported_is_refused_and_leaves_nothing(detector, message, monkeypatch):
    if detector is Counting:
        # Saving and loading take seconds, and the first test has them.
        monkeypatch.setattr(
            programs, "_saved", lambda _, f, names, x: (f, {n: x[n] for n in names})
        )
        monkeypatch.setattr(programs, "_loaded", lambda saved: _calibrated(*saved))
    with pytest.raises(NotExportable, match=f"the receiver cannot be exported.*{message}"):
        export_model(ot.Link(ot.Grid(4, 2, "cp", 1), detector=detector()), "out", chunk_size=1)
    assert not Path("out").exists()


def _calibrated(function, examples):
    run = recorded(function, examples)
    return lambda *inputs: torch.cat([run(*frame) for frame in zip(*(x.split(1) for x in inputs))])  # noqa: B905


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ([], "name a model"),
        (["paths-32x61"], "did you mean 'paths-32x16'"),
        (["--system", "EP"], "add --scenario"),
        (["paths-32x16", "--num-paths", "3"], "at least 4"),
        (["paths-32x16", "--channel-form", "tap"], "did you mean 'taps'"),
        (["paths-32x16", "--lags", "0", "2"], "widen --lags"),
        (["paths-32x16", "--chunk-size", "0"], "chunk_size"),
        (["--scenario", "tdl-64x16", "--channel-form", "paths"], "has no paths"),
        (["notch-32x16", "--grid.num_delay", "64"], "its precoder fits"),
        (["paths-32x16", "--out", "file/out"], "is a file"),
    ],
)
def test_mistakes_are_named(words, message, capsys):
    write("file", {})
    assert main(["export", "--out", "out", *words]) == 2
    assert message in capsys.readouterr().err
    assert not Path("out").exists()

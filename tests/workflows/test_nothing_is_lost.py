"""Runs keep users' files, what is saved loads, and output reaches any console."""

import io
import os
import shutil
import sys
import time
from pathlib import Path

import pytest
import torch
from run_cases import OWN_PARTS, counts, own, recipe, scenario, write

import otfs_torch as ot
from otfs_torch.cli.main import main
from otfs_torch.experiments import benchmark, load_results, train

pytestmark = pytest.mark.usefixtures("no_drawing")
GRID = ot.Grid(4, 4, "rcp", 2)
SETTINGS = {"benchmark": scenario(), "train": recipe({"trainer.max_steps": 1})}
RECORDS = {"benchmark": "scenario.yaml", "train": "recipe.yaml"}
each_command = pytest.mark.parametrize("command", SETTINGS)


def contents(folder):
    return {p: p.read_bytes() for p in Path(folder).rglob("[!.]*") if p.is_file()}


@each_command
def test_a_run_never_replaces_its_own_settings_file(command, capsys):
    Path("proj").mkdir()
    file = write(f"proj/{RECORDS[command]}", SETTINGS[command])
    before = contents("proj")
    assert main([command, file, "--out", "proj", "--overwrite"]) == 2
    assert f"{RECORDS[command]} was not written by a run" in capsys.readouterr().err
    assert contents("proj") == before


@each_command
@pytest.mark.parametrize("option", ["--overwrite", "--resume"])
@pytest.mark.parametrize("name", ["environment.yaml", "results.csv", "results.json", "ber.png"])
def test_a_run_never_replaces_a_users_file_of_the_same_name(command, name, option):
    Path("proj").mkdir()
    Path("proj", name).write_text("name: mine")
    assert main([command, write("s.yaml", SETTINGS[command]), "--out", "proj", option]) == 2
    assert contents("proj") == {Path("proj", name): b"name: mine"}


def test_a_training_keeps_its_scenario_and_other_files_through_an_overwrite():
    Path("proj/logs/version_0").mkdir(parents=True)
    os.utime("proj/logs/version_0", (time.time() - 60,) * 2)
    write("proj/scenario.yaml", scenario())
    file = write("proj/mine.yaml", recipe({"scenario": "scenario.yaml", "trainer.max_steps": 1}))
    for name in ("system-1.safetensors", ".draft.partial"):
        Path("proj", name).write_text("mine")
    before = contents("proj")
    for _ in range(2):
        assert main(["train", file, "--out", "proj", "--overwrite"]) == 0
    assert before.items() <= contents("proj").items()
    assert Path("proj/.draft.partial").exists()
    assert sorted(os.listdir("proj/logs")) == ["version_0", "version_1"]


def test_a_record_that_was_copied_or_edited_is_its_users():
    benchmark(scenario(), out="r")
    Path("proj").mkdir()
    shutil.copy("r/scenario.yaml", "proj")
    Path("r/scenario.yaml").write_text("# My notes.\n" + Path("r/scenario.yaml").read_text())
    for folder in ("proj", "r"):
        before = contents(folder)
        with pytest.raises(FileExistsError, match="scenario.yaml was not written by a run"):
            benchmark(scenario(), out=folder, overwrite=True)
        assert contents(folder) == before


def test_a_run_is_repeated_in_place_but_never_deletes_what_it_reads():
    first = benchmark(scenario(), {"net": ot.NeuralDetector(2)}, out="r")
    assert counts(benchmark("r", out="r", overwrite=True)) == counts(first)
    before = contents("r")
    assert Path("r/system-1.safetensors") in before
    with pytest.raises(FileExistsError, match="delete scenario.yaml, which this run starts from"):
        benchmark("r", out="r", overwrite=True, frames=3)
    with pytest.raises(FileExistsError, match="delete system-1.safetensors"):
        benchmark(scenario(), {"m": {"model": "r/system-1.safetensors"}}, out="r", overwrite=True)
    assert contents("r") == before


@each_command
def test_a_record_that_was_edited_cannot_relabel_what_was_counted(command, capsys):
    assert main([command, write("s.yaml", SETTINGS[command]), "--out", "r"]) == 0
    record = Path("r", RECORDS[command])
    record.write_text(record.read_text().replace("offset_hz: 0.0", "offset_hz: 7000.0"))
    assert main([command, "--resume", "r"]) == 2
    assert "other settings: max_carrier_offset_hz" in capsys.readouterr().err


def test_files_beside_a_run_that_it_did_not_write_stay():
    systems = {"EP \u22123 dB": {}}
    benchmark(scenario(), systems, out="r")
    assert benchmark(scenario(), systems, out="r", overwrite=True).systems == list(systems)
    Path("r/fer.png").write_text("mine")
    with pytest.raises(FileExistsError, match="fer.png was not written by a run"):
        benchmark(scenario(), out="r", overwrite=True)


def test_a_model_that_its_scenario_lists_is_trained_again_in_place():
    train(SETTINGS["train"], "r")
    short = {"trainer.max_steps": 2, "trainer.limit_val_batches": 0}
    listed = recipe({**short, "scenario.benchmark.systems.old": {"model": "r"}})
    assert ot.model_info(train(listed, "r", overwrite=True))["step"] == 2


def test_a_leaderboard_keeps_a_users_picture_and_each_scenarios_results(capsys):
    file = write("s.yaml", scenario())
    Path("leaderboard.png").write_text("mine")
    assert main(["leaderboard", file, "--out", ".", "--overwrite"]) == 2
    assert Path("leaderboard.png").read_text() == "mine"
    assert main(["leaderboard", file, file, "--out", "board", "--overwrite"]) == 2
    assert "would share the folder" in capsys.readouterr().err


class WithHelper(ot.Link):
    def __init__(self, iterations):
        super().__init__(GRID, detector=ot.NeuralDetector(iterations))

    def random_bits(self):
        return torch.randint(2, (self.num_bits,))


class Clipping(WithHelper):
    def receive(self, *arguments):
        return super().receive(*arguments).clamp(-1, 1)


def test_a_subclass_of_link_that_only_adds_helpers_is_saved_as_a_link():
    link = WithHelper(2)
    ot.save_model(link, "m.safetensors")
    torch.testing.assert_close(ot.load_model("m.safetensors").state_dict(), link.state_dict())
    first = benchmark(scenario(), {"mine": link}, out="r")
    assert counts(benchmark("r")) == counts(first)


def with_extra_weight(part):
    link = ot.Link(GRID)
    link.get_submodule(part).gain = torch.nn.Parameter(torch.ones(1))
    return link


@pytest.mark.parametrize(
    "link", [Clipping(2), with_extra_weight(""), with_extra_weight("detector")]
)
def test_a_link_that_could_not_be_loaded_is_not_saved(link):
    with pytest.raises(ValueError, match="could not"):
        ot.save_model(link, "m.safetensors")
    assert os.listdir() == []


def test_a_subclass_that_changes_link_is_benchmarked_with_a_warning():
    with pytest.warns(UserWarning, match="records its class but not its weights"):
        benchmark(scenario(), {"mine": Clipping(2)}, out="r")
    assert load_results("r").links["mine"]["type"].endswith(":Clipping")


def test_a_model_with_an_estimator_that_was_never_used_still_loads():
    detector = ot.NeuralDetector(2, refine_channel_at=(0,))
    link = ot.Link(ot.Grid(8, 4, "cp", 2), None, detector, pilot=ot.EmbeddedPilot(2, 1))
    link.estimator = ot.ThresholdEstimator()
    received = link.transmit(torch.zeros(link.num_bits))
    with pytest.warns(UserWarning, match="estimator is left out"):
        ot.save_model(link, "m.safetensors")
    with pytest.warns(UserWarning, match="estimator is left out"):
        loaded = ot.load_model("m.safetensors")
    assert torch.equal(loaded(received, noise_var=0.1), link(received, noise_var=0.1))


@pytest.mark.parametrize("name", ["results.csv", "ber.png"])
def test_a_file_that_another_program_holds_open_does_not_end_the_sweep(monkeypatch, name):
    expected = counts(benchmark(scenario(), out="r"))

    def locked(action):
        def call(path, *target, **options):
            if name in (path.name, *(Path(each).name for each in target)):
                raise PermissionError(13, "Access is denied", str(path))
            return action(path, *target, **options)

        return call

    for action in ("replace", "unlink"):
        monkeypatch.setattr(Path, action, locked(getattr(Path, action)))
    with pytest.warns(UserWarning, match=f"{name} could not be replaced"):
        benchmark(scenario(), out="r", overwrite=True)
    assert counts(load_results("r")) == expected


def test_a_run_that_trained_a_users_class_is_benchmarked_with_that_class(capsys):
    train(recipe({"link.detector": own("Scaled", start=2), "training.learning_rate": 0.1}), "run")
    arguments = ["benchmark", write("s.yaml", scenario()), "--systems", "--model", "run"]
    assert main([*arguments, "--detector", f"{OWN_PARTS}:Scaled", "--out", "again"]) == 0
    trained, again = load_results("run"), load_results("again")
    assert again.systems == ["run"]
    assert again.links["run"] == trained.links["learned"]
    assert again.point("run", 4).cross_entropy == trained.point("learned", 4).cross_entropy
    assert main(arguments) == 2
    assert "add --detector FILE.py:Scaled" in capsys.readouterr().err
    assert main(["spectrum", "run", "--frames", "8"]) == 0


@pytest.mark.parametrize("encoding", ["cp932", "cp1252", "ascii"])
def test_output_survives_any_console(monkeypatch, encoding):
    console = io.TextIOWrapper(io.BytesIO(), encoding)
    monkeypatch.setattr(sys, "stdout", console)
    file = write("s.yaml", scenario({"benchmark.systems": {"naïve 検出 ✓": {}}}))
    assert main(["benchmark", file, "--out", "résultats ✓"]) == 0
    with pytest.raises(SystemExit, match="0"):
        main(["spectrum", "--help"])
    console.seek(0)
    assert "The results are in" in console.read()


@pytest.mark.parametrize(
    "build",
    [
        lambda huge: ot.EPDetector(huge),
        lambda huge: ot.MPDetector(huge),
        lambda huge: ot.MRCDetector(huge),
        lambda huge: ot.LMMSEDetector(cg_steps=huge),
        lambda huge: ot.LMMSEEstimator(huge),
        lambda huge: ot.LearnedDistortion(huge),
        lambda huge: ot.NeuralDetector(graph_neighbours=huge),
        lambda huge: ot.spectrum.DAC(oversampling=huge),
        lambda huge: ot.Link(ot.Grid(16, 4), pilot=ot.ScatteredPilot(1, huge), waveform="ofdm"),
    ],
)
def test_work_that_would_never_end_is_refused(build):
    with pytest.raises(ValueError, match=r"at most|limit is|cannot be sampled"):
        build(10**9)


def test_a_model_file_with_a_billion_iterations_is_refused(monkeypatch):
    link = ot.Link(GRID)
    link.detector.iterations = 10**9
    with monkeypatch.context() as patch:
        patch.setattr("otfs_torch._checks._MOST_STEPS", 10**9, raising=False)
        ot.save_model(link, "m.safetensors")
    with pytest.raises(ValueError, match="link.detector: iterations must be at most 100,000"):
        ot.load_model("m.safetensors")


def test_an_allocation_that_fails_is_one_line(monkeypatch, capsys):
    monkeypatch.setattr(ot.Link, "transmit", lambda *_: torch.empty(2**60, dtype=torch.uint8))
    assert main(["benchmark", write("s.yaml", scenario())]) == 1
    assert (
        capsys.readouterr().err == "otfs-torch: error: out of memory; use a smaller batch or grid\n"
    )

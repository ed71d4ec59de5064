"""Real signals to real processes. Each broken run must end as the unbroken one did."""

import errno
import functools
import itertools
import os
import re
import resource
import shutil
import signal
from pathlib import Path

import filelock
import own_parts
import pytest
import torch
from run_cases import (
    counts,
    die_in_write,
    finish,
    own,
    recipe,
    same_weights,
    save_every_round,
    scenario,
    start,
    start_ranks,
    write,
)

import otfs_torch as ot
from otfs_torch.cli.main import main
from otfs_torch.experiments import benchmark, load_results, train

pytestmark = pytest.mark.usefixtures("no_drawing")
EXIT_CODES = {"SIGINT": 130, "SIGTERM": 143, "SIGKILL": -signal.SIGKILL}
STOPPABLE = recipe({"trainer.callbacks": [own("SignalAtStep")]})
# With the stop rule, so that rounds end at different frames for the two systems.
SWEEP = scenario(
    {
        "grid": {"num_delay": 16, "num_doppler": 16, "padding": "cp", "pad_length": 2},
        "benchmark": {"snr_db": [10, 16], "min_errors": 9000, "max_frames": 1300},
        "benchmark.systems": {"a": {"detector": own("Signalling")}, "b": {"detector": "one-tap"}},
    }
)


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    folder = train(STOPPABLE, tmp_path_factory.mktemp("unbroken"))
    # Any two runs that kept their untrained models would agree.
    assert ot.model_info(folder)["step"] == 8
    return folder


@pytest.fixture(scope="module")
def unbroken_sweep():
    return benchmark(SWEEP, device="cpu")


def assert_resumes_to(unbroken, *argv):
    assert main(["train", *argv]) == 0
    assert same_weights("r", unbroken)
    assert counts(load_results("r")) == counts(load_results(unbroken))
    assert not list(Path("r").glob(".*.partial"))


def last_weights(folder):
    return torch.load(Path(folder, "last.ckpt"), weights_only=True)["state_dict"]


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("[!.]*") if path.is_file()}


@pytest.mark.parametrize(
    ("name", "step"), [("SIGINT", 4), ("SIGTERM", 4), ("SIGKILL", 4), ("SIGTERM", 7), ("SIGINT", 0)]
)
def test_training_resumes_after_a_signal(unbroken, name, step):
    argv = ["train", write("r.yaml", STOPPABLE), "--out", "r"]
    assert finish(start(argv, "log", {"SIGNAL": name, "AT": str(step)})) == EXIT_CODES[name]
    assert "Traceback" not in Path("log").read_text()
    assert not Path("r/results.json").exists()
    assert_resumes_to(unbroken, "--resume", "r")
    torch.testing.assert_close(last_weights("r"), last_weights(unbroken), rtol=0, atol=0)


def test_training_resumes_after_a_kill_in_any_write(unbroken):
    argv = [write("r.yaml", STOPPABLE), "--out", "r", "--resume"]
    for count in itertools.count(1):
        shutil.rmtree("r", ignore_errors=True)
        code = finish(
            start(["train", *argv], "log", prepare=functools.partial(die_in_write, count))
        )
        if code == 0:
            break
        assert code == -signal.SIGKILL
        assert_resumes_to(unbroken, *argv)
    assert count > 10


@pytest.mark.parametrize(
    "options",
    [
        {"accumulate_grad_batches": 2},
        {"check_val_every_n_epoch": 2},
        {"val_check_interval": 2},
        {"max_steps": -1, "max_epochs": 3, "limit_val_batches": 0},
    ],
    ids=str,
)
def test_training_resumes_under_other_schedules_and_with_dropout(monkeypatch, options):
    changes = {f"trainer.{key}": value for key, value in options.items()}
    changes |= {"benchmark": False, "link.detector": own("Scaled", start=0.3, dropout=0.3)}
    settings = recipe({**changes, "trainer.callbacks": [own("SignalAtStep")]})
    train(settings, "unbroken")
    argv = ["train", write("r.yaml", settings), "--out", "r", "--resume"]
    for step in "4", "7":
        assert finish(start(argv, "log", {"SIGNAL": "SIGKILL", "AT": step})) == -signal.SIGKILL
    assert main(argv) == 0
    torch.testing.assert_close(last_weights("r"), last_weights("unbroken"), rtol=0, atol=0)
    best = [
        ot.load_model(run, detector=own_parts.Scaled()).state_dict() for run in ("r", "unbroken")
    ]
    torch.testing.assert_close(*best, rtol=0, atol=0)


def test_a_resumed_run_remembers_that_the_untrained_model_is_the_best():
    callbacks = [own("Poison", step=1, through="sign"), own("SignalAtStep")]
    changes = {"link": {"detector": own("Scaled", start=0.2)}, "trainer.callbacks": callbacks}
    argv = ["train", write("r.yaml", recipe({**changes, "benchmark": False})), "--out", "r"]
    assert finish(start(argv, "log", {"SIGNAL": "SIGKILL", "AT": "4"})) == -signal.SIGKILL
    assert main([*argv, "--resume"]) == 0
    assert ot.model_info("r")["step"] == 0
    assert ot.load_model("r", detector=own_parts.Scaled()).detector.gain == torch.tensor(0.2)
    assert last_weights("r")["link.detector.gain"] < 0


def test_a_run_that_stopped_early_trains_no_further():
    stopper = {"type": "EarlyStopping", "monitor": "val_loss", "min_delta": 10, "patience": 1}
    settings = recipe({"trainer.callbacks": [stopper], "trainer.max_steps": 30, "benchmark": False})
    for resume in (False, True):
        train(settings, "r", resume=resume)
        assert torch.load("r/last.ckpt", weights_only=True)["global_step"] == 6


@pytest.mark.parametrize("name", EXIT_CODES)
def test_a_benchmark_resumes_after_a_signal(unbroken_sweep, name):
    argv = ["benchmark", write("s.yaml", SWEEP), "--out", "r", "--device", "cpu"]
    code = finish(start(argv, "log", {"SIGNAL": name, "AT": "7"}, save_every_round))
    assert code == {**EXIT_CODES, "SIGTERM": -signal.SIGTERM}[name]
    assert 0 < load_results("r").point("a", 10).frames < unbroken_sweep.point("a", 10).frames
    assert main(["benchmark", "--resume", "r", "--device", "cpu", "--batch-size", "999"]) == 0
    assert counts(load_results("r")) == counts(unbroken_sweep)


def test_a_benchmark_of_one_process_is_resumed_by_two(unbroken_sweep):
    argv = ["benchmark", write("s.yaml", SWEEP), "--out", "r", "--resume", "--device", "cpu"]
    killed = start(argv, "log", {"SIGNAL": "SIGKILL", "AT": "10"}, save_every_round)
    assert finish(killed) == -signal.SIGKILL
    assert finish(*start_ranks(argv, "log")) == [0, 0]
    assert counts(load_results("r")) == counts(unbroken_sweep)


def test_a_full_disk_leaves_the_last_good_files(unbroken, monkeypatch, capsys):
    real, kept = os.fsync, {}

    def fsync(descriptor):
        if Path("r/last.ckpt").exists():
            kept.update(
                {name: Path("r", name).read_bytes() for name in ("last.ckpt", "model.safetensors")}
            )
            raise OSError(errno.ENOSPC, "No space left on device")
        real(descriptor)

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fsync)
        assert main(["train", write("r.yaml", STOPPABLE), "--out", "r"]) == 1
    assert "No space left on device: 'r/" in capsys.readouterr().err
    assert kept == {name: Path("r", name).read_bytes() for name in kept}
    assert not list(Path("r").glob(".*.partial"))
    assert_resumes_to(unbroken, "--resume", "r")


def test_a_write_that_the_system_cuts_short_leaves_no_half_file(unbroken):
    size = (unbroken / "last.ckpt").stat().st_size // 2
    limit = functools.partial(resource.setrlimit, resource.RLIMIT_FSIZE, (size, size))
    assert (
        finish(start(["train", write("r.yaml", STOPPABLE), "--out", "r"], "log", prepare=limit))
        == 1
    )
    assert "File too large: 'r/last.ckpt'" in Path("log").read_text()
    assert not Path("r/last.ckpt").exists()
    assert_resumes_to(unbroken, "--resume", "r")


@pytest.mark.parametrize("check_values", [True, False])
@pytest.mark.parametrize("through", ["loss", "gradient"])
def test_nan_stops_the_run_and_keeps_the_last_good_files(capsys, through, check_values):
    poison = own("Poison", step=4, through=through)
    settings = recipe({"trainer.callbacks": [poison], "link.check_values": check_values})
    assert main(["train", write("r.yaml", settings), "--out", "r"]) == 1
    assert re.search("error: .*(nan|not finite) at step [456]\n$", capsys.readouterr().err)
    assert (
        torch.load("r/last.ckpt", weights_only=True)["global_step"]
        == ot.model_info("r")["step"]
        == 3
    )
    assert all(weight.isfinite().all() for weight in last_weights("r").values())


def test_nothing_is_overwritten_unasked(unbroken):
    shutil.copytree(unbroken, "r")
    Path("r/notes.txt").write_text("mine")
    before = contents("r")
    with pytest.raises(FileExistsError, match="r holds an earlier run"):
        train(STOPPABLE, "r")
    with pytest.raises(ValueError, match="other settings: trainer.max_steps, .*seed"):
        train(recipe({"seed": 1, "trainer.max_steps": 9}), "r", resume=True)
    with pytest.raises(FileExistsError, match="r holds a training run"):
        benchmark(scenario(), {"model": {"model": "r"}}, out="r", overwrite=True)
    assert contents("r") == before
    train(recipe({"seed": 1, "benchmark": False}), "r", overwrite=True)
    assert not same_weights("r", unbroken)
    assert not Path("r/results.json").exists()
    assert Path("r/notes.txt").read_text() == "mine"


def test_each_run_gets_a_new_folder_and_a_mistake_none():
    file = write("s.yaml", scenario())
    assert main(["benchmark", file]) == main(["benchmark", file]) == 0
    assert main(["benchmark", file, "--detector", "ml"]) == 2
    assert sorted(os.listdir("runs")) == ["tiny-benchmark", "tiny-benchmark-2"]


def test_a_folder_serves_one_run_at_a_time():
    Path("r").mkdir()
    argv = ["benchmark", write("s.yaml", scenario()), "--out", "r", "--overwrite"]
    with filelock.FileLock("r/.lock"):
        assert finish(start(argv, "log")) == 2
    assert "r is in use" in Path("log").read_text()


def test_counts_of_two_different_models_are_never_added():
    link = ot.Link(ot.Grid(4, 4, "rcp", 2), detector=ot.NeuralDetector(2))
    ot.save_model(link, "m.safetensors")
    systems = {"m": {"model": "m.safetensors"}}
    benchmark(scenario(), systems, out="r")
    next(link.parameters()).data += 1
    ot.save_model(link, "m.safetensors")
    with pytest.raises(ValueError, match="its systems have changed: m.checksum"):
        benchmark(scenario(), systems, out="r", resume=True)

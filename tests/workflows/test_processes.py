"""Two gloo processes on loopback."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from run_cases import (
    counts,
    finish,
    loopback,
    own,
    recipe,
    same_weights,
    scenario,
    start_ranks,
    write,
)

import otfs_torch as ot
from otfs_torch.experiments import benchmark, load_results, train

PARALLEL = recipe({"trainer.callbacks": [own("SignalAtStep"), own("LogFrames", folder=".")]})


def python(*argv, **environment):
    done = subprocess.run(
        [sys.executable, *argv],
        env={**os.environ, "OMP_NUM_THREADS": "1", **environment},
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def launched(tmp_path_factory):
    """The folder and the output of a run whose second process Lightning started."""
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder := tmp_path_factory.mktemp("ddp"))
        argv = "-m", "otfs_torch", "train", write("r.yaml", PARALLEL), "--trainer.devices", "2"
        return folder, python(*argv, **loopback())


def test_ranks_train_on_different_frames_and_one_writes(launched):
    folder, printed = launched
    first, second = (set((folder / f"rank-{rank}.txt").read_text().split()) for rank in (0, 1))
    assert len(first) == len(second) == 8
    assert not first & second
    assert os.listdir(folder / "runs") == ["tiny"]
    assert printed.count("learned") == 1
    results = load_results(folder / "runs/tiny")
    assert counts(results) == counts(benchmark(results.scenario, device="cpu"))


def test_two_ranks_learn_what_one_does_from_both_batches(launched):
    changes = {"trainer.accumulate_grad_batches": 2, "training.batches_per_epoch": 6}
    alone, shared = train(recipe({**changes, "benchmark": False}), "r"), launched[0] / "runs/tiny"
    weights = [ot.load_model(folder).state_dict() for folder in (alone, shared)]
    torch.testing.assert_close(*weights, rtol=0, atol=2e-5)
    assert ot.model_info(alone)["val_loss"] == pytest.approx(
        ot.model_info(shared)["val_loss"], 1e-4
    )


@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM", "SIGKILL"])
def test_both_ranks_end_at_a_signal_and_resume(launched, name):
    argv = ["train", write("r.yaml", PARALLEL), "--out", "r"]
    first, second = finish(*start_ranks(argv, "log", {"SIGNAL": name, "AT": "4"}))
    assert first == (130 if name == "SIGINT" else -signal.Signals[name])
    assert second not in (0, None)
    assert finish(*start_ranks([*argv, "--resume"], "log")) == [0, 0], Path("log").read_text()
    unbroken = launched[0] / "runs/tiny"
    assert same_weights("r", unbroken)
    assert counts(load_results("r")) == counts(load_results(unbroken))


def test_a_recipe_for_one_process_is_refused_under_torchrun():
    argv = ["train", write("r.yaml", recipe({"trainer.devices": 1}))]
    assert finish(*start_ranks(argv, "log")) == [2, 2]
    assert "torchrun started 2" in Path("log").read_text()
    assert not Path("runs").exists()


def test_a_benchmark_under_torchrun_counts_what_one_process_does():
    group = loopback()
    launcher = ["-m", "torch.distributed.run", "--nproc-per-node", "2"]
    launcher += ["--master-addr", group["MASTER_ADDR"], "--master-port", group["MASTER_PORT"]]
    argv = ["benchmark", write("s.yaml", scenario()), "--frames", "2501", "--batch-size", "300"]
    printed = python(*launcher, "-m", "otfs_torch", *argv, **group)
    assert printed.count("LMMSE") == 1
    assert os.listdir("runs") == ["tiny-benchmark"]
    alone = benchmark(scenario(), frames=2501, device="cpu")
    assert counts(load_results("runs/tiny-benchmark")) == counts(alone)


@pytest.mark.parametrize("rule", [{"frames": 1}, {"frames": None, "min_errors": 2500}], ids=str)
def test_ranks_agree_on_the_stop_rule_and_on_fewer_frames_than_ranks(rule):
    settings = scenario({f"benchmark.{key}": value for key, value in rule.items()})
    argv = ["benchmark", write("s.yaml", settings), "--out", "r"]
    assert finish(*start_ranks(argv, "log")) == [0, 0]
    assert counts(load_results("r")) == counts(benchmark(settings, device="cpu"))

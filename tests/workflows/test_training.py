import csv
import os
import random
import re
import signal
from pathlib import Path

import lightning
import numpy as np
import own_parts
import pytest
import torch
from run_cases import QUIET, counts, own, recipe, same_weights, scenario, write

import otfs_torch as ot
from otfs_torch.cli.main import main
from otfs_torch.experiments import (
    Autoencoder,
    FrameDataModule,
    benchmark,
    load_recipe,
    load_results,
    load_scenario,
    train,
)
from otfs_torch.experiments.training.run import UnmetLimitsError

pytestmark = [
    pytest.mark.usefixtures("no_drawing"),
    pytest.mark.filterwarnings("ignore:.*(many workers|LeafSpec|logging interval)"),
]
# Without validation the last weights are kept, even if they are worse than the first.
LAST_WEIGHTS = {"trainer.limit_val_batches": 0}


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    return train(recipe(), tmp_path_factory.mktemp("run"))


def quick(changes=None, out="r"):
    return train(recipe({"benchmark": False, **(changes or {})}), out)


def moved(before, after):
    """The link's parts whose weights differ."""
    before, after = before.state_dict(), after.state_dict()
    return {name.split(".")[0] for name in before if not torch.equal(before[name], after[name])}


def logged(folder, column):
    with next(Path(folder).glob("logs/*/metrics.csv")).open() as file:
        return [float(row[column]) for row in csv.DictReader(file) if row[column]]


def test_a_run_leaves_its_model_results_plots_and_record(finished):
    assert {path.name for path in finished.glob("[!.]*")} == {
        *("recipe.yaml", "environment.yaml", "last.ckpt", "model.safetensors", "logs"),
        *("results.json", "results.csv", "ber.png", "spectrum.png"),
    }
    assert all(
        (finished / name).read_bytes()[1:4] == b"PNG" for name in ("ber.png", "spectrum.png")
    )
    assert load_results(finished).systems == ["LMMSE", "learned"]
    info = ot.model_info(finished)
    assert info["recipe"]["training"]["learning_rate"] == 3e-3
    assert info["environment"]["lightning"] == lightning.__version__
    # The untrained model, two whole epochs, and the two steps that are left.
    assert len(logged(finished, "val_score")) == 4
    assert info["val_score"] == pytest.approx(min(logged(finished, "val_score")))


def test_a_run_and_its_benchmark_are_repeated_from_their_records(finished):
    assert main(["train", str(finished), "--out", "again"]) == 0
    assert same_weights(finished, "again")
    results = load_results(finished)
    assert counts(load_results("again")) == counts(results) == counts(benchmark(results.scenario))
    assert not same_weights(finished, quick({"seed": 1}))


def test_the_best_model_is_kept_and_not_the_last():
    ruin = own("Poison", step=7, through="sign")
    folder = quick({"link": {"detector": own("Scaled", start=0.2)}, "trainer.callbacks": [ruin]})
    scores, info = logged(folder, "val_score"), ot.model_info(folder)
    assert info["step"] == 6
    assert scores[2] < scores[1] < scores[0] < scores[3]
    link = ot.load_model(folder, detector=own_parts.Scaled())
    module = Autoencoder(link, scenario(), **recipe()["training"])
    (again,) = lightning.Trainer(accelerator="cpu", **QUIET).validate(module, verbose=False)
    assert again["val_score"] == pytest.approx(min(scores), rel=1e-5)


@pytest.mark.parametrize("with_data_module", [False, True])
def test_a_users_own_trainer_lowers_the_loss(with_data_module):
    link = ot.Link(load_scenario(scenario()).grid, detector=own_parts.Scaled(0.1))
    module = Autoencoder(link, scenario(), learning_rate=0.1, validation_frames=64)
    data = FrameDataModule(scenario(), 32, 8, 16, 5, 64) if with_data_module else None
    trainer = lightning.Trainer(max_steps=20, devices=1, enable_model_summary=False, **QUIET)
    (before,) = trainer.test(module, datamodule=data, verbose=False)
    trainer.fit(module, datamodule=data)
    (after,) = trainer.test(module, datamodule=data, verbose=False)
    assert after["test_loss"] < 0.6 * before["test_loss"]
    # True LLRs are best left as they are.
    assert link.detector.gain.item() == pytest.approx(1, abs=0.25)


def test_a_users_own_checkpoint_resumes_with_weights_only():
    def fit(epochs, checkpoint=None):
        link = ot.Link(load_scenario(scenario()).grid, detector=own_parts.Scaled(0.1))
        module = Autoencoder(link, scenario(), batches_per_epoch=2, validation_frames=4)
        saver = lightning.pytorch.callbacks.ModelCheckpoint("c", "{epoch}", save_top_k=-1)
        options = {"logger": False, "enable_progress_bar": False, "accelerator": "cpu"}
        trainer = lightning.Trainer(max_epochs=epochs, callbacks=saver, **options)
        trainer.fit(module, ckpt_path=checkpoint, weights_only=True)
        return link.detector.gain

    assert fit(3) == fit(3, "c/epoch=0.ckpt")


@pytest.mark.parametrize(
    ("freeze", "expected"),
    [
        ([], {"constellation", "detector"}),
        (["constellation"], {"detector"}),
        ("detector", {"constellation"}),
    ],
)
def test_fine_tuning_moves_all_but_the_frozen_parts(finished, freeze, expected):
    changes = {"link": {"model": str(finished)}, "training.freeze": freeze, "trainer.max_steps": 2}
    changes |= LAST_WEIGHTS
    assert moved(ot.load_model(finished), ot.load_model(quick(changes))) == expected


def test_a_model_is_found_beside_its_recipe_from_anywhere(finished):
    Path("project/base").mkdir(parents=True)
    link = ot.load_model(finished)
    ot.save_model(link, "project/base")
    ot.save_model(link, "project/file.safetensors")
    write("project/s.yaml", scenario({"benchmark.systems": {"m": {"Model": "base"}}}))
    for model in ("base", "file.safetensors"):
        file = write("project/r.yaml", recipe({"scenario": "s.yaml", "link": {"model": model}}))
        assert load_recipe(file).link["model"] == str(Path("project", model).absolute())
    assert benchmark("project/s.yaml").points[0].bit_errors == (
        load_results(finished).point("learned", 4).bit_errors
    )


def test_a_shipped_model_is_fine_tuned_by_name_even_beside_a_folder_of_that_name():
    Path("notch-32x16").mkdir()
    changes = {"scenario": "notch-32x16", "link": {"model": "notch-32x16"}}
    tuned = ot.load_model(quick({**changes, **LAST_WEIGHTS, "trainer.max_steps": 1}))
    shipped = ot.load_model("Notch-32x16")
    distances = [
        (a - b).abs().max() for a, b in zip(tuned.parameters(), shipped.parameters(), strict=True)
    ]
    # One step of Adam moves no weight by more than the rate.
    assert 0 < max(distances) <= 3.01e-3


def test_a_users_detector_is_trained_fine_tuned_and_benchmarked():
    first = train(recipe({"link": {"detector": own("Scaled", start=0.2)}}), "first")
    results = load_results(first)
    assert counts(benchmark(results.scenario)) == counts(results)
    second = quick({"link": {"model": "first", "detector": own("Scaled")}})
    gains = [ot.load_model(f, detector=own_parts.Scaled()).detector.gain for f in (first, second)]
    assert 0.2 < gains[0] < gains[1] < 0.3


@pytest.mark.parametrize(
    ("precision", "dtype"), [("64-true", torch.float64), ("bf16-mixed", torch.float32)]
)
def test_other_precisions_train(finished, precision, dtype):
    folder = train(recipe({"trainer.precision": precision}), "r")
    assert {weight.dtype for weight in ot.load_model(folder).parameters()} == {dtype}
    assert logged(folder, "val_loss") == pytest.approx(logged(finished, "val_loss"), rel=0.05)
    errors = [load_results(run).point("learned", 4).bit_errors for run in (folder, finished)]
    assert errors[0] == pytest.approx(errors[1], rel=0.05)


def test_any_value_or_trainer_option_is_overridden_on_the_command_line():
    words = (
        "--trainer.max-steps 1e1 --trainer.accumulate_grad_batches=2 seed=7 --benchmark.frames 3"
    )
    words += (
        " --scenario.channel.max_doppler 0.5 --training.snr_db [3,4] --link.detector.iterations 3"
    )
    assert main(["train", write("r.yaml", recipe()), *words.split()]) == 0
    used = load_recipe("runs/tiny")
    assert (used.seed, used.scenario.channel.max_doppler, used.training["snr_db"]) == (
        7,
        0.5,
        [3, 4],
    )
    assert ot.load_model("runs/tiny").detector.iterations == 3
    assert load_results("runs/tiny").points[0].frames == 3
    checkpoint = torch.load("runs/tiny/last.ckpt", weights_only=True)
    # Three batches an epoch make two steps.
    assert (checkpoint["global_step"], checkpoint["epoch"]) == (10, 4)


@pytest.mark.parametrize(
    ("logger", "files"),
    [
        (False, []),
        ({"type": "CSV", "name": "mine"}, ["mine"]),
        (
            ["csv", {"type": "lightning.pytorch.loggers:CSVLogger", "save_dir": "r"}],
            ["lightning_logs", "logs"],
        ),
    ],
)
def test_loggers(logger, files):
    folder = quick({"trainer.logger": logger, "trainer.max_steps": 3})
    assert sorted(path.parts[1] for path in folder.glob("*/*/metrics.csv")) == files


@pytest.mark.parametrize(
    ("option", "absent"),
    [({"enable_checkpointing": False}, "last.ckpt"), ({"limit_val_batches": 0}, "val_loss")],
)
def test_a_model_is_saved_without_checkpoints_or_validation(option, absent):
    folder = quick({"trainer": {"max_steps": 4, **option}})
    info = ot.model_info(folder)
    assert info["step"] in (3, 4)
    assert absent not in [*info, *os.listdir(folder)]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"trainer.precision": "bf16-true"}, "trainer: .*use 'bf16-mixed'"),
        ({"trainer.precision": "bf16-mixd"}, "trainer.precision: .*did you mean 'bf16-mixed'"),
        ({"trainer.max_steps": "many"}, "trainer.max_steps: expected a whole number"),
        ({"trainer.max_step": 3}, "trainer.max_step: unknown key; did you mean 'max_steps'"),
        ({"trainer.accelerator": "abacus"}, "trainer: .*abacus"),
        ({"trainer.logger": "cvs"}, "trainer.logger: .*did you mean 'csv'"),
        ({"trainer.callbacks": ["EarlyStop"]}, "callbacks: .*did you mean 'EarlyStopping'"),
        ({"trainer.strategy": "ddp_spawn"}, "trainer.strategy: .*use 'ddp'"),
        ({"training.freeze": ["detecter"]}, "training: .*did you mean 'detector'"),
        ({"training.batchsize": 3}, "training.batchsize: .*did you mean 'batch_size'"),
        ({"link": {"detector": "lmmse"}}, "link: the link has no parameter to train"),
        ({"link.model": "nothing"}, "link.model: 'nothing' is neither a file nor a shipped model"),
        ({"link": {"model": "r"}}, "link.model: overwriting r would delete"),
        ({"scenario.benchmark.systems.X.detector": "lmse"}, "X.detector: .*mean 'LMMSEDetector'"),
        ({"scenario.benchmark.systems.X.detector": "ml"}, "benchmark.systems.X: "),
        ({"scenario.benchmark.systems.learned": {}}, "systems.learned: this name is kept"),
    ],
)
def test_a_mistake_shows_before_anything_is_written_or_deleted(finished, capsys, changes, message):
    Path("r").mkdir()
    ot.save_model(ot.load_model(finished), "r")
    assert main(["train", write("r.yaml", recipe(changes)), "--out", "r", "--overwrite"]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert re.match(f"otfs-torch: error: r.yaml: .*{message}", line), line
    assert os.listdir("r") == ["model.safetensors"]


def test_unmet_limits_fail_the_run_once_every_file_is_written(monkeypatch, capsys):
    monkeypatch.setattr(Autoencoder, "unmet_limits", lambda _: ["PAPR99 is 9 dB, above 6 dB"])
    assert main(["train", write("r.yaml", recipe()), "--out", "r"]) == 1
    printed = capsys.readouterr()
    assert "learned" in printed.out
    assert printed.err.endswith("misses its limits: PAPR99 is 9 dB, above 6 dB\n")
    assert ot.model_info("r")["unmet_limits"] == ["PAPR99 is 9 dB, above 6 dB"]
    assert Path("r/spectrum.png").is_file()
    with pytest.raises(UnmetLimitsError) as caught:
        train("r", "r", resume=True)
    assert caught.value.folder == Path("r")


@pytest.mark.parametrize("terminal", [False, True])
def test_progress_is_a_bar_on_a_terminal_and_a_few_lines_in_a_log(monkeypatch, capsys, terminal):
    monkeypatch.setattr("rich.console.Console.is_terminal", terminal)
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.delenv("FORCE_COLOR", raising=False)
    quick(
        {
            "link": {"detector": own("Scaled")},
            "training.batches_per_epoch": 1,
            "trainer.max_steps": 30,
        }
    )
    printed = capsys.readouterr().err
    assert "step 30/30  val_loss" in printed
    assert printed.count("val_loss") == 11
    assert ("\x1b[" in printed) == ("━" in printed) == terminal


def test_a_run_changes_nothing_global():
    def state():
        return (
            torch.get_rng_state().tolist(),
            torch.initial_seed(),
            np.random.get_state()[1].tolist(),
            random.getstate(),
            (torch.get_default_dtype(), torch.get_num_threads(), torch.is_grad_enabled()),
            (torch.are_deterministic_algorithms_enabled(), torch.get_float32_matmul_precision()),
            [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)],
            dict(os.environ),
        )

    before = state()
    folder = train(recipe({"trainer.precision": "64-true", "trainer.max_steps": 3}), "r")
    train(folder, folder, resume=True)
    benchmark(scenario(), {"model": ot.load_model(folder), "new": {"detector": "neural"}})
    assert state() == before

"""Loggers get a run's hyperparameters and learning rates."""

import csv
from pathlib import Path

import lightning
import pytest
import torch
import yaml
from lightning.pytorch.callbacks import LearningRateMonitor
from lightning.pytorch.loggers import CSVLogger
from run_cases import QUIET, recipe, scenario

import otfs_torch as ot
from otfs_torch.experiments import Autoencoder, load_scenario, train


def logged(folder):
    """The hyperparameters, which must be plain data, and each logged learning rate's values."""
    (logs,) = Path(folder).glob("*/version_*")
    rows = list(csv.DictReader((logs / "metrics.csv").read_text().splitlines()))
    names = [name for name in rows[0] if name.startswith("lr-")]
    rates = {name: [float(row[name]) for row in rows if row[name]] for name in names}
    return yaml.safe_load((logs / "hparams.yaml").read_text()), rates


@pytest.mark.parametrize("own_monitor", [False, True])
def test_a_trainer_of_your_own(own_monitor):
    grid = load_scenario(scenario()).grid
    precoder = ot.NSLPPrecoder(grid, torch.arange(16) < 12, "learned")
    link = ot.Link(grid, ot.TrainableConstellation(4), ot.LMMSEDetector(), precoder)
    module = Autoencoder(link, scenario(), learning_rates={"precoder": 0.03}, batch_size=2)
    monitors = [LearningRateMonitor()] if own_monitor else []
    options = {**QUIET, "logger": CSVLogger("r"), "callbacks": list(monitors)}
    trainer = lightning.Trainer(accelerator="cpu", max_steps=3, log_every_n_steps=1, **options)
    trainer.fit(module)
    settings, rates = logged("r")
    assert settings["link"]["precoder"]["mixing"] == "learned"
    assert settings["scenario"]["channel"]["num_paths"] == 2
    arguments = Autoencoder.__init__.__kwdefaults__
    changed = {"snr_db": [4, 10], "learning_rates": {"precoder": 0.03}, "batch_size": 2}
    assert settings["training"] == {**arguments, **changed, "freeze": []}
    assert rates["lr-Adam/precoder"] == pytest.approx([10 * r for r in rates["lr-Adam/link"]])
    first, _, last = rates["lr-Adam/link"]
    assert 3e-3 > first > last
    assert all(monitor in trainer.callbacks for monitor in monitors)


@pytest.mark.usefixtures("no_drawing")
def test_a_recipe_and_the_run_that_overwrites_it():
    short = {"trainer.max_steps": 3, "trainer.log_every_n_steps": 1, "benchmark": False}
    train(recipe(short), "r")
    settings, rates = logged(train(recipe({**short, "seed": 5}), "r", overwrite=True))
    assert (settings["training"]["seed"], settings["link"]["detector"]["iterations"]) == (5, 2)
    assert len(rates["lr-Adam/link"]) == 3

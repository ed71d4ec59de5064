"""LightningCLI builds an `Autoencoder` from a config file or from flags, and runs it."""

import sys
from pathlib import Path

import pytest
import torch
from lightning.pytorch.cli import LightningCLI
from own_parts import Scaled, Signalling
from run_cases import SCENARIO, write

import otfs_torch as ot
from otfs_torch.experiments import Autoencoder

pytest.importorskip("jsonargparse")

GRID = SCENARIO["grid"]


@pytest.fixture(autouse=True)
def _own_command_line(monkeypatch):
    monkeypatch.setattr(sys, "argv", ["main.py"])
    # LightningCLI leaves its seed in these.
    for name in ("PL_GLOBAL_SEED", "PL_SEED_WORKERS"):
        monkeypatch.setenv(name, "0")


def part(name, **arguments):
    return {"class_path": name if "." in name else f"otfs_torch.{name}", "init_args": arguments}


def module(*flags, **parts):
    model = {"link": part("Link", grid=GRID, **parts), "scenario": SCENARIO}
    arguments = ["--config", write("config.yaml", {"model": model}), *flags]
    return LightningCLI(Autoencoder, args=arguments, run=False).model


def test_fit_saves_a_config_that_repeats_it_and_scores_its_checkpoint():
    flags = """
        --seed_everything=3 --trainer.accelerator=cpu --trainer.max_steps=2
        --trainer.logger=CSVLogger --trainer.logger.save_dir=. --trainer.enable_progress_bar=false
        --model.scenario=reference-8x8 --model.snr_db=[4,8] --model.batch_size=2
        --model.batches_per_epoch=2 --model.validation_frames=2 --model.learning_rate=0.1
        --model.link=Link --model.link.grid.num_delay=8 --model.link.grid.num_doppler=8
        --model.link.grid.padding=rcp --model.link.grid.pad_length=3
        --model.link.detector=NeuralDetector --model.link.detector.iterations=2
    """
    fitted = LightningCLI(Autoencoder, args=["fit", *flags.split()])
    config = ["--config", "lightning_logs/version_0/config.yaml"]
    again = LightningCLI(Autoencoder, args=["fit", *config])
    torch.testing.assert_close(again.model.state_dict(), fitted.model.state_dict(), rtol=0, atol=0)
    (checkpoint,) = Path("lightning_logs/version_0").rglob("*.ckpt")
    scored = LightningCLI(Autoencoder, args=["validate", *config, f"--ckpt_path={checkpoint}"])
    losses = [cli.trainer.callback_metrics["val_loss"] for cli in (scored, fitted)]
    assert losses[0] == losses[1]


def test_a_scenario_file_is_read_by_the_library():
    path = write("mine.yaml", {key: value for key, value in SCENARIO.items() if key != "name"})
    assert module(f"--model.scenario={path}").scenario.name == "mine"


def test_detectors_of_your_own():
    assert type(module(detector=part("own_parts.Signalling")).link.detector) is Signalling
    link = module("--model.link.detector.start=3", detector=part("own_parts.Scaled")).link
    assert (type(link.detector), link.detector.gain.item()) == (Scaled, 3)


def test_a_precoder_and_a_distortion():
    mask = part("band_mask", grid=GRID, allowed=[[-2e4, 2e4]])
    distortion = part("KnownDistortion", amplifier=part("RappAmplifier", backoff_db=2))
    link = module(
        constellation=part("QAM", order=16),
        precoder=part("NSLPPrecoder", grid=GRID, mask=mask, mixing="learned"),
        detector=part("EPDetector", distortion=distortion),
    ).link
    assert link.num_bits == 4 * 11
    assert link.detector.distortion.amplifier.backoff_db == 2


def test_a_pilot_and_an_estimator():
    pilot = part("EmbeddedPilot", max_delay=1, max_doppler=1)
    link = module(pilot=pilot, estimator=part("LMMSEEstimator", rounds=1)).link
    assert (link.pilot, link.estimator.rounds) == (ot.EmbeddedPilot(1, 1), 1)

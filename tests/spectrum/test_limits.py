import math

import lightning
import pytest
import torch
from run_cases import QUIET, finish, same_weights, start_ranks, write

import otfs_torch as ot
from otfs_torch.cli.main import main
from otfs_torch.experiments import Autoencoder, benchmark, load_recipe, load_scenario, train
from otfs_torch.experiments.training.limits import Limits
from otfs_torch.experiments.transmitters import measure_transmitter

SCENARIO = {
    "grid": {"num_delay": 8, "num_doppler": 8, "padding": "rcp", "pad_length": 2},
    "channel": {"type": "RandomPaths", "num_paths": 3, "max_delay": 2, "max_doppler": 0.2},
    "mask": {"allowed": [[-30e3, 30e3]], "out_of_band": [[-60e3, -40e3], [40e3, 60e3]]},
    "benchmark": {"snr_db": [10]},
}


# It cancels leakage in the wrong band, which training must put right.
PRECODER = {"reserved": 4, "out_of_band": [[31e3, 32e3]], "trainable": True}


def recipe(steps, **limits):
    sizes = {"batch_size": 16, "batches_per_epoch": min(40, steps // 2), "validation_frames": 16}
    return {
        "scenario": SCENARIO,
        "link": {
            "precoder": {"type": "spread", **PRECODER},
            "detector": "lmmse",
        },
        "training": {**sizes, "learning_rate": 2e-2, **limits},
        "trainer": {"max_steps": steps, "accelerator": "cpu", "enable_progress_bar": False},
        "benchmark": False,
    }


@pytest.mark.parametrize(
    ("name", "limit", "slack"), [("papr99_db", 6, 0.5), ("out_of_band_db", -38, 4)]
)
def test_training_meets_a_limit_and_goes_no_further(name, limit, slack, tmp_path):
    scenario = load_scenario(SCENARIO)
    start = ot.SpreadPrecoder(scenario.grid, scenario.mask.bins(scenario.grid), **PRECODER)
    before = measure_transmitter(ot.Link(scenario.grid, precoder=start), scenario)
    link = ot.load_model(train(recipe(240, **{f"max_{name}": limit}), tmp_path))
    assert getattr(before, name) > limit + slack
    assert limit - slack < getattr(measure_transmitter(link, scenario), name) <= limit


def test_a_run_outside_its_limit_says_so_and_fails(tmp_path, capsys):
    path = write(tmp_path / "recipe.yaml", recipe(2, max_papr99_db=1, max_out_of_band_db=-3))
    assert main(["train", path, "--out", str(tmp_path / "run")]) != 0
    message = capsys.readouterr().err
    assert "PAPR99 is" in message
    assert "its limit is 1 dB" in message
    assert "out-of-band" not in message


def test_a_resumed_run_keeps_its_multipliers(tmp_path, monkeypatch):
    settings = recipe(8, max_papr99_db=20, max_out_of_band_db=-90)
    with pytest.raises(RuntimeError, match="out-of-band"):
        train(settings, tmp_path / "whole")
    step = Autoencoder.training_step

    def failing(self, frames, batch_idx=0):
        if self.global_step == 6:
            raise OSError("the power failed")
        return step(self, frames, batch_idx)

    with monkeypatch.context() as patch:
        patch.setattr(Autoencoder, "training_step", failing)
        with pytest.raises(OSError, match="power failed"):
            train(settings, tmp_path / "broken")
    with pytest.raises(RuntimeError, match="out-of-band"):
        train(settings, tmp_path / "broken", resume=True)
    states = [torch.load(tmp_path / run / "last.ckpt")["state_dict"] for run in ("whole", "broken")]
    assert states[0]["_limits.multipliers"][1] > 0
    assert all(torch.equal(states[0][key], states[1][key]) for key in states[0])
    assert same_weights(tmp_path / "whole", tmp_path / "broken")


def test_two_processes_train_under_limits(tmp_path):
    path = write(tmp_path / "recipe.yaml", recipe(4, max_papr99_db=20, max_out_of_band_db=-90))
    argv = ["train", path, "--out", tmp_path / "run", "--trainer.devices", 2]
    codes = finish(*start_ranks([*argv, "--trainer.strategy", "ddp"], tmp_path / "log"))
    assert "out-of-band power is" in (tmp_path / "log").read_text()
    assert codes[0] == 1
    multipliers = torch.load(tmp_path / "run/last.ckpt")["state_dict"]["_limits.multipliers"]
    assert multipliers[0] == 0 < multipliers[1]


def limited(**limits):
    scenario = load_scenario(SCENARIO)
    mask = scenario.mask.bins(scenario.grid)
    precoder = ot.SpreadPrecoder(scenario.grid, mask, reserved=2, trainable=True)
    link = ot.Link(scenario.grid, detector=ot.LMMSEDetector(), precoder=precoder)
    return Autoencoder(link, scenario, batch_size=2, validation_frames=2, **limits)


def test_a_step_with_limits_runs_on_meta():
    module = limited(max_papr99_db=5, max_out_of_band_db=-50).to("meta")
    frames = module.scenario.draw(2, module.link.num_bits, 10, device="meta")
    module.training_step(frames).backward()
    assert {weight.grad.device.type for weight in module.parameters()} == {"meta"}


@pytest.mark.parametrize("precision", ["64-true", "bf16-mixed"])
def test_limits_train_in_other_precisions(precision):
    module = limited(max_papr99_db=4, max_out_of_band_db=-20, learning_rate=3e-2)
    lightning.Trainer(
        accelerator="cpu", precision=precision, max_steps=10, limit_val_batches=0, **QUIET
    ).fit(module)
    assert (
        measure_transmitter(module.link, module.scenario, 2000).papr99_db
        < measure_transmitter(limited().link, module.scenario, 2000).papr99_db - 0.2
    )


def test_a_leakage_limit_counts_the_image_of_the_sending_mixer():
    """The image of a band above the carrier falls below it, where nothing may be sent."""
    mask = {"allowed": [[0, 45e3]], "out_of_band": [[-50e3, -10e3]]}
    mixer = {"gain_db": 0, "phase_deg": [0, 2 * math.degrees(math.atan(0.1))]}
    scenario = load_scenario({**SCENARIO, "mask": mask, "transmit_iq_imbalance": mixer})
    link = ot.Link(scenario.grid, precoder=scenario.mask.plain_precoder(scenario.grid))
    limits = Limits(scenario, {"out_of_band_db": -30}, 0)
    expected = measure_transmitter(link, scenario, split="validation").out_of_band_db
    assert limits.measure(link) == {"out_of_band_db": expected}
    assert limits._estimates(link, (0,))["out_of_band_db"].item() == pytest.approx(expected, abs=1)
    without = measure_transmitter(link, {**SCENARIO, "mask": mask}, 1).out_of_band_db
    assert expected > without + 3


def test_limits_that_make_no_sense_are_refused():
    with pytest.raises(ValueError, match="below 0"):
        limited(max_out_of_band_db=60)
    with pytest.raises(ValueError, match="needs a scenario whose mask"):
        Autoencoder(ot.Link(ot.Grid(8, 8, "rcp", 3)), "reference-8x8", max_out_of_band_db=-30)


def test_the_shipped_model_meets_every_target_on_unseen_seeds():
    link = ot.load_model("lte-mask")
    report = measure_transmitter(link, "lte-mask", seed=77)
    assert link.num_bits >= 2378
    assert report.papr99_db <= 6.5
    assert report.out_of_band_db <= -60
    assert report.null_depth_db < -110
    results = benchmark("lte-mask", {"learned": link}, snr_db=[14], frames=640, seed=77)
    assert results.points[0].ber <= 1e-3


def test_the_shipped_model_comes_from_the_shipped_recipe():
    recorded, shipped = ot.model_info("lte-mask")["recipe"], load_recipe("lte-mask").settings()
    for part in ("link", "training", "seed"):
        assert recorded[part] == shipped[part]
    assert recorded["trainer"]["max_steps"] == shipped["trainer"]["max_steps"]

"""Training for lost blocks, without being told the noise, and with a pilot that learns."""

import importlib.util
import sys
from pathlib import Path

import lightning
import own_parts
import pytest
import torch
from lightning.pytorch.cli import LightningCLI
from run_cases import QUIET, counts, own, recipe, scenario, write

import otfs_torch as ot
from otfs_torch._config import Reader, registry
from otfs_torch.experiments import (
    Autoencoder,
    FrameDataset,
    benchmark,
    load_results,
    load_scenario,
    train,
)
from otfs_torch.experiments.sweeps.records import saved_link
from otfs_torch.experiments.systems import build_link
from otfs_torch.experiments.training.lost_blocks import BlockMetrics, block_loss, loss_chance
from otfs_torch.interop import CodedLink, LDPCCode

pytestmark = [
    pytest.mark.usefixtures("no_drawing"),
    pytest.mark.filterwarnings("ignore:.*(many workers|LeafSpec|logging interval)"),
]
needs_sionna = pytest.mark.skipif(
    importlib.util.find_spec("sionna") is None, reason="needs the sionna extra"
)
PILOTED = {"grid.num_delay": 16, "pilot": {"type": "embedded", "max_delay": 2, "max_doppler": 1}}


@needs_sionna
@pytest.mark.parametrize(("order", "rate", "snr_db"), [(4, 0.5, (1, 5)), (16, 0.9, (15, 21))])
def test_the_loss_foresees_the_blocks_that_the_decoder_loses(order, rate, snr_db):
    conditions = load_scenario("paths-32x16")
    link = ot.Link(conditions.grid, ot.QAM(order), ot.EPDetector(2))
    coded = CodedLink(link, LDPCCode(rate))
    frames = conditions.draw(128, coded.num_bits, snr_db, seed=1)
    sent = coded.encode(frames.bits)
    received = conditions.propagate(link.transmit(sent), frames)
    llr = link.receive(received, frames.channel, frames.noise_var)
    lost = ((coded.decode(llr) > 0) != frames.bits).any(-1)
    chance = loss_chance(llr, sent, rate)
    assert 25 < lost.sum() < 103
    assert ((chance > 0.5) == lost).float().mean() > 0.94
    assert abs(chance.mean() - lost.float().mean()) < 0.05


@pytest.mark.parametrize("rate", [0.5, 0.9])
def test_the_step_is_a_decibel_wide_and_the_loss_is_least_for_true_llrs(rate):
    snr_db = torch.arange(-8, 12, 0.05)
    snr = 10 ** (snr_db.unsqueeze(-1) / 10)
    # QPSK's LLRs in white noise, at evenly spaced quantiles.
    llr = 2 * snr + 2 * snr.sqrt() * torch.special.ndtri((torch.arange(2000) + 0.5) / 2000)
    bits = torch.ones_like(llr)
    chance = loss_chance(llr, bits, rate)
    assert 0.7 < 0.05 * ((chance > 0.27) & (chance < 0.73)).sum() < 1.3
    loss, better = block_loss(llr, bits, rate), block_loss(llr[1:], bits[1:], rate)
    assert (block_loss(2 * llr, bits, rate) > loss)[snr_db < 8].all()
    plain, steepest = loss - chance, (loss[:-1] - better).argmax()
    assert 0.01 < plain.diff()[steepest] / chance.diff()[steepest] < 0.06


def test_one_lost_block_outweighs_any_loss():
    def score(lost, loss):
        metrics, llr = BlockMetrics(), torch.ones(100, 3)
        llr[:lost, 1] = -1
        metrics.update(torch.full((100,), loss), llr, torch.ones(100, 3))
        return metrics.compute()["score"].float()

    assert score(7, 0.10) < score(7, 0.11) < score(7, 500.0) < score(8, 0.0)


@needs_sionna
def test_a_coded_recipe_without_the_noise_from_training_to_its_benchmark(monkeypatch):
    told, receive = [], ot.Link.receive

    def watched(self, received, channel=None, noise_var=None, prior=None, *, all_layers=False):
        if isinstance(self.detector, ot.NeuralDetector):
            told.append((channel, noise_var))
        return receive(self, received, channel, noise_var, prior, all_layers=all_layers)

    monkeypatch.setattr(ot.Link, "receive", watched)
    changes = {"scenario": scenario(PILOTED), "training.snr_db": [3, 8], "trainer.max_steps": 3}
    changes |= {"scenario.benchmark.systems.LMMSE.code": {"rate": 0.6}}
    changes |= {"training.code": {"rate": 0.5}, "training.known_noise": False}
    folder = train(recipe({**changes, "training.validation_frames": 24}), "r")
    assert set(told) == {(None, None)}

    info, results = ot.model_info(folder), load_results(folder)
    coded = CodedLink(ot.load_model(folder), LDPCCode(**info["code"]))
    conditions, lost = load_scenario(scenario(PILOTED)), 0
    for frames in FrameDataset(conditions, 44, (3, 8), 4, 6, "validation"):
        llr = coded.receive(conditions.propagate(coded.transmit(frames.bits), frames))
        lost += int(((llr > 0) != frames.bits).any(-1).sum())
    assert 0 < lost < 24
    assert info["val_bler"] == pytest.approx(lost / 24)
    assert lost < 24 * info["val_score"] < lost + 1
    assert (results.told("learned"), results.point("learned", 4).code_rate) == ("nothing", 0.5)
    assert counts(benchmark(results.scenario)) == counts(results)


@needs_sionna
@pytest.mark.parametrize(("rounds", "precision"), [(0, "bf16-mixed"), (1, "64-true")])
def test_training_for_a_code_lowers_the_lost_blocks(rounds, precision):
    conditions = load_scenario(scenario({"grid.num_delay": 16}))
    link = ot.Link(conditions.grid, detector=own_parts.Scaled(0.2))
    code = LDPCCode(rounds=rounds, iterations=8)
    module = Autoencoder(link, conditions, code=code, learning_rate=0.15, validation_frames=64)
    trainer = lightning.Trainer(max_steps=10, accelerator="cpu", precision=precision, **QUIET)
    (before,) = trainer.test(module, verbose=False)
    trainer.fit(module)
    (after,) = trainer.test(module, verbose=False)
    assert after["test_bler"] < 0.6 * before["test_bler"]


@needs_sionna
@pytest.mark.parametrize(("flag", "bits"), [("rounds=1", 16), ("information_bits=20", 20)])
def test_lightning_cli_builds_a_code(monkeypatch, flag, bits):
    pytest.importorskip("jsonargparse")
    monkeypatch.setattr(sys, "argv", ["main.py"])
    link = {"class_path": "otfs_torch.Link", "init_args": {"grid": scenario()["grid"]}}
    config = write("c.yaml", {"model": {"link": link, "scenario": scenario()}})
    arguments = ["--config", config, f"--model.code.{flag}"]
    cli = LightningCLI(Autoencoder, args=arguments, run=False, seed_everything_default=False)
    assert cli.model.system.num_bits == bits


def test_an_uncoded_recipe_needs_no_sionna_and_records_no_new_setting(monkeypatch):
    monkeypatch.setitem(sys.modules, "sionna.phy", None)
    folder = train(recipe({"trainer.max_steps": 1}), "r")
    record = Path(folder, "recipe.yaml").read_text()
    assert not [key for key in ("code", "known_noise", "information", "target") if key in record]
    assert "code" not in ot.model_info(folder)


def test_the_noise_cannot_be_withheld_from_a_link_without_a_pilot():
    with pytest.raises(ValueError, match="training: known_noise is false, .*no pilot"):
        train(recipe({"training.known_noise": False}), "r")
    assert not Path("r").exists()


def test_the_untrained_model_is_kept_if_training_only_harms():
    ruin = own("Poison", step=1, through="sign")
    changes = {"link": {"detector": own("Scaled", start=0.2)}, "trainer.callbacks": [ruin]}
    folder = train(recipe({**changes, "benchmark": False}), "r")
    assert ot.model_info(folder)["step"] == 0
    assert ot.load_model(folder, detector=own_parts.Scaled()).detector.gain == torch.tensor(0.2)


class WeightedPilot(ot.Pilot):
    """Stands in for a pilot of the library's that has weights."""

    __module__ = "otfs_torch.modem.pilots"

    def __init__(self, max_delay: int, max_doppler: float) -> None:
        super().__init__(max_delay, max_doppler)
        self.level = torch.nn.Parameter(torch.tensor(1.0))

    def pattern(self, grid, waveform="otfs"):
        values, reserved = ot.EmbeddedPilot(self.max_delay, self.max_doppler).pattern(grid)
        return self.level * values, reserved


@pytest.mark.parametrize("changes", [PILOTED, {"grid.num_delay": 16}])
@pytest.mark.filterwarnings("error")
def test_a_model_keeps_a_pilot_that_has_weights(monkeypatch, changes):
    monkeypatch.setattr(ot, "WeightedPilot", WeightedPilot, raising=False)
    monkeypatch.setitem(
        registry.FAMILIES, ot.Pilot, (*registry.FAMILIES[ot.Pilot], "WeightedPilot")
    )
    conditions, path = load_scenario(scenario(changes)), Path("m.safetensors")
    link = ot.Link(
        conditions.grid, pilot=WeightedPilot(3, 1), estimator=ot.LMMSEEstimator(rounds=1)
    )
    link.pilot.level.data.fill_(1.5)
    ot.save_model(link, path)
    bits = torch.randint(2, (link.num_bits,))
    for settings in ({"model": path}, saved_link(link, path)):
        built = build_link(conditions, settings, Reader("test"))
        assert torch.equal(built.transmit(bits), link.transmit(bits))
        assert built.estimator.rounds == 1
    assert build_link(conditions, {"model": path, "pilot": None}, Reader("test")).pilot is None

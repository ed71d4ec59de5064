"""Files of format version 1 must open in every later release. Never regenerate `format_1`."""

import json
import shutil
from pathlib import Path

import pytest
import torch

import otfs_torch as ot
from otfs_torch.experiments import benchmark, load_recipe, load_results, load_scenario, train

FILES = Path(__file__).with_name("format_1")
pytestmark = pytest.mark.usefixtures("no_drawing")


def test_the_model_sends_and_receives_what_it_did():
    then = {k: torch.tensor(v) for k, v in json.loads((FILES / "signals.json").read_text()).items()}
    link = ot.load_model(FILES / "training")
    sent = link.transmit(then["bits"])
    assert (torch.view_as_real(sent) - then["sent"]).abs().max() < 1e-5
    paths = ot.Paths(torch.tensor([0.8, 0.6j]), torch.tensor([0, 1]), torch.tensor([0, 0.4]))
    llr = link.receive(torch.view_as_complex(then["received"]), paths, 0.3)
    torch.testing.assert_close(llr, then["llr"], rtol=0.02, atol=0.02)
    assert ot.model_info(FILES / "training")["step"] == 3


def test_the_results_open():
    results = load_results(FILES / "benchmark")
    stored = json.loads((FILES / "benchmark/results.json").read_text())["table"]
    assert results.systems == ["LMMSE", "bound"]
    for row in stored:
        point = results.point(row["system"], row["snr_db"])
        assert (point.bits, point.ber, point.fer) == (row["bits"], row["ber"], row["fer"])
        assert point.ebn0_db == pytest.approx(row["ebn0_db"])


def test_the_scenario_still_draws_the_frames_of_its_results():
    then, now = load_results(FILES / "benchmark"), benchmark(FILES / "benchmark", device="cpu")
    for old, new in zip(then.points, now.points, strict=True):
        assert (new.frames, new.energy) == (old.frames, pytest.approx(old.energy, rel=1e-6))
        assert new.bit_errors == pytest.approx(old.bit_errors, abs=1)


@pytest.mark.filterwarnings("ignore:.*was started with")
def test_the_recipe_opens_and_its_checkpoint_resumes():
    recipe = load_recipe(FILES / "training")
    assert (
        recipe.scenario.grid == load_scenario(FILES / "benchmark").grid == ot.Grid(4, 4, "rcp", 2)
    )
    shutil.copytree(FILES / "training", "r")
    assert torch.load("r/last.ckpt", weights_only=True)["global_step"] == 3
    train(recipe, "r", resume=True)
    assert torch.load("r/last.ckpt", weights_only=True)["global_step"] == 8
    # The first three steps were not taken again.
    assert len(next(Path("r/logs").rglob("metrics.csv")).read_text().splitlines()) == 1 + 2

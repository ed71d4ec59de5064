"""Whole objects that commit 0a6b263 pickled name the modules of that release."""

from pathlib import Path

import lightning
import torch
from explicit_sums import assert_near
from lightning.pytorch.loggers import CSVLogger
from run_cases import QUIET

import otfs_torch as ot


def test_pickled_objects_open_and_links_give_their_llrs():
    stored = torch.load(Path(__file__).with_name("pickled_links.pt"), weights_only=False)
    for link, received, llr in stored["links"]:
        assert_near(link.receive(*received), llr, 0.02 * llr.abs().max())
        ot.save_model(link, "again.safetensors")
        assert_near(ot.load_model("again.safetensors")(*received), link(*received), 1e-5)
    estimate, results, recipe, autoencoder, *_ = stored["others"]
    assert isinstance(estimate, ot.ChannelEstimate)
    assert results.points[0].frames == 8
    assert recipe.scenario.grid == autoencoder.link.grid
    options = {**QUIET, "logger": CSVLogger("logs"), "limit_val_batches": 0}
    trainer = lightning.Trainer(accelerator="cpu", max_steps=1, **options)
    trainer.fit(autoencoder)
    assert trainer.callback_metrics["loss"].isfinite()

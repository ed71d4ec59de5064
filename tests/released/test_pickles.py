"""Whole objects that commit 0a6b263 pickled name the modules of that release."""

from pathlib import Path

import torch
from explicit_sums import assert_near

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
    frames = recipe.scenario.draw(2, autoencoder.link.num_bits, 10)
    assert autoencoder.training_step(frames).isfinite()

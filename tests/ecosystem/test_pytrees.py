"""Channels pass through PyTorch's tools for nested inputs."""

import dataclasses

import pytest
import torch
from torch.testing import assert_close
from torch.utils._pytree import tree_leaves, tree_map
from torch.utils.data import DataLoader, default_collate

import otfs_torch as ot

GRID = ot.Grid(4, 4, "rcp", 2)
APPLY = ot.DDChannel(GRID, check_values=False)
every_form = pytest.mark.parametrize("form", [ot.Paths, ot.Taps, ot.LowRankTaps])


def noise(*shape):
    return torch.randn(*shape, dtype=torch.complex64)


def draw(form):
    """Three waveforms, their channels, and the frame axis of each of the channel's tensors."""
    length = GRID.num_samples
    channel = {
        ot.Paths: ot.Paths(noise(3, 2), torch.rand(2), torch.rand(3, 2)),
        ot.Taps: ot.Taps(noise(3, length, 2), -1),
        ot.LowRankTaps: ot.LowRankTaps(noise(3, 2, 2), noise(2, length), -1),
    }[form]
    return noise(3, length), channel, tree_map(lambda t: 0 if len(t) == 3 else None, channel)


@every_form
def test_tree_map_reaches_the_tensors_and_keeps_the_rest(form):
    waveform, channel, _ = draw(form)
    assert tree_leaves(tree_map(id, channel)) == list(map(id, channel.tensors().values()))
    assert torch.equal(APPLY(waveform, tree_map(torch.clone, channel)), APPLY(waveform, channel))


@every_form
def test_vmap(form):
    waveform, channel, axes = draw(form)
    assert_close(torch.vmap(APPLY, (0, axes))(waveform, channel), APPLY(waveform, channel))


@every_form
def test_the_gradient_has_the_form_of_the_channel(form):
    waveform, channel, _ = draw(form)

    def energy(channel):
        return APPLY(waveform, channel).abs().square().sum()

    found = torch.func.grad(energy)(channel)
    leaves = [tensor.requires_grad_() for tensor in channel.tensors().values()]
    assert_close(list(found.tensors().values()), torch.autograd.grad(energy(channel), leaves))


@every_form
def test_an_exported_program_takes_a_channel_and_is_saved(form):
    torch.export.save(torch.export.export(APPLY, draw(form)[:2]), "channel.pt2")
    other = draw(form)[:2]
    assert_close(torch.export.load("channel.pt2").module()(*other), APPLY(*other))


@every_form
def test_a_data_loader_batches_channels(form):
    waveform, channel, _ = draw(form)
    # Each item has a batch axis already, which the shared delays and basis lack.
    items = [
        (waveform[rows], tree_map(lambda t, rows=rows: t[rows] if len(t) == 3 else t, channel))
        for rows in ([0, 1, 2], [2, 0, 1])
    ]
    (batch,) = DataLoader(items, batch_size=2)
    assert_close(APPLY(*batch), torch.stack([APPLY(*item) for item in items]))


@pytest.mark.parametrize("change", [{"first_lag": 0}, {"basis": noise(2, GRID.num_samples)}])
def test_channels_that_differ_in_what_a_batch_shares_are_refused(change):
    channel = draw(ot.LowRankTaps)[1]
    with pytest.raises(ValueError, match=f"the same {next(iter(change))}"):
        default_collate([channel, dataclasses.replace(channel, **change)])

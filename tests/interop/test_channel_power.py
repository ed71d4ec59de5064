"""Channels from files and from Sionna keep their power on the grid."""

import math
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch
from explicit_sums import assert_near

import otfs_torch as ot
from otfs_torch.channel.models import Draws
from otfs_torch.interop import PathsFile, ProfileFile, TapsFile, from_sionna_cir

GRID = ot.Grid(16, 4, "cp", 4, subcarrier_spacing=62.5e3)
RAYS = "channel,delay_ns,gain_re,gain_im,doppler_hz\n"
# Close rays, rays of nearly one Doppler shift, a half-sample delay, and rays that round together.
CHANNELS = RAYS + (
    "a,0,1,0,0\na,5,-0.8,0,0\n"
    "b,1000,1,0,900\nb,1000,0,2,-700\nb,1200,-1,-1,1000\n"
    "c,2500,3,0,0\n"
    "d,1600,1,0,20000\nd,2400,1,0,19000\n"
)


def saved(text):
    Path("h.csv").write_text(text)
    return "h.csv"


def applied_power(channel):
    return ot.to_taps(channel, GRID).taps.abs().square().sum(-1).mean(-1)


@pytest.fixture
def evenly(monkeypatch):
    """Frames take the channels, or the starts, in turn."""
    monkeypatch.setattr(
        Draws, "uniform", lambda self: (torch.arange(self.num_frames) + 0.5) / self.num_frames
    )


@pytest.mark.parametrize("fractional_delay", [True, False])
@pytest.mark.parametrize("normalize", ["each", "ensemble"])
@pytest.mark.parametrize("fading", ["none", "phase", "rayleigh"])
def test_paths_have_unit_power(evenly, monkeypatch, fading, normalize, fractional_delay):
    # Three frames a channel, whose phases have exactly the moments of independent ones.
    turns = torch.outer(torch.arange(12), torch.arange(3)).double() / 3
    monkeypatch.setattr(Draws, "gaussian", lambda *_: torch.exp(2j * math.pi * turns))
    model = PathsFile(saved(CHANNELS), fading, fractional_delay, normalize=normalize)
    powers = applied_power(model.sample(GRID, 12, dtype=torch.cdouble)).view(4, 3).mean(-1)
    assert_near(powers.mean(), 1, 1e-9)
    assert ((powers - 1).abs().max() < 1e-9) == (normalize == "each")


def test_one_file_is_scaled_for_each_grid_and_part():
    model = PathsFile(saved(CHANNELS), normalize="each", split=(1, 1, 2))
    for grid in GRID, ot.Grid(16, 8, "zp", 4, 40e3):
        for split in "train", "test":
            taps = ot.to_taps(model.for_split(split).sample(grid, 9), grid).taps
            assert_near(taps.abs().square().sum(-1).mean(-1), [1] * 9, 1e-5)


def test_a_channel_that_cancels_is_refused():
    text = RAYS + "a,0,1,0,0\nb,0,1,0,0\nb,200,-1,0,0\n"
    assert PathsFile(saved(text), fractional_delay=False).sample(GRID, 1)
    with pytest.raises(ValueError, match="channel 2 of the whole set cancels to nothing"):
        PathsFile("h.csv", fractional_delay=False, normalize="each").sample(GRID, 1)
    with pytest.raises(ValueError, match="cancels to nothing"):
        PathsFile(saved(RAYS + "a,0,1,0,0\na,0,-0.9995,0,0\n")).sample(GRID, 1)
    faint = PathsFile(saved(RAYS + "a,0,1,0,0\na,0,-0.998,0,0\n")).sample(GRID, 1)
    assert_near(applied_power(faint), [1], 1e-3)


def test_a_profile_makes_up_for_the_truncated_sinc(monkeypatch):
    monkeypatch.setattr(Draws, "gaussian", lambda _, *shape: torch.ones(1, *shape) + 0j)
    model = ProfileFile(saved("delay_samples,power_db\n1.5,0\n"), 0)
    assert_near(applied_power(model.sample(GRID, 1)), [1], 1e-6)


@pytest.mark.filterwarnings("ignore:.*too sparse")
@pytest.mark.parametrize("sample_rate", [None, 0.7e6, 3e6])
@pytest.mark.parametrize(
    ("snapshot_rate", "steps"),
    [(1e6, 100), (2e6, 200), (1.3e6, 120), (1e5, 30), (1e4, 2), (1e4, 3), (2e4, 5), (2e4, 6)],
)
def test_taps_have_unit_power_over_all_starts(evenly, sample_rate, snapshot_rate, steps):
    fading = torch.randn(steps, 3, dtype=torch.cdouble).numpy()
    np.save("h.npy", fading * np.linspace(1, 5, steps)[:, None])
    model = TapsFile("h.npy", None, ("time", "lag"), sample_rate, snapshot_rate)
    starts = steps - math.ceil((GRID.num_samples - 1) * (snapshot_rate / 1e6))
    assert_near(applied_power(model.sample(GRID, starts)).mean(), 1, 1e-5)


def tone(per_period, steps=40):
    return np.exp(2j * np.pi * np.arange(steps) / per_period)


def from_file(snapshots):
    np.save("h.npy", snapshots[:, None])
    return TapsFile("h.npy", axes=("time", "lag"), snapshot_rate=1e5).sample(GRID, 30)


def from_sionna(snapshots):
    a = snapshots.reshape(1, 1, 1, 1, 1, -1)
    return from_sionna_cir(a, np.zeros((1, 1, 1)), GRID, sampling_frequency=1e5)


@pytest.mark.parametrize("convert", [from_file, from_sionna])
@pytest.mark.parametrize("per_period", [2.5, 5, 6.5, 20])
def test_sparse_snapshots_keep_their_power_and_warn(convert, per_period):
    with warnings.catch_warnings(record=True, action="always") as caught:
        channel = convert(tone(per_period))
    assert_near(applied_power(channel).mean(), 1, 0.01)
    assert ["too sparse" in str(item.message) for item in caught] == [True] * (per_period < 6)


@pytest.mark.filterwarnings("ignore:.*too sparse")
def test_sionnas_silent_links_stay_silent_and_have_a_gradient():
    a = torch.tensor(np.stack([3 * tone(3), 0 * tone(3)])).view(2, 1, 1, 1, 1, 1, -1)
    channel = from_sionna_cir(
        a.requires_grad_(), torch.zeros(2, 1, 1, 1), GRID, sampling_frequency=1e5
    )
    assert_near(applied_power(channel).detach(), [9, 0], 1e-9)
    channel.taps.real.sum().backward()
    assert a.grad.isfinite().all()


def test_files_are_drawn_on_meta():
    np.save("h.npy", tone(20)[:, None])
    taps = TapsFile("h.npy", axes=("time", "lag"), snapshot_rate=1e5)
    for model in PathsFile(saved(CHANNELS)), PathsFile("h.csv", "phase"), taps:
        drawn = model.sample(GRID, 2, device="meta")
        assert all(tensor.is_meta for tensor in drawn.tensors().values())

"""The taps that a model really applies have a mean power of 1."""

import pytest
import torch
from explicit_sums import assert_near

import otfs_torch as ot
from otfs_torch.channel.models import Draws

GRID = ot.Grid(32, 8, "cp", 8)


def applied_power(channel, grid=GRID):
    return ot.to_taps(channel, grid).taps.abs().square().sum(-1).mean(-1)


@pytest.mark.parametrize("grid", [GRID, ot.Grid(8, 2, "zp", 1), ot.Grid(64, 16, "rcp", 30)])
@pytest.mark.parametrize(
    ("delays", "dopplers"),
    [
        ((0.5,), (0,)),
        ((0, 0.01), (0, 0)),
        ((1, 1), (0.3, 0.35)),
        ((0, 0, 0.4), (-3.7, 3.9, 1)),
        ((0, 0.2), (0, 500.3)),
    ],
)
def test_paths_that_do_not_fade_add_coherently(grid, delays, dopplers):
    model = ot.FixedPaths(delays, dopplers, range(len(delays)), "none")
    assert_near(applied_power(model.sample(grid, 1, dtype=torch.cdouble), grid), [1], 1e-9)


def test_paths_that_cancel_are_refused():
    # Half a cycle a sample turns the second path over in the one sample that there is.
    with pytest.raises(ValueError, match="cancel"):
        ot.FixedPaths((1, 1), (0, 0.5), fading="none").sample(ot.Grid(1, 1), 1)


def one_gain_a_frame(self, *shape):
    """Frames whose second moments are exactly those of independent CN(0, 1) gains."""
    count = torch.Size(shape).numel()
    return torch.eye(self.num_frames, count, dtype=torch.cdouble).view(-1, *shape)


@pytest.mark.parametrize(
    "model",
    [
        ot.FixedPaths((0.5, 0.6, 3), (0, 0, 1), (0, -3, -6)),
        ot.RandomPaths(4, 6, 3, fractional_delay=True),
        *(
            ot.FadingChannel(name, 300, 4e9, 1e-6, fading, fractional)
            for name in ("EVA", "TDL-C", "TDL-D")
            for fading in ("rays", "rayleigh")
            for fractional in (True, False)
        ),
    ],
)
def test_fading_makes_up_for_the_truncated_sinc(model, monkeypatch):
    monkeypatch.setattr(Draws, "gaussian", one_gain_a_frame)
    monkeypatch.setattr(
        Draws, "uniform", lambda self, n: torch.rand(n).double().expand(self.num_frames, n)
    )
    assert_near(applied_power(model.sample(GRID, 200, dtype=torch.cdouble)).sum(), 1, 1e-9)


def test_paths_that_do_not_fade_are_drawn_on_meta():
    model = ot.FixedPaths((0, 0.1), (0, 0), fading="none")
    assert model.sample(GRID, 2, device="meta").gain.is_meta

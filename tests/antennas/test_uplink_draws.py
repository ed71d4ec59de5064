"""An uplink's channels are those of its users, whatever their forms."""

import numpy as np
import pytest
import torch
import yaml

import otfs_torch as ot
from otfs_torch._config.describing import describe
from otfs_torch._config.reader import Reader
from otfs_torch.interop import TapsFile

GRID = ot.Grid(8, 4, "cp", 4)
WHOLE = ot.RandomPaths(3, 4, 1.6, fractional_doppler=False)
FRACTIONAL = ot.RandomPaths(2, 3, 1, fractional_delay=True, roll_off=0.3)
EARLY = ot.FixedPaths((-1.5, 2), (0.3, -2))
SLOW, FAST = ot.FadingChannel("EPA", 30), ot.FadingChannel("ETU", 500, fractional_delay=False)


class Written(ot.ChannelModel):
    def limits(self, grid):
        return 9, 0

    def sample_mimo(self, grid, num_frames, *, num_tx, num_rx, generator, dtype, **_):
        size = num_frames, num_rx, num_tx, grid.num_samples, 2
        return ot.MIMOChannel(ot.Taps(torch.randn(size, generator=generator, dtype=dtype), 8))


def draw(model, frames, num_tx, num_rx=2, seed=0, **options):
    options.setdefault("generator", torch.Generator().manual_seed(seed))
    return model.sample_mimo(GRID, frames, num_tx=num_tx, num_rx=num_rx, **options).channel


@pytest.mark.parametrize(
    ("models", "form"),
    [
        ((WHOLE, ot.FixedPaths((1,), (0.5,))), ot.Paths),
        ((WHOLE, FRACTIONAL), ot.Paths),
        ((EARLY, FRACTIONAL), ot.LowRankTaps),
        ((SLOW, FAST, SLOW), ot.LowRankTaps),
        ((FAST, WHOLE, FRACTIONAL), ot.LowRankTaps),
        ((WHOLE, Written(), SLOW), ot.Taps),
    ],
)
def test_each_user_meets_its_own_channel_at_its_own_power(models, form):
    uplink = ot.Uplink([ot.User(model, -4.0 * number) for number, model in enumerate(models)])
    joined = draw(uplink, 3, len(models), correlation="medium", dtype=torch.complex128)
    assert type(joined) is form
    layer, generator = ot.DDChannel(GRID, check_values=False), torch.Generator().manual_seed(0)
    sent = torch.randn(GRID.num_samples, dtype=torch.complex128)
    for number, model in enumerate(models):
        alone = draw(model, 3, 1, correlation=0.3, generator=generator, dtype=torch.complex128)
        expected = layer(sent, alone)[:, :, 0] * 10 ** (-4 * number / 20)
        assert (layer(sent, joined)[:, :, number] - expected).abs().max() < 1e-6
    other = draw(uplink, 1, len(models), seed=5, dtype=torch.complex128)
    if form is not ot.Paths:
        assert other.first_lag == joined.first_lag
    for ours, theirs in zip(joined.tensors().values(), other.tensors().values(), strict=True):
        assert ours.shape[1:] == theirs.shape[1:]
    if form is ot.LowRankTaps:
        assert torch.equal(other.basis, joined.basis)
    assert draw(uplink, 0, len(models)).batch_shape == (0, 2, len(models))


def test_compact_forms_stay_compact():
    paths = draw(ot.Uplink([ot.User(WHOLE), ot.User(ot.RandomPaths(2, 2, 1))]), 3, 2, 4)
    assert (paths.delay.dtype, paths.delay.shape) == (torch.int64, (3, 1, 2, 3))
    twins = ot.Uplink([ot.User(ot.FadingChannel("EPA", 30), level) for level in (0, 3)])
    assert len(draw(twins, 1, 2).basis) == len(SLOW.sample(GRID, 1).basis)


@pytest.mark.parametrize(
    ("correlation", "between"),
    [("low", 0), ("medium", 0.3), ("high", 0.9), ([[1, "0.5j"], ["0 - 0.5i", 1]], 0.5j)],
)
def test_users_are_independent_and_the_base_station_is_correlated(correlation, between):
    uplink = ot.Uplink([ot.User(WHOLE), ot.User(WHOLE, power_db=-6)])
    paths = draw(uplink, 4000, 2, correlation=correlation)
    gain = paths.gain.transpose(1, 2).flatten(1, 2)
    expected = np.kron(np.diag([1, 10**-0.6]), [[1, between], [np.conj(between), 1]])
    assert np.abs((gain @ gain.mH).mean(0).numpy() - expected).max() < 0.04
    assert (paths.delay[:, :, 0] != paths.delay[:, :, 1]).any()


def test_limits_pulses_and_splits(tmp_path):
    uplink = ot.Uplink([ot.User(WHOLE), ot.User(EARLY), ot.User(FRACTIONAL)])
    assert (uplink.limits(GRID), uplink.roll_off) == ((4, 2), 0.3)
    assert draw(uplink, 1, 3, roll_off=0.5).roll_off == 0.5
    np.save(tmp_path / "h.npy", np.eye(10, dtype=complex))
    measured = ot.Uplink([ot.User(TapsFile(tmp_path / "h.npy", axes=("channel", "lag")))] * 2)
    lags = draw(measured.for_split("test"), 50, 2, 1).weights.abs().sum(-2).argmax(-1)
    assert lags.unique().tolist() == [8, 9]


def test_settings_build_it_and_its_record_builds_it_again():
    text = """
    type: uplink
    users:
      - channel: {type: fading, profile: EPA, speed_kmh: 30}
      - {channel: {type: FixedPaths, delays: [-1.5, 2], dopplers: [0.3, -2]}, power_db: -3}
    """
    uplink = Reader("s.yaml").part(ot.ChannelModel, yaml.safe_load(text))
    assert uplink == ot.Uplink([ot.User(SLOW), ot.User(EARLY, -3)])
    assert Reader("record").part(ot.ChannelModel, describe(uplink)) == uplink


class Understated(ot.RandomPaths):
    def limits(self, grid):
        return 1, 0


PAIR = ot.Uplink([ot.User(WHOLE), ot.User(SLOW)])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: draw(PAIR, 1, 3), "needs num_tx=2, got num_tx=3"),
        (lambda: PAIR.sample(GRID, 1), "needs num_tx=2 and a num_rx"),
        (lambda: draw(PAIR, 1, 2, correlation={"tx": 0.3}), "takes only rx"),
        (lambda: draw(PAIR, 1, 2, correlation=np.eye(4)), r"shape \[2, 2\].*got \[4, 4\]"),
        (lambda: ot.Uplink([]), "number of users must be at least 1"),
        (lambda: ot.Uplink([WHOLE]), "must be a User, got RandomPaths"),
        (lambda: ot.Uplink(4), "list of User"),
        (lambda: ot.User("EVA"), "must be a ChannelModel"),
        (lambda: ot.User(WHOLE, 101), "power_db must be at most 100"),
        (
            lambda: draw(ot.Uplink([ot.User(SLOW), ot.User(Understated(3, 4, 2))]), 2, 2),
            r"users\[1\] drew delays .* past its limits",
        ),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()

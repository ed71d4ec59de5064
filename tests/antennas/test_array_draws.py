"""Channel models between arrays: the correlation, power and geometry of their draws."""

import numpy as np
import pytest
import torch

import otfs_torch as ot
from otfs_torch.interop import PathsFile, ProfileFile

GRID = ot.Grid(8, 4, "cp", 4)
FRAMES = 4000
# Four standard deviations of a mean of FRAMES products of power 1.
NOISE = 4 / FRAMES**0.5
RHO = {"low": (0, 0), "medium": (0.3, 0.9), "Medium-A": (0.3, 0.3874), "high": (0.9, 0.9)}
SIGHT = ot.DelayProfile((0, 1e-5), (0, -10), line_of_sight=True)
MODELS = {
    "paths": ot.RandomPaths((2, 3), (2, 4), (0.5, 1.5), fractional_delay=True),
    "fixed": ot.FixedPaths((0, 1.5), (1, -1), (0, -3)),
    "steady": ot.FixedPaths((0, 0.5), (0, 0), fading="none"),
    "processes": ot.FadingChannel("EPA", 300, fractional_delay=False),
    "sight, rays": ot.FadingChannel(SIGHT, 300, fading="rays"),
    "sight, processes": ot.FadingChannel(SIGHT, (0, 300), fractional_delay=False),
}
TX = np.array([[1, 0.3 + 0.6j], [0.3 - 0.6j, 1]])
RX = np.array([[1, -0.8j, 0], [0.8j, 1, 0.4], [0, 0.4, 1]])


def draw(model, frames=FRAMES, num_tx=2, num_rx=3, **options):
    generator = torch.Generator().manual_seed(1)
    return model.sample_mimo(
        GRID, frames, num_tx=num_tx, num_rx=num_rx, generator=generator, **options
    ).channel


def of_rho(rho, count):
    places = range(count)
    return np.array([[rho ** (((i - j) / (count - 1)) ** 2) for j in places] for i in places])


def measured(channel):
    """The taps' correlation at one sample, summed over the lags, with pair (a, t) at t·rx + a."""
    if isinstance(channel, ot.Paths):
        delay = channel.delay.float().unsqueeze(-1)
        distance = torch.arange(-6, 12) - delay
        pulse = torch.sinc(distance) * ((distance > -7) & (distance <= 7))
        taps = (channel.gain.unsqueeze(-2) @ pulse.to(channel.gain.dtype)).squeeze(-2)
    else:
        taps = torch.einsum("q,...ql->...l", channel.basis[:, 20], channel.weights)
    taps = taps.transpose(1, 2).flatten(1, 2)
    return (taps @ taps.mH).mean(0).numpy()


@pytest.mark.parametrize("level", RHO)
@pytest.mark.parametrize("name", MODELS)
def test_levels_follow_the_closed_form(name, level):
    expected = np.kron(of_rho(RHO[level][0], 2), of_rho(RHO[level][1], 3))
    assert np.abs(measured(draw(MODELS[name], correlation=level)) - expected).max() < NOISE


@pytest.mark.parametrize("name", ["fixed", "processes", "steady", "sight, rays"])
@pytest.mark.parametrize(
    "setting",
    [
        {"tx": torch.tensor(TX), "rx": [[str(entry) for entry in row] for row in RX]},
        np.kron(TX, RX).tolist(),
    ],
    ids=["each end", "all pairs"],
)
def test_given_complex_matrices(name, setting):
    found = measured(draw(MODELS[name], correlation=setting))
    # No phases of Gaussians have quite this correlation among six pairs.
    is_near = name == "steady" and isinstance(setting, list)
    assert np.abs(found - np.kron(TX, RX)).max() < (0.1 if is_near else NOISE)


def test_phases_of_a_given_matrix_are_as_correlated_as_it_says():
    found = measured(draw(MODELS["steady"], 20_000, 1, 2, correlation=[[1, 0.8], [0.8, 1]]))
    assert abs(found[0, 1] / found[0, 0] - 0.8) < 0.015  # Plain Gaussian phases would give 0.70.


def test_a_singular_matrix_gives_equal_gains():
    gain = draw(MODELS["fixed"], 5, correlation={"rx": np.ones((3, 3)), "tx": 0.0}).gain
    assert (gain - gain[:, :1]).abs().max() < 1e-6
    assert (gain[:, :, 0] - gain[:, :, 1]).abs().min() > 1e-2


def test_a_matrix_as_3gpp_prints_it_is_accepted():
    printed = of_rho(0.9, 8).round(4)
    assert np.linalg.eigvalsh(printed)[0] < -1e-6
    found = measured(draw(MODELS["fixed"], 1000, 1, 8, correlation=printed))
    assert np.abs(found / found[0, 0] - printed).max() < 0.04


@pytest.mark.parametrize("correlation", ["low", "medium", {"tx": TX, "rx": RX}])
def test_a_line_of_sight_keeps_its_amplitude_and_has_rank_one(correlation):
    ray = draw(MODELS["sight, rays"], 50, correlation=correlation).gain[..., 0]
    assert ray.abs().max() - ray.abs().min() < 1e-6
    assert torch.linalg.svdvals(ray)[:, 1].max() < 1e-6


def test_pairs_share_their_geometry_and_frames_do_not():
    paths = draw(MODELS["paths"], 50)
    assert paths.delay.shape == paths.doppler.shape == (50, 1, 1, 3)
    assert len(paths.doppler[:, 0, 0, 0].unique()) == 50
    unused = (paths.gain == 0).flatten(1, 2)
    assert unused.any()
    assert (unused == unused[:, :1]).all()


def test_pairs_share_the_speed_and_shift_of_a_process():
    model = ot.FadingChannel(SIGHT, 0, fractional_delay=False, common_doppler_hz=(-900, 900))
    taps = draw(model, 20).to_taps().taps[..., 0]
    turn = (taps[..., 10] / taps[..., 0]).angle()
    assert (turn - turn[:, :1, :1]).abs().max() < 1e-4
    assert turn.std() > 0.1


@pytest.mark.parametrize("name", MODELS)
def test_one_pair_is_the_single_antenna_draw(name):
    single = MODELS[name].sample(GRID, 3, generator=torch.Generator().manual_seed(1), roll_off=0.3)
    pair = draw(MODELS[name], 3, 1, 1, correlation="high", roll_off=0.3)
    assert torch.equal(ot.to_taps(pair, GRID).taps[:, 0, 0], ot.to_taps(single, GRID).taps)


@pytest.mark.parametrize("name", MODELS)
def test_precisions_devices_and_empty_batches(name):
    single, double = (
        ot.to_taps(draw(MODELS[name], 2, correlation="medium", dtype=dtype), GRID).taps
        for dtype in (torch.complex64, torch.complex128)
    )
    assert (single.dtype, double.dtype) == (torch.complex64, torch.complex128)
    assert (single - double).abs().max() < 1e-5
    assert draw(MODELS[name], 0, correlation="high").batch_shape == (0, 3, 2)
    unread = MODELS[name].sample_mimo(GRID, 2, num_tx=2, num_rx=2, correlation=0.5, device="meta")
    assert all(part.is_meta for part in unread.tensors().values())


def test_files_of_paths_and_profiles(tmp_path):
    file = tmp_path / "paths.csv"
    file.write_text(
        "channel,delay_samples,power_db,phase_deg\n1,0,0,0\n1,1,0,9\n2,2,0,5\n2,3,0,7\n"
    )
    expected = np.kron(of_rho(0.3, 2), of_rho(0.9, 3))
    profile = tmp_path / "profile.csv"
    profile.write_text("delay_samples,power_db\n0,0\n2,-3\n")
    models = [PathsFile(file, "phase"), PathsFile(file, "rayleigh"), ProfileFile(profile, 100)]
    for model in models:
        assert np.abs(measured(draw(model, correlation="medium")) - expected).max() < NOISE
    with pytest.raises(ValueError, match="one pair of antennas, not of 3 × 2; set fading"):
        draw(PathsFile(file))


class Own(ot.ChannelModel):
    def __init__(self, make):
        self.make = make

    def limits(self, grid):
        return 3, 1

    def sample(self, grid, num_frames, *, generator=None, dtype=torch.complex64, device=None):
        return self.make(torch.randn(num_frames, 2, generator=generator, dtype=dtype) / 2**0.5)


@pytest.mark.parametrize(
    "make",
    [
        lambda gain: ot.Paths(gain, torch.tensor([0, 2]), torch.rand(gain.shape)),
        lambda _: ot.Paths(torch.tensor([0.6, 0.8]), torch.tensor([0, 2]), torch.zeros(2)),
    ],
    ids=["fading", "steady"],
)
def test_a_model_that_defines_only_sample(make):
    paths = draw(Own(make), correlation="medium", roll_off=0.25)
    assert np.abs(measured(paths) - np.kron(of_rho(0.3, 2), of_rho(0.9, 3))).max() < NOISE
    assert paths.doppler.shape[1:3] in ((), (1, 1))
    assert paths.roll_off == 0.25


def test_a_model_of_ones_own_is_told_what_its_pairs_cannot_share():
    constant = torch.ones(1, GRID.num_samples, dtype=torch.complex64)
    with pytest.warns(UserWarning, match="Own draws taps"):
        taps = draw(Own(lambda gain: ot.LowRankTaps(gain[:, None], constant)), correlation="high")
    assert np.abs(measured(taps) - np.kron(of_rho(0.9, 2), of_rho(0.9, 3))).max() < NOISE
    with pytest.warns(UserWarning, match="Own draws its delays"):
        draw(Own(lambda gain: ot.Paths(gain, gain.abs(), torch.zeros(2))), 2)
    with pytest.raises(ValueError, match=r"batch shape \[12\], got Paths of \[12, 1\]"):
        draw(Own(lambda gain: ot.Paths(gain[:, None], torch.arange(2), torch.zeros(2))), 2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"correlation": "hihg"}, "did you mean 'high'"),
        ({"correlation": 1.2}, "correlation must be at most 1"),
        ({"correlation": None}, "must be a matrix"),
        ({"correlation": np.eye(3)}, r"shape \[6, 6\] \(2 tx times 3 rx.*got \[3, 3\]"),
        ({"correlation": {"tx": RX}}, r"tx correlation must have shape \[2, 2\].*got \[3, 3\]"),
        ({"correlation": {"bs": 0.3}}, "a key of correlation cannot be 'bs'"),
        ({"correlation": {"tx": [[1, 0], [1]]}}, "rows of one length"),
        ({"correlation": {"tx": [[1, 0.5j], [0.5j, 1]]}}, "Hermitian"),
        ({"correlation": {"tx": [[2, 0], [0, 1]]}}, "1 on its diagonal.*got 2"),
        ({"correlation": {"tx": [[1, 1.001], [1.001, 1]]}}, "positive semidefinite"),
        ({"correlation": {"tx": [[1, np.nan], [np.nan, 1]]}}, "finite"),
        ({"num_rx": 0}, "num_rx must be at least 1"),
        ({"num_tx": 10**6}, "num_tx must be at most 1024"),
        ({"num_tx": 1024, "num_rx": 1024}, "1024 × 1024 antennas on 4,000 frames would need"),
    ],
)
def test_bad_settings_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        draw(MODELS["fixed"], **options)

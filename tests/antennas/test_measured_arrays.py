"""Files with antenna axes: their pairs stay together, as they were measured."""

import numpy as np
import pytest
import torch

import otfs_torch as ot
from otfs_torch.channel.models import SPLITS
from otfs_torch.experiments import load_scenario
from otfs_torch.interop import TapsFile

GRID = ot.Grid(8, 2, "cp", 2)
T = GRID.num_samples
AXES = ("channel", "rx", "tx", "time", "lag")


def measurements(count, steps):
    """`[count, 3, 2, steps, 4]`, with pairs and measurements of unequal power."""
    rng = np.random.default_rng(0)
    taps = rng.normal(size=(count, 3, 2, steps, 4, 2)) @ [1, 1j]
    return taps * np.arange(1, 7).reshape(3, 2, 1, 1) * rng.uniform(1, 3, (count, 1, 1, 1, 1))


def saved(array, axes=AXES, **options):
    np.save("h.npy", array)
    return TapsFile("h.npy", axes=axes, **options)


def draw(model, frames=30, num_tx=2, num_rx=3, **options):
    generator = torch.Generator().manual_seed(0)
    drawn = model.sample_mimo(
        GRID, frames, num_tx=num_tx, num_rx=num_rx, generator=generator, **options
    )
    return ot.to_taps(drawn.channel, GRID).taps.numpy()


def origins(frames, array):
    """Each frame's measurement, start and scale. It must be a cut of `array`, in all its pairs."""
    cuts = np.lib.stride_tricks.sliding_window_view(array, T, 3).transpose(0, 3, 1, 2, 5, 4)
    flat, found = cuts.reshape(-1, frames[0].size), []
    for frame in frames.reshape(len(frames), -1):
        scales = np.linalg.norm(frame) / np.linalg.norm(flat, axis=-1)
        errors = np.abs(flat * scales[:, None] - frame).max(-1)
        assert errors.min() < 1e-5
        found.append((*divmod(errors.argmin(), cuts.shape[1]), scales[errors.argmin()]))
    return np.array(found).T


def test_parts_hold_whole_measurements_at_one_scale():
    array = measurements(10, T + 1)
    for split, rows in zip(SPLITS, (range(7), [7], [8, 9]), strict=True):
        which, starts, scales = origins(draw(saved(array).for_split(split), 60), array)
        assert (set(which), set(starts)) == (set(rows), {0, 1})
        powers = np.square(np.abs(array[list(rows)])).sum(-1)
        mean = (powers[..., :-1].mean() + powers[..., 1:].mean()) / 2
        assert np.abs(scales * mean**0.5 - 1).max() < 1e-5


def test_one_measurement_is_split_in_time_and_never_by_pair():
    array = measurements(1, 10 * T)
    model = saved(array[0], AXES[1:])
    starts = [origins(draw(model.for_split(split)), array)[1] for split in SPLITS]
    assert starts[0].max() + T <= starts[1].min() <= starts[1].max() <= starts[2].min() - T


def test_each_scales_a_measurement_and_not_its_pairs():
    array = measurements(4, 1)
    taps = draw(saved(array[..., 0, :], ("channel", "rx", "tx", "lag"), normalize="each"))
    assert len(set(origins(taps, array.repeat(T, 3))[0])) == 4
    assert np.abs(np.square(np.abs(taps)).sum(-1).mean((1, 2, 3)) - 1).max() < 1e-5


@pytest.mark.parametrize(
    ("write", "axes", "options"),
    [
        (lambda h: h.transpose(3, 4, 2, 1, 0), ("Time", "lag", "TX", "Rx", "channel"), {}),
        (lambda h: np.stack([h.real, h.imag], 1), ("channel", "re_im", *AXES[1:]), {}),
        (lambda h: h[:, None, :, :, None], ("channel", "rx", "rx", "tx", "tx", "time", "lag"), {}),
        (lambda h: h[:, None, :, None], AXES, {}),
        (
            np.fft.fft,
            (*AXES[:-1], "frequency"),
            {"bin_order": "fft", "early_taps": 0, "sample_rate": 120e3, "snapshot_rate": 120e3},
        ),
    ],
)
def test_other_layouts_give_the_same_draws(write, axes, options):
    array = measurements(3, T + 2)
    expected = draw(saved(array))
    assert np.abs(draw(saved(write(array), axes, **options)) - expected).max() < 1e-5


def test_matlab_drops_the_axis_of_a_last_single_antenna():
    array = measurements(1, T)[:, :1]
    pytest.importorskip("scipy.io").savemat("h.mat", {"h": array[0, 0].transpose(1, 2, 0)})
    origins(draw(TapsFile("h.mat", axes=("time", "lag", "tx", "rx")), num_rx=1), array)


def test_the_limits_hear_every_pair():
    array = np.zeros((128, 2, 4), complex)
    array[:, 0, 0] = array[:, 1, 2] = 1
    assert saved(array, ("channel", "rx", "lag")).limits(GRID) == (2, 0)


@pytest.mark.filterwarnings("ignore:.*simulated in full")
def test_a_scenario_draws_the_array(tmp_path):
    array = measurements(10, T)
    np.save("h.npy", array)
    (tmp_path / "s.yaml").write_text(
        "grid: {num_delay: 8, num_doppler: 2, padding: cp, pad_length: 2}\nnum_tx: 2\nnum_rx: 3\n"
        "channel: {type: TapsFile, file: h.npy, axes: [channel, rx, tx, time, lag]}"
    )
    drawn = load_scenario("s.yaml").draw(20, 8, 10, split="test").channel
    assert set(origins(drawn.channel.taps.numpy(), array)[0]) == {8, 9}


def test_other_antennas_and_a_second_correlation_are_refused():
    model = saved(measurements(3, T))
    with pytest.raises(ValueError, match=r"\[3, 2\] antennas, and \[2, 3\] was asked for"):
        draw(model, num_tx=3, num_rx=2)
    with pytest.raises(ValueError, match="draw it with num_rx=3 and num_tx=2"):
        model.sample(GRID, 1)
    with pytest.raises(ValueError, match="correlation that was measured"):
        draw(model, correlation="high")
    with pytest.raises(ValueError, match=r"\[1, 1\] antennas, and \[3, 2\].*name them rx and tx"):
        draw(saved(measurements(3, T), ("channel",) * 3 + AXES[3:]))


def test_a_file_of_receive_antennas_serves_a_user():
    array = measurements(3, T)[:, :, :1]
    user = ot.User(saved(array[:, :, 0], ("channel", "rx", "time", "lag")))
    taps = draw(ot.Uplink([user, user]))
    assert (origins(taps[:, :, :1], array)[0] != origins(taps[:, :, 1:], array)[0]).any()

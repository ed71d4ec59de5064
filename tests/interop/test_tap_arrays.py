"""Arrays of taps in the layouts and containers that people save."""

import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse
import torch
from explicit_sums import assert_near

import otfs_torch as ot
from otfs_torch.experiments import load_scenario
from otfs_torch.interop import TapsFile

GRID = ot.Grid(32, 2, "cp", 8, subcarrier_spacing=31.25e3)
ECHOES = np.array([2, 2j, -1]) / 3
HEADER = b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM"


def from_array(array, **settings):
    np.save("h.npy", array)
    return TapsFile("h.npy", **settings)


def first_taps(model):
    return ot.to_taps(model.sample(GRID, 1), GRID).taps[0, 0]


def response(model, cycles):
    """H(f) by its sum, at frequencies in cycles a sample."""
    channel = ot.to_taps(model.sample(GRID, 1), GRID)
    lags = channel.first_lag + np.arange(channel.taps.shape[-1])
    return torch.tensor(np.exp(-2j * np.pi * np.outer(cycles, lags)) @ channel.taps[0, 0].numpy())


def two_paths(cycles, first=-2, second=5):
    return 0.6 * np.exp(-2j * np.pi * cycles * first) + 0.8j * np.exp(-2j * np.pi * cycles * second)


@pytest.mark.parametrize("order", ["fft", "centered"])
@pytest.mark.parametrize(
    ("count", "settings"),
    [
        (32, {}),
        (25, {"bin_spacing": 40e3}),
        (64, {"bin_spacing": 31.25e3}),
        (40, {"sample_rate": 1e6}),
    ],
)
def test_a_frequency_response_holds_between_its_bins_too(order, count, settings):
    cycles = np.fft.fftfreq(count) * settings.get("bin_spacing", 1e6 / count) * count / 1e6
    cycles = np.sort(cycles) if order == "centered" else cycles
    model = from_array(two_paths(cycles), axes=("frequency",), bin_order=order, **settings)
    between = np.linspace(-0.5, 0.5, 77)
    assert_near(response(model, between), two_paths(between), 1e-5)
    assert model.limits(GRID) == (5, 0)


def test_a_frequency_response_keeps_three_quarters_of_its_range_for_echoes():
    bins = two_paths(np.fft.fftfreq(32), -8, 23)
    model = from_array(bins, axes=("frequency",), bin_order="fft")
    assert_near(response(model, [0.01]), two_paths(np.array([0.01]), -8, 23), 1e-5)


def test_a_response_narrower_than_the_grid_warns():
    model = from_array(np.ones(12), axes=("frequency",), bin_order="fft", bin_spacing=31.25e3)
    with pytest.warns(UserWarning, match="covers 375000 Hz of the grid's"):
        model.sample(GRID, 1)


@pytest.mark.parametrize("window", [np.ones(64), np.fft.ifftshift(np.hanning(64))])
@pytest.mark.parametrize("noise", [0, 1e-3])
def test_wrapped_taps_get_a_hint_that_mends_them(window, noise):
    taps = np.fft.ifft(two_paths(np.fft.fftfreq(64), 0.3, 6.3) * window)
    taps += noise * torch.randn(64, dtype=torch.cdouble).numpy()
    with pytest.warns(UserWarning, match="wrapped round.*early_taps=16"):
        from_array(taps)
    with warnings.catch_warnings(action="error"):
        channel = from_array(taps, early_taps=16).sample(GRID, 1)
        from_array(taps, early_taps=0)
    assert channel.first_lag == -16
    assert_near(channel.weights[0, 0], taps[np.arange(-16, 48)] / np.linalg.norm(taps), 1e-6)


def test_a_path_just_before_lag_0_gets_the_hint_too():
    with pytest.warns(UserWarning, match="wrapped round"):
        from_array(np.fft.ifft(two_paths(np.fft.fftfreq(16), -0.7, -0.8)))


@pytest.mark.filterwarnings("error")
def test_echoes_and_noise_get_no_hint():
    from_array(np.eye(32)[0] + 0.5 * np.eye(32)[-1])
    from_array(np.sinc(np.arange(32) - 6.5))
    for _ in range(20):
        from_array(np.eye(32)[2] + 0.02 * torch.randn(32, dtype=torch.cdouble).numpy())


def test_real_and_imaginary_parts_are_not_taken_for_taps():
    pairs = np.tile(np.stack([ECHOES.real, ECHOES.imag], -1), (GRID.num_samples, 1, 1))
    with pytest.raises(ValueError, match=r"set axes to \[time, lag, re_im\]"):
        from_array(pairs)
    assert_near(first_taps(from_array(pairs, axes=("time", "lag", "re_im"))), ECHOES, 1e-6)
    leading = np.moveaxis(pairs, -1, 0)
    with pytest.warns(UserWarning, match=r"set axes to \[re_im, time, lag\]"):
        from_array(leading)
    assert_near(first_taps(from_array(leading, axes=("re_im", "time", "lag"))), ECHOES, 1e-6)
    records = np.rec.fromarrays([ECHOES.real, ECHOES.imag], names=["re", "im"])
    assert_near(first_taps(from_array(records)), ECHOES, 1e-6)


def test_antenna_axes_are_joined_in_order():
    array = np.eye(6).reshape(2, 3, 6).transpose(0, 2, 1)
    np.save("h.npy", array)
    channel = {"type": "TapsFile", "file": "h.npy", "axes": ["channel", "lag", "channel"]}
    grid = {"num_delay": 8, "num_doppler": 2, "pad_length": 5}
    scenario = load_scenario({"grid": grid, "channel": channel})
    for split, lags in ("train", [0, 1, 2, 3]), ("validation", [4]), ("test", [5]):
        weights = scenario.draw(50, 1, 0, split=split).channel.weights
        assert weights.abs().argmax(-1).unique().tolist() == lags


@pytest.mark.parametrize(
    ("shape", "settings", "message"),
    [
        ((4, 4), {"axes": ("lag",)}, "must name each of its axes"),
        ((4, 4), {"axes": ("lag", "frequency"), "bin_order": "fft"}, "must name each of its axes"),
        ((4, 3), {"axes": ("lag", "re_im")}, "an axis of length 2"),
        ((4,), {"axes": ("frequency",)}, "needs bin_order"),
        ((4,), {"bin_order": "fft"}, "need an axis named frequency"),
        ((4,), {"axes": ("frequency",), "bin_order": "fft"}, "bin_spacing is needed"),
        ((99, 32), {"axes": ("time", "frequency"), "bin_order": "fft"}, "need a snapshot_rate"),
        ((4,), {"early_taps": 4}, "must be below the 4 taps"),
    ],
)
def test_a_faulty_layout_names_the_cause(shape, settings, message):
    with pytest.raises(ValueError, match=message):
        from_array(np.ones(shape), **settings).sample(GRID, 1)


def save_version_7_3(group, variables):
    """The layout that MATLAB gives each class."""
    for name, value in variables.items():
        if isinstance(value, dict):
            item, kind = group.create_group(name), "struct"
            save_version_7_3(item, value)
        elif scipy.sparse.issparse(value):
            item, kind = group.create_group(name), "double"
            item["data"], item["ir"], item["jc"] = value.data, value.indices, value.indptr
            item.attrs["MATLAB_sparse"] = value.shape[0]
        else:
            data, kind = np.atleast_2d(value).T, "double"
            if isinstance(value, str):
                data, kind = np.array([[ord(letter)] for letter in value], np.uint16), "char"
            elif value.dtype == bool:
                data, kind = data.astype(np.uint8), "logical"
            elif value.dtype == object:
                target = group.file.require_group("#refs#").create_dataset(None, data=[1.0, 2.0])
                data, kind = (
                    np.array([[target.ref] * 2], pytest.importorskip("h5py").ref_dtype),
                    "cell",
                )
            elif not value.size:
                data = np.array(value.shape, np.uint64)
            elif np.iscomplexobj(value):
                data = np.rec.fromarrays([data.real, data.imag], names=["real", "imag"])
            item = group.create_dataset(name, data=data)
            item.attrs["MATLAB_empty"] = int(not np.size(value))
        item.attrs["MATLAB_class"] = np.bytes_(kind)


def matlab_file(version, **variables):
    if version == "5":
        scipy.io.savemat("h.mat", variables)
    else:
        with pytest.importorskip("h5py").File("h.mat", "w", userblock_size=512) as file:
            save_version_7_3(file, variables)
        with open("h.mat", "r+b") as file:
            file.write(HEADER)
    return "h.mat"


every_version = pytest.mark.parametrize("version", ["5", "7.3"])
OTHERS = {
    "text": "measured on Monday",
    "empty": np.zeros((0, 3)),
    "logical": np.array([True, False, True]),
    "sparse": scipy.sparse.csc_matrix(np.eye(3)),
    "cell": np.array([1.0, "a"], object),
}


@every_version
@pytest.mark.parametrize("kind", OTHERS)
def test_a_variable_that_holds_no_taps_is_named_and_passed_over(version, kind):
    file = matlab_file(version, x=OTHERS[kind], s={"x": OTHERS[kind]})
    for variable in None, "x", "s.x":
        with pytest.raises(ValueError, match=f"x' is (a )?{kind}"):
            TapsFile(file, variable, ("channel", "lag"))
    for variables in {"x": OTHERS[kind], "h": ECHOES}, {"s": {"x": OTHERS[kind], "h": ECHOES}}:
        assert_near(first_taps(TapsFile(matlab_file(version, **variables))), ECHOES, 1e-6)


@every_version
@pytest.mark.parametrize("axes", [None, ("lag",), ("channel", "lag")])
def test_a_matlab_vector_is_one_channel(version, axes):
    for shape in [(1, 3)] if axes and len(axes) == 2 else [(1, 3), (3, 1)]:
        file = matlab_file(version, h=ECHOES.reshape(shape))
        assert_near(first_taps(TapsFile(file, axes=axes)), ECHOES, 1e-6)


@every_version
def test_a_field_of_a_struct_is_found_or_named(version):
    rate = np.array(1e6)
    file = matlab_file(version, run={"rate": rate, "rx": {"h": ECHOES}})
    for variable in None, "run", "run.rx", "run.rx.h":
        assert_near(first_taps(TapsFile(file, variable)), ECHOES, 1e-6)
    with pytest.raises(ValueError, match="did you mean 'run.rate'"):
        TapsFile(file, "run.rat")
    with pytest.raises(ValueError, match=r"\['run.a', 'run.b'\]; name one"):
        TapsFile(matlab_file(version, run={"a": ECHOES, "b": ECHOES}))
    beside = matlab_file(version, h=ECHOES, setup={"times": np.ones(5)})
    assert_near(first_taps(TapsFile(beside)), ECHOES, 1e-6)


def test_only_version_7_3_needs_h5py(monkeypatch):
    monkeypatch.setitem(sys.modules, "h5py", None)
    assert_near(first_taps(TapsFile(matlab_file("5", h=ECHOES))), ECHOES, 1e-6)
    Path("h.mat").write_bytes(HEADER)
    with pytest.raises(ImportError, match=r"otfs-torch\[matlab\]"):
        TapsFile("h.mat")

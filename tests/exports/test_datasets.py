"""Written frames: rebuilt by explicit sums in NumPy, and compared with a benchmark's."""

import json
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import torch
from run_cases import scenario, write
from scipy.io import loadmat

import otfs_torch as ot
from otfs_torch.cli.main import main
from otfs_torch.experiments import benchmark, load_scenario, write_dataset
from otfs_torch.interop import array_files

VERSION_1 = Path(__file__).with_name("format_1")
FADING = {"type": "FadingChannel", "profile": "TDL-C", "delay_spread": 3e-6, "speed_kmh": 500}
PILOT = {"type": "embedded", "max_delay": 2, "max_doppler": 1}
ANTENNAS = {"num_tx": 2, "num_rx": 3}
MASK = {"allowed": [[-20e3, 20e3]]}


def delayed(sent, lag):
    source = np.arange(sent.shape[-1]) - lag
    return np.where((source >= 0) & (source < len(source)), sent[source % len(source)], 0)


def through_pair(file, where, sent):
    form, time = str(file["channel_form"]), np.arange(len(sent))
    if form in ("taps", "basis"):
        taps = file["taps"][where] if form == "taps" else file["basis"].T @ file["weights"][where]
        return sum(tap * delayed(sent, file["first_lag"] + j) for j, tap in enumerate(taps.T))
    total, period = 0, file["num_doppler"] * file["symbol_period"]
    for gain, delay, doppler in zip(*(file[k][where] for k in ("gain", "delay", "doppler"))):  # noqa: B905
        lags = int(np.floor(delay)) + np.arange(-6, 8)
        echo = sum(np.sinc(lag - delay) * delayed(sent, lag) for lag in lags)
        turns = doppler * (time - file["prefix_length"] - delay) / period
        total = total + gain * np.exp(2j * np.pi * turns) * echo
    return total


def through_channel(file, sent):
    if "num_tx" not in file:
        return np.array([through_pair(file, frame, each) for frame, each in enumerate(sent)])
    return np.array(
        [
            [
                sum(through_pair(file, (frame, rx, tx), each) for tx, each in enumerate(streams))
                for rx in range(file["num_rx"])
            ]
            for frame, streams in enumerate(sent)
        ]
    )


def with_noise(file, clean):
    return clean + (np.sqrt(file["noise_var"]) * file["noise"].T).T


def written(changes=None, system=None, **options):
    write_dataset(scenario(changes), "frames.npz", system, **{"frames": 3, **options})
    with np.load("frames.npz", allow_pickle=False) as file:
        return dict(file)


def assert_close(actual, expected):
    assert actual.shape == expected.shape
    assert np.abs(actual - expected).max() < 2e-5


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("form", [None, "taps"])
@pytest.mark.parametrize(
    ("changes", "system"),
    [
        ({}, None),
        ({"channel.fractional_delay": True}, {"padding": "cp", "waveform": "ofdm"}),
        ({"channel": FADING}, None),
        (ANTENNAS, None),
        ({**ANTENNAS, "channel": FADING}, None),
        ({"grid.num_delay": 8, "pilot": PILOT}, None),
        ({"mask": MASK, "pilot": {**PILOT, "type": "superimposed"}}, None),
    ],
    ids=["paths", "fractional", "fading", "antennas", "fading antennas", "pilot", "mask"],
)
def test_an_explicit_sum_gives_what_was_received(changes, system, form):
    file = written(changes, system, channel_form=form)
    assert ("taps" in file) == (form == "taps")
    assert_close(with_noise(file, through_channel(file, file["sent"])), file["received"])
    assert file["snr_db"].tolist() == [4] * 3 + [10] * 3
    assert_close(file["noise_var"], 10 ** (-file["snr_db"] / 10))
    labels = file["bits"].reshape(6, -1, 2) @ [2, 1]
    assert_close(file["constellation"][labels], file["symbols"])


def test_the_symbols_and_the_pilot_give_what_was_sent():
    file = written({"grid.num_delay": 8, "pilot": PILOT})
    cells = np.zeros((6, 32), complex)
    cells[:, file["data_cells"]] = file["symbols"]
    body = np.fft.ifft(cells.reshape(6, 8, 4), norm="ortho").transpose(0, 2, 1).reshape(6, 32)
    assert_close(np.hstack([body[:, -2:], body]) + file["pilot"], file["sent"])


def test_the_mask_marks_the_bins_that_are_used():
    file = written({"mask": MASK})
    is_used = np.abs(np.fft.fft(file["sent"][:, 2:])).max(0) > 1e-4
    assert is_used.tolist() == (file["mask"] == 1).tolist()
    assert not is_used.all()


def test_the_hardwares_draws_and_both_ends_of_the_channel_are_there():
    file = written({"amplifier": {"backoff_db": [1, 6]}, "max_carrier_offset_hz": 300})
    assert_close(through_channel(file, file["channel_input"]), file["channel_output"])
    amplified = ot.RappAmplifier(float(file["backoff_db"][1]))(torch.tensor(file["sent"][1]))
    assert_close(amplified.numpy(), file["channel_input"][1])
    seconds = (np.arange(18) - file["prefix_length"]) / file["sample_rate"]
    turned = file["channel_output"] * np.exp(2j * np.pi * np.outer(file["offset_hz"], seconds))
    assert_close(with_noise(file, turned), file["received"])


def test_they_are_the_frames_of_a_benchmark_and_of_the_files_own_settings():
    options = {"frames": 300, "seed": 5, "split": "validation"}
    file, link = written(**options), ot.Link(ot.Grid(4, 4, "rcp", 2), detector=ot.LMMSEDetector())
    paths = ot.Paths(*(torch.tensor(file[name]) for name in ("gain", "delay", "doppler")))
    llr = link.receive(torch.tensor(file["received"]), paths, torch.tensor(file["noise_var"]))
    errors = ((llr > 0).numpy() != file["bits"]).reshape(2, -1).sum(-1)
    stated = load_scenario(json.loads(str(file["scenario"])))
    results = benchmark(stated, {"LMMSE": link}, snr_db=[4, 10], workers=1, **options)
    assert errors.tolist() == [point.bit_errors for point in results.points]
    assert file["frame"].tolist() == [*range(300)] * 2
    assert (file["seed"], file["split"]) == (5, "validation")


def test_a_mat_file_holds_the_same_arrays(monkeypatch, capsys):
    # Several batches, and several pieces of each.
    monkeypatch.setattr(array_files, "_BYTES_AT_ONCE", 50_000)
    words = [write("tiny.yaml", scenario()), "--frames", "301", "--snr-db", "-3", "--num_rx", "2"]
    assert main(["dataset", *words, "--out", "new/frames.MAT"]) == 0
    assert "301 frames" in capsys.readouterr().out
    found = loadmat("new/frames.MAT", appendmat=False)
    for name, values in written({"num_rx": 2}, frames=301, snr_db=-3).items():
        if name != "scenario":
            assert np.array_equal(found[name].reshape(values.shape), values), name
            assert values.ndim < 2 or found[name].shape == values.shape
    assert found["delay"].dtype == found["num_delay"].dtype == np.float64


@pytest.mark.parametrize("suffix", array_files.SUFFIXES)
def test_memory_does_not_grow_with_the_frames(suffix, monkeypatch):
    monkeypatch.setattr(array_files, "_BYTES_AT_ONCE", 2**17)
    batches = ({"x": np.full((16, 512), index, np.complex64)} for index in range(128))
    tracemalloc.start()
    array_files.write_arrays(Path(f"big{suffix}"), {}, batches, 2048)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < Path(f"big{suffix}").stat().st_size / 8


@pytest.mark.parametrize("stage", ["_Spool.add", "_Spool.by_columns"])
def test_an_interruption_leaves_the_earlier_file_and_nothing_else(stage, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    Path("frames.mat").write_text("earlier")
    monkeypatch.setattr(f"otfs_torch.interop.array_files.{stage}", interrupt)
    with pytest.raises(KeyboardInterrupt):
        write_dataset(scenario(), "frames.mat", frames=2, overwrite=True)
    assert [path.read_text() for path in Path().iterdir()] == ["earlier"]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--out", "taken.npz"], "--overwrite"),
        (["--out", "frames.h5"], ".npz or .mat"),
        (["--out", "frames.mat", "--frames", "10000000"], "at most 14,913,079 frames"),
        (["--frames", str(10**15)], "GiB free"),
        (["--frames", "0"], "frames must be at least 1"),
        (["--split", "tests"], "did you mean 'test'"),
        (["--system", "LMSE"], "did you mean 'LMMSE'"),
        (["--lags", "0", "1"], "widen --lags"),
        (["--channel.max_dely", "1"], "did you mean 'max_delay'"),
    ],
)
def test_mistakes_are_named_and_leave_nothing(words, message, capsys):
    Path("taken.npz").write_text("earlier")
    assert main(["dataset", write("tiny.yaml", scenario()), "--out", "frames.npz", *words]) == 2
    assert message in capsys.readouterr().err
    assert sorted(path.name for path in Path().iterdir()) == ["taken.npz", "tiny.yaml"]
    assert Path("taken.npz").read_text() == "earlier"


@pytest.mark.filterwarnings("ignore:.*Doppler")
def test_measured_taps_are_written_and_their_own_file_is_never_replaced():
    np.savez("measured.npz", taps=torch.randn(20, 18, 3, dtype=torch.complex64).numpy())
    changes = {"channel": {"type": "TapsFile", "file": "measured.npz"}}
    file = written(changes)
    assert_close(with_noise(file, through_channel(file, file["sent"])), file["received"])
    with pytest.raises(ValueError, match="is the input"):
        write_dataset(scenario(changes), "measured.npz", overwrite=True)


def test_todays_files_hold_all_that_those_of_version_1_do():
    today, stored = written(frames=2), loadmat(VERSION_1 / "frames.mat")
    with np.load(VERSION_1 / "frames.npz") as file:
        for name in set(file) - {"written_by", "scenario", "system"}:
            assert today[name].dtype == file[name].dtype
            for found in (today[name], stored[name].reshape(today[name].shape)):
                if found.dtype.kind == "U":
                    assert found == file[name]
                else:
                    assert_close(found, file[name])

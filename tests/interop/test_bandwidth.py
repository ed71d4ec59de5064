"""A signal that keeps inside a share of the band, measured and filtered with SciPy."""

import json
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from air_channel import over_the_air
from recording_cases import CONTENT, ECHOES, received, sent
from scipy import signal

import otfs_torch as ot
from otfs_torch.cli.main import main
from otfs_torch.interop import FrameFormat, ReceiveError, receive_file
from otfs_torch.interop.recordings import transmitting
from otfs_torch.interop.recordings.bandwidth_hints import bandwidth_hint
from otfs_torch.interop.recordings.sigmf_files import open_recording

sigmf = pytest.importorskip("sigmf")

NO_WARNING = pytest.mark.filterwarnings("error::UserWarning")
NARROW = FrameFormat(bandwidth=0.75)
DIRECT = [(1, 0, 0)]
FRACTIONAL = [(1, 0.5, 0), (0.6j, 2.8, 2e-4), (0.4, 6.3, 0)]
LOW_PASS = signal.firwin(101, 0.8), 1
STORED = Path(__file__).with_name("stored_recordings")
STORED_CONTENT = b"A stored recording."


def filtered(samples, coefficients=LOW_PASS):
    return over_the_air(signal.lfilter(*coefficients, samples), DIRECT, start=333, snr_db=40)


def failure(folder, samples, **options):
    with pytest.raises(ReceiveError) as caught:
        received(folder, samples, max_carrier_offset=0, **options)
    return caught.value


def measured_share(error):
    return float(str(error).split("fills about ")[1].split()[0])


@pytest.mark.filterwarnings("ignore:the pilot's echoes")
def test_a_low_pass_cuts_the_full_band_and_the_error_says_so(tmp_path):
    error = failure(tmp_path, filtered(sent(tmp_path, CONTENT[:790])))
    assert "transmit with a --bandwidth below" in str(error)
    assert measured_share(error) == pytest.approx(0.8, abs=0.03)


@NO_WARNING
@pytest.mark.parametrize(
    ("order", "coefficients"),
    [
        (4, LOW_PASS),
        (16, LOW_PASS),
        (64, LOW_PASS),
        (16, (signal.firwin(32, 0.8), 1)),
        (16, signal.ellip(8, 0.5, 60, 0.8)),
    ],
    ids=["QPSK", "16-QAM", "64-QAM", "half a sample late", "elliptic"],
)
def test_a_narrow_signal_survives_the_low_pass(tmp_path, order, coefficients):
    frame = FrameFormat(order=order, bandwidth=0.75)
    samples = filtered(sent(tmp_path, frame=frame), coefficients)
    assert received(tmp_path, samples, frame=frame, max_carrier_offset=0)[0] == CONTENT


@pytest.mark.parametrize(("bandwidth", "order"), [(0.75, 4), (0.75, 16), (0.97, 4), (0.1, 64)])
def test_everything_sent_fills_the_band_and_keeps_inside_it(tmp_path, bandwidth, order):
    samples = sent(tmp_path, frame=FrameFormat(order=order, bandwidth=bandwidth))
    # The silence around it makes the recording's first and last samples count in full.
    length = round(4096 / bandwidth)
    frequency, density = signal.welch(
        np.pad(samples, length), nperseg=length, detrend=False, return_onesided=False
    )
    share = density / density.sum()
    assert share[np.abs(frequency) > bandwidth / 2].sum() < 1e-7
    assert share[np.abs(frequency) > 0.4 * bandwidth].sum() > 0.05
    assert np.abs(samples).max() == pytest.approx(0.9, abs=1e-6)


def test_batches_join_without_a_seam(tmp_path, monkeypatch):
    whole = sent(tmp_path, frame=NARROW)
    monkeypatch.setattr(transmitting, "_SAMPLES_PER_BATCH", 1)
    assert np.abs(sent(tmp_path, frame=NARROW) - whole).max() < 3e-4


@NO_WARNING
@pytest.mark.parametrize(
    ("order", "paths", "options"),
    [
        (4, [(0.2, 0, 1e-4), (1j, 9, 0)], {"offset": -9e-3, "snr_db": 20}),
        (4, ECHOES, {"offset": 5e-3, "leakage_db": 20, "snr_db": 20}),
        (16, FRACTIONAL, {"offset": 3e-3, "drift": 5e-5, "snr_db": 30}),
    ],
    ids=["longest echo", "leakage", "fractional delays and drift"],
)
def test_a_narrow_signal_crosses_the_channel(tmp_path, order, paths, options):
    frame = FrameFormat(order=order, bandwidth=0.75)
    samples = over_the_air(sent(tmp_path, CONTENT[:900], frame=frame), paths, start=3217, **options)
    assert received(tmp_path, samples + 0.5j, frame=frame)[0] == CONTENT[:900]


def test_the_roll_off_carries_64_qam_between_samples(tmp_path):
    frame = FrameFormat(order=64, bandwidth=0.75)
    samples = over_the_air(sent(tmp_path, frame=frame), FRACTIONAL, start=100, snr_db=36)
    assert received(tmp_path, samples, frame=frame, max_carrier_offset=0)[0] == CONTENT


def test_leakage_beside_a_dc_offset_that_comes_and_goes(tmp_path):
    samples = sent(tmp_path, b"short", frame=NARROW)
    leaky = over_the_air(samples, DIRECT, start=9000, offset=9e-3, snr_db=20, leakage_db=0)
    leaky[9000:] += 0.5
    assert received(tmp_path, leaky, frame=NARROW)[0] == b"short"


@NO_WARNING
def test_the_narrowest_band_reaches_the_default_carrier_offset(tmp_path):
    frame = FrameFormat(order=16, bandwidth=0.05)
    samples = over_the_air(sent(tmp_path, b"short", frame=frame), DIRECT, offset=0.01, snr_db=12)
    content, report = received(tmp_path, samples, frame=frame)
    assert content == b"short"
    assert report.carrier_offset == pytest.approx(0.01, abs=3e-6)
    assert report.snr_db == pytest.approx(12 + 10 * np.log10(1.125 / 0.05), abs=1)


def test_a_search_beyond_the_band_is_cut_short_with_a_warning(tmp_path):
    frame = FrameFormat(bandwidth=0.5)
    samples = over_the_air(sent(tmp_path, b"short", frame=frame), DIRECT, offset=-0.11, snr_db=50)
    with pytest.warns(UserWarning, match="reaches only 0.111 cycles"):
        content, report = received(tmp_path, samples, frame=frame, max_carrier_offset=0.5)
    assert content == b"short"
    assert report.carrier_offset == pytest.approx(-0.11, abs=1e-6)


def test_a_mirrored_signal_beside_a_stronger_neighbour(tmp_path):
    frame = FrameFormat(bandwidth=0.4)
    samples = sent(tmp_path, b"short", frame=frame)
    neighbour = 30 * samples[::-1] * (-1) ** np.arange(len(samples))
    with pytest.warns(UserWarning, match="is mirrored"):
        assert received(tmp_path, (samples + neighbour).conj(), frame=frame)[0] == b"short"


@pytest.mark.filterwarnings("ignore:the pilot's echoes")
def test_lost_frames_and_positions_count_the_recordings_samples(tmp_path):
    samples, period = sent(tmp_path, frame=NARROW), NARROW.num_samples
    assert period == 1.5 * FrameFormat().num_samples
    samples[4 * period + 1500 : 4 * period + 3000] = 0
    samples[2 * period : 4 * period] = 0
    error = failure(tmp_path, samples, frame=NARROW, start_sample=period)
    assert (error.report.failed, error.report.missing) == ((4,), (0, 2, 3))
    assert "bandwidth" not in str(error)


@pytest.mark.usefixtures("plain_pytorch")
def test_a_long_narrow_recording_is_streamed(tmp_path):
    content = np.random.default_rng(2).bytes(24_000)
    samples = sent(tmp_path, content, frame=NARROW)
    np.concatenate([np.zeros(1_500_000, "<c8"), samples]).tofile("rx.raw")
    tracemalloc.start()
    receive_file("rx.raw", "out.bin", frame=NARROW, max_carrier_offset=0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (tmp_path / "out.bin").read_bytes() == content
    assert peak < (tmp_path / "rx.raw").stat().st_size / 3


def test_the_commands_take_the_bandwidth_from_the_metadata_or_the_flag(tmp_path, capsys):
    (tmp_path / "in.bin").write_bytes(b"short")
    constellation = ot.TrainableConstellation(16)
    constellation.positions.data = constellation.positions.data.flip(0)
    ot.save_model(ot.Link(ot.Grid(8, 8), constellation), "m.safetensors")
    model, band = ["--model", "m.safetensors"], ["--bandwidth", "0.75"]
    assert main(["transmit", "in.bin", "--out", "tx", *model, *band]) == 0
    sigmf.fromfile("tx.sigmf-meta").validate()
    assert main(["receive", "tx", "--out", "a.bin", *model]) == 0
    (filtered(np.fromfile("tx.sigmf-data", "<c8")).view(float) * 120).astype("i1").tofile("rx.cs8")
    assert main(["receive", "rx.cs8", "--out", "b.bin", *model, *band]) == 0
    assert (tmp_path / "a.bin").read_bytes() == (tmp_path / "b.bin").read_bytes() == b"short"
    assert main(["receive", "tx", "--out", "c.bin", "--bandwidth", "0.5"]) == 1
    assert "a bandwidth of 0.75, and it was received with 0.5" in capsys.readouterr().err


@pytest.mark.parametrize(("true", "given", "snr_db"), [(0.75, 1, 15), (0.75, 0.6, 40), (0.3, 1, 8)])
def test_a_wrong_bandwidth_is_measured(tmp_path, true, given, snr_db):
    samples = sent(tmp_path, frame=FrameFormat(bandwidth=true))
    capture = over_the_air(samples, ECHOES, start=900, snr_db=snr_db, leakage_db=10)
    error = failure(tmp_path, capture, frame=FrameFormat(bandwidth=given))
    assert "give the transmitter's --bandwidth" in str(error)
    assert measured_share(error) == pytest.approx(true, rel=0.06)


@pytest.mark.parametrize(("length", "echo"), [(512, 0), (2048, 0), (20_000, 0.3)])
def test_noise_with_a_tone_or_a_slope_has_no_width(length, echo):
    for seed in range(20):
        noise = np.random.default_rng(seed).normal(size=2 * length).view(complex)
        capture = signal.lfilter([1, echo], 1, noise) + 30 * np.exp(0.3j * np.arange(length))
        capture.tofile("rx.cf64")
        assert not bandwidth_hint(open_recording("rx.cf64"), 0, FrameFormat(bandwidth=0.1), False)


@pytest.mark.parametrize("value", ["0", "0.04", "1.01", "750e3", "nan"])
@pytest.mark.parametrize("command", ["transmit", "receive"])
def test_a_bad_bandwidth_is_refused(capsys, command, value):
    recording = str(STORED / "version-1.0.0.sigmf-data")
    assert main([command, recording, "--out", "o", "--bandwidth", value]) == 2
    assert "bandwidth must be" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("version", "frame"),
    [
        # Release 0.1 wrote this one.
        ("1.0.0", FrameFormat(64, 8, max_doppler=1.0)),
        ("1.1.0", FrameFormat(64, 8, max_delay=4, max_doppler=1.0, bandwidth=np.float32(0.75))),
    ],
)
def test_stored_recordings_decode_and_are_still_what_is_sent(tmp_path, version, frame):
    stem = STORED / f"version-{version}"
    receive_file(stem, "out.bin")
    assert (tmp_path / "out.bin").read_bytes() == STORED_CONTENT
    samples = sent(tmp_path, STORED_CONTENT, frame=frame)
    np.testing.assert_allclose(samples, np.fromfile(f"{stem}.sigmf-data", "<c8"), atol=1e-6)
    stored, new = (json.loads(Path(f"{name}.sigmf-meta").read_text()) for name in (stem, "tx"))
    del stored["global"]["core:recorder"], new["global"]["core:recorder"]
    assert new == stored

import sys
import tracemalloc

import numpy as np
import pytest
import torch
from air_channel import over_the_air
from recording_cases import CONTENT, ECHOES, PERIOD, received, sent, write_metadata

import otfs_torch as ot
from otfs_torch.cli.main import main
from otfs_torch.interop import ReceiveError, receive_file
from otfs_torch.interop.recordings import packets

sigmf = pytest.importorskip("sigmf")


def assert_the_command_receives(folder, *options, snr_db):
    samples = over_the_air(sent(folder, b"short"), ECHOES, offset=1e-3, snr_db=snr_db)
    samples.astype("<c8").tofile("rx.raw")
    assert main(["receive", "rx.raw", "--out", "out.bin", *options]) == 0
    assert (folder / "out.bin").read_bytes() == b"short"


@pytest.mark.parametrize("content", [b"", b"x", bytes(1185), CONTENT], ids=lambda c: str(len(c)))
def test_both_commands_work_with_no_option(tmp_path, content):
    (tmp_path / "in.bin").write_bytes(content)
    assert main(["transmit", "in.bin", "--out", "v1.2"]) == 0
    assert main(["receive", "v1.2.sigmf-meta", "--out", "new/out.bin"]) == 0
    assert (tmp_path / "new/out.bin").read_bytes() == content


def test_the_sigmf_package_accepts_the_recording(tmp_path):
    samples = sent(tmp_path, sample_rate=2e6, carrier_frequency=2.4e9)
    recording = sigmf.fromfile("tx.sigmf-meta")
    recording.validate()
    assert recording.get_global_field("core:datatype") == "cf32_le"
    assert recording.get_global_field("core:sample_rate") == 2e6
    assert recording.get_captures()[0]["core:frequency"] == 2.4e9
    assert np.array_equal(recording.read_samples(), samples)
    assert 0.3 < np.abs(samples).max() <= 0.9 + 1e-6


def test_a_file_of_zeros_has_the_peak_power_of_any_other(tmp_path):
    zeros, other = sent(tmp_path, bytes(len(CONTENT))), sent(tmp_path)
    assert np.abs(zeros).max() < 1.2 * np.abs(other).max()


@pytest.mark.parametrize(
    ("paths", "options"),
    [
        (ECHOES, {"offset": 1e-3}),
        (ECHOES, {"offset": -9e-3}),
        (ECHOES, {"drift": 5e-5}),
        ([(0.2, 0, 1e-4), (1j, 6, 0)], {"offset": -1e-3}),
        ([(1, 0, 6e-4), (1j, 6, -6e-4)], {}),
        ([(1, 0.5, 0), (0.6j, 2.8, 2e-4), (0.4, 6.3, 0)], {"offset": 1e-3}),
    ],
    ids=["echoes", "far offset", "clock drift", "weak first path", "fast", "fractional delays"],
)
def test_a_file_crosses_the_channel(tmp_path, paths, options):
    samples = over_the_air(sent(tmp_path), paths, start=3217, snr_db=20, **options)
    assert received(tmp_path, samples)[0] == CONTENT


def test_the_report_measures_offset_and_snr(tmp_path):
    samples = over_the_air(sent(tmp_path), [(1j, 2, 0)], offset=1.3e-3, snr_db=18)
    report = received(tmp_path, samples)[1]
    assert report.carrier_offset == pytest.approx(1.3e-3, abs=3e-5)
    assert report.snr_db == pytest.approx(18, abs=0.6)


@pytest.mark.parametrize("gain", [1e-30, 1e30])
def test_gain_and_dc_offset_do_not_matter(tmp_path, gain):
    samples = over_the_air(sent(tmp_path), ECHOES, start=900, offset=1e-3, snr_db=20)
    assert received(tmp_path, gain * (samples + 0.5 - 0.3j))[0] == CONTENT


def test_glitches_between_frames_do_no_harm(tmp_path):
    samples = over_the_air(sent(tmp_path), ECHOES, start=900, snr_db=20)
    samples[[10, 20, 30]] = np.nan, np.inf, 1e30
    with pytest.warns(UserWarning, match="NaN or infinite"):
        assert received(tmp_path, samples)[0] == CONTENT


@pytest.mark.parametrize(
    ("datatype", "component", "scale", "zero"),
    [("ci16_le", "<i2", 2e4, 0), ("cu8", "u1", 150, 127.5), ("cf64_be", ">f8", 1, 0)],
)
def test_another_radios_recording(tmp_path, datatype, component, scale, zero):
    samples = over_the_air(sent(tmp_path), ECHOES, start=500, offset=1e-3, snr_db=22)
    (samples.view(float) * scale + zero).astype(component).tofile("rx.sigmf-data")
    write_metadata(tmp_path, datatype=datatype)
    receive_file("rx.sigmf-meta", "a.bin")
    (tmp_path / "rx.sigmf-data").rename("raw.iq")
    receive_file("raw.iq", "b.bin", datatype=datatype)
    assert (tmp_path / "a.bin").read_bytes() == (tmp_path / "b.bin").read_bytes() == CONTENT


def test_lost_frames_are_named_and_nothing_is_written(tmp_path, capsys):
    samples = sent(tmp_path)[PERIOD - 700 : 4 * PERIOD]
    samples[PERIOD + 1500 : PERIOD + 2500] = 0
    samples.tofile("rx.raw")
    assert main(["receive", "rx.raw", "--out", "out.bin"]) == 1
    assert "failed checksum: frame 2; missing: frames 0, 4" in capsys.readouterr().err
    assert sorted(path.suffix for path in tmp_path.iterdir()) == [
        ".bin", ".raw", ".sigmf-data", ".sigmf-meta",
    ]  # fmt: skip
    assert main(["receive", "rx.raw", "--out", "out.bin", "--keep-partial"]) == 1
    pieces = [CONTENT[start : start + 395] for start in range(0, len(CONTENT), 395)]
    kept = [piece if index % 2 else bytes(len(piece)) for index, piece in enumerate(pieces)]
    assert (tmp_path / "out.bin.partial").read_bytes() == b"".join(kept)
    assert not (tmp_path / "out.bin").exists()


def test_a_repeated_transmission_fills_the_gaps(tmp_path):
    loop = np.tile(sent(tmp_path), 2)[2 * PERIOD + 1000 : 8 * PERIOD + 900]
    assert received(tmp_path, over_the_air(loop, ECHOES, snr_db=20))[0] == CONTENT


def test_two_files_are_never_mixed(tmp_path):
    first, second = sent(tmp_path), sent(tmp_path, CONTENT[::-1])
    with pytest.warns(UserWarning, match="40% of another file"), pytest.raises(ReceiveError):
        received(tmp_path, np.concatenate([first[: 2 * PERIOD], second[2 * PERIOD :]]))
    both = np.concatenate([first, second])
    with pytest.warns(UserWarning, match="100% of another file of 1,800 bytes, from sample 127"):
        assert received(tmp_path, both)[0] == CONTENT
    assert received(tmp_path, both, start_sample=len(first))[0] == CONTENT[::-1]


def test_the_digest_catches_what_a_checksum_lets_through(tmp_path, monkeypatch):
    honest = packets.to_bits

    def damaged(packet, num_bits):
        return honest(packets.Packet(packet.digest, packet.size, packet.index, b"?"), num_bits)

    monkeypatch.setattr(packets, "to_bits", damaged)
    with pytest.raises(ReceiveError, match="digest"):
        received(tmp_path, sent(tmp_path))


@pytest.mark.parametrize("kind", ["silence", "noise", "tone", "a few samples"])
def test_a_recording_without_frames_says_so(tmp_path, kind):
    samples = {
        "silence": np.zeros(70_000),
        "noise": torch.randn(200_000, dtype=torch.complex64).numpy(),
        "tone": np.exp(0.3j * np.arange(70_000)),
        "a few samples": np.ones(3),
    }[kind]
    with pytest.raises(ReceiveError, match="no frame was found"):
        received(tmp_path, samples)


@pytest.mark.usefixtures("plain_pytorch")
def test_a_long_recording_is_streamed(tmp_path):
    content = np.random.default_rng(2).bytes(24_000)
    samples = sent(tmp_path, content)
    np.concatenate([np.zeros(1_500_000, "<c8"), samples]).tofile("rx.raw")
    tracemalloc.start()
    receive_file("rx.raw", "out.bin", max_carrier_offset=0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (tmp_path / "out.bin").read_bytes() == content
    assert peak < (tmp_path / "rx.raw").stat().st_size / 3


def test_a_newer_frame_version_is_refused(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(packets, "VERSION", 2)
        samples = sent(tmp_path, b"new")
    with pytest.raises(ValueError, match="format version 2"):
        received(tmp_path, samples)


def test_another_frame_format_comes_from_the_metadata_or_the_options(tmp_path):
    (tmp_path / "in.bin").write_bytes(CONTENT)
    options = ["--order", "16", "--max-delay", "20", "--num-delay", "256", "--num-doppler", "8"]
    assert main(["transmit", "in.bin", "--out", "tx", *options]) == 0
    assert main(["receive", "tx", "--out", "a.bin"]) == 0
    samples = np.fromfile("tx.sigmf-data", "<c8")
    over_the_air(samples, [(0.4, 0, 0), (1, 20, 0)], snr_db=30).astype("<c8").tofile("rx.raw")
    assert main(["receive", "rx.raw", "--out", "b.bin"]) == 1
    assert main(["receive", "rx.raw", "--out", "b.bin", *options]) == 0
    assert (tmp_path / "a.bin").read_bytes() == (tmp_path / "b.bin").read_bytes() == CONTENT


@pytest.mark.parametrize("detector", ["mp", "mrc", "{type: ep, iterations: 3}"])
def test_any_detector_receives(tmp_path, detector):
    assert_the_command_receives(tmp_path, "--detector", detector, snr_db=25)


def test_the_given_detector_is_the_only_one(tmp_path):
    def contrary(*arguments):
        return -ot.LMMSEDetector()(*arguments)

    with pytest.raises(ReceiveError, match="failed its checksum"):
        received(tmp_path, sent(tmp_path, b"short"), detector=contrary)


def test_a_model_brings_its_constellation(tmp_path):
    constellation = ot.TrainableConstellation(4)
    constellation.positions.data = constellation.positions.data.flip(0)
    ot.save_model(ot.Link(ot.Grid(8, 8), constellation), "m.safetensors")
    sent(tmp_path, b"short")
    model = ["--model", "m.safetensors"]
    assert main(["transmit", "in.bin", "--out", "learned", *model]) == 0
    assert main(["receive", "learned", "--out", "a.bin"]) == 1
    assert main(["receive", "learned", "--out", "a.bin", *model]) == 0
    assert main(["receive", "tx", "--out", "b.bin", *model]) == 0
    assert (tmp_path / "a.bin").read_bytes() == (tmp_path / "b.bin").read_bytes() == b"short"


@pytest.mark.parametrize(("num_tx", "num_rx", "warns"), [(2, 1, True), (1, 2, True), (1, 1, False)])
def test_a_model_with_antennas_draws_a_warning(tmp_path, capsys, num_tx, num_rx, warns):
    ot.save_model(ot.Link(ot.Grid(8, 8), num_tx=num_tx, num_rx=num_rx), "m.safetensors")
    (tmp_path / "in.bin").write_bytes(b"short")
    for argv in (["transmit", "in.bin", "--out", "tx"], ["receive", "tx", "--out", "out.bin"]):
        assert main([*argv, "--model", "m.safetensors"]) == 0
        assert (f"num_tx={num_tx} and num_rx={num_rx}" in capsys.readouterr().err) == warns
    assert (tmp_path / "out.bin").read_bytes() == b"short"


def test_nothing_is_overwritten_unasked(tmp_path):
    samples = sent(tmp_path, b"short")
    (tmp_path / "out.bin").write_bytes(b"mine")
    assert main(["transmit", "out.bin", "--out", "tx"]) == 2
    assert main(["receive", "tx", "--out", "out.bin"]) == 2
    assert main(["receive", "tx", "--out", "tx.sigmf-data", "--overwrite"]) == 2
    assert (tmp_path / "out.bin").read_bytes() == b"mine"
    assert np.array_equal(np.fromfile("tx.sigmf-data", "<c8"), samples)
    assert main(["receive", "tx", "--out", "out.bin", "--overwrite"]) == 0
    assert (tmp_path / "out.bin").read_bytes() == b"short"


def test_an_interrupted_transmit_leaves_no_file(tmp_path, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(packets, "to_bits", interrupt)
    with pytest.raises(KeyboardInterrupt):
        sent(tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["in.bin"]


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"datatype": "rf32_le"}, "complex one"),
        ({"datatype": "cf32_le", "num_channels": 2}, "num_channels"),
        ({"datatype": "cf32_le", "dataset": "gone.iq"}, "gone.iq, which is missing"),
        ({"datatype": "cf32_le"}, "has 0 samples"),
    ],
)
def test_unusable_recordings_are_explained(tmp_path, capsys, fields, message):
    (tmp_path / "rx.sigmf-data").touch()
    write_metadata(tmp_path, **fields)
    assert main(["receive", "rx.sigmf-meta", "--out", "out.bin"]) == 2
    assert message in capsys.readouterr().err


def test_a_missing_extra_gives_the_install_command(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "sigmf", None)
    with pytest.raises(ImportError, match="pip install sigmf"):
        sent(tmp_path)


@pytest.mark.filterwarnings("ignore:this detector was trained")
@pytest.mark.parametrize("model", ["pilot-32x16", "paths-32x16", "notch-32x16"])
def test_a_shipped_model_receives_the_default_frame(tmp_path, model):
    assert_the_command_receives(tmp_path, "--model", model, snr_db=22)

"""What a radio's mixers do to a recording: a mirrored spectrum, and carrier leakage."""

import numpy as np
import pytest
import torch
from air_channel import carrier, over_the_air
from recording_cases import CONTENT, ECHOES, received, sent

from otfs_torch.cli.main import main
from otfs_torch.interop import FrameFormat, ReceiveError
from otfs_torch.interop.recordings.frame_format import frame_link
from otfs_torch.interop.recordings.leakage import without_leakage, without_tones

pytest.importorskip("sigmf")

TWO_FRAMES = CONTENT[:700]
FRACTIONAL = [(1, 0.5, 0), (0.6j, 2.8, 2e-4), (0.4, 6.3, 0)]


@pytest.mark.parametrize("turn", [1, 1j], ids=["conjugated", "I and Q swapped"])
def test_a_mirrored_spectrum_gives_the_file_and_a_note(tmp_path, turn):
    samples = over_the_air(sent(tmp_path, TWO_FRAMES), ECHOES, start=900, offset=4e-3, snr_db=20)
    assert not received(tmp_path, samples)[1].mirrored
    with pytest.warns(UserWarning, match="is mirrored"):
        content, report = received(tmp_path, turn * samples.conj())
    assert (content, report.mirrored) == (TWO_FRAMES, True)
    assert report.carrier_offset == pytest.approx(4e-3, abs=3e-4)


def test_the_command_notes_a_mirrored_spectrum_under_leakage(tmp_path, capsys):
    samples = over_the_air(sent(tmp_path, b"short"), ECHOES, offset=2e-3, snr_db=25, leakage_db=0)
    (samples.view(float) * 1e4).astype("<i2").reshape(-1, 2)[:, ::-1].tofile("rx.cs16")
    assert main(["receive", "rx.cs16", "--out", "out.bin"]) == 0
    assert (tmp_path / "out.bin").read_bytes() == b"short"
    (note,) = capsys.readouterr().err.splitlines()
    assert "is mirrored" in note


def test_mirrored_frames_that_fail_are_still_counted(tmp_path):
    samples = over_the_air(sent(tmp_path, b"short"), [(1, 0, 0)], snr_db=3)
    with pytest.warns(UserWarning, match="is mirrored"), pytest.raises(ReceiveError, match="weak"):
        received(tmp_path, samples.conj())


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    ("paths", "leakage_db", "offset", "dc"),
    [
        ([(1, 0, 0)], -10, 0, 0),
        (ECHOES, -10, 3e-3, 0),
        (ECHOES, 20, 0, 0),
        (ECHOES, 20, -9e-3, 0.5j),
        (FRACTIONAL, 10, 1e-3, 0.5j),
    ],
)
def test_leakage_that_starts_and_stops_with_the_frames(tmp_path, paths, leakage_db, offset, dc):
    samples, channel = sent(tmp_path, TWO_FRAMES), {"start": 9000, "offset": offset, "snr_db": 20}
    expected = received(tmp_path, over_the_air(samples, paths, **channel))[1]
    leaky = over_the_air(samples, paths, leakage_db=leakage_db, **channel)
    content, report = received(tmp_path, leaky + dc)
    assert content == TWO_FRAMES
    assert report.snr_db == pytest.approx(expected.snr_db, abs=0.5)
    assert report.carrier_offset == pytest.approx(expected.carrier_offset, abs=3e-5)


def test_leakage_beside_a_dc_offset_that_comes_and_goes(tmp_path):
    samples = sent(tmp_path, TWO_FRAMES)
    leaky = over_the_air(samples, ECHOES, start=9000, offset=9e-3, snr_db=20, leakage_db=0)
    leaky[9000 : 9000 + len(samples)] += carrier(samples, 10)
    assert received(tmp_path, leaky)[0] == TWO_FRAMES


def test_removing_leakage_spares_the_data_of_a_dense_constellation(tmp_path):
    frame = FrameFormat(order=256)
    samples = sent(tmp_path, frame=frame)
    leaky = over_the_air(samples, [(1, 0, 0)], start=900, offset=3e-3, snr_db=38, leakage_db=-10)
    assert received(tmp_path, leaky, frame=frame)[0] == CONTENT


def test_almost_nothing_is_left_of_leakage():
    frame = FrameFormat()
    link = frame_link(frame)
    clean = link.transmit(torch.randint(2, (8, link.num_bits)))
    time = torch.arange(clean.shape[-1])
    tones = 3 + torch.exp(2j * np.pi * 3e-4 * time) + torch.exp(-2j * np.pi * 3e-3 * time)
    left = torch.stack([without_leakage(one + tones, 3e-3, frame) for one in clean]) - clean
    assert 10 * left.abs().square().mean().log10() < -45


def test_a_tone_that_starts_with_a_preamble_spoils_little_of_it():
    time, signal = torch.arange(2**16), torch.randn(2**16, dtype=torch.complex64)
    tone = 10 * (time % 4096 >= 2000) * torch.exp(0.02j * time)
    error = (without_tones(signal + tone) - signal).view(-1, 4096)[:, 2000:2256]
    assert error.abs().square().mean() < 0.32

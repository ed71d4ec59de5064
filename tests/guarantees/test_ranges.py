import subprocess
import sys

import pytest
import torch
from explicit_sums import assert_near
from link_cases import errors, send

import otfs_torch as ot

GRID, SMALL = ot.Grid(24, 8, "cp", 2), ot.Grid(8, 4, "rcp", 2)
PILOT = ot.EmbeddedPilot(2, 1)
WHOLE = ot.RandomPaths(3, 2, 1, fractional_doppler=False)
MILD = ot.FixedPaths((0, 1, 2), (0, 0.2, -0.1), (0, -12, -15), fading="none")
LINKS = {
    "LMMSE": lambda: ot.Link(GRID, detector=ot.LMMSEDetector()),
    "LMMSE dense": lambda: ot.Link(SMALL, detector=ot.LMMSEDetector()),
    "EP": lambda: ot.Link(GRID, ot.QAM(16)),
    "EP dense": lambda: ot.Link(SMALL, ot.QAM(16)),
    "EP OFDM": lambda: ot.Link(GRID, waveform="ofdm"),
    "neural": lambda: ot.Link(GRID, detector=ot.NeuralDetector(4)),
    "MP": lambda: ot.Link(GRID, detector=ot.MPDetector(20)),
    "MRC": lambda: ot.Link(GRID, detector=ot.MRCDetector()),
    "one-tap": lambda: ot.Link(GRID, detector=ot.OneTapDetector()),
    "ML": lambda: ot.Link(ot.Grid(2, 2, "cp", 2), detector=ot.MLDetector()),
    "pilot": lambda: ot.Link(GRID, pilot=PILOT),
    "data-aided": lambda: ot.Link(GRID, pilot=PILOT, estimator=ot.LMMSEEstimator(1)),
    "sparse": lambda: ot.Link(GRID, pilot=PILOT, estimator=ot.LMMSEEstimator(sparse_doppler=True)),
    "threshold": lambda: ot.Link(GRID, pilot=PILOT, estimator=ot.ThresholdEstimator()),
    "scattered": lambda: ot.Link(GRID, pilot=ot.ScatteredPilot(2, 1), waveform="ofdm"),
}
every_link = pytest.mark.parametrize("name", LINKS)
pytestmark = pytest.mark.filterwarnings("error")


def detect(link, received, paths, noise_var):
    return link(received, None if link.pilot else paths, noise_var)


@every_link
def test_from_minus_20_to_80_db(name):
    link = LINKS[name]()
    for snr_db in (-20, 0, 40, 60, 80):
        bits, *received = send(link, MILD if name == "one-tap" else WHOLE, 6, snr_db)
        outputs = [detect(link, *received)] + ([link(received[0])] if link.pilot else [])
        for llr in outputs:
            wrong = errors(llr, bits)
            if snr_db == -20:
                assert llr.abs().mean() < 1
            elif snr_db >= 40:
                assert wrong <= (0.01 * bits.numel() if name == "scattered" else 0)


@every_link
@pytest.mark.parametrize("scale", [1e-15, 1e-7, 0.01, 200, 1e12])
def test_the_overall_scale_of_the_channel_changes_nothing(name, scale):
    link = LINKS[name]()
    _, received, paths, noise_var = send(link, MILD, 3, 8)
    scaled = ot.Paths(paths.gain * scale, paths.delay, paths.doppler)
    expected = detect(link, received, paths, noise_var)
    found = detect(link, received * scale, scaled, noise_var * scale**2)
    assert_near(found, expected, 0.02 * expected.abs().max())
    if link.pilot:
        assert_near(link(received * scale), link(received), 0.02 * expected.abs().max())


@every_link
def test_silence_gives_finite_llrs(name):
    link = LINKS[name]()
    _, received, paths, _ = send(link, MILD, 2, 8)
    for noise_var in (0, 1, *([None] if link.pilot else [])):
        assert detect(link, 0 * received, paths, noise_var).isfinite().all()


def wide_channel(frames, count):
    zeros = torch.zeros(1).expand(frames, count)
    return ot.Paths(zeros + 1, zeros.long(), zeros)


def detect_on(grid, frames, **parts):
    received = torch.zeros(frames, grid.num_samples, dtype=torch.complex64)
    return ot.Link(grid, **parts)(received, wide_channel(frames, 1), 1)


@pytest.mark.parametrize(
    "call",
    [
        lambda: ot.Grid(2**16, 2**16),
        lambda: wide_channel(1, 2**17),
        lambda: ot.Link(ot.Grid(1024, 64)).operator(wide_channel(1, 2**16)),
        lambda: ot.Link(ot.Grid(1024, 64)).operator(wide_channel(1, 1)).to_dense(),
        lambda: detect_on(ot.Grid(1024, 64), 1, detector=ot.LMMSEDetector(solver="dense")),
        lambda: detect_on(ot.Grid(1024, 64), 1, detector=ot.MPDetector(edges=10**5)),
        lambda: detect_on(ot.Grid(4, 3), 64, detector=ot.MLDetector()),
        lambda: detect_on(ot.Grid(64, 16), 1, detector=ot.MLDetector()),
        lambda: ot.Link(ot.Grid(4096, 256), pilot=ot.EmbeddedPilot(1000, 100)),
        lambda: ot.FadingChannel("ETU", 500).sample(ot.Grid(4096, 4096), 1),
    ],
)
def test_past_a_limit_the_refusal_states_the_memory(call):
    with pytest.raises(ValueError, match=r"\d (GiB|MiB|bytes)"):
        call()


def test_import_and_load_model_stay_light_and_leave_global_state_alone(tmp_path):
    ot.save_model(ot.Link(GRID, detector=ot.NeuralDetector(2)), tmp_path / "link.safetensors")
    script = """
import random, sys, numpy, torch

def state():
    draws = random.getstate(), numpy.random.get_state()[1].tolist(), torch.get_rng_state().tolist()
    return draws, torch.get_default_dtype(), torch.get_num_threads(), torch.is_grad_enabled()

before = state()
import otfs_torch as ot
link = ot.load_model(sys.argv[1])
ot.save_model(ot.load_model("pilot-32x16"), sys.argv[1])
# The first kernel loads Numba, and Numba loads SciPy.
assert not {"numba", "scipy"} & set(sys.modules)
paths = ot.Paths(torch.ones(1), torch.tensor([0]), torch.tensor([0]))
link.receive(link.transmit(torch.zeros(link.num_bits)), paths, 0.1)
assert state() == before, "global state changed"
heavy = {"lightning", "torchmetrics", "matplotlib", "sionna", "otfs_torch.interop"}
assert not heavy & set(sys.modules), heavy & set(sys.modules)
"""
    command = [sys.executable, "-c", script, tmp_path / "link.safetensors"]
    finished = subprocess.run(command, capture_output=True, text=True, check=False)
    assert finished.returncode == 0, finished.stderr

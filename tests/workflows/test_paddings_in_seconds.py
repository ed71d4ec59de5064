"""What a benchmark's systems receive, against one channel written out in seconds and hertz."""

import math

import numpy as np
import pytest
import torch

import otfs_torch as ot
from otfs_torch.experiments import Scenario, System, benchmark

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
RATE = 16 * 15e3
PADDINGS = [("cp", 8), ("cp", 3), ("rcp", 3), ("rcp", 7), ("zp", 3), ("zp", 5)]
RANGED = {"delay_spread": (1e-7, 1e-6), "common_doppler_hz": (-2e3, 2e3)}


def grid_of(padding):
    return ot.Grid(16, 8, *padding)


def overheard(scenario, systems):
    """For each `(padding, roll_off)`, the sent and received waveforms of a noiseless benchmark."""
    heard = {}

    class Listening(System):
        def receive(self, received, frames):
            heard[self.link.grid, self.roll_off] = self.transmit(frames).numpy(), received.numpy()
            return torch.zeros(frames.bits.shape)

    built = {
        str(each): Listening(ot.Link(grid_of(each[0])).double(), roll_off=each[1])
        for each in systems
    }
    benchmark(scenario, built, snr_db=[200], frames=3, batch_size=3, workers=1)
    return heard


def delayed(sent, lag):
    return sent @ np.eye(sent.shape[-1], k=lag)


def first_frames(scenario):
    return scenario.numbered_frames(range(3), 1, 200, dtype=torch.complex128)


@pytest.mark.parametrize("own", [("cp", 4), ("rcp", 4), ("zp", 4)], ids=str)
@pytest.mark.parametrize(
    "model",
    [
        ot.RandomPaths(3, 3, (1, 2), fractional_delay=True),
        ot.FadingChannel("NTN-TDL-D", (100, 500), fading="rays", **RANGED),
    ],
    ids=["in bins", "in hertz"],
)
def test_paths_are_the_same_for_every_padding_and_pulse(model, own):
    scenario = Scenario(grid_of(own), model, max_carrier_offset_hz=300)
    frames = first_frames(scenario)
    gain, delay, doppler = (
        part.numpy()[..., None]
        for part in torch.broadcast_tensors(*frames.channel.tensors().values())
    )
    hertz = doppler * RATE / (8 * (20 if own[0] == "cp" else 16))
    systems = [(padding, beta) for padding in PADDINGS for beta in (None, 0.3)]
    heard = overheard(scenario, systems)
    for padding, beta in systems:
        sent, received = heard[grid_of(padding), beta]
        seconds = (np.arange(sent.shape[-1]) - (padding[0] != "zp") * padding[1]) / RATE
        rays = gain * np.exp(2j * np.pi * hertz * (seconds - delay / RATE))
        expected = 0
        for lag in range(-6, 11):
            x, b = lag - delay, beta or 0
            pulse = np.sinc(x) * np.cos(np.pi * b * x) / (1 - (2 * b * x) ** 2)
            pulse *= abs(lag - np.floor(delay) - 0.5) < 7
            expected = expected + (rays * pulse).sum(1) * delayed(sent, lag)
        expected *= np.exp(2j * np.pi * frames.offset_hz.numpy()[:, None] * seconds)
        assert np.abs(received - expected).max() < 1e-8, (padding, beta)


@pytest.mark.parametrize(
    ("own", "others"), [(("cp", 8), PADDINGS), (("rcp", 3), PADDINGS[1:])], ids=["cut", "go on"]
)
@pytest.mark.parametrize("ranges", [{"delay_spread": 1e-6}, RANGED], ids=["fixed", "ranges"])
def test_taps_are_the_same_at_the_same_instants(ranges, own, others):
    scenario = Scenario(grid_of(own), ot.FadingChannel("TDL-C", 500, **ranges))
    channel = first_frames(scenario).channel
    taps = np.einsum("bql,qt->btl", channel.weights.numpy(), channel.basis.numpy())
    heard = overheard(scenario, [(padding, None) for padding in others])
    for padding in others:
        sent, received = heard[grid_of(padding), None]
        rows = np.arange(sent.shape[-1]) - (padding[0] != "zp") * padding[1] + own[1]
        known = (rows >= 0) & (rows < taps.shape[1])
        lags = channel.first_lag + np.arange(taps.shape[-1])
        copies = np.stack([delayed(sent, lag) for lag in lags], -1)
        expected = (copies[:, known] * taps[:, rows[known]]).sum(-1)
        assert np.abs(received[:, known] - expected).max() < 1e-8, padding


def test_the_noise_is_the_same_and_the_padding_is_paid_for():
    awgn = Scenario(grid_of(("cp", 4)), ot.FixedPaths((0,), (0,), fading="none"))
    systems = {
        f"{kind} {pad}": {"padding": kind, "pad_length": pad, "detector": "one-tap"}
        for kind, pad in PADDINGS
    }
    results = benchmark(awgn, systems, snr_db=[2, 30], frames=400)
    for kind, pad in PADDINGS:
        symbols = 8 * (16 - pad) if kind == "zp" else 128
        samples = 128 + {"cp": 8 * pad, "rcp": pad, "zp": 0}[kind]
        energy = symbols if kind == "zp" else samples
        noisy, clean = (results.point(f"{kind} {pad}", snr_db) for snr_db in (2, 30))
        assert noisy.ber == pytest.approx(math.erfc(math.sqrt(10**0.2 / 2)) / 2, rel=0.04)
        assert noisy.ebn0_db == pytest.approx(2 + 10 * math.log10(energy / symbols / 2), abs=0.02)
        assert clean.throughput == pytest.approx(2 * symbols / samples)

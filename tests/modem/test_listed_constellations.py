"""BPSK, PSK, APSK and a user's own points."""

import math

import numpy as np
import pytest
import torch
from run_cases import scenario

import otfs_torch as ot
from otfs_torch import interop
from otfs_torch.experiments import Scenario, benchmark, load_scenario

PAM = ot.CustomConstellation([-3, -1, 1, 3], labels=[0, 1, 3, 2])
LISTED = [ot.BPSK(), ot.PSK(8), ot.APSK(16, (3.15,)), ot.APSK(32), ot.APSK(128), PAM]


def points_of(constellation):
    return constellation.points(torch.float64).detach().numpy()


@pytest.mark.parametrize("constellation", LISTED, ids=repr)
@pytest.mark.parametrize("with_prior", [False, True])
def test_llrs_and_moments_are_the_explicit_sums(constellation, with_prior):
    points, width = points_of(constellation), constellation.bits_per_symbol
    assert abs(points.mean()) < 1e-15
    assert np.mean(abs(points) ** 2) == pytest.approx(1, abs=1e-14)
    bits = np.array([list(f"{label:0{width}b}") for label in range(len(points))], int)
    np.testing.assert_array_equal(constellation(torch.tensor(bits).double())[:, 0], points)
    seen = torch.randn(37, dtype=torch.complex128)
    prior = torch.randn(37 * width).double() if with_prior else None
    weights = np.exp(-(abs(seen.numpy()[:, None] - points) ** 2) / 0.3)
    weights *= np.exp(prior.view(37, width).numpy() @ bits.T) if with_prior else 1
    weights /= weights.sum(-1, keepdims=True)
    llr = np.log(weights @ bits / (weights @ (1 - bits))).ravel()
    variance = weights @ abs(points) ** 2 - abs(weights @ points) ** 2
    found = constellation.demap(seen, 0.3, prior), *constellation.denoise(seen, 0.3, prior)
    for ours, expected in zip(found, (llr, weights @ points, variance), strict=True):
        assert np.abs(ours.numpy() - expected).max() < 1e-10


@pytest.mark.parametrize("constellation", [ot.PSK(8), ot.PSK(64), ot.APSK(64), ot.APSK(256), PAM])
def test_nearest_neighbours_differ_in_one_bit(constellation):
    points = points_of(constellation)
    distance = abs(points[:, None] - points) + 9 * np.eye(len(points))
    pairs = np.argwhere(distance < distance.min(-1, keepdims=True) + 1e-9).tolist()
    assert {(first ^ second).bit_count() for first, second in pairs} == {1}


@pytest.mark.parametrize(
    ("order", "radii", "rings"),
    [
        (16, [1, 2.85], [[12, 14, 15, 13], [4, 0, 8, 10, 2, 6, 7, 3, 11, 9, 1, 5]]),
        (
            32,
            [1, 2.84, 5.27],
            [
                [17, 21, 23, 19],
                [16, 0, 1, 5, 4, 20, 22, 6, 7, 3, 2, 18],
                [24, 8, 25, 9, 13, 29, 12, 28, 30, 14, 31, 15, 11, 27, 10, 26],
            ],
        ),
    ],
)
def test_apsk_has_the_rings_and_labels_of_dvb_s2(order, radii, rings):
    """Each ring's labels are listed anticlockwise from the I axis."""
    points = points_of(ot.APSK(order))
    points = points / abs(points).min()
    for radius, labels in zip(radii, rings, strict=True):
        turns = (np.arange(len(labels)) + 0.5 * (len(labels) < 16)) / len(labels)
        assert np.abs(points[labels] - radius * np.exp(2j * np.pi * turns)).max() < 1e-12


@pytest.mark.parametrize(("order", "snr_db"), [(2, 2), (8, 10)])
def test_psk_has_the_symbol_error_rate_of_craigs_formula(order, snr_db):
    awgn = Scenario(ot.Grid(64, 32), ot.FixedPaths((0,), (0,), fading="none"), order)
    point = benchmark(awgn, {"a": {"detector": "one-tap"}}, snr_db=[snr_db], frames=64).points[0]
    angles = (np.arange(1000) + 0.5) / 1000 * np.pi * (1 - 1 / order)
    exponent = 10 ** (snr_db / 10) * (math.sin(math.pi / order) / np.sin(angles)) ** 2
    assert point.ser == pytest.approx(np.exp(-exponent).mean() * (1 - 1 / order), rel=0.05)


@pytest.mark.parametrize(("order", "snr_db"), [(2, 3), (8, 11), (32, 16)])
def test_every_detector_foresees_its_errors(order, snr_db):
    systems = {name: {"detector": name} for name in ("lmmse", "ep", "neural", "mp")}
    systems["one-tap"] = {"detector": "one-tap", "waveform": "ofdm"}
    systems["mrc"] = {"detector": "mrc", "padding": "zp"}
    systems["pilot"] = {"pilot": {"type": "embedded", "max_delay": 2, "max_doppler": 1}}
    own = Scenario(ot.Grid(12, 4, "cp", 2), ot.RandomPaths(3, 2, 1), order)
    results = benchmark(own, systems, snr_db=[snr_db], frames=96)
    for point in results.points:
        highest = 1.7 if point.system == "mrc" else 1.3
        assert 0.75 < point.bit_errors / point.predicted_errors < highest, point.system
        assert point.ber < 0.25


def test_a_system_brings_its_own_order_to_its_detector():
    systems = {
        name: {"constellation": "bpsk", "detector": detector}
        for name, detector in [("ml", "ml"), ("cnn", {"type": "cnn", "channels": 2, "blocks": 1})]
    }
    results = benchmark(scenario({"grid.num_doppler": 2}), systems, snr_db=[0], frames=1000)
    best = results.point("ml", 0)
    assert best.bits_per_frame == 8
    assert best.bit_errors / best.predicted_errors == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(("order", "snr_db"), [(2, 2), (8, 10), (32, 15)])
def test_a_code_corrects_them(order, snr_db):
    pytest.importorskip("sionna")
    awgn = Scenario(ot.Grid(16, 8), ot.FixedPaths((0,), (0,), fading="none"), order)
    system = {"detector": "lmmse", "code": {"rate": 0.5, "rounds": 1}}
    point = benchmark(awgn, {"a": system}, snr_db=[snr_db], frames=8).points[0]
    assert point.raw_errors > 20
    assert point.bit_errors == 0


@pytest.mark.parametrize(
    "constellation",
    [*LISTED, ot.TrainableConstellation(8), ot.TrainableConstellation(512, ot.PSK(512))],
    ids=repr,
)
def test_a_model_file_keeps_the_points_exactly(constellation):
    ot.save_model(ot.Link(ot.Grid(4, 4), constellation), "m.safetensors")
    loaded = ot.load_model("m.safetensors").constellation
    assert type(loaded) is type(constellation)
    np.testing.assert_array_equal(points_of(loaded), points_of(constellation))


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({"order": 32}, ot.APSK(32)),
        ({"constellation": "bpsk"}, ot.BPSK()),
        ({"constellation": "psk", "order": 16}, ot.PSK(16)),
        ({"constellation": {"type": "apsk", "order": 16, "ratios": 3.15}}, LISTED[2]),
        ({"constellation": {"type": "custom", "points": [-3, "-1e0", [3, 0], "1 + 0i"]}}, PAM),
    ],
)
def test_a_scenario_names_its_points(settings, expected):
    own = load_scenario(load_scenario(scenario(settings)).settings())
    assert own.order == expected.order
    np.testing.assert_array_equal(points_of(own.plain_constellation()), points_of(expected))
    assert ("constellation" in own.settings()) == ("constellation" in settings)


def test_learned_points_start_from_the_scenarios_whose_order_one_key_changes():
    own = load_scenario(
        load_scenario(scenario({"constellation": "psk", "order": 8})), {"order": 16}
    )
    links = benchmark(own, {"a": {"constellation": "trainable"}}, frames=1).links
    assert links["a"]["constellation"]["start_from"] == {"type": "PSK", "order": 16}
    learned = ot.TrainableConstellation(16, own.constellation)
    assert np.abs(points_of(learned) - points_of(ot.PSK(16))).max() < 1e-6


@pytest.mark.parametrize("order", [2, 8])
def test_a_recording_carries_a_file(order, tmp_path):
    pytest.importorskip("sigmf")
    (tmp_path / "in.bin").write_bytes(bytes(range(200)))
    interop.transmit_file("in.bin", "air", sample_rate=1e6, frame=interop.FrameFormat(order=order))
    interop.receive_file("air", "out.bin")
    assert (tmp_path / "out.bin").read_bytes() == bytes(range(200))


def test_points_that_were_rounded_are_centred():
    assert abs(points_of(ot.CustomConstellation([1.02, -0.98])).mean()) < 1e-15


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ot.PSK(6), "power of 2"),
        (lambda: ot.PSK(2**40), "from 2 to 1024"),
        (lambda: ot.APSK(8), "order must be one of"),
        (lambda: ot.APSK(32, (2.8,)), r"such as \[2.84, 5.27\]"),
        (lambda: ot.APSK(16, (0.35,)), "rising from above 1"),
        (lambda: ot.CustomConstellation([1, 0, -1]), "number of points"),
        (lambda: ot.CustomConstellation([1.04, -0.96]), "mean of 0"),
        (lambda: ot.CustomConstellation([1, -1, 1, -1]), "twice"),
        (lambda: ot.CustomConstellation([1, math.nan]), "point 1 must be a finite"),
        (lambda: ot.CustomConstellation([[1, 2, 3], 1]), "point 0"),
        (lambda: ot.CustomConstellation([1, -1], [1, 2]), "labels must hold"),
        (lambda: load_scenario(scenario({"order": 8, "constellation": "trainable"})), "weights"),
        (lambda: ot.TrainableConstellation(4, ot.BPSK()), "start_from has 2 points"),
        (lambda: load_scenario(scenario({"order": 4, "constellation": "bpsk"})), "order is 4"),
        (
            lambda: Scenario(ot.Grid(4, 4), ot.RandomPaths(1, 0, 0), 8, constellation=PAM),
            "order is",
        ),
    ],
)
def test_bad_points_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()

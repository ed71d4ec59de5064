"""Real values on a device that is not the CPU, and matrix products as TF32 rounds them."""

from pathlib import Path

import device_jobs
import pytest
import second_device
import torch
from every_part import PARTS, build
from link_cases import errors, send
from run_cases import finish, recipe, scenario, start, write
from second_device import NAME, TF32, TRAINER, install, install_with_tf32, install_without_float64

import otfs_torch as ot
from otfs_torch._tensors import hermitian_inverse, inverse_cholesky_factor
from otfs_torch.experiments import load_results

needs_backend = pytest.mark.skipif(
    not hasattr(torch.utils.backend_registration, "_setup_privateuseone_for_python_backend"),
    reason="this torch cannot add a device from Python",
)
# Their networks are meant to use TF32.
WITH_NETWORKS = ("link: neural", "link: CNN", "link: adaptive neural")


@pytest.fixture
def tf32():
    torch.set_float32_matmul_precision("high")
    with TF32():
        yield
    torch.set_float32_matmul_precision("highest")


def test_the_imitation_rounds_to_ten_bits(tf32):
    values = torch.tensor([[1 + 2**-10], [1 + 2**-12]]) * (1 + 0j)
    assert (values @ torch.ones(1, 1, dtype=values.dtype)).real.tolist() == [[1 + 2**-10], [1]]


@pytest.mark.parametrize("name", PARTS)
def test_tf32_changes_no_output_and_no_gradient(name, request):
    module, inputs = build(name)
    expected = device_jobs.outputs(module, inputs)
    request.getfixturevalue("tf32")
    before = second_device.state["rounded_products"]
    error = device_jobs.largest_error(device_jobs.outputs(module, inputs), expected)
    has_networks = name.startswith(WITH_NETWORKS)
    assert error < (1e-2 if has_networks else 2e-4)
    assert has_networks or second_device.state["rounded_products"] == before
    assert torch.get_float32_matmul_precision() == "high"


@pytest.mark.parametrize("pilot", [None, ot.EmbeddedPilot(3, 3)])
def test_tf32_leaves_no_error_floor(request, pilot):
    link = ot.Link(ot.Grid(16, 8, "cp", 3), ot.QAM(1024), ot.LMMSEDetector(), pilot=pilot)
    bits, received, paths, noise_var = send(link, ot.RandomPaths(4, 3, 3), 64, 55)
    arguments = received, None if pilot else paths, noise_var
    expected = errors(link.receive(*arguments), bits)
    request.getfixturevalue("tf32")
    assert errors(link.receive(*arguments), bits) <= 1.1 * expected + 5


@pytest.mark.parametrize("invert", [hermitian_inverse, inverse_cholesky_factor])
def test_a_failed_factorisation_is_nan_and_spares_the_other_frames(invert):
    matrices = torch.tensor([[[1.0, 2], [2, 1]], [[1, 0], [0, 1]]])
    for result in (invert(matrices), torch.vmap(invert)(matrices)):
        assert result[0].isnan().all()
        assert torch.equal(result[1], torch.eye(2))


@pytest.mark.parametrize("pilot", [None, ot.EmbeddedPilot(2, 1)])
def test_a_link_tells_of_a_failed_factorisation(monkeypatch, pilot):
    link = ot.Link(ot.Grid(16, 8, "cp", 2), detector=ot.LMMSEDetector(), pilot=pilot)
    _, received, paths, noise_var = send(link, ot.RandomPaths(3, 2, 1), 2, 20)
    factorise = torch.linalg.cholesky_ex
    monkeypatch.setattr(torch.linalg, "cholesky_ex", lambda matrix: factorise(-matrix))
    with pytest.warns(RuntimeWarning, match="2 of 2 frames are NaN.*factorised"):
        link.receive(received, None if pilot else paths, noise_var)


@needs_backend
def test_every_part_gives_the_cpus_values_and_gradients():
    found = device_jobs.on_second_device(device_jobs.every_part)
    assert found.keys() == PARTS.keys()
    assert {name: error for name, error in found.items() if not error < 2e-4} == {}


@needs_backend
def test_limits_are_checked_on_the_same_frames_on_every_device():
    here, there = device_jobs.on_second_device(device_jobs.peaks_here_and_there)
    assert there[0] == pytest.approx(here[0], abs=1e-4)
    assert there[1] != here[1]


MASKED = {
    "scenario.mask": {"allowed": [[-24e3, 24e3]]},
    "scenario.amplifier": {"backoff_db": 6},
    "link.precoder": {"type": "nslp", "mixing": "learned"},
    "link.detector.distortion": "learned",
    "training.max_out_of_band_db": -3,
}
BLIND = {
    "scenario.grid": {"num_delay": 12, "num_doppler": 8, "padding": "cp", "pad_length": 2},
    "scenario.pilot": {"type": "embedded", "max_delay": 2, "max_doppler": 1},
    "scenario.phase_noise_hz": 1,
    "scenario.benchmark.systems.LMMSE.known_noise": False,
    "link.detector.refine_channel_at": [0, 1],
    "trainer.deterministic": True,
}


@needs_backend
@pytest.mark.parametrize("changes", [MASKED, BLIND], ids=["masked", "blind"])
def test_a_whole_training_runs_with_tf32(changes):
    changes = {**TRAINER, **changes, "scenario.benchmark.snr_db": [10, 45], "trainer.max_steps": 4}
    argv = ["train", write("r.yaml", recipe(changes)), "--out", "r", "--traceback"]
    assert finish(start(argv, "log", prepare=install_with_tf32)) == 0, Path("log").read_text()
    assert f"parameters on {NAME}:0" in Path("log").read_text()
    results = load_results("r")
    assert results.environment["device"] == f"{NAME}:0"
    for system in ("LMMSE", "learned"):
        assert results.point(system, 45).ber < 0.01 < results.point(system, 10).ber < 0.15
    # The model may be the untrained one, which so few steps need not beat.
    last = torch.load("r/last.ckpt", map_location="cpu")["state_dict"]
    assert last["link.detector.steps.last.bias"].any()
    assert ot.load_model("r").detector.steps.last.bias.isfinite().all()
    assert finish(start(["train", "--resume", "r"], "again", prepare=install)) == 0
    assert "was started with" not in Path("again").read_text()


@needs_backend
def test_a_whole_benchmark_runs_with_tf32_and_resuming_elsewhere_warns():
    systems = {name: {"detector": name} for name in ("lmmse", "ep", "mp", "mrc", "one-tap")}
    systems |= {"bound": {"bound": True}, "trained": {"model": "reference-8x8"}}
    file = write("s.yaml", scenario({"benchmark.systems": systems, "benchmark.snr_db": [4, 45]}))
    argv = ["benchmark", file, "--device", NAME, "--out", "r", "--traceback"]
    assert finish(start(argv, "log", prepare=install_with_tf32)) == 0, Path("log").read_text()
    results = load_results("r")
    assert all(0.05 < results.point(system, 4).ber < 0.3 for system in systems)
    assert [results.point(name, 45).bit_errors for name in ("lmmse", "ep", "trained")] == [0] * 3
    assert finish(start(["benchmark", "--resume", "r", "--device", "cpu"], "again")) == 0
    assert f"was started with device {NAME}" in Path("again").read_text()


@needs_backend
@pytest.mark.parametrize("command", ["train", "benchmark"])
def test_a_device_without_float64_is_refused_in_one_line(command):
    arguments = {
        "train": [write("r.yaml", recipe(TRAINER))],
        "benchmark": [write("s.yaml", scenario()), "--device", NAME],
    }
    argv = [command, *arguments[command], "--out", "r"]
    assert finish(start(argv, "log", prepare=install_without_float64)) == 2
    (line,) = Path("log").read_text().splitlines()
    assert "no float64" in line
    assert not Path("r").exists()

"""A training step on the imitated GPU: what it launches, what it computes, and its checks."""

import csv
from pathlib import Path

import device_jobs
import pytest
import second_device
import torch
from run_cases import finish, own, recipe, start, write

import otfs_torch as ot
from otfs_torch._checks import is_readable
from otfs_torch.experiments import train

pytestmark = pytest.mark.skipif(
    not hasattr(torch.utils.backend_registration, "_setup_privateuseone_for_python_backend"),
    reason="this torch cannot add a device from Python",
)


def test_a_step_of_the_main_job_takes_5000_kernels_at_most_and_never_waits():
    counts = device_jobs.on_second_device(device_jobs.main_step)
    assert 3000 < counts["kernels"] <= 5000
    assert (counts["host_reads"], counts["uploads"]) == (0, 0)


def test_the_counter_notices_every_kind_of_wait():
    found = device_jobs.on_second_device(device_jobs.counted_examples)
    assert found.pop("views") == {"kernels": 0, "host_reads": 0, "uploads": 0}
    assert found.pop("two kernels") == {"kernels": 2, "host_reads": 0, "uploads": 0}
    assert found.pop("with a gradient")["kernels"] > 2
    for name, counts in found.items():
        assert counts["uploads" if name.startswith("upload") else "host_reads"] > 0, name


def test_the_direct_solver_gives_the_cpus_loss_and_gradients():
    errors = device_jobs.on_second_device(device_jobs.direct_steps)
    assert errors.pop("single precision") < 1e-3
    assert {name: error for name, error in errors.items() if not error < 1e-6} == {}


def test_large_batches_and_inference_keep_conjugate_gradients_and_every_frame():
    found = device_jobs.on_second_device(device_jobs.solvers_and_shapes)
    assert found == {
        "32 frames in training": True,
        "33 frames in training": False,
        "inference": False,
        "cg_steps": False,
        "frames in each step": {8},
        "all lags at once": (True, False),
        "finite without a channel": True,
        "lags stay unread": (True, False),
    }


def test_no_value_is_read_while_a_graph_is_captured(monkeypatch):
    class OnCuda:
        device = torch.device("cuda")

    for is_capturing in (False, True):
        monkeypatch.setattr(torch.cuda, "is_current_stream_capturing", lambda v=is_capturing: v)
        assert is_readable(OnCuda()) != is_capturing
        assert is_readable(torch.zeros(1))


def run_there(changes):
    settings = recipe({**second_device.TRAINER, "benchmark": False, **changes})
    argv = ["train", write("r.yaml", settings), "--out", "r"]
    return finish(start(argv, "log", prepare=second_device.install))


@pytest.mark.parametrize(
    ("through", "step", "message"),
    # Step 5 is its epoch's last, so no loss shows what it did.
    [("loss", 4, "the loss is nan at step 4"), ("gradient", 5, "a weight is not finite at step 6")],
)
def test_nan_stops_the_run_and_keeps_the_last_good_files(through, step, message):
    assert run_there({"trainer.callbacks": [own("Poison", step=step, through=through)]}) == 1
    assert Path("log").read_text().endswith(f"error: {message}\n")
    last = torch.load("r/last.ckpt", weights_only=True)
    assert last["global_step"] == 3
    weights = [*last["state_dict"].values(), *ot.load_model("r").parameters()]
    assert all(weight.isfinite().all() for weight in weights)


def test_the_log_has_the_cpus_steps_and_rates():
    def logged(folder, name):
        with next(Path(folder).glob("logs/*/metrics.csv")).open() as file:
            return {int(row["step"]): float(row[name]) for row in csv.DictReader(file) if row[name]}

    changes = {"trainer.log_every_n_steps": 2}
    assert run_there(changes) == 0
    train(recipe({"benchmark": False, **changes}), "cpu")
    assert list(logged("r", "loss")) == list(logged("cpu", "loss")) == [1, 3, 5, 7]
    assert logged("r", "lr-Adam/link") == logged("cpu", "lr-Adam/link")
    assert all(0 < loss < 1 for loss in logged("r", "loss").values())

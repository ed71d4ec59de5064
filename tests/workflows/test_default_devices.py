"""Which device and backend a run takes on machines that this one stands in for."""

from pathlib import Path

import lightning
import pytest
import torch
import torch.distributed as dist
from run_cases import finish, recipe, scenario, start_ranks, write

from otfs_torch.cli.main import main
from otfs_torch.experiments import load_results, train

pytestmark = pytest.mark.usefixtures("no_drawing")


class Stop(BaseException):
    pass


def stop_with(*arguments, **options):
    raise Stop(*arguments, options)


@pytest.fixture
def two_gpus(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    for name in ("LOCAL_RANK", "RANK"):
        monkeypatch.setenv(name, "1")
    monkeypatch.setenv("WORLD_SIZE", "2")


@pytest.mark.skipif(torch.cuda.is_available(), reason="CUDA would be taken")
@pytest.mark.parametrize("trainer", [{}, {"accelerator": "auto"}])
def test_apple_silicon_trains_on_the_cpu(monkeypatch, trainer):
    for package in (lightning.fabric, lightning.pytorch):
        monkeypatch.setattr(package.accelerators.MPSAccelerator, "is_available", lambda *_: True)
    folder = train(recipe({"trainer": {"max_steps": 1, **trainer}}), "r")
    assert load_results(folder).environment["device"] == "cpu"


def test_resuming_a_training_on_another_device_warns():
    train(recipe({"benchmark": False}), "r")
    record = Path("r/environment.yaml")
    record.write_text(record.read_text().replace("device: cpu", "device: Some GPU"))
    with pytest.warns(UserWarning, match="started with device Some GPU"):
        train(recipe({"benchmark": False}), "r", resume=True)


@pytest.mark.parametrize(("has_nccl", "backend"), [(True, "nccl"), (False, "gloo")])
def test_each_rank_takes_its_own_gpu_on_a_backend_that_exists(
    two_gpus, monkeypatch, has_nccl, backend
):
    taken = []
    monkeypatch.setattr(torch.cuda, "set_device", taken.append)
    monkeypatch.setattr(dist, "is_nccl_available", lambda: has_nccl)
    monkeypatch.setattr(dist, "init_process_group", stop_with)
    with pytest.raises(Stop, match=backend):
        main(["benchmark", write("s.yaml", scenario()), "--device", "cuda"])
    assert taken == [torch.device("cuda", 1)]


def test_more_ranks_than_gpus_are_refused(two_gpus, monkeypatch, capsys):
    monkeypatch.setenv("LOCAL_RANK", "2")
    assert main(["benchmark", write("s.yaml", scenario())]) == 2
    assert "there is no cuda:2" in capsys.readouterr().err


@pytest.mark.parametrize(("devices", "backend"), [(2, "gloo"), (1, None)])
def test_training_on_gpus_without_nccl_takes_gloo(monkeypatch, devices, backend):
    from otfs_torch._config import Reader

    monkeypatch.setattr(dist, "is_nccl_available", lambda: False)
    call = Reader.call
    monkeypatch.setattr(
        Reader,
        "call",
        lambda self, make, *a, **k: (stop_with if "plugins" in k else call)(self, make, *a, **k),
    )
    with pytest.raises(Stop) as stop:
        train(recipe({"trainer.accelerator": "cuda", "trainer.devices": devices}), "r")
    strategy = stop.value.args[-1].get("strategy")
    assert getattr(strategy, "process_group_backend", None) == backend


def test_two_processes_train_a_link_with_weights_that_it_does_not_use():
    changes = {"link.detector.refine_channel_at": [0], "trainer.max_steps": 3, "benchmark": False}
    argv = ["train", write("r.yaml", recipe(changes)), "--out", "r"]
    assert finish(*start_ranks(argv, "log")) == [0, 0], Path("log").read_text()
    assert "refine_channel_at has no effect" in Path("log").read_text()

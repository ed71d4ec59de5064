"""Batches side by side and across rounds, which must change no count."""

import concurrent.futures
import dataclasses
import multiprocessing
import os
import random
import signal
import sys
import threading
import time
import types
import warnings
from pathlib import Path

import filelock
import lightning
import numpy as np
import pytest
import torch
from run_cases import (
    QUIET,
    counts,
    finish,
    own,
    recipe,
    scenario,
    start,
    start_ranks,
    start_workers_at_once,
    write,
)

import otfs_torch as ot
from otfs_torch._checks import TooLargeError
from otfs_torch.cli.main import main
from otfs_torch.experiments import Autoencoder, benchmark, load_results, load_scenario, train
from otfs_torch.experiments.sweeps import batch_sizes, clocks, forks, workers
from otfs_torch.experiments.training.threads import OneThread

pytestmark = [
    pytest.mark.usefixtures("no_drawing"),
    pytest.mark.filterwarnings("ignore:.*its LLRs predict"),
]
needs_fork = pytest.mark.skipif(not forks.can_fork(), reason="workers are threads here")
# Rounds of 128 frames, and points that end after different numbers of them.
SWEEP = scenario(
    {
        "grid": {"num_delay": 32, "num_doppler": 32, "padding": "cp", "pad_length": 2},
        "benchmark": {"snr_db": [0, 8], "min_errors": 25_000, "max_frames": 300},
        "benchmark.systems": {"a": {"detector": "one-tap"}, "b": {"bound": True}},
    }
)
SMALL = {"snr_db": 10, "frames": 64, "batch_size": 8, "device": "cpu"}
ONE_TAP = ot.OneTapDetector()


@pytest.fixture(autouse=True)
def _eager_workers(monkeypatch):
    monkeypatch.setattr(workers, "_SECONDS_PER_WORKER", 1e-9)


@pytest.fixture(params=[pytest.param("forks", marks=needs_fork), "threads"])
def either_pool(request, monkeypatch):
    monkeypatch.setattr(forks, "can_fork", lambda: request.param == "forks")


@pytest.fixture
def two_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(before)


@pytest.fixture(scope="module")
def alone():
    return benchmark(SWEEP, workers=1, device="cpu")


def untimed(results):
    return [dataclasses.replace(point, seconds=0) for point in results.points]


def place():
    return f"{os.getpid()}-{threading.get_ident()}"


def noting(text):
    """A detector that adds a line to a file for each batch, wherever it runs."""

    def detector(y, *arguments, **options):
        with open("notes", "a") as file:
            file.write(f"{text(y)}\n")
        return ONE_TAP(y, *arguments, **options)

    return detector


def notes():
    """Without that of the one frame that each system is first tried on."""
    lines = Path("notes").read_text().splitlines()[1:]
    Path("notes").unlink()
    return lines


def in_workers(action):
    home = place()
    return noting(lambda y: place() != home and action())


def is_alive(process):
    try:
        return Path(f"/proc/{process}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except OSError:
        return False


@pytest.mark.usefixtures("either_pool")
def test_workers_change_nothing_but_the_time(alone):
    assert len({point.frames for point in alone.points}) > 2
    shared = benchmark(SWEEP, workers=3, device="cpu")
    assert untimed(shared) == untimed(alone)
    assert all(point.seconds > 0 for point in shared.points)


@pytest.mark.usefixtures("either_pool", "two_threads")
def test_each_worker_has_one_thread_and_the_caller_keeps_its_own():
    detector = noting(lambda y: f"{place()} {torch.get_num_threads()} {torch.is_grad_enabled()}")
    benchmark(scenario(), {"mine": detector}, workers=2, **SMALL)
    places, *settings = zip(*map(str.split, notes()), strict=True)
    assert len(places) == 8
    assert set(places[1:]).isdisjoint([place()])
    assert list(map(set, settings)) == [{"1"}, {"False"}]
    assert torch.get_num_threads() == 2


def test_a_short_sweep_starts_no_worker(monkeypatch):
    monkeypatch.setattr(workers, "_SECONDS_PER_WORKER", 1e9)
    benchmark(scenario(), {"mine": noting(lambda y: place())}, workers=2, **SMALL)
    assert set(notes()) == {place()}


def test_a_batch_spans_rounds(alone):
    wide = benchmark(SWEEP, {"a": noting(len), "b": {"bound": True}}, batch_size=280, workers=1)
    assert counts(wide) == counts(alone)
    assert "280" in notes()


def test_only_the_first_round_gives_the_estimates_error():
    pilot = {"type": "embedded", "max_delay": 2, "max_doppler": 1}
    settings = {**SWEEP, "pilot": pilot}, {"a": {"detector": "one-tap"}}
    first, wide = (
        benchmark(*settings, snr_db=10, frames=frames, batch_size=size, workers=1).points[0]
        for frames, size in [(128, None), (200, 100)]
    )
    assert wide.channel_energy == pytest.approx(first.channel_energy)
    assert wide.estimate_error == pytest.approx(first.estimate_error, 1e-4)


def test_a_gpus_batches_grow_to_its_memory(monkeypatch):
    card = types.SimpleNamespace(total_memory=2**35)
    monkeypatch.setattr(torch.cuda, "get_device_properties", lambda _: card)
    ruled = load_scenario(SWEEP).with_sweep(max_frames=30_000)
    sizes = batch_sizes.choose_sizes(ruled, torch.device("cuda"), None, 1)
    spans = sorted({sizes.span_of(frame) for frame in range(30_000)}, key=min)
    assert list(map(len, spans)) == [2048, 2048, 4096, 8192, 8192, 5424]
    fixed = batch_sizes.choose_sizes(ruled.with_sweep(frames=30_000), torch.device("cuda"), None, 1)
    assert fixed.span_of(0) == range(8192)


@pytest.mark.usefixtures("either_pool")
def test_a_batch_is_halved_alike_in_every_worker():
    def size(y):
        if len(y) > 3:
            raise TooLargeError("too many frames")
        return len(y)

    for count in (1, 3):
        benchmark(scenario(), {"mine": noting(size)}, workers=count, **SMALL)
        assert notes() == ["2"] * 32


@needs_fork
def test_global_generators_give_each_batch_its_own_draws():
    detector = noting(lambda y: f"{torch.rand(1).item()} {np.random.rand()} {random.random()}")
    runs = []
    for count in (1, 3):
        before = torch.get_rng_state()
        benchmark(scenario(), {"mine": detector}, workers=count, **SMALL)
        assert torch.equal(torch.get_rng_state(), before)
        runs.append(sorted(notes()))
    assert runs[0] == runs[1]
    assert len(set(" ".join(runs[0]).split())) == 3 * 8


@pytest.mark.usefixtures("either_pool")
def test_warnings_and_errors_reach_the_caller():
    class OwnError(Exception):
        pass

    detector = in_workers(lambda: warnings.warn("from afar", FutureWarning, stacklevel=1))
    with pytest.warns(FutureWarning, match="from afar") as caught:
        benchmark(scenario(), {"mine": detector}, workers=2, **SMALL)
    assert {warning.filename for warning in caught} == {__file__}

    def fail_at_the_end(y):
        if len(y) == 4:
            raise OwnError("no good")

    with pytest.raises(OwnError, match="no good"):
        benchmark(
            scenario(), {"mine": noting(fail_at_the_end)}, workers=2, **SMALL | {"frames": 60}
        )


@pytest.mark.usefixtures("either_pool")
def test_a_detector_that_fails_only_in_workers_runs_without_them(alone):
    systems = {"b": {"bound": True}, "a": in_workers(lambda: 1 / 0)}
    with pytest.warns(UserWarning, match="'a' failed only in a worker.*ZeroDivisionError"):
        assert counts(benchmark(SWEEP, systems, workers=3, device="cpu")) == counts(alone)


@needs_fork
def test_a_sweep_goes_on_if_no_worker_can_start(monkeypatch):
    def refuse():
        raise BlockingIOError("no more processes")

    monkeypatch.setattr(os, "fork", refuse)
    with pytest.warns(UserWarning, match="only 0 of 2 workers"):
        assert benchmark(scenario(), workers=2, **SMALL).points[0].frames == 64


@needs_fork
@pytest.mark.parametrize("kind", ["plain", "list", "generator", "pool", "no fork"])
def test_by_default_own_code_with_state_stays_in_the_caller(monkeypatch, capsys, kind):
    monkeypatch.setattr(workers, "default_workers", lambda: 2)
    monkeypatch.setattr(forks, "can_fork", lambda: kind != "no fork")
    # The file that the detector writes may make it wait.
    monkeypatch.setattr("otfs_torch.experiments.sweeps.own_code._MOST_TIME_WAITING", 1)
    kept, generator = [], np.random.default_rng(0)
    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        effect = {
            "list": lambda y: kept.append(y),
            "generator": lambda y: generator.random(),
            "pool": lambda y: pool.submit(len, y).result(),
        }.get(kind, len)
        detector = noting(lambda y: [effect(y), place()][1])
        benchmark(scenario(), {"mine": detector}, progress=True, **SMALL)
    stays = set(notes()) == {place()}
    assert stays == (kind != "plain") == ("using one core" in capsys.readouterr().err)


@needs_fork
@pytest.mark.parametrize("kind", ["hook", "module"])
def test_what_a_hook_or_a_module_of_the_users_collects_is_whole(monkeypatch, kind):
    monkeypatch.setattr(workers, "default_workers", lambda: 2)
    mine, detector = types.ModuleType("mine"), ot.OneTapDetector()
    mine.frames = []
    if kind == "hook":
        detector.register_forward_hook(lambda _, inputs, __: mine.frames.extend(inputs[0]))
    else:

        def detector(y, *arguments):
            mine.frames.extend(y)
            return ONE_TAP(y, *arguments)

    benchmark(scenario(), {"mine": detector}, **SMALL)
    assert len(mine.frames) >= SMALL["frames"]


@needs_fork
def test_a_killed_worker_is_an_error_and_the_others_end():
    def die():
        Path(f"worker-{os.getpid()}").touch()
        signal.raise_signal(signal.SIGKILL)

    with pytest.raises(ChildProcessError, match="ended by signal 9.*fewer workers"):
        benchmark(scenario(), {"mine": in_workers(die)}, workers=2, **SMALL)
    assert not any(Path("/proc", file.name[7:]).exists() for file in Path().glob("worker-*"))


@needs_fork
def test_a_daemon_process_can_have_workers():
    options = {"systems": {"mine": noting(lambda y: place())}, "workers": 2, **SMALL}
    process = multiprocessing.get_context("fork").Process(
        target=lambda: benchmark(scenario(), **options), daemon=True
    )
    process.start()
    assert finish(process) == 0
    assert len(set(notes())) == 3


@needs_fork
@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM", "SIGKILL"])
def test_a_signal_leaves_no_worker_and_no_lock(alone, monkeypatch, name):
    systems = {"a": {"detector": own("SignallingWorker")}, "b": {"bound": True}}
    settings = {**SWEEP, "benchmark": {**SWEEP["benchmark"], "systems": systems}}
    argv = ["benchmark", write("s.yaml", settings), "--out", "r", "--device", "cpu", "--workers"]
    process = start([*argv, 2], "log", {"SIGNAL": name, "AT": "5"}, start_workers_at_once)
    assert finish(process) == (130 if name == "SIGINT" else -signal.Signals[name])
    with filelock.FileLock("r/.lock", timeout=0):
        assert "Traceback" not in Path("log").read_text()
    started = [file.name[7:] for file in Path().glob("worker-*")]
    assert started
    for _ in range(1000):
        if any(map(is_alive, started)):
            time.sleep(0.01)
    assert not any(map(is_alive, started))
    assert counts(load_results("r")) != counts(alone)
    monkeypatch.setenv("SWEEP_PROCESS", "0")
    assert main([*argv, "3", "--resume"]) == 0
    assert untimed(load_results("r")) == untimed(alone)


def test_processes_with_workers_count_what_one_does(alone):
    argv = ["benchmark", write("s.yaml", SWEEP), "--out", "r", "--workers", 2, "--batch-size", 48]
    assert finish(*start_ranks(argv, "log", prepare=start_workers_at_once)) == [0, 0]
    assert counts(load_results("r")) == counts(alone)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux tells")
def test_time_spent_queueing_for_a_core_is_not_the_receivers(monkeypatch):
    monkeypatch.setattr(clocks, "_SCHEDULER_FIGURES", Path("figures"))
    monkeypatch.setattr(clocks, "time", types.SimpleNamespace(perf_counter=lambda: 10))
    assert clocks.wall_clock(torch.device("cpu")) == 10
    Path("figures").write_text("1 3000000000 5\n")
    assert clocks.wall_clock(torch.device("cpu")) == 7


class CountThreads(lightning.Callback):
    def on_train_start(self, trainer, module):
        self.threads = torch.get_num_threads()
        if trainer.max_steps == 2:
            raise LookupError


@pytest.mark.usefixtures("two_threads")
def test_training_takes_one_thread_and_its_benchmark_the_workers(monkeypatch):
    asked, original = [], workers.Workers.__init__

    def note(self, runner, count, display):
        asked.append((count, workers.callers_threads(), torch.get_num_threads()))
        original(self, runner, 1, display)

    monkeypatch.setattr(workers.Workers, "__init__", note)
    argv = ["train", write("r.yaml", recipe({"trainer.max_steps": 1})), "--workers"]
    assert main([*argv, "3"]) == 0
    assert asked == [(3, 2, 1)]
    assert torch.get_num_threads() == 2
    with pytest.raises(ValueError, match="workers must be at least 1"):
        train(recipe(), workers=0)


@pytest.mark.usefixtures("two_threads")
@pytest.mark.filterwarnings("ignore")
def test_the_callback_gives_the_threads_back_even_after_an_error():
    loaded, counter = load_scenario(scenario()), CountThreads()
    link = ot.Link(loaded.grid, ot.TrainableConstellation(4), ot.LMMSEDetector())
    module = Autoencoder(link, loaded, snr_db=10, batch_size=2, validation_frames=2)
    options = {"accelerator": "cpu", "callbacks": [OneThread(), counter], **QUIET}
    lightning.Trainer(max_steps=1, **options).fit(module)
    assert (counter.threads, torch.get_num_threads()) == (1, 2)
    with pytest.raises(LookupError):
        lightning.Trainer(max_steps=2, **options).fit(module)
    assert torch.get_num_threads() == 2

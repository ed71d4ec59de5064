"""Tiny scenarios and recipes, and real processes to run the command line in."""

import itertools
import multiprocessing
import os
import signal
import socket
import sys
from pathlib import Path

import torch
import yaml
from matplotlib.figure import Figure

import otfs_torch as ot
from otfs_torch._yaml import overridden

SCENARIO = {
    "grid": {"num_delay": 4, "num_doppler": 4, "padding": "rcp", "pad_length": 2},
    "channel": {"type": "RandomPaths", "num_paths": 2, "max_delay": 2, "max_doppler": 1},
    "benchmark": {"snr_db": [4, 10], "frames": 40, "systems": {"LMMSE": {"detector": "lmmse"}}},
    "name": "tiny",
}
RECIPE = {
    "scenario": SCENARIO,
    "link": {"constellation": "trainable", "detector": {"type": "neural", "iterations": 2}},
    # At these SNRs so few steps already beat the untrained model, which would otherwise be kept.
    "training": {
        "snr_db": [8, 14],
        "batch_size": 4,
        "batches_per_epoch": 3,
        "validation_frames": 8,
    },
    "trainer": {"max_steps": 8, "accelerator": "cpu"},
    "name": "tiny",
}
QUIET = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
# Parts of a user's own, which recipes name as own_parts.py:Name.
OWN_PARTS = Path(__file__).with_name("own_parts.py")


def scenario(changes=None):
    return overridden(SCENARIO, changes)


def recipe(changes=None):
    return overridden(RECIPE, changes)


def own(name, **settings):
    return {"type": f"{OWN_PARTS}:{name}", **settings}


def write(path, settings):
    Path(path).write_text(yaml.safe_dump(settings, sort_keys=False))
    return str(path)


def counts(results):
    """Everything counted, and nothing timed."""
    return {
        (p.system, p.snr_db): (p.frames, p.bit_errors, p.frame_errors, p.squared_errors, p.paired)
        for p in results.points
    }


def same_weights(first, second):
    first, second = (ot.load_model(folder).state_dict() for folder in (first, second))
    return first.keys() == second.keys() and all(torch.equal(first[k], second[k]) for k in first)


def loopback():
    """The environment for a process group on this machine alone."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    return {
        "MASTER_ADDR": "127.0.0.1",
        "MASTER_PORT": str(port),
        "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo",
        "CUDA_VISIBLE_DEVICES": "",
    }


def start(argv, log, environment=None, prepare=None):
    """Run `otfs-torch argv` in a new process, after `prepare()`, with its output in `log`.

    It is forked from a server that has done the imports, which would take 6 s each time.
    """
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["otfs_torch.experiments", "torch._dynamo"])
    arguments = [str(word) for word in argv], str(log), environment or {}, prepare
    process = context.Process(target=_main, args=arguments)
    process.start()
    return process


def start_ranks(argv, log, environment=None, prepare=None):
    """Two processes, with the environment that torchrun would give them."""
    shared = {"WORLD_SIZE": "2", "LOCAL_WORLD_SIZE": "2", "GROUP_RANK": "0", **loopback()}
    shared |= {"TORCHELASTIC_RUN_ID": "test", **(environment or {})}
    ranks = ({**shared, "RANK": rank, "LOCAL_RANK": rank} for rank in "01")
    return [start(argv, log, rank, prepare) for rank in ranks]


def finish(*processes):
    """The exit codes. A process that hangs is killed, and gives None."""
    codes = []
    for process in processes:
        process.join(180)
        codes.append(process.exitcode)
        process.kill()
    return codes if len(codes) > 1 else codes[0]


def write_no_picture(figure, file, **options):
    """Stands in for `Figure.savefig`, which takes most of a tiny run's time."""
    file.write(b"a picture")


def save_every_round():
    from otfs_torch.experiments.sweeps import benchmarking

    benchmarking._SECONDS_BETWEEN_SAVES = 0


def start_workers_at_once():
    """Even the tiniest sweep then has them from its second batch on, and saves every round."""
    from otfs_torch.experiments.sweeps import workers

    workers._SECONDS_PER_WORKER = 1e-9
    save_every_round()


def die_in_write(count):
    """Be killed while the file number `count` is written, but not yet in its place."""
    writes = itertools.count(1)
    os.fsync = lambda _: next(writes) == count and signal.raise_signal(signal.SIGKILL)


def _main(argv, log, environment, prepare):
    from otfs_torch.cli.main import main

    os.environ.update(environment)
    torch.set_num_threads(1)
    Figure.savefig = write_no_picture
    signal.signal(signal.SIGINT, signal.default_int_handler)
    with open(log, "a") as file:
        os.dup2(file.fileno(), 1)
        os.dup2(file.fileno(), 2)
    if prepare is not None:
        prepare()
    sys.exit(main(argv))

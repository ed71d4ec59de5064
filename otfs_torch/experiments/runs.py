"""Run folders: never overwritten unasked, used by one run at a time, and with a record."""

import contextlib
import importlib.metadata
import itertools
import os
import platform
import re
import shutil
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import filelock
import torch
import torch.distributed as dist

from otfs_torch._checks import warn
from otfs_torch._files import write_atomically
from otfs_torch._version import __version__
from otfs_torch._yaml import dump_yaml, read_yaml

RECIPE_RECORD, SCENARIO_RECORD = "recipe.yaml", "scenario.yaml"
_LOCK = ".lock"
_RUN_FILES = (
    RECIPE_RECORD, SCENARIO_RECORD, "environment.yaml", "last.ckpt", "model.safetensors",
    "results.json", "results.csv", "ber.png", "fer.png", "spectrum.png",
)  # fmt: skip


def environment(device: torch.device | str | None = None) -> dict[str, Any]:
    """The versions and hardware that a result depends on."""
    packages = {name: importlib.metadata.version(name) for name in ("torch", "lightning", "numpy")}
    record = {"otfs_torch": __version__, **packages, "python": platform.python_version()}
    hardware: dict[str, Any] = {"machine": platform.machine(), "threads": torch.get_num_threads()}
    if device is not None:
        is_cuda = torch.device(device).type == "cuda"
        hardware["device"] = torch.cuda.get_device_name(device) if is_cuda else str(device)
    return {**record, **hardware}


def rank_and_count() -> tuple[int, int]:
    """This process's place in the process group, which is (0, 1) without one."""
    if dist.is_available() and dist.is_initialized():
        return dist.get_rank(), dist.get_world_size()
    return 0, 1


@contextlib.contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Make first weights repeatable, and leave the caller's random state as it was."""
    with torch.random.fork_rng(devices=[]):
        torch.set_rng_state(torch.Generator().manual_seed(seed % 2**64).get_state())
        yield


def check_run_options(out: str | os.PathLike[str] | None, resume: bool, overwrite: bool) -> None:
    if resume and overwrite:
        raise ValueError("choose one of resume and overwrite")
    if resume and out is None:
        raise ValueError("resume needs the folder of the earlier run as out")


def folder_name(name: str) -> str:
    """`name` as one safe part of a path."""
    return re.sub(r"[^\w.-]+", "-", name).strip(".-")[:60] or "run"


def new_folder(name: str) -> Path:
    """Create `runs/<name>`, or `runs/<name>-2` and so on if that is taken."""
    stem = folder_name(name)
    Path("runs").mkdir(exist_ok=True)
    for attempt in itertools.count(1):
        folder = Path("runs") / (stem if attempt == 1 else f"{stem}-{attempt}")
        with contextlib.suppress(FileExistsError):
            folder.mkdir()
            break
    return folder


@contextlib.contextmanager
def open_run(
    folder: Path,
    record: str,
    settings: Mapping[str, Any],
    reread: Callable[[Path], Mapping[str, Any]],
    resume: bool,
    overwrite: bool,
) -> Iterator[None]:
    """Hold `folder` for one run, whose `settings` are kept in the file `record`.

    `reread` gives an earlier record's settings, with the defaults of keys that it predates.
    """
    if folder.is_file():
        raise FileExistsError(f"{folder} is a file, and a run needs a folder")
    folder.mkdir(parents=True, exist_ok=True)
    lock = filelock.FileLock(folder / _LOCK)
    try:
        lock.acquire(timeout=0)
    except filelock.Timeout:
        raise FileExistsError(f"{folder} is in use by a run that is still going") from None
    try:
        for leftover in folder.glob(".*.partial"):
            leftover.unlink()
        if resume and (folder / record).is_file():
            before: Mapping[str, Any] = read_yaml(folder / record)
            # A record that names the user's own channel model cannot be reread, and need not be.
            before = before if before == settings else reread(folder / record)
            _check_unchanged(folder, before, settings)
        else:
            _clear(folder, record, overwrite)
            write_atomically(folder / record, dump_yaml(settings))
        if not (folder / "environment.yaml").exists():
            write_atomically(folder / "environment.yaml", dump_yaml(environment()))
        yield
    finally:
        lock.release()


def changed_keys(before: Any, now: Any, key: str = "") -> list[str]:
    """The dotted keys at which two sets of plain settings differ."""
    if not isinstance(before, Mapping) or not isinstance(now, Mapping):
        return [] if before == now else [key]
    return [
        changed
        for name in {**before, **now}
        for changed in changed_keys(before.get(name), now.get(name), f"{key}.{name}".lstrip("."))
    ]


def _check_unchanged(folder: Path, before: Any, now: Any) -> None:
    if changed := changed_keys(before, now):
        raise ValueError(f"{folder} cannot be resumed with other settings: {', '.join(changed)}")
    if (folder / "environment.yaml").exists():
        started, today = read_yaml(folder / "environment.yaml"), environment()
        if changed := changed_keys(started, today):
            listing = ", ".join(f"{key} {started.get(key)}" for key in changed)
            warn(f"{folder} was started with {listing}, so it may not end as it would have")


def _clear(folder: Path, record: str, overwrite: bool) -> None:
    earlier = [folder / name for name in _RUN_FILES if (folder / name).exists()]
    is_training = any((folder / name).exists() for name in (RECIPE_RECORD, "model.safetensors"))
    if is_training and record != RECIPE_RECORD:
        raise FileExistsError(f"{folder} holds a training run; choose another folder")
    if earlier and not overwrite:
        raise FileExistsError(
            f"{folder} holds an earlier run; resume it, overwrite it, or choose another folder"
        )
    if not earlier:
        return
    # The record goes first, so that what a kill leaves here cannot be resumed.
    for path in [*earlier, *folder.glob("system-*.safetensors")]:
        path.unlink()
    if folder / "last.ckpt" in earlier:
        for logs in folder.glob("logs/version_*"):
            shutil.rmtree(logs)

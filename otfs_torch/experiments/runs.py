"""Run folders: never overwritten unasked, used by one run at a time, and with a record."""

import contextlib
import importlib.metadata
import itertools
import os
import platform
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import filelock
import torch
import torch.distributed as dist

from otfs_torch._checks import warn
from otfs_torch._files import write_atomically
from otfs_torch._version import __version__
from otfs_torch._yaml import dump_yaml, read_yaml
from otfs_torch.experiments import run_files
from otfs_torch.experiments.run_files import ENVIRONMENT_FILE

LOCK_FILE = ".lock"


def environment(device: torch.device | str | None = None) -> dict[str, Any]:
    """The versions and hardware that a result depends on."""
    packages = {name: importlib.metadata.version(name) for name in ("torch", "lightning", "numpy")}
    packages["torch"] = str(torch.__version__)  # Only this names the CUDA build.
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
    sources: Sequence[Path],
    device: torch.device | None = None,
) -> Iterator[None]:
    """Hold `folder` for one run, whose `settings` are kept in the file `record`.

    `reread` gives an earlier record's settings, with the defaults of keys that it predates.
    `sources` are the files that the run reads, which are never replaced.
    """
    if folder.is_file():
        raise FileExistsError(f"{folder} is a file, and a run needs a folder")
    folder.mkdir(parents=True, exist_ok=True)
    lock = filelock.FileLock(folder / LOCK_FILE)
    try:
        lock.acquire(timeout=0)
    except filelock.Timeout:
        raise FileExistsError(f"{folder} is in use by a run that is still going") from None
    try:
        run_files.remove_partial_files(folder)
        if resume and (folder / record).is_file():
            before = _recorded(folder / record, settings, reread)
            _refuse_changes(folder, changed_keys(before, settings))
            run_files.check_is_free(
                folder, record, [folder / record, *run_files.files_of_run(folder)]
            )
            if (folder / ENVIRONMENT_FILE).exists():
                warn_of_changes(folder, read_yaml(folder / ENVIRONMENT_FILE), environment(device))
            else:
                write_atomically(folder / ENVIRONMENT_FILE, dump_yaml(environment(device)))
        else:
            repeats = (folder / record).resolve() in map(Path.resolve, sources) and (
                _recorded(folder / record, settings, reread) == settings
            )
            run_files.clear(folder, record, overwrite, sources, repeats)
            write_atomically(folder / ENVIRONMENT_FILE, dump_yaml(environment(device)))
            write_atomically(folder / record, dump_yaml(settings))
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


def check_same_frames(folder: Path, before: Mapping[str, Any], now: Mapping[str, Any]) -> None:
    """Refuse to go on from results or weights that another scenario gave.

    The record cannot show that, since it may have been edited along with the settings.
    """
    harmless = r"name|description|channel\.file|benchmark\.(?!seed$|split$).*"
    changed = changed_keys(before, now)
    _refuse_changes(folder, [key for key in changed if not re.fullmatch(harmless, key)])


def warn_of_changes(folder: Path, started: Mapping[str, Any], today: Mapping[str, Any]) -> None:
    """Warn a resumed run of the versions or hardware that differ from those it `started` with."""
    changed = [key for key in started if started[key] != today.get(key, started[key])]
    if changed:
        listing = ", ".join(f"{key} {started[key]}" for key in changed)
        warn(f"{folder} was started with {listing}, so it may not end as it would have")


def _refuse_changes(folder: Path, changed: list[str]) -> None:
    if changed:
        raise ValueError(f"{folder} cannot be resumed with other settings: {', '.join(changed)}")


def _recorded(
    record: Path, settings: Mapping[str, Any], reread: Callable[[Path], Mapping[str, Any]]
) -> Mapping[str, Any]:
    before = read_yaml(record)
    # A record that names the user's own channel model cannot be reread, and need not be.
    return before if before == settings else reread(record)

"""New processes that run the package of one folder: this checkout's, or an earlier commit's."""

import contextlib
import io
import json
import os
import subprocess
import sys
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

CHECKOUT = Path(__file__).resolve().parents[1]


class MissingCommitError(Exception):
    """Its message says why git could not give the commit."""


class Turn(NamedTuple):
    """One run of a job, in CPU seconds. Only the first run has a set-up."""

    set_up: float
    seconds: float
    errors: int


def extract(commit: str, folder: Path) -> None:
    """Put the commit's package and data in `folder`, beside today's benchmarks."""
    command = ["git", "archive", "--format=zip", commit, "otfs_torch", "models", "datasets"]
    try:
        archive = subprocess.run(command, cwd=CHECKOUT, capture_output=True, check=True).stdout
    except FileNotFoundError:
        raise MissingCommitError("git is not installed") from None
    except subprocess.CalledProcessError:
        raise MissingCommitError(f"git finds no commit {commit} in this checkout") from None
    zipfile.ZipFile(io.BytesIO(archive)).extractall(folder)
    (folder / "benchmarks").symlink_to(Path(__file__).resolve().parent)


def run(root: Path, *arguments: str) -> Any:
    """The JSON on the last line that `python *arguments` prints."""
    output = subprocess.check_output([sys.executable, *arguments], **_options(root))
    return json.loads(output.splitlines()[-1])


@contextlib.contextmanager
def server(root: Path, **environment: str) -> Iterator[Callable[[str], Turn]]:
    """A function that runs one of `jobs.JOBS` once, each time in the same process."""
    command, pipe = [sys.executable, "-m", "benchmarks.jobs"], subprocess.PIPE
    with subprocess.Popen(
        command, stdin=pipe, stdout=pipe, **_options(root, **environment)
    ) as jobs:

        def take_turn(name: str) -> Turn:
            assert jobs.stdout is not None
            print(name, file=jobs.stdin, flush=True)
            if not (line := jobs.stdout.readline()):
                raise RuntimeError(f"the job {name!r} failed in {root}")
            return Turn(*json.loads(line))

        yield take_turn


def check_imports() -> None:
    """Called in the new process, since an installed package can stand in for a missing module."""
    package = Path.cwd().resolve() / "otfs_torch"
    for name, module in list(sys.modules.items()):
        file = name.partition(".")[0] == "otfs_torch" and vars(module).get("__file__")
        if file and not Path(file).resolve().is_relative_to(package):
            raise RuntimeError(f"{name} came from {file}, and not from {package}")


def _options(root: Path, **environment: str) -> dict[str, Any]:
    environment = {**os.environ, "PYTHONPATH": str(root), "OMP_NUM_THREADS": "1", **environment}
    # Otherwise only the side that has been run before would have its bytecode.
    environment.pop("PYTHONDONTWRITEBYTECODE", None)
    return {"cwd": root, "env": environment, "text": True}

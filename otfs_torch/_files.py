"""Where the shipped files are, and how files are written without ever being half there."""

import contextlib
import os
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from otfs_torch._checks import nearest, warn


def shipped_folder(kind: str) -> Path:
    """The `models` or `datasets` folder: inside an installed package, or beside a checkout's."""
    package = Path(__file__).resolve().parent
    installed = package / "_assets" / kind
    return installed if installed.is_dir() else package.parent / kind


def shipped_names(kind: str, suffix: str) -> list[str]:
    return sorted(
        path.name.removesuffix(suffix) for path in shipped_folder(kind).glob(f"*{suffix}")
    )


def find_file(name_or_path: str | os.PathLike[str], kind: str, suffix: str, what: str) -> Path:
    """An existing file, a run folder's `<what><suffix>`, or a shipped file named in any case."""
    if not isinstance(name_or_path, (str, os.PathLike)):
        raise TypeError(f"expected a {what}'s name or path, got {name_or_path!r}")
    path = Path(name_or_path).expanduser()
    for candidate in (path, path / f"{what}{suffix}"):
        if candidate.is_file():
            return candidate
    names = shipped_names(kind, suffix)
    wanted = str(name_or_path).strip().lower().removesuffix(suffix)
    for name in names:
        if name.lower() == wanted:
            return shipped_folder(kind) / f"{name}{suffix}"
    if path.is_dir():
        raise FileNotFoundError(f"the folder {path} holds no {what}{suffix}")
    raise FileNotFoundError(
        f"{str(name_or_path)!r} is neither a file nor a shipped {what}; {nearest(wanted, names)}"
    )


@contextlib.contextmanager
def open_atomically(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """A file that replaces `path` in one step, so that a crash or a full disk leaves the last."""
    path = Path(path)
    partial = path.with_name(f".{path.name[:50]}.{uuid.uuid4().hex[:8]}.partial")
    try:
        with partial.open("x+b") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        if error.errno is None or error.filename not in (None, str(partial)):
            raise
        raise type(error)(error.errno, error.strerror, str(path)) from error
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def write_atomically(path: str | os.PathLike[str], content: bytes | str) -> None:
    with open_atomically(path) as file:
        file.write(content.encode() if isinstance(content, str) else content)


@contextlib.contextmanager
def unless_locked(path: str | os.PathLike[str]) -> Iterator[None]:
    """For a file that only repeats others. Windows locks one that a spreadsheet has open."""
    try:
        yield
    except PermissionError:
        warn(f"{path} could not be replaced and is out of date; is it open in another program?")


def prepare_output(path: Path, overwrite: bool, inputs: list[Path]) -> None:
    """Make sure that writing `path` replaces no input, and nothing else unasked."""
    # First, because `new/../input` exists only once `new` does.
    path.parent.mkdir(parents=True, exist_ok=True)
    if path.is_file() and any(source.exists() and path.samefile(source) for source in inputs):
        raise ValueError(f"{path} is the input; name another file to write")
    check_output(path, overwrite)


def check_output(path: Path, overwrite: bool) -> None:
    """Refuse, before any work and without making a folder, a file that could not be written."""
    if path.is_dir():
        raise ValueError(f"{path} is a folder; name a file to write")
    folder = next(parent for parent in path.absolute().parents if parent.exists())
    if not folder.is_dir():
        raise ValueError(f"{folder} is a file, and {path} needs it to be a folder")
    if path.exists() and not overwrite:
        raise FileExistsError(f"{path} exists; pass --overwrite (overwrite=True) to replace it")

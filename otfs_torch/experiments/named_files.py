"""The models, channel files and Python files that plain settings name."""

import os
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from otfs_torch._config import locate
from otfs_torch._yaml import plain_dotted, plain_key
from otfs_torch.model_files import MODEL_FILE


def named_files(settings: Any, key: str = "") -> Iterator[Path]:
    """The models and channel files that plain `settings` name."""
    if isinstance(settings, Mapping):
        for name, value in settings.items():
            yield from named_files(value, plain_key(name).rpartition(".")[2])
    elif isinstance(settings, list):
        for value in settings:
            yield from named_files(value, key)
    elif key in ("model", "file") and isinstance(settings, str):
        yield from (Path(settings), Path(settings) / MODEL_FILE)


def anchored(settings: Any, folder: Path, key: str = "") -> Any:
    """`settings` with absolute paths to models and Python files, so that they hold anywhere."""
    if isinstance(settings, Mapping):
        return {name: anchored(value, folder, str(name)) for name, value in settings.items()}
    if isinstance(settings, list):
        return [anchored(value, folder, key) for value in settings]
    if isinstance(settings, (str, os.PathLike)) and plain_key(key.rpartition(".")[2]) == "model":
        path = locate(settings, folder)
        # A folder without a model does not hide the shipped model of its name.
        return str(path if path.is_file() or (path / MODEL_FILE).is_file() else settings)
    if isinstance(settings, str) and (found := re.fullmatch(r"(.+\.py):(\w+)", settings)):
        return f"{locate(found[1], folder)}:{found[2]}"
    return settings


def with_files_located(values: Any, folder: Path, key: str = "") -> Any:
    """A sweep or an option with absolute paths to its channel files, so that they hold anywhere."""
    if isinstance(values, Mapping):
        return {k: with_files_located(v, folder, f"{key}.{k}") for k, v in values.items()}
    if isinstance(values, list):
        return [with_files_located(value, folder, key) for value in values]
    is_file = isinstance(values, (str, os.PathLike)) and _names_channel_file(key.removeprefix("."))
    return str(locate(values, folder)) if is_file else values


def without_old_digests(changes: Mapping[str, Any]) -> dict[str, Any]:
    """`changes`, and those that clear the recorded digest of each channel file they replace."""
    keys = set(map(plain_dotted, changes))
    digests = [f"{key.removesuffix('file')}sha256" for key in keys if _names_channel_file(key)]
    return {**changes, **dict.fromkeys(key for key in digests if key not in keys)}


def _names_channel_file(key: str) -> bool:
    """The scenario's, or that of one of its users, who have no number inside their list."""
    return bool(re.fullmatch(r"channel\.(users\.(\d+\.)?channel\.)?file", plain_dotted(key)))

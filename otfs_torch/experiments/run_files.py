"""Which files in a folder a run wrote, so that a new run replaces those and nothing else."""

import contextlib
import re
import shutil
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import yaml

from otfs_torch._files import unless_locked
from otfs_torch._yaml import dump_yaml, read_yaml
from otfs_torch.model_files import MODEL_FILE

RECIPE_RECORD, SCENARIO_RECORD = "recipe.yaml", "scenario.yaml"
ENVIRONMENT_FILE = "environment.yaml"
STREAMS_PICTURE = "ber-by-stream.png"
_LOGS = r"metrics\.csv|hparams\.yaml|events\.out\..*"
_COPIES = ("results.csv", "ber.png", "fer.png", "spectrum.png", STREAMS_PICTURE)
_RESULTS = r"results\.(json|csv)|([bf]er|ber-by-stream)\.png"
# Besides its record, by that record. A run refuses a folder where one of these is someone else's.
_OUTPUTS = {
    RECIPE_RECORD: rf"last\.ckpt|model\.safetensors|spectrum\.png|{_RESULTS}",
    SCENARIO_RECORD: rf"system-\d+\.safetensors|{_RESULTS}",
}
# A run writes these pictures only if its results hold this text.
_SOMETIMES = {"fer.png": rb'"code_rate": \d', STREAMS_PICTURE: rb'"streams": \['}


def files_of_run(folder: Path) -> list[Path]:
    """What the run in `folder` wrote, its record first. It is empty if there is no run."""
    records = [name for name in _OUTPUTS if _is_record(folder / name)]
    marks = [folder / ENVIRONMENT_FILE] if _is_environment(folder / ENVIRONMENT_FILE) else []
    # Anyone may copy a record, so it takes a second file to show that a run was here.
    if not marks and not (records and _named(folder, r"results\.json|last\.ckpt")):
        return []
    # A record that was edited is its editor's now, but still tells the kind of run.
    kinds = records or [name for name in _OUTPUTS if (folder / name).exists()]
    outputs = _named(folder, _OUTPUTS[kinds[0]]) if kinds else []
    for name, sign in _SOMETIMES.items():
        if folder / name in outputs and not _holds(folder / "results.json", sign):
            outputs.remove(folder / name)
    return [*(folder / name for name in records[:1]), *outputs, *marks]


def check_is_free(folder: Path, record: str, own: Iterable[Path]) -> None:
    """Refuse a folder in which a run would replace a file that is not among `own`."""
    names = "|".join([_OUTPUTS[record], re.escape(record), re.escape(ENVIRONMENT_FILE)])
    for path in sorted(set(_named(folder, names)) - set(own)):
        raise FileExistsError(
            f"{path} was not written by a run, and a run would replace it; choose another folder"
        )


def clear(
    folder: Path, record: str, overwrite: bool, inputs: Iterable[Path], repeats: bool
) -> None:
    """Remove the earlier run. One that `repeats` it may read its files, which then stay."""
    earlier = files_of_run(folder)
    if record != RECIPE_RECORD and {RECIPE_RECORD, MODEL_FILE} & {path.name for path in earlier}:
        raise FileExistsError(f"{folder} holds a training run; choose another folder")
    check_is_free(folder, record, earlier)
    earlier = [path for path in earlier if path.name != ENVIRONMENT_FILE]
    if earlier and not overwrite:
        raise FileExistsError(
            f"{folder} holds an earlier run; resume it, overwrite it, or choose another folder"
        )
    sources = {path.resolve() for path in inputs}
    read = [path for path in earlier if path.resolve() in sources]
    if read and not repeats:
        raise FileExistsError(
            f"overwriting {folder} would delete {read[0].name}, which this run starts from; "
            "choose another folder"
        )
    for logs in _logs_of(folder, earlier):
        shutil.rmtree(logs)
    # The record goes last, so that what a kill leaves is still known as that run's.
    for path in reversed(earlier):
        if path.name in _COPIES:
            with unless_locked(path):
                path.unlink()
        elif path not in read:
            path.unlink()


def remove_partial_files(folder: Path) -> None:
    """What `open_atomically` leaves when it is killed."""
    for path in _named(folder, r"\..+\.[0-9a-f]{8}\.partial"):
        path.unlink()


def _named(folder: Path, pattern: str) -> list[Path]:
    # Where a file system ignores the letter case, `Results.csv` is `results.csv` too.
    names = {path.name.lower() for path in folder.iterdir()}
    paths = (folder / name for name in sorted(names) if re.fullmatch(pattern, name))
    return [path for path in paths if path.exists()]


def _settings_in(path: Path) -> dict[str, Any]:
    try:
        return read_yaml(path)
    except (OSError, ValueError):
        return {}


def _is_environment(path: Path) -> bool:
    return "otfs_torch" in _settings_in(path)


def _is_record(path: Path) -> bool:
    """Whether the file is word for word as a run writes it, which a typed one never is."""
    settings = _settings_in(path)
    if not {"format_version", "name", "benchmark"} <= settings.keys():
        return False
    text = path.read_text("utf-8", "replace")
    # Our reader tidies typography, such as a minus sign in a system's name, and PyYAML does not.
    with contextlib.suppress(yaml.YAMLError):
        return text == dump_yaml(settings if text.isascii() else yaml.safe_load(text))
    return False


def _holds(results: Path, pattern: bytes) -> bool:
    return results.is_file() and bool(re.search(pattern, results.read_bytes()))


def _logs_of(folder: Path, earlier: list[Path]) -> list[Path]:
    """Lightning numbers its logs on from any that it finds, so older ones are someone else's."""
    if folder / RECIPE_RECORD not in earlier:
        return []
    started = (folder / RECIPE_RECORD).stat().st_mtime
    return [
        logs
        for logs in folder.glob("logs/version_*/")
        if logs.stat().st_mtime >= started
        and all(re.fullmatch(_LOGS, path.name) for path in logs.iterdir())
    ]

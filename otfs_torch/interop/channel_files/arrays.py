"""Reading one array of numbers from a NumPy or MATLAB file."""

import zipfile
import zlib
from functools import partial
from pathlib import Path

import numpy as np

from otfs_torch._checks import check_choice
from otfs_torch.interop.channel_files.matlab_files import read_matlab
from otfs_torch.interop.channel_files.variables import NUMBERS, Array, Variable, read_variable

_COMPLEX_FIELDS = (("real", "imag"), ("re", "im"), ("r", "i"))


def read_array(path: Path, variable: str | None) -> Array:
    """The array `variable`, or the file's only one, with the axes that its writer saw."""
    suffix = check_choice(f"the suffix of {path.name}", path.suffix, (".npy", ".npz", ".mat"))
    if not path.is_file():
        raise FileNotFoundError(f"there is no file {path}")
    try:
        array = read_matlab(path, variable) if suffix == ".mat" else _read_numpy(path, variable)
    except (
        ValueError, EOFError, OSError, IndexError, MemoryError, zipfile.BadZipFile, zlib.error
    ) as error:  # fmt: skip
        raise ValueError(f"cannot read {path}: {error}") from None
    if (fields := array.dtype.names) in _COMPLEX_FIELDS:
        array = array[fields[0]] + 1j * array[fields[1]]
    if array.dtype.kind not in "iufc":
        raise ValueError(f"{path} must hold an array of numbers, got one of {array.dtype}")
    return array


def _read_numpy(path: Path, variable: str | None) -> Array:
    with path.open("rb") as file:
        if not file.read(6).startswith((b"\x93NUMPY", b"PK")):
            raise ValueError("it is not a NumPy file")
        file.seek(0)
        content = np.load(file, allow_pickle=False)
        if isinstance(content, np.ndarray):
            return content
        names = [variable] if variable and variable in content else list(content)
        return read_variable({name: _variable(content[name]) for name in names}, variable)


def _variable(value: Array | bytes) -> Variable:
    array = np.asarray(value)
    kind = {"b": "logical", "U": "text", "S": "text"}.get(array.dtype.kind, NUMBERS)
    return Variable(kind, array.size, partial(np.asarray, array))

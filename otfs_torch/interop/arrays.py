"""Reading one array of numbers from a NumPy or MATLAB file."""

import zipfile
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from otfs_torch._checks import check_choice, nearest
from otfs_torch.interop._extras import import_extra

_PURPOSE = "Reading a MATLAB file"
_HDF5_AT = 512


def read_array(path: Path, variable: str | None) -> np.ndarray[Any, Any]:
    """The array `variable`, or the file's only one, with the axes that its writer saw."""
    suffix = check_choice(f"the suffix of {path.name}", path.suffix, (".npy", ".npz", ".mat"))
    if not path.is_file():
        raise FileNotFoundError(f"there is no file {path}")
    try:
        array = _read_matlab(path, variable) if suffix == ".mat" else _read_numpy(path, variable)
    except (ValueError, EOFError, OSError, IndexError, zipfile.BadZipFile, zlib.error) as error:
        raise ValueError(f"cannot read {path}: {error}") from None
    if array.dtype.kind not in "iufc":
        raise ValueError(f"{path} must hold an array of numbers, got one of {array.dtype}")
    return array


def _read_numpy(path: Path, variable: str | None) -> np.ndarray[Any, Any]:
    with path.open("rb") as file:
        if not file.read(6).startswith((b"\x93NUMPY", b"PK")):
            raise ValueError("it is not a NumPy file")
        file.seek(0)
        content = np.load(file, allow_pickle=False)
        if isinstance(content, np.ndarray):
            return content
        arrays = dict(content) if variable is None else content
        sizes = ((name, 2 if variable else arrays[name].size) for name in arrays)
        return np.asarray(arrays[_choose(sizes, variable)])


def _read_matlab(path: Path, variable: str | None) -> np.ndarray[Any, Any]:
    with path.open("rb") as file:
        head = file.read(_HDF5_AT + 4)
    if b"\x89HDF" not in (head[:4], head[_HDF5_AT:]):
        matlab = import_extra("scipy.io.matlab", "matlab", _PURPOSE)
        try:
            listed = matlab.whosmat(path)
            name = _choose(((name, int(np.prod(shape))) for name, shape, _ in listed), variable)
            return np.asarray(matlab.loadmat(path, variable_names=[name])[name])
        except (matlab.MatReadError, TypeError) as error:
            raise ValueError(str(error)) from None
    h5py = import_extra("h5py", "matlab", _PURPOSE)
    with h5py.File(path, "r") as file:
        arrays = {name: item for name, item in file.items() if isinstance(item, h5py.Dataset)}
        array = arrays[_choose(((name, item.size) for name, item in arrays.items()), variable)][()]
    if array.dtype.names == ("real", "imag"):
        array = array["real"] + 1j * array["imag"]
    # Version 7.3 stores MATLAB's column-major axes in reverse.
    return np.asarray(array).T


def _choose(sizes: Iterable[tuple[str, int]], variable: str | None) -> str:
    by_name = dict(sizes)
    if variable is not None and variable not in by_name:
        raise ValueError(f"it has no array {variable!r}; {nearest(variable, by_name)}")
    arrays = [name for name, size in by_name.items() if size > 1]
    if variable is None and len(arrays) != 1:
        raise ValueError(f"it has the arrays {arrays}; name one as variable")
    return arrays[0] if variable is None else variable

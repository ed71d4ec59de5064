"""The variables of a MATLAB file, with the classes and axes that MATLAB shows."""

import importlib.util
import math
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from otfs_torch.interop._extras import import_extra
from otfs_torch.interop.channel_files.variables import NUMBERS, Array, Variable, read_variable

_PURPOSE = "Reading a MATLAB file"
_INTEGERS = [f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)]
_KINDS = {
    **dict.fromkeys(["double", "single", *_INTEGERS], NUMBERS),
    "char": "text",
    "string": "text",
    "logical": "logical",
    "sparse": "sparse",
    "cell": "a cell array",
}
_STRUCT, _STRUCTS = "a struct", "an array of structs"


def read_matlab(path: Path, variable: str | None) -> Array:
    # Version 7.3 is HDF5, and only it needs h5py. Without that, scipy says when it meets one.
    if importlib.util.find_spec("h5py") and _h5py().is_hdf5(path):
        with _h5py().File(path, "r") as file:
            return read_variable(_group_variables(file), variable)
    matlab = import_extra("scipy.io.matlab", "matlab", _PURPOSE)
    try:
        listed = matlab.whosmat(path)
        load = partial(matlab.loadmat, path)
        return read_variable({item[0]: _listed_variable(load, *item) for item in listed}, variable)
    except NotImplementedError:
        _h5py()
        raise ValueError("it claims version 7.3, and is truncated or damaged") from None
    except (matlab.MatReadError, TypeError) as error:
        raise ValueError(str(error)) from None


def _h5py() -> Any:
    return import_extra("h5py", "matlab", _PURPOSE)


def _listed_variable(
    load: Callable[..., Any], name: str, shape: tuple[int, ...], kind: str
) -> Variable:
    def read(**options: bool) -> Any:
        return load(variable_names=[name], **options)[name]

    def fields() -> dict[str, Variable]:
        # Only `mat_dtype` tells logical fields from numbers, but it drops imaginary parts.
        with warnings.catch_warnings(action="ignore"):
            typed = read(mat_dtype=True)
        return _loaded_variable(read(), typed).fields()

    if kind != "struct":
        return Variable(_KINDS.get(kind, "an object"), math.prod(shape), read)
    return Variable(_STRUCT, fields=fields) if math.prod(shape) == 1 else Variable(_STRUCTS)


def _loaded_variable(value: Any, typed: Any) -> Variable:
    if not isinstance(value, np.ndarray):
        return Variable("sparse")
    if value.dtype.names and value.size == 1:
        pairs = {name: (value[name].item(), typed[name].item()) for name in value.dtype.names}
        return Variable(_STRUCT, fields=lambda: {k: _loaded_variable(*v) for k, v in pairs.items()})
    others = {"b": "logical", "U": "text", "O": _KINDS["cell"], "V": _STRUCTS}
    return Variable(others.get(typed.dtype.kind, NUMBERS), value.size, lambda: value)


def _group_variables(group: Any) -> dict[str, Variable]:
    # MATLAB keeps what cells and objects refer to under names such as #refs#.
    return {
        name: _stored_variable(item)
        for name, item in group.items()
        if item is not None and not name.startswith("#")
    }


def _stored_variable(item: Any) -> Variable:
    kind = np.asarray(item.attrs.get("MATLAB_class", "double")).astype(str).item()
    if "MATLAB_sparse" in item.attrs:
        return Variable("sparse")
    if not isinstance(item, _h5py().Dataset):
        return Variable(_STRUCT, fields=partial(_group_variables, item))
    # An empty array stores its shape in place of its values.
    if item.attrs.get("MATLAB_empty"):
        return Variable(NUMBERS)
    others = {"b": "logical", "S": "text", "O": "text or part of an array of structs"}
    kind = _KINDS.get(kind, "an object")
    kind = others.get(item.dtype.kind, kind) if kind == NUMBERS else kind
    # MATLAB's column-major axes are stored in reverse.
    return Variable(kind, item.size or 0, lambda: np.asarray(item[()]).T)

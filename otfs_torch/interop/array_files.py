"""Writing `.npz` and `.mat` files whose arrays come in batches, and need not fit in memory."""

import contextlib
import itertools
import math
import shutil
import struct
import tempfile
import zipfile
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np

from otfs_torch._files import open_atomically

SUFFIXES = (".npz", ".mat")
# MATLAB's limit for one variable of a version 5 file, less room for its header.
_LARGEST_VARIABLE = 2**31 - 256
_BYTES_AT_ONCE = 2**24
# The codes of "MAT-File Format", tables 1-1 and 1-3.
_INT8, _INT32, _UINT32, _MATRIX, _COMPLEX = 1, 5, 6, 14, 0x800
_CLASS_AND_TYPE = {"float64": (6, 9), "float32": (7, 7), "int8": (8, _INT8)}


def write_arrays(
    path: Path, fixed: Mapping[str, Any], batches: Iterable[Mapping[str, np.ndarray]], rows: int
) -> None:
    """Write the `fixed` values, and the arrays of `batches` joined to `rows` along the first axis.

    The file appears whole or not at all. In a `.mat` file, integers wider than int8 become doubles,
    since MATLAB refuses most arithmetic that mixes them with complex numbers.
    """
    is_matlab = path.suffix.lower() == ".mat"
    converted = (
        {name: _for_matlab(part) if is_matlab else part for name, part in batch.items()}
        for batch in batches
    )
    first = next(converted)
    _check_room(path, {name: part[0].nbytes for name, part in first.items()}, rows, is_matlab)
    with contextlib.ExitStack() as stack:
        spools = {
            name: _Spool(stack.enter_context(tempfile.TemporaryFile(dir=path.parent)), part, name)
            for name, part in first.items()
        }
        for batch in itertools.chain([first], converted):
            for name, part in batch.items():
                spools[name].add(part, "F" if is_matlab else "C")
        with open_atomically(path) as file:
            (_write_mat if is_matlab else _write_npz)(file, fixed, spools.values())


class _Spool:
    """One array's batches in a nameless file, which goes with the process however that ends."""

    def __init__(self, file: IO[bytes], like: np.ndarray, name: str) -> None:
        self.file, self.name, self.dtype, self._inner = file, name, like.dtype, like.shape[1:]
        self._lengths: list[int] = []

    @property
    def shape(self) -> tuple[int, ...]:
        return sum(self._lengths), *self._inner

    def add(self, part: np.ndarray, order: Any) -> None:
        if (part.shape[1:], part.dtype) != (self._inner, self.dtype):
            raise ValueError(
                f"{self.name} must be alike in every frame, got {self.dtype} {list(self._inner)} "
                f"and then {part.dtype} {list(part.shape[1:])}"
            )
        self.file.write(part.tobytes(order))
        self._lengths.append(len(part))

    def by_columns(self) -> Iterable[np.ndarray]:
        """The whole array in column-major order, piece by piece, if its batches were added so."""
        columns, size = math.prod(self._inner), self.dtype.itemsize
        step = max(1, _BYTES_AT_ONCE // (self.shape[0] * size))
        for first in range(0, columns, step):
            count, start = min(step, columns - first), 0
            piece = np.empty((count, self.shape[0]), self.dtype)
            for length in self._lengths:
                self.file.seek((start * columns + first * length) * size)
                found = np.frombuffer(self.file.read(count * length * size), self.dtype)
                piece[:, start : start + length] = found.reshape(count, length)
                start += length
            yield piece


def _check_room(path: Path, row_bytes: Mapping[str, int], rows: int, is_matlab: bool) -> None:
    name = max(row_bytes, key=row_bytes.__getitem__)
    largest = rows * row_bytes[name]
    if is_matlab and largest > _LARGEST_VARIABLE:
        raise ValueError(
            f"{name} would take {largest / 2**30:,.1f} GiB, and a variable of a .mat file may have "
            f"2 GiB; write a .npz file, or at most {_LARGEST_VARIABLE // row_bytes[name]:,} frames "
            "in all"
        )
    # Each spool is freed once it has been copied.
    needed, free = rows * sum(row_bytes.values()) + largest, shutil.disk_usage(path.parent).free
    if needed > free:
        raise ValueError(
            f"writing {rows:,} frames would need {needed / 2**30:,.1f} GiB, and the disk of "
            f"{path} has {free / 2**30:,.1f} GiB free"
        )


def _write_npz(file: IO[bytes], fixed: Mapping[str, Any], spools: Iterable[_Spool]) -> None:
    with zipfile.ZipFile(file, "w") as archive:
        for name, value in fixed.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, value, allow_pickle=False)
        for spool in spools:
            header = {"descr": spool.dtype.str, "fortran_order": False, "shape": spool.shape}
            with spool.file, archive.open(f"{spool.name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array_header_1_0(member, header)
                spool.file.seek(0)
                shutil.copyfileobj(spool.file, member)


def _write_mat(file: IO[bytes], fixed: Mapping[str, Any], spools: Iterable[_Spool]) -> None:
    """SciPy writes only arrays that are in memory, so the long ones are appended here."""
    from scipy.io import savemat

    savemat(file, {name: _for_matlab(np.asarray(value)) for name, value in fixed.items()})
    for spool in spools:
        is_complex, real = spool.dtype.kind == "c", np.empty(0, spool.dtype).real.dtype
        matlab_class, data_type = _CLASS_AND_TYPE[real.name]
        shape = (*spool.shape, 1)[: max(2, len(spool.shape))]
        header = (
            _element(_UINT32, struct.pack("=II", matlab_class | _COMPLEX * is_complex, 0))
            + _element(_INT32, struct.pack(f"={len(shape)}i", *shape))
            + _element(_INT8, spool.name.encode())
        )
        size, parts = math.prod(shape) * real.itemsize, [np.real, np.imag][: 1 + is_complex]
        total = len(header) + len(parts) * (8 + size + -size % 8)
        file.write(struct.pack("=II", _MATRIX, total) + header)
        with spool.file:
            for part in parts:
                file.write(struct.pack("=II", data_type, size))
                file.writelines(part(piece).tobytes() for piece in spool.by_columns())
                file.write(bytes(-size % 8))


def _element(data_type: int, content: bytes) -> bytes:
    return struct.pack("=II", data_type, len(content)) + content + bytes(-len(content) % 8)


def _for_matlab(values: np.ndarray) -> np.ndarray:
    is_wide = values.dtype.kind in "iu" and values.dtype != np.int8
    return values.astype(np.float64) if is_wide else values

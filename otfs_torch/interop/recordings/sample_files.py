"""Files of interleaved I/Q samples: their types, and reading them a block at a time."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from otfs_torch._checks import warn
from otfs_torch.interop.recordings.frame_format import FrameFormat

# As rtl_433, GNU Radio and UHD name them. All are little-endian.
_TYPE_OF_EXTENSION = {
    **{f"c{kind}": f"c{kind}" for kind in ("f32", "f64", "u8", "u16", "u32", "i8", "i16", "i32")},
    **{f"{kind}{bits}": f"ci{bits}" for kind in ("cs", "sc") for bits in (8, 16, 32)},
    **{"fc32": "cf32", "fc64": "cf64", "cfile": "cf32", "complex": "cf32"},
    **{"complex16s": "ci8", "complex16u": "cu8"},
}
_PACKED = (".gz", ".xz", ".zip", ".bz2", ".zst", ".tgz", ".7z")


@dataclass(frozen=True)
class Recording:
    """`num_samples` interleaved I/Q pairs of type `component`, `offset` bytes into `path`.

    If `path` is compressed, the offset is into `unpacked` instead. With `conjugate` the samples
    are read conjugated, which undoes a mirrored spectrum.
    """

    path: Path
    component: np.dtype[Any]
    offset: int
    num_samples: int
    sample_rate: float | None = None
    frame: FrameFormat | None = None
    unpacked: memoryview | None = None
    conjugate: bool = False

    def read(self, start: int, stop: int) -> np.ndarray[Any, Any]:
        """complex128 `[stop − start]`, in the file's own scale."""
        count, position = 2 * (stop - start), self.offset + 2 * self.component.itemsize * start
        if self.unpacked is None:
            values = np.fromfile(self.path, self.component, count, offset=position)
        else:
            values = np.frombuffer(self.unpacked, self.component, count, position)
        with np.errstate(invalid="ignore"):
            pairs = values.astype(np.float64)
        if self.component.kind == "u":
            pairs -= np.iinfo(self.component).max / 2
        if self.conjugate:
            pairs[1::2] *= -1
        return pairs.view(np.complex128)


def open_raw(path: Path, datatype: str | None) -> Recording:
    """A file with nothing but samples, of `datatype` or else the type that its extension names."""
    component = component_type(datatype or _named_type(path))
    return Recording(path, component, 0, count_samples(path, path.stat().st_size, component))


def component_type(datatype: object) -> np.dtype[Any]:
    """The type of I or Q in a SigMF datatype such as `ci16_le`, or in an extension's: `cs16`."""
    name = str(datatype).strip().lower()
    match = re.fullmatch(
        r"c(f32|f64|[iu](?:8|16|32))(_le|_be)?", _TYPE_OF_EXTENSION.get(name, name)
    )
    if match is None:
        raise ValueError(
            f"the datatype must be a complex one of SigMF, such as cf32_le or ci16_le, "
            f"got {datatype!r}"
        )
    return np.dtype(f"{'>' if match[2] == '_be' else '<'}{match[1][0]}{int(match[1][1:]) // 8}")


def count_samples(path: Path, num_bytes: int, component: np.dtype[Any]) -> int:
    count, rest = divmod(max(0, num_bytes), 2 * component.itemsize)
    if rest:
        warn(f"{path} ends with {rest} bytes that are not a whole sample")
    return count


def _named_type(path: Path) -> str:
    suffix = path.suffix.lower()
    name, order = re.findall(r"^\.?(.*?)(_le|_be)?$", suffix)[0]
    if name in _TYPE_OF_EXTENSION:
        return _TYPE_OF_EXTENSION[name] + order
    if suffix in _PACKED:
        raise ValueError(f"{path} is compressed, and not named as a SigMF archive; unpack it first")
    if re.fullmatch(r"(c[fisu]|[fs]c)(4|12|16|24|64)", name):
        raise ValueError(
            f"the extension of {path} names a type of sample that is not supported; convert them, "
            "or pass their true datatype, such as ci16_le"
        )
    return "cf32_le"

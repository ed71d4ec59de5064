"""SigMF metadata, and sample files that are read a block at a time."""

import json
import os
import re
import warnings
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from otfs_torch._checks import check_count, check_number, warn
from otfs_torch._config import Reader
from otfs_torch._version import __version__
from otfs_torch._yaml import decode_text
from otfs_torch.interop._extras import import_extra
from otfs_torch.interop.frame_format import FrameFormat

_META, _DATA = ".sigmf-meta", ".sigmf-data"
_FRAME_KEY = "otfs_torch:frame"
_LARGEST_METADATA = 256 * 2**20


@dataclass(frozen=True)
class Recording:
    """`num_samples` interleaved I/Q pairs of type `component`, `offset` bytes into `path`."""

    path: Path
    component: np.dtype[Any]
    offset: int
    num_samples: int
    sample_rate: float | None = None
    frame: FrameFormat | None = None

    def read(self, start: int, stop: int) -> np.ndarray[Any, Any]:
        """complex128 samples, in the file's own scale."""
        position = self.offset + 2 * self.component.itemsize * start
        values = np.fromfile(self.path, self.component, 2 * (stop - start), offset=position)
        with np.errstate(invalid="ignore"):
            pairs = values.astype(np.float64)
        if self.component.kind == "u":
            pairs -= np.iinfo(self.component).max / 2
        return pairs.view(np.complex128)


def file_pair(name: str | os.PathLike[str]) -> tuple[Path, Path]:
    """The metadata and data files of the recording `name`, which may have either's suffix."""
    stem = re.sub(r"\.sigmf(-meta|-data)?$", "", str(Path(name).expanduser()))
    return Path(stem + _META), Path(stem + _DATA)


def metadata_text(
    frame: FrameFormat, num_frames: int, sample_rate: float, carrier_frequency: float | None
) -> str:
    sigmf = import_extra("sigmf", "sigmf", "Writing a SigMF recording")
    tuning = {} if carrier_frequency is None else {"core:frequency": carrier_frequency}
    metadata = {
        "global": {
            "core:datatype": "cf32_le",
            "core:sample_rate": sample_rate,
            "core:version": sigmf.__specification__,
            "core:recorder": f"otfs-torch {__version__}",
            "core:description": "A file as OTFS frames; otfs-torch receive recovers it",
            "core:extensions": [{"name": "otfs_torch", "version": "1.0.0", "optional": True}],
            _FRAME_KEY: asdict(frame),
        },
        "captures": [{"core:sample_start": 0, **tuning}],
        "annotations": [
            {
                "core:sample_start": 0,
                "core:sample_count": num_frames * frame.num_samples,
                "core:label": "OTFS",
            }
        ],
    }
    if fault := _schema_fault(metadata):
        raise ValueError(f"SigMF does not allow this sample rate or frequency: {fault}")
    return json.dumps(metadata, indent=2) + "\n"


def open_recording(name: str | os.PathLike[str], datatype: str | None = None) -> Recording:
    """A SigMF pair, or else a file of raw samples. `datatype` overrides what is known of it."""
    path = Path(name).expanduser()
    meta, data = file_pair(path)
    if path.is_file() and path.suffix == ".sigmf":
        raise ValueError(f"{path} is a SigMF archive; unpack it first with: tar xf {path}")
    if path.is_file() and path != meta and (path != data or not meta.is_file()):
        return _sized(path, _component(datatype or "cf32_le"))
    if not meta.is_file():
        raise FileNotFoundError(f"there is no recording file {path}")
    metadata = _read_metadata(meta)
    try:
        return _described(metadata, meta, data, datatype)
    except (TypeError, AttributeError) as error:
        raise ValueError(f"{meta} is not SigMF metadata: {error}") from None


def _described(
    metadata: Mapping[str, Any], meta: Path, data: Path, datatype: str | None
) -> Recording:
    info, captures = metadata["global"], metadata.get("captures") or [{}]
    if info.get("core:num_channels", 1) != 1:
        raise ValueError(f"{meta}: core:num_channels must be 1, got {info['core:num_channels']}")
    if any(capture.get("core:header_bytes") for capture in captures[1:]):
        raise ValueError(f"{meta}: core:header_bytes is supported only before the first capture")
    data = meta.with_name(info["core:dataset"]) if "core:dataset" in info else data
    if not data.is_file():
        raise FileNotFoundError(f"the samples of {meta} should be in {data}, which is missing")
    reader, rate = Reader(str(meta)), info.get("core:sample_rate")
    frame = info.get(_FRAME_KEY)
    return _sized(
        data,
        reader.at("core:datatype").call(_component, datatype or info.get("core:datatype")),
        check_count("core:header_bytes", captures[0].get("core:header_bytes", 0), 0),
        check_count("core:trailing_bytes", info.get("core:trailing_bytes", 0), 0),
        sample_rate=check_number("core:sample_rate", rate, positive=True) if rate else None,
        frame=None if frame is None else reader.at(_FRAME_KEY).build(FrameFormat, frame),
    )


def _read_metadata(path: Path) -> dict[str, Any]:
    if path.stat().st_size > _LARGEST_METADATA:
        raise ValueError(f"{path}: metadata may have 256 MiB, and this file has more")
    try:
        metadata = json.loads(decode_text(path.read_bytes()))
    except ValueError as error:
        raise ValueError(f"{path} is truncated, or is not JSON ({error})") from None
    if not isinstance(metadata, dict) or not isinstance(metadata.get("global"), dict):
        raise ValueError(f"{path} is not SigMF metadata: it has no 'global' section")
    # Radios write slightly wrong metadata, and only the samples' type is needed from it.
    if fault := _schema_fault(metadata):
        warn(f"{path} is not valid SigMF: {fault}")
    return metadata


def _schema_fault(metadata: Mapping[str, Any]) -> str | None:
    validator = import_extra("sigmf.validate", "sigmf", "Reading SigMF metadata")
    try:
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            validator.validate(metadata)
    except validator.jsonschema.ValidationError as error:
        return str(error.message)
    return None


def _component(datatype: object) -> np.dtype[Any]:
    match = re.fullmatch(r"c(f32|f64|[iu](?:8|16|32))(_le|_be)?", str(datatype).strip().lower())
    if match is None:
        raise ValueError(
            f"the datatype must be a complex one of SigMF, such as cf32_le or ci16_le, "
            f"got {datatype!r}"
        )
    return np.dtype(f"{'>' if match[2] == '_be' else '<'}{match[1][0]}{int(match[1][1:]) // 8}")


def _sized(
    path: Path, component: np.dtype[Any], header: int = 0, trailer: int = 0, **known: Any
) -> Recording:
    count, rest = divmod(max(0, path.stat().st_size - header - trailer), 2 * component.itemsize)
    if rest:
        warn(f"{path} ends with {rest} bytes that are not a whole sample")
    return Recording(path, component, header, count, **known)

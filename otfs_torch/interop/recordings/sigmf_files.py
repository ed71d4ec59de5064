"""SigMF recordings: writing their metadata, and opening pairs and archives."""

import json
import os
import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

from otfs_torch._checks import check_count, check_number, warn
from otfs_torch._config import Reader
from otfs_torch._version import __version__
from otfs_torch._yaml import decode_text
from otfs_torch.interop._extras import import_extra
from otfs_torch.interop.recordings.frame_format import FrameFormat, frame_band
from otfs_torch.interop.recordings.sample_files import (
    Recording,
    component_type,
    count_samples,
    open_raw,
)

_META, _DATA = ".sigmf-meta", ".sigmf-data"
_ARCHIVES = (".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip")
# The specification that `metadata_text` follows, whichever one the installed package knows.
_SPECIFICATION = "1.2.6"
_EXTENSION = "otfs_torch"
_FRAME_KEY = f"{_EXTENSION}:frame"
_LARGEST_METADATA = 256 * 2**20


def file_pair(name: str | os.PathLike[str]) -> tuple[Path, Path]:
    """The metadata and data files of the recording `name`, which may have either's suffix."""
    stem = re.sub(r"\.sigmf(-meta|-data)?$", "", str(Path(name).expanduser()))
    return Path(stem + _META), Path(stem + _DATA)


def metadata_text(
    frame: FrameFormat, num_frames: int, sample_rate: float, carrier_frequency: float | None
) -> str:
    import_extra("sigmf", "sigmf", "Writing a SigMF recording")
    tuning = {} if carrier_frequency is None else {"core:frequency": carrier_frequency}
    fields, version = asdict(frame), "1.1.0"
    # Readers of 1.0.0 refuse a key that they do not know, so it is written only where it matters.
    if frame.bandwidth == 1:
        del fields["bandwidth"]
        version = "1.0.0"
    metadata = {
        "global": {
            "core:datatype": "cf32_le",
            "core:sample_rate": sample_rate,
            "core:version": _SPECIFICATION,
            "core:recorder": f"otfs-torch {__version__}",
            "core:description": "A file as OTFS frames; otfs-torch receive recovers it",
            "core:extensions": [{"name": _EXTENSION, "version": version, "optional": True}],
            _FRAME_KEY: fields,
        },
        "captures": [{"core:sample_start": 0, **tuning}],
        "annotations": [
            {
                "core:sample_start": frame_band(frame).lead,
                "core:sample_count": num_frames * frame.num_samples,
                "core:label": "OTFS",
            }
        ],
    }
    if fault := _schema_fault(metadata):
        raise ValueError(f"SigMF does not allow this sample rate or frequency: {fault}")
    return json.dumps(metadata, indent=2) + "\n"


def open_recording(name: str | os.PathLike[str], datatype: str | None = None) -> Recording:
    """A SigMF pair or archive, or else raw samples. `datatype` overrides what is known of it."""
    path = Path(name).expanduser()
    meta, data = file_pair(path)
    if path.is_file() and path.name.lower().endswith(_ARCHIVES):
        return _open_archive(path, datatype)
    if path.is_file() and path.suffix == ".sigmf-collection":
        raise ValueError(f"{path} lists several recordings; name the {_META} file of one")
    if path.is_file() and path != meta and (path != data or not meta.is_file()):
        return open_raw(path, datatype)
    if not meta.is_file():
        raise FileNotFoundError(f"there is no recording file {path}")
    metadata = _read_metadata(meta)
    try:
        return _open_pair(metadata, meta, data, datatype)
    except (TypeError, AttributeError) as error:
        raise ValueError(f"{meta} is not SigMF metadata: {error}") from None


def _open_pair(
    metadata: Mapping[str, Any], meta: Path, data: Path, datatype: str | None
) -> Recording:
    info, captures = metadata["global"], metadata.get("captures") or [{}]
    known = _described(meta, info, captures, datatype)
    data = meta.with_name(info["core:dataset"]) if "core:dataset" in info else data
    if not data.is_file():
        raise FileNotFoundError(f"the samples of {meta} should be in {data}, which is missing")
    header = check_count("core:header_bytes", captures[0].get("core:header_bytes", 0), 0)
    trailer = check_count("core:trailing_bytes", info.get("core:trailing_bytes", 0), 0)
    count = count_samples(data, data.stat().st_size - header - trailer, known["component"])
    return Recording(data, offset=header, num_samples=count, **known)


def _open_archive(path: Path, datatype: str | None) -> Recording:
    sigmf = import_extra("sigmf", "sigmf", "Reading a SigMF archive")
    try:
        with warnings.catch_warnings(action="ignore"):
            archive = sigmf.fromarchive(path, skip_checksum=True)
    except MemoryError:
        raise MemoryError(f"{path} does not fit in memory; unpack it first") from None
    # The package passes on whatever tar, zip, each decompressor, JSON or its schema raises.
    except Exception as error:
        cause = " ".join(str(getattr(error, "message", error)).split())
        raise ValueError(f"{path} is truncated, or is not a valid SigMF archive: {cause}") from None
    known = _described(path, archive.get_global_info(), archive.get_captures(), datatype)
    return Recording(
        path,
        offset=archive.data_offset,
        num_samples=count_samples(path, archive.data_size_bytes, known["component"]),
        unpacked=None if archive.data_buffer is None else archive.data_buffer.getbuffer(),
        **known,
    )


def _described(
    path: Path, info: Mapping[str, Any], captures: Sequence[Any], datatype: str | None
) -> dict[str, Any]:
    """The fields of a `Recording` that the metadata in `path` gives."""
    if unknown := _unknown_extensions(info):
        raise ValueError(
            f"{path} requires the SigMF extension {' and '.join(unknown)}, which is not supported; "
            "if the samples can be read without it, set its 'optional' to true"
        )
    if info.get("core:num_channels", 1) != 1:
        raise ValueError(
            f"{path}: core:num_channels must be 1, got {info['core:num_channels']}; recordings "
            "are received on one antenna"
        )
    if any(capture.get("core:header_bytes") for capture in captures[1:]):
        raise ValueError(f"{path}: core:header_bytes is supported only before the first capture")
    reader, datatype = Reader(str(path)), datatype or info.get("core:datatype")
    rate, frame = info.get("core:sample_rate"), info.get(_FRAME_KEY)
    return {
        "component": reader.at("core:datatype").call(component_type, datatype),
        "sample_rate": check_number("core:sample_rate", rate, positive=True) if rate else None,
        "frame": None if frame is None else reader.at(_FRAME_KEY).build(FrameFormat, frame),
    }


def _unknown_extensions(info: Mapping[str, Any]) -> list[str]:
    """The required ones, but for version 1 of ours. A malformed list is the schema's to report."""
    listed = info.get("core:extensions")
    required = [
        f"{extension.get('name')} {extension.get('version', '')}".strip()
        for extension in (listed if isinstance(listed, list) else [])
        if isinstance(extension, dict) and extension.get("optional") is False
    ]
    return [name for name in required if not name.startswith(f"{_EXTENSION} 1.")]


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

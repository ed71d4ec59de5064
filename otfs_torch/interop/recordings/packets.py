"""The bytes of one frame: a checksum, then a scrambled header and a piece of the file."""

import hashlib
import struct
import zlib
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

VERSION = 1
DIGEST_LENGTH = 8
MOST_FRAMES = 2**32
_CHECKSUM = struct.Struct(">I")
_HEADER = struct.Struct(f">B{DIGEST_LENGTH}sQI")


@dataclass(frozen=True)
class Packet:
    """`digest` is the start of the whole file's SHA-256, and `size` its length in bytes."""

    digest: bytes
    size: int
    index: int
    payload: bytes


def payload_length(num_bits: int) -> int:
    overhead = _CHECKSUM.size + _HEADER.size
    if num_bits // 8 <= overhead:
        raise ValueError(
            f"a frame of {num_bits} bits has no room after its {overhead} bytes of header; "
            "raise num_delay, num_doppler or order"
        )
    return num_bits // 8 - overhead


def count_frames(size: int, payload: int) -> int:
    """An empty file still takes one frame, which says that it is empty."""
    return max(1, -(-size // payload))


def to_bits(packet: Packet, num_bits: int) -> Tensor:
    header = _HEADER.pack(VERSION, packet.digest, packet.size, packet.index)
    body = header + packet.payload.ljust(payload_length(num_bits), b"\0")
    checksum = _CHECKSUM.pack(zlib.crc32(body))
    octets = np.frombuffer(checksum + _scrambled(body + b"\0", checksum), np.uint8)
    return torch.from_numpy(np.unpackbits(octets, count=num_bits))


def from_bits(bits: Tensor) -> Packet | None:
    """The packet in bool `bits`, or None if its checksum fails."""
    octets = np.packbits(bits.numpy())[: len(bits) // 8].tobytes()
    checksum = octets[: _CHECKSUM.size]
    body = _scrambled(octets[_CHECKSUM.size :], checksum)
    if _CHECKSUM.pack(zlib.crc32(body)) != checksum:
        return None
    version, digest, size, index = _HEADER.unpack_from(body)
    if version != VERSION:
        raise ValueError(
            f"the frames have format version {version}, and this release reads {VERSION}; "
            "upgrade otfs-torch"
        )
    payload = body[_HEADER.size :]
    if not index < count_frames(size, len(payload)) <= MOST_FRAMES:
        return None
    return Packet(digest, size, index, payload)


def _scrambled(body: bytes, checksum: bytes) -> bytes:
    """Its own inverse. Each frame has its own key, so even a file of zeros has a flat spectrum."""
    key = hashlib.shake_128(checksum).digest(len(body))
    return np.bitwise_xor(np.frombuffer(body, np.uint8), np.frombuffer(key, np.uint8)).tobytes()

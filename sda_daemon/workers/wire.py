"""The bytes that carry a job. Its structure lasts for many rounds, so it travels apart from its state."""

import hashlib
import struct
import zlib
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sda_daemon.solver.jobs import Arrays, Job, require
from sda_daemon.solver.paper.job import PaperJob
from sda_daemon.solver.sda.job import RoundJob

MAX_JOB_BYTES = 64 * 2**20
"""The most that either half of a job may unpack to."""

_VERSION = 1
_KINDS: tuple[type[Job], ...] = (RoundJob, PaperJob)
_WIRE_AND_MEMORY = (("?", "?"), ("<i2", "i8"), ("<i4", "i8"), ("<f8", "f8"), ("<c8", "c16"), ("<c16", "c16"))
_ARRAY_HEADER = struct.Struct("<BI")


def structure_key(job: Job) -> str:
    digest = hashlib.blake2b(_header(job), digest_size=8)
    for array in job.structure():
        digest.update(len(array).to_bytes(4, "little") + array.tobytes())
    return digest.hexdigest()


def structure_bytes(job: Job) -> bytes:
    return _header(job) + zlib.compress(_pack(job.structure()), 1)


def state_bytes(job: Job) -> bytes:
    return _pack(job.state())


def decode(structure: bytes, state: bytes, loops: Sequence[int]) -> Job:
    """Read a job that came over a wire, or raise ValueError."""
    kind, arrays = _read_structure(structure)
    return kind.checked(arrays, _unpack(state), tuple(loops))


def _header(job: Job) -> bytes:
    return bytes([_VERSION, _KINDS.index(type(job))])


def _pack(arrays: Arrays) -> bytes:
    """Write each array in the narrowest type that holds it exactly."""
    parts = []
    for array in arrays:
        with np.errstate(over="ignore"):
            code, narrow = next(
                (code, narrow)
                for code, (wire, memory) in enumerate(_WIRE_AND_MEMORY)
                if array.dtype == memory
                and np.array_equal(narrow := array.astype(wire), array, equal_nan=True)
            )
        parts += [_ARRAY_HEADER.pack(code, len(array)), narrow.tobytes()]
    return b"".join(parts)


def _unpack(data: bytes) -> Arrays:
    require(len(data) <= MAX_JOB_BYTES, "too large")
    arrays: list[NDArray[Any]] = []
    at = 0
    while at < len(data):
        require(at + _ARRAY_HEADER.size <= len(data) and len(arrays) < 32, "cut short or overlong")
        code, length = _ARRAY_HEADER.unpack_from(data, at)
        require(code < len(_WIRE_AND_MEMORY), "unknown type of array")
        wire, memory = _WIRE_AND_MEMORY[code]
        narrow = np.frombuffer(data, "u1" if wire == "?" else wire, length, at + _ARRAY_HEADER.size)
        with np.errstate(invalid="ignore"):
            arrays.append(narrow.astype(memory))
        at += _ARRAY_HEADER.size + narrow.nbytes
    return tuple(arrays)


@lru_cache(maxsize=8)
def _read_structure(data: bytes) -> tuple[type[Job], Arrays]:
    require(len(data) > 2 and data[0] == _VERSION and data[1] < len(_KINDS), "unknown version or kind")
    try:
        packed = zlib.decompressobj().decompress(data[2:], MAX_JOB_BYTES + 1)
    except zlib.error as error:
        raise ValueError(f"malformed job: {error}") from None
    return _KINDS[data[1]], _unpack(packed)

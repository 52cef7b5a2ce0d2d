"""A batch of equivalent networks, in the form that workers get it, and the bytes that carry it."""

import hashlib
import importlib
import struct
import zlib
from abc import ABC, abstractmethod
from collections.abc import Sequence
from copy import copy
from functools import cached_property, lru_cache
from typing import Any, ClassVar, Protocol, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

Answer: TypeAlias = tuple[int, ...]
Arrays: TypeAlias = tuple[NDArray[Any], ...]

MAX_JOB_BYTES = 64 * 2**20
"""The most that either half of a job may unpack to."""

_VERSION = 1
_KINDS = (("sda_daemon.solver.sda.job", "RoundJob"), ("sda_daemon.solver.paper.job", "PaperJob"))
_WIRE_AND_MEMORY = (("?", "?"), ("<i2", "i8"), ("<i4", "i8"), ("<f8", "f8"), ("<c8", "c16"), ("<c16", "c16"))
_ARRAY_HEADER = struct.Struct("<BI")


class Job(ABC):
    """The equivalent networks of some loops. Its structure lasts for many rounds, and its state for one."""

    kind: ClassVar[int]  # the place of its class in _KINDS
    loops: tuple[int, ...]

    @abstractmethod
    def run(self) -> list[Answer]:
        """Solve each loop. An answer does not depend on the other loops of the batch."""

    @abstractmethod
    def accepts(self, loop: int, answer: Answer) -> bool:
        """Whether an answer from elsewhere is well formed and radial."""

    @abstractmethod
    def structure(self) -> Arrays: ...

    @abstractmethod
    def state(self) -> Arrays: ...

    @classmethod
    @abstractmethod
    def checked(cls, structure: Arrays, state: Arrays, loops: tuple[int, ...]) -> Self:
        """Rebuild a job, or raise ValueError. Compiled code checks no bounds, so this must check them all."""

    def only(self, loops: Sequence[int]) -> Self:
        part = copy(self)
        part.loops = tuple(loops)
        return part

    @cached_property
    def structure_key(self) -> str:
        digest = hashlib.blake2b(bytes([_VERSION, self.kind]), digest_size=8)
        for array in self.structure():
            digest.update(len(array).to_bytes(4, "little") + array.tobytes())
        return digest.hexdigest()

    def structure_bytes(self) -> bytes:
        return bytes([_VERSION, self.kind]) + zlib.compress(_pack(self.structure()), 1)

    def state_bytes(self) -> bytes:
        return _pack(self.state())

    @staticmethod
    def decode(structure: bytes, state: bytes, loops: Sequence[int]) -> "Job":
        """Read a job that came over a wire, or raise ValueError."""
        kind, arrays = _read_structure(structure)
        return kind.checked(arrays, _unpack(state), tuple(loops))


class Workers(Protocol):
    """Where equivalent networks get solved."""

    @property
    def trusted(self) -> bool:
        """If not, the solver ends with a round of its own, so that a poor answer can hide no gain."""

    def solve(self, job: Job) -> list[Answer]: ...


class _Inline:
    trusted = True

    def solve(self, job: Job) -> list[Answer]:
        return job.run()


INLINE: Workers = _Inline()


def require(condition: object, problem: str) -> None:
    if not condition:
        raise ValueError(f"malformed job: {problem}")


def require_kinds(arrays: Arrays, kinds: str) -> None:
    """Check the arrays against numpy's letters: b for truth values, i whole, f real and c complex numbers."""
    require("".join(array.dtype.kind for array in arrays) == kinds, "not the arrays of its kind")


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
    module, name = _KINDS[data[1]]
    return getattr(importlib.import_module(module), name), _unpack(packed)

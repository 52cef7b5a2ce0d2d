"""MATLAB's `.mat` files of version 5 to 7: the numeric matrices at the top, or in one struct.

scipy's reader can crash the process on a damaged file, and a save through it changes other variables.
A file is a sequence of elements, each a type, a length and data, which may hold elements again.
"""

import struct
import zlib
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sda_daemon.errors import InputError
from sda_daemon.formats.files import MAX_FILE_BYTES
from sda_daemon.formats.matpower.case import STATUS_COLUMN, Case

MAX_ELEMENTS = 10_000  # variables in a file, or fields in a struct

_HEADER_BYTES = 128
_MATRIX, _COMPRESSED = 14, 15
_STRUCT_CLASS, _NUMERIC_CLASSES = 2, range(6, 16)
_NUMBER_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_CELL_CLASS = 1
_WIDE_CHARS = (4, 17)
_COMPLEX_FLAG = 0x800


class _MatElement(NamedTuple):
    kind: int
    data: memoryview
    span: slice  # with its tag


class _Variable(NamedTuple):
    span: slice  # in the file
    is_compressed: bool
    content: bytearray  # with its tag, unpacked
    matrices: dict[str, NDArray[Any]]  # views of the content, so a change to them changes it


def is_case(data: bytes) -> bool:
    """Whether these bytes are a MAT-file."""
    return data.startswith(b"MATLAB ") and data[126:128] in (b"IM", b"MI")


def read(data: bytes) -> Case:
    """Return the matrices of the one case in the file."""
    if data.startswith(b"MATLAB 7.3"):
        raise InputError("a MAT-file of version 7.3 cannot be read; save it with -v7")
    order = "<" if data[126:128] == b"IM" else ">"

    def with_status(status: Mapping[int, bool]) -> bytes:
        variable = next(v for v in _case(data, order) if "branch" in v.matrices)
        for row, closed in status.items():
            variable.matrices["branch"][row, STATUS_COLUMN] = closed
        content = bytes(variable.content)
        if variable.is_compressed:
            content = zlib.compress(content)
            content = struct.pack(f"{order}II", _COMPRESSED, len(content)) + content
        return data[: variable.span.start] + content + data[variable.span.stop :]

    matrices = {name: m for variable in _case(data, order) for name, m in variable.matrices.items()}
    texts = {name: matrix.tolist() for name, matrix in matrices.items() if matrix.dtype == object}
    with np.errstate(all="ignore"):
        fields = {name: matrix.astype(float) for name, matrix in matrices.items() if name not in texts}
    return Case(fields, with_status, texts=texts)


def _case(data: bytes, order: str) -> list[_Variable]:
    """The struct that holds a branch table, or else the plain matrices of a version 1 case."""
    try:
        variables = list(_variables(data, order))
    except InputError:
        raise
    except (ValueError, LookupError, OverflowError, struct.error, zlib.error):
        raise InputError("the MAT-file is damaged or cut short") from None
    cases = [variable for variable in variables if {"bus", "branch"} <= variable.matrices.keys()]
    if len(cases) > 1 or (not cases and sum("branch" in v.matrices for v in variables) > 1):
        raise InputError("the MAT-file holds several cases; save one alone")
    return cases or variables


def _variables(data: bytes, order: str) -> Iterator[_Variable]:
    room = MAX_FILE_BYTES
    for kind, packed, span in _elements(memoryview(data), order, _HEADER_BYTES):
        is_compressed = kind == _COMPRESSED
        unpacker = zlib.decompressobj()
        content = bytearray(unpacker.decompress(packed, room + 1) if is_compressed else data[span])
        if (room := room - len(content)) < 0:
            raise InputError(f"the MAT-file unpacks to more than the limit of {MAX_FILE_BYTES / 1e6:g} MB")
        if is_compressed and not unpacker.eof:
            raise ValueError
        for element in _elements(memoryview(content), order):
            yield _Variable(span, is_compressed, content, dict(_matrices(element, order)))


def _elements(data: memoryview, order: str, at: int = 0) -> Iterator[_MatElement]:
    for _ in range(MAX_ELEMENTS):
        if at >= len(data):
            return
        kind, size = struct.unpack_from(f"{order}II", data, at)
        if kind >> 16:  # up to four bytes of data fit into the tag
            kind, size, start, stop = kind & 0xFFFF, kind >> 16, at + 4, at + 8
        else:
            start, stop = at + 8, at + 8 + size + (0 if kind == _COMPRESSED else -size % 8)
        if start + size > min(len(data), stop):
            raise ValueError
        yield _MatElement(kind, data[start : start + size], slice(at, stop))
        at = stop
    raise InputError(f"the MAT-file has more than the limit of {MAX_ELEMENTS:,} variables or fields")


def _matrices(
    element: _MatElement, order: str, field: str | None = None
) -> Iterator[tuple[str, NDArray[Any]]]:
    """The element by its name if it is a real matrix, or the fields of a struct at the top.

    A field of another kind is a list of objects: the texts in it, if it is a cell array.
    """

    def numbers(part: _MatElement) -> NDArray[Any]:
        return np.frombuffer(part.data, order + _NUMBER_TYPES[part.kind])

    if element.kind != _MATRIX or not element.data:
        return
    (flags,) = struct.unpack_from(f"{order}I", element.data, 8)
    if flags & 0xFF in _NUMERIC_CLASSES and not flags & _COMPLEX_FLAG:
        _, shape, name, values = _elements(element.data, order)
        if len(numbers(shape)) == 2:
            yield (
                field or _name(name.data),
                numbers(values).reshape(list(map(int, numbers(shape))), order="F"),
            )
    elif flags & 0xFF == _STRUCT_CLASS and field is None:
        _, shape, _, name_length, names, *members = _elements(element.data, order)
        step = int(numbers(name_length)[0])
        for number, member in enumerate(members if numbers(shape).tolist() == [1, 1] else ()):
            yield from _matrices(member, order, _name(names.data[number * step : (number + 1) * step][:64]))
    elif field is not None:
        cells = list(_elements(element.data, order))[3:] if flags & 0xFF == _CELL_CLASS else []
        chars = (part for cell in cells for part in list(_elements(cell.data, order))[3:4])
        utf_16 = "utf-16-le" if order == "<" else "utf-16-be"
        texts = [bytes(c.data).decode(utf_16 if c.kind in _WIDE_CHARS else "utf-8", "replace") for c in chars]
        yield field, np.array(texts, object)


def _name(data: memoryview) -> str:
    return bytes(data).partition(b"\0")[0].decode("latin-1") or "?"

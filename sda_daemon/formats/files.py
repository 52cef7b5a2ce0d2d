"""Users' files as bytes and as text: read within a limit, and replaced in one step."""

import json
import os
import shutil
import uuid
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from sda_daemon.errors import InputError

MAX_FILE_BYTES = 200_000_000

_WESTERN = ("cp1252", "latin-1")  # the second takes the five bytes that the first leaves out
_CHUNK_BYTES = 1 << 20


class Text(NamedTuple):
    """A file's text, with what it takes to write other text the same way."""

    text: str
    encoding: str
    notes: tuple[str, ...] = ()  # what was assumed

    def encode(self, text: str) -> bytes:
        return text.encode(self.encoding)


def read_bytes(path: Path, limit: int = MAX_FILE_BYTES) -> bytes:
    """Return the content of a file that is neither empty nor over the limit."""
    data = bytearray()
    try:
        with path.open("rb") as file:
            size = os.fstat(file.fileno()).st_size  # 0 for a pipe
            while max(size, len(data)) <= limit and (chunk := file.read(_CHUNK_BYTES)):
                data += chunk
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: cannot be read: {getattr(error, 'strerror', error)}") from None
    if max(size, len(data)) > limit:
        raise InputError(f"{path}: the file is larger than the limit of {limit / 1e6:g} MB")
    if not data:
        raise InputError(f"{path}: the file is empty")
    return bytes(data)


def first_bytes(path: Path) -> bytes:
    """Enough to tell the format by; none if the file cannot be read, as its reader will then say."""
    with suppress(OSError), path.open("rb") as file:
        return file.read(20_000)
    return b""


def decode(data: bytes, encoding: str | None = None) -> Text:
    """Decode Unicode as what it is, and other text as `encoding`, or else as Western with a note."""
    unicode = json.detect_encoding(data)  # by the byte-order mark, or the zero bytes
    given = [] if encoding is None else [checked_encoding(encoding)]
    # Plain ASCII, or UTF-16 in a script without zero bytes, proves nothing.
    names = given if given and unicode == "utf-8" and data.isascii() else [unicode, *(given or _WESTERN)]
    for name in names:
        try:
            text = data.decode(name)
        except UnicodeError as error:
            line = data[: getattr(error, "start", 0)].count(b"\n") + 1
            continue
        note = f"the text is not Unicode, and was read as {name}; if names look wrong, give --encoding"
        return Text(text, name, () if given or name == unicode else (note,))
    raise InputError(f"line {line}: the text is not {encoding}; give another --encoding")


def checked_encoding(name: str) -> str:
    """The name, if it is that of a text encoding."""
    try:
        "".encode(name)
    except (LookupError, ValueError):
        raise InputError(f"{name!r} is no known encoding; give one such as cp1251 or gbk") from None
    return name


def write_atomically(path: Path, data: bytes) -> None:
    """Write the file whole or not at all. It keeps its permissions, and a link stays a link."""
    try:
        if path.exists() and not path.is_file():  # a pipe or a device cannot be replaced
            path.write_bytes(data)
        else:
            _replace(path.resolve(), data)
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}") from None


def make_folder(path: Path) -> None:
    """Make a folder to write to, unless it is there."""
    try:
        path.mkdir(exist_ok=True)
    except OSError as error:
        raise InputError(f"{path}: cannot be made a folder: {error.strerror}") from None


def _replace(path: Path, data: bytes) -> None:
    draft = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("xb") as file:
            if path.exists():
                shutil.copymode(path, draft)
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)

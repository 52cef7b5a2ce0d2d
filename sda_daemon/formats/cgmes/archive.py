"""The XML files of a model: in a zip, in a folder, or in zips within either."""

import io
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import TypeAlias

from sda_daemon.errors import InputError
from sda_daemon.formats.files import MAX_FILE_BYTES, first_bytes, make_folder, read_bytes, write_atomically

MAX_FILES = 200
MAX_NESTING = 3

Member: TypeAlias = tuple[str, ...]
"""The names that lead to a file: in the folder or zip that was given, and then in each zip within."""

_ZIP = b"PK\x03\x04"
_NAMESPACE = b"iec.ch/TC57/"
_SUFFIXES = (".xml", ".rdf", ".zip")
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, ValueError)


def is_model(path: Path, data: bytes | None) -> bool:
    """Whether a file, or a folder if there is no `data`, holds CIM."""
    if data is None:
        has_tables = any(path.glob("*.[cC][sS][vV]")) or any(path.glob("*.xlsx"))
        return not has_tables and any(is_model(file, first_bytes(file)) for file in _files_in(path))
    if not data.startswith(_ZIP):
        return data.lstrip(b"\xef\xbb\xbf \t\r\n").startswith(b"<") and _NAMESPACE in data[:20_000]
    with suppress(*_DAMAGE), zipfile.ZipFile(path if path.is_file() else io.BytesIO(data)) as archive:
        names = archive.namelist()
        return not {"[Content_Types].xml", "mimetype"} & {*names} and any(map(_is_part, names))
    return False


class Archive:
    """`files` has the content of each XML file."""

    def __init__(self, path: Path, data: bytes | None) -> None:
        self._path, self._room, self._count = path, MAX_FILE_BYTES, 0
        self._given: dict[Member, bytes] = {} if data is None else {(): data}
        for file in _files_in(path) if data is None else ():
            self._take(file.stat().st_size)
            self._given[(file.name,)] = read_bytes(file)
        try:
            self.files = {m: xml for top, given in self._given.items() for m, xml in self._unpack(top, given)}
        except InputError:
            raise
        except _DAMAGE as error:
            raise InputError(f"the zip is damaged or has a password: {error}") from None

    def write(self, changed: Mapping[Member, bytes], hypotheses: list[Member], out: Path) -> None:
        """Write the whole model, or the steady-state hypothesis alone if `out` is an XML file."""
        files, suffix = self.files | dict(changed), out.suffix.casefold()
        if suffix == ".xml" and len(hypotheses) == 1:
            write_atomically(out, files[hypotheses[0]])
        elif suffix == ".zip" and self._given.get((), b"").startswith(_ZIP):
            write_atomically(out, _with_changes((), self._given[()], changed))
        elif suffix == ".zip":
            write_atomically(out, _zipped({self._name(member): xml for member, xml in files.items()}))
        elif suffix and not out.is_dir():
            raise InputError(f"{out}: name a .zip or a folder; or an .xml, for a model with one hypothesis")
        else:
            make_folder(out)
            if () not in self._given:
                files = {top: _with_changes(top, given, changed) for top, given in self._given.items()}
            for member, content in files.items():
                write_atomically(out / self._name(member), content)

    def _name(self, member: Member) -> str:
        """No folder that a zip names is followed. Files of one name are told apart by their number."""
        names = [Path(each[-1].replace("\\", "/")).name if each else self._path.name for each in self.files]
        if member not in self.files:
            return member[0]
        at = list(self.files).index(member)
        return names[at] if names.count(names[at]) == 1 else f"{at + 1}_{names[at]}"

    def _unpack(self, member: Member, data: bytes) -> Iterator[tuple[Member, bytes]]:
        if not data.startswith(_ZIP):
            yield member, data
            return
        if len(member) >= MAX_NESTING:
            raise InputError(f"zips lie within each other deeper than the limit of {MAX_NESTING}")
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            for entry in archive.infolist():
                self._take(entry.file_size)  # zipfile gives no more than the size that is stated
            for name in filter(_is_part, archive.namelist()):
                yield from self._unpack((*member, name), archive.read(name))

    def _take(self, size: int) -> None:
        self._room, self._count = self._room - size, self._count + 1
        if self._room < 0 or self._count > MAX_FILES:
            raise InputError(
                f"it unpacks to more than the limit of {MAX_FILE_BYTES / 1e6:g} MB or {MAX_FILES} files"
            )


def _with_changes(member: Member, data: bytes, changed: Mapping[Member, bytes]) -> bytes:
    if member in changed or not any(each[: len(member)] == member for each in changed):
        return changed.get(member, data)
    with zipfile.ZipFile(io.BytesIO(data)) as old:
        return _zipped(
            {name: _with_changes((*member, name), old.read(name), changed) for name in old.namelist()}
        )


def _zipped(files: Mapping[str, bytes]) -> bytes:
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return packed.getvalue()


def _is_part(name: str) -> bool:
    return name.casefold().endswith(_SUFFIXES) and not Path(name).name.startswith(".")


def _files_in(folder: Path) -> list[Path]:
    with suppress(OSError):
        return sorted(file for file in folder.iterdir() if _is_part(file.name) and file.is_file())
    return []

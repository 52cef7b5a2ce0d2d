"""Choose the reader by what a file holds, whatever its name."""

import re
from pathlib import Path

from sda_daemon.errors import InputError
from sda_daemon.formats import cgmes, jsontext, matpower, native, pandapower, power_grid_model
from sda_daemon.formats.files import Text, checked_encoding, decode, read_bytes
from sda_daemon.formats.matpower import matfile, mfile
from sda_daemon.formats.pandapower.frames import is_net
from sda_daemon.formats.reading import GridFile, naming
from sda_daemon.formats.tables import grid, layout

_UNREADABLE = {
    b"\xd0\xcf\x11\xe0": "an old .xls workbook, or one with a password; save it as xlsx or CSV",
    b"\x1f\x8b": "a gzip archive; unpack it",
    b"SQLite format": "an SQLite database; save a pandapower net with to_json",
    b"PAR1": "a Parquet file, which may hold load profiles but no grid",
    **dict.fromkeys(
        (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"),
        "a pickle, which could run code if read; save a pandapower net with to_json",
    ),
}
_SCRIPT = re.compile(
    r"""^[ \t]*(new[ \t]+(object *= *)?["']?circuit\.|(redirect|compile)[ \t]+[^,;\s][^,;\n]*\.dss\b)""",
    re.IGNORECASE | re.MULTILINE,
)
_NO_GRID = (
    "not a grid that sda can read: it reads its own JSON, pandapower and power-grid-model JSON, MATPOWER, "
    'OpenDSS, CGMES, and CSV or xlsx tables of buses ("id", "p_kw", "q_kvar") '
    'and branches ("from", "to", "r_ohm", "x_ohm"), whose columns --columns can name'
)


def read(path: Path, encoding: str | None = None) -> GridFile:
    """Read a grid in any format."""
    if encoding is not None:
        checked_encoding(encoding)
    with naming(path):
        data = None if path.is_dir() else read_bytes(path)
        if cgmes.is_model(path, data):
            return cgmes.read(path, data, _name(path))
        if data is None:
            return _tables(path, None, encoding)
        for start, what in _UNREADABLE.items():
            if data.startswith(start):
                raise InputError(f"this is {what}")
        if matfile.is_case(data):
            return matpower.read(matfile.read(data), _name(path))
        if data.startswith(b"PK\x03\x04"):
            return _tables(path, data, encoding)
        source = decode(data, encoding)
        if not source.text.strip():
            raise InputError("the file is empty")
        if re.match(r'\s*(\{|\[\s*[]\[{"\d])', source.text):
            return _json(source, _name(path)).noting(source.notes)
        if path.suffix.casefold() == ".dss" or _SCRIPT.search(source.text, endpos=100_000):
            from sda_daemon.formats import opendss

            return opendss.read(path, source, encoding)
        if mfile.is_case(source.text):
            return matpower.read(mfile.read(source), _name(path)).noting(source.notes)
        try:
            return _tables(path, data, encoding)
        except InputError:
            if path.suffix.casefold() == ".json":
                jsontext.parse(source.text)  # it was meant as JSON, so that error says more
            raise


def _name(path: Path) -> str:
    """The grid's name where its file holds none."""
    return path.absolute().stem.encode(errors="replace").decode() or "grid"


def _json(source: Text, name: str) -> GridFile:
    data = jsontext.parse(source.text)
    if not isinstance(data, dict):
        raise InputError("a network file is one JSON object, not a list")
    if is_net(data):
        return pandapower.read(data, source, name)
    if power_grid_model.is_dataset(data):
        return power_grid_model.read(data, source, name)
    if not {"format", "buses", "branches", "sources"} & {key.casefold() for key in data}:
        raise InputError(_NO_GRID)
    return native.read(data, source)


def _tables(path: Path, data: bytes | None, encoding: str | None) -> GridFile:
    found = layout.find(path, data, encoding)
    if found.tables:
        in_parts = len(found.files) > 1 and data is not None
        return grid.read(found, _name(layout.common_name(path) if in_parts else path))
    raise InputError(_NO_GRID)

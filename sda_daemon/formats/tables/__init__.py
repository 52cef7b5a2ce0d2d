"""Tables as people save them, in CSV or xlsx. `grid` reads a network from them."""

from pathlib import Path

from sda_daemon.formats.reading import naming
from sda_daemon.formats.tables import csvfile, xlsxfile
from sda_daemon.formats.tables.table import Sheet, Table

__all__ = ["Sheet", "Table", "read_sheets"]


def read_sheets(path: Path, data: bytes, encoding: str | None = None) -> list[Sheet]:
    """Return the sheets of a workbook, or the one sheet that a CSV file is."""
    with naming(path):
        is_workbook = data.startswith(b"PK\x03\x04")
        return xlsxfile.read(path, data) if is_workbook else [csvfile.read(path, data, encoding)]

"""Excel workbooks, read with openpyxl.

Cells are changed in the sheet's XML: saving through openpyxl would lose charts and the values of formulas.
"""

import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any
from xml.sax.saxutils import escape

from sda_daemon.errors import InputError
from sda_daemon.formats.extra import library
from sda_daemon.formats.files import MAX_FILE_BYTES
from sda_daemon.formats.jsontext import quoted, splice
from sda_daemon.formats.reading import some
from sda_daemon.formats.tables.table import MAX_CELLS, Cell, Edits, PerCent, Sheet, text_of

MAX_RECORDS = 2_000_000
MAX_TAGS = 300_000

_PARSED = re.compile(r"sheet|strings|styles|workbook|rels|content_types|docprops", re.IGNORECASE)
_OF_CELLS = re.compile(r"sheets/|strings", re.IGNORECASE)
_RECORD_END = re.compile(rb"</(?:\w+:)?(?:row|si)>")
_CELL = re.compile(r'<(\w+:)?c\b([^>]*?\br="([A-Z]+)(\d+)"[^>]*?)(?:/>|>(.*?)</(?:\w+:)?c>)', re.DOTALL)
_FORMULA = re.compile(r"<(\w+:)?f\b")
_STYLE = re.compile(r' s="\d+"')
_VALUE = re.compile(r"<(\w+:)?v>[^<]")
_HIDDEN_ROW = re.compile(r'<(?:\w+:)?row\b(?=[^>]*\bhidden="(?:1|true)")[^>]*?\br="(\d+)"')
_LITERAL = re.compile(r'"[^"]*"|\\.')
_QUOTES = str.maketrans("", "", '"\\ ')
_UNIT = re.compile(r"[kM](W|var|VA|V|A|Wh)|W|%", re.IGNORECASE)
_DAY_ONE = datetime.date(1900, 1, 1)
_NOT_CALCULATED = "=(a formula without a value: open the workbook and save it)"


def read(path: Path, data: bytes) -> list[Sheet]:
    """Return the worksheets, with formulas as last calculated."""
    openpyxl = library("openpyxl", "reading an xlsx workbook")
    try:
        archive = zipfile.ZipFile(io.BytesIO(data))
        _check_size(archive)
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions, which we keep
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True, keep_links=False)
            return list(_sheets(path, archive, book))
    except InputError:
        raise
    except Exception as error:  # a damaged archive raises errors of a dozen kinds
        raise InputError(f"not an xlsx workbook that can be read ({error}); save it as xlsx or CSV") from None


def _check_size(archive: zipfile.ZipFile) -> None:
    """Count the XML's tags before openpyxl makes an object of each."""
    if sum(entry.file_size for entry in archive.infolist()) > MAX_FILE_BYTES:
        raise InputError(f"the workbook unpacks to more than the limit of {MAX_FILE_BYTES / 1e6:g} MB")
    for name in filter(_PARSED.search, archive.namelist()):
        xml, splits = archive.read(name), MAX_RECORDS if _OF_CELLS.search(name) else 1
        tags = [piece.count(b"<") for piece in _RECORD_END.split(xml, splits)]
        if len(tags) > MAX_RECORDS or max(tags) > MAX_TAGS or xml.count(b"<c") > MAX_CELLS:
            raise InputError(
                f"{quoted(name)} is past the limit of {MAX_RECORDS:,} rows or texts, {MAX_CELLS:,} cells, or "
                f"{MAX_TAGS:,} XML tags in a row or the styles; copy the table to a new workbook"
            )


def _sheets(path: Path, archive: zipfile.ZipFile, book: Any) -> Iterator[Sheet]:
    cells = 0
    for sheet in book.worksheets:
        part = sheet._worksheet_path
        xml = archive.read(part).decode()
        lacking, struck = _formulas_without_value(xml), []
        sheet.reset_dimensions()  # some programs state them wrongly
        rows, lines = [], []
        for line, values in enumerate(sheet.iter_rows(), start=1):
            cells += len(values) + 1
            if cells > MAX_CELLS:  # with those that are left out between others
                raise InputError(f"the workbook has more than the limit of {MAX_CELLS:,} cells")
            row = [_NOT_CALCULATED if (line, n) in lacking else _shown(v) for n, v in enumerate(values)]
            while row and row[-1] == "":
                row.pop()
            if row and _is_struck(next(v for v, cell in zip(values, row, strict=False) if cell != "")):
                struck.append(line)
            elif row:
                rows.append(row)
                lines.append(line)
        hidden = list(map(int, _HIDDEN_ROW.findall(xml)))
        marked = {"hidden, and is read like any other": hidden, "struck through, and is left out": struck}
        notes = tuple(
            f"{path}: sheet {quoted(sheet.title)}: row {some(found)} is {how}"
            for how, found in marked.items()
            if found
        )
        yield Sheet(path, sheet.title, rows, lines, partial(_edit, part), notes=notes)


def _shown(cell: Any) -> Cell:
    """The value, with the per cent sign or the unit that the cell's format gives it."""
    value = _cell(cell.value)
    if value != "" and _is_struck(cell):  # which is then neither a number nor a known id
        return f"{text_of(value)} (struck through)"
    if not isinstance(value, float) or (style := cell.number_format) == "General":
        return value
    if "%" in _LITERAL.sub("", style):
        return PerCent(value)
    unit = _UNIT.fullmatch("".join(_LITERAL.findall(style.partition(";")[0])).translate(_QUOTES))
    is_scaled = re.search(r"[0#],+(?![0#,])", style)  # shows thousands, so its unit is not the value's
    return f"{value:.12e} {unit[0]}" if unit and not is_scaled else value


def _is_struck(cell: Any) -> bool:
    return bool(cell.font and cell.font.strike)


def _cell(value: object) -> Cell:
    if isinstance(value, bool):
        return value
    if isinstance(value, int | float):
        return float(value)
    if isinstance(value, datetime.datetime) and value.date() == _DAY_ONE:  # 24:00, shown as a time of day
        value = value - datetime.datetime(1899, 12, 31)
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    return "" if value is None else str(value).strip()


def _position(cell: re.Match[str]) -> tuple[int, int]:
    return int(cell[4]), library("openpyxl.utils", "xlsx").column_index_from_string(cell[3]) - 1


def _formulas_without_value(xml: str) -> set[tuple[int, int]]:
    cells = _CELL.finditer(xml) if _FORMULA.search(xml) else ()
    formulas = (cell for cell in cells if _FORMULA.search(cell[5] or ""))
    return {_position(cell) for cell in formulas if not _VALUE.search(cell[5]) and 't="str"' not in cell[2]}


def _edit(part: str, data: bytes, edits: Edits) -> bytes:
    out = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(data)) as old, zipfile.ZipFile(out, "w") as new:
        for entry in old.infolist():
            xml = old.read(entry)
            new.writestr(entry, _edit_xml(xml.decode(), edits) if entry.filename == part else xml)
    return out.getvalue()


def _edit_xml(xml: str, edits: Edits) -> str:
    rows: dict[int, dict[int, re.Match[str]]] = {line: {} for line, _ in edits}
    for cell in _CELL.finditer(xml):
        if int(cell[4]) in rows:
            rows[int(cell[4])][_position(cell)[1]] = cell
    splices = []
    for (line, column), value in edits.items():
        name = library("openpyxl.utils", "xlsx").get_column_letter(column + 1) + str(line)
        if not rows[line]:
            raise InputError(f"row {line} has no cell addresses; save the workbook again in a spreadsheet")
        near = rows[line][max((n for n in rows[line] if n <= column), default=min(rows[line]))]
        edge = near.end() if _position(near)[1] < column else near.start()
        span, style = (near.span(), _STYLE.findall(near[2])) if column in rows[line] else ((edge, edge), [])
        if column in rows[line] and _FORMULA.search(near[5] or ""):
            raise InputError(f"cell {name} holds a formula, so the new state cannot be written to it")
        splices.append((*span, _cell_xml(near[1] or "", f'r="{name}"{"".join(style)}', value)))
    return splice(xml, splices)


def _cell_xml(ns: str, attributes: str, value: Cell) -> str:
    if isinstance(value, str):
        return f'<{ns}c {attributes} t="inlineStr"><{ns}is><{ns}t>{escape(value)}</{ns}t></{ns}is></{ns}c>'
    kind = "b" if isinstance(value, bool) else "n"
    return f'<{ns}c {attributes} t="{kind}"><{ns}v>{text_of(float(value))}</{ns}v></{ns}c>'

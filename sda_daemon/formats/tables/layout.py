"""Where a grid's tables are: in one sheet or several, in one file or several."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path

from sda_daemon.errors import InputError
from sda_daemon.formats.files import read_bytes
from sda_daemon.formats.reading import some
from sda_daemon.formats.tables import read_sheets
from sda_daemon.formats.tables.column_map import ColumnMap
from sda_daemon.formats.tables.header_rows import header_rows
from sda_daemon.formats.tables.headers import meaning
from sda_daemon.formats.tables.table import Cell, Sheet, Table, text_of

MAX_FILES = 20
MAX_ROWS = 500_000
SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx")

_TABLE_WORD = "(tie[ _-]?)?(branch(es)?|lines?|switch(es)?)|bus(es)?|nodes?|transformers?|sources?|settings"
_FURTHER_WORD = "loads?|ties|cables|trafos?|generators?|generation|s?gens?|dgs?|capacitors?|shunts?"
_ASSIGNMENT = re.compile(r"((?:base|[sv]_?base).{0,30}?) *[:=] *(\d\S* ?[a-z]*)", re.IGNORECASE)


@dataclass
class Layout:
    """The tables by kind. A setting is a table of one cell."""

    files: dict[Path, bytes] = field(default_factory=dict)
    tables: dict[str, list[Table]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    unread: list[str] = field(default_factory=list)  # the places of sheets and files that hold no table


def find(path: Path, data: bytes | None, encoding: str | None) -> Layout:
    """Gather the tables in a folder, or in a file and its like, as branches.csv is to buses.csv."""
    layout, column_map = Layout(), ColumnMap(of_profiles=False)
    if data is not None:
        _add(layout, path, data, encoding, column_map)
    if data is None or (layout.tables and not {"buses", "branches"} <= layout.tables.keys()):
        files, others = _companions(path, is_folder=data is None)
        if len(files) > MAX_FILES:
            raise InputError(f"{len(files)} files may hold the grid, and the limit is {MAX_FILES}")
        for file in files:
            _add(layout, file, read_bytes(file), encoding, column_map)
        if files and others:
            layout.notes.append(f"files beside it that are not read: {some(file.name for file in others)}")
    column_map.check_all_met()
    return layout


def _companions(path: Path, is_folder: bool) -> tuple[list[Path], list[Path]]:
    """The files that belong to the grid, and others that are named as if they might."""
    try:
        beside = sorted((path if is_folder else path.parent).iterdir())
    except OSError as error:
        raise InputError(f"its folder cannot be read: {error.strerror}") from None
    files = [file for file in beside if file != path and not file.name.startswith((".", "~$"))]
    tables = [file for file in files if file.suffix.casefold() in SUFFIXES and file.is_file()]
    if is_folder:
        return tables, []
    before, slash, after = _pattern(path.name.casefold()).partition("/")
    words = re.compile(f"{re.escape(before)}({_TABLE_WORD}|{_FURTHER_WORD}){re.escape(after)}")
    alike = [file for file in files if slash and words.fullmatch(file.name.casefold()) and file.is_file()]
    return alike, [file for file in tables if file not in alike and file.name.casefold().startswith(before)]


def _add(layout: Layout, path: Path, data: bytes, encoding: str | None, column_map: ColumnMap) -> None:
    sheets = read_sheets(path, data, encoding)
    if {"bus", "line", "ext_grid"} <= {sheet.name for sheet in sheets}:
        raise InputError(f"{path}: this is pandapower's Excel export; save the net with to_json")
    for sheet in map(column_map.in_sheet, sheets):
        notes = list(sheet.notes)
        found = list(_tables(sheet, notes))
        for kind, table in found:
            layout.tables.setdefault(kind, []).append(table)
            layout.files[path] = data
        if found:
            layout.notes += notes
        elif sheet.rows:
            layout.notes.append(f"{sheet.place(sheet.lines[0])}: no table of a grid starts here; not read")
            layout.unread += [sheet.place(sheet.lines[0])] * (len(sheet.rows) > 1)


def _tables(sheet: Sheet, notes: list[str]) -> Iterator[tuple[str, Table]]:
    headers = list(header_rows(sheet.rows[:MAX_ROWS]))
    if headers and len(sheet.rows) > MAX_ROWS:
        raise InputError(f"{sheet.place(sheet.lines[MAX_ROWS])}: more than the limit of {MAX_ROWS:,} rows")
    top = headers[0][0] if headers else len(sheet.rows)
    settings = list(_settings(sheet, top))
    yield from (("settings", setting) for setting in settings)
    used = {line for setting in settings for line in (setting.header_line, *setting.lines)}
    above = {n: _text(sheet.rows[n]) for n in range(top) if sheet.lines[n] not in used}
    above = {n: text for n, text in above.items() if text.casefold() not in ("setting value", "key value")}
    if above and (headers or settings):
        notes.append(f"{sheet.place(sheet.lines[min(above)])}: taken for a title: {some(above.values())}")
    title = " ".join([*list(above.values())[-3:], _own_name(sheet) * (len(headers) == 1)]).strip()
    for number, (start, below, kind, cells) in enumerate(headers, start=1):
        stop = headers[number][0] if number < len(headers) else len(sheet.rows)
        yield (
            kind,
            replace(Table.of(sheet, below - 1, stop, cells), header_line=sheet.lines[start], title=title),
        )
        last = sheet.rows[stop - 1]
        title = _text(last) if sum(cell != "" for cell in last) == 1 else ""


def _text(row: list[Cell]) -> str:
    return " ".join(filter(None, map(text_of, row)))


def _own_name(sheet: Sheet) -> str:
    """What the name of a sheet, or the table word in that of a file, says of its table."""
    words = re.findall(f"(?<![a-z])({_TABLE_WORD}|{_FURTHER_WORD})(?![a-z])", sheet.path.stem.casefold())
    return sheet.name or (words[-1][0] if words else "")


def _settings(sheet: Sheet, stop: int) -> Iterator[Table]:
    """Settings stand above the tables or on a sheet of their own, as "key, value" rows or as one table."""
    rows = [[cell for cell in row if cell != ""] for row in sheet.rows[: min(stop, 50)]]
    if len(rows) == 2 and len(rows[0]) > 1 and all(meaning(text_of(cell), "settings") for cell in rows[0]):
        yield Table.of(sheet, 0, 2)
        return
    for row, line in zip(rows, sheet.lines, strict=False):
        if len(row) == 1 and (assigned := _ASSIGNMENT.fullmatch(text_of(row[0]))):
            row = list(assigned.groups())
        is_reversed = len(row) == 2 and not meaning(text_of(row[0]), "settings")
        key, value, unit = [*map(text_of, row[::-1] if is_reversed else row), "", ""][:3]
        found = meaning(key, "settings")
        if found and value and value.casefold() != "value" and len(row) <= 3:
            header = f"{key} ({unit})" if found.factor is None and unit else key
            yield Table(sheet, [header], line, [[row[0 if is_reversed else 1]]], [line])


def common_name(path: Path) -> Path:
    """What names a grid in several files: "north" for north_buses.csv, and the folder for buses.csv."""
    before, _, after = _pattern(path.stem).partition("/")
    return Path((before + after).strip(" _-.") or path.absolute().parent)


def _pattern(name: str) -> str:
    """The name with a slash for its last table word, as in "33bus_/.csv"."""
    words = [*re.finditer(f"(?i){_TABLE_WORD}", name)] or [*re.finditer(f"(?i){_FURTHER_WORD}", name)]
    return f"{name[: words[-1].start()]}/{name[words[-1].end() :]}" if words else name

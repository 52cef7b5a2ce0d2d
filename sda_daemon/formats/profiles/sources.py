"""A table of profiles from CSV, xlsx or Parquet, behind one face."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from sda_daemon.errors import InputError
from sda_daemon.formats.extra import library
from sda_daemon.formats.files import read_bytes
from sda_daemon.formats.jsontext import quoted
from sda_daemon.formats.profiles.columns import UNITS, unit_of, words
from sda_daemon.formats.profiles.series import MAX_VALUE
from sda_daemon.formats.profiles.time_columns import SECONDS, TimeColumns, time_header
from sda_daemon.formats.profiles.times import Times
from sda_daemon.formats.reading import some
from sda_daemon.formats.tables import Sheet, Table, read_sheets
from sda_daemon.formats.tables.numerals import readings
from sda_daemon.formats.tables.table import Cell, text_of
from sda_daemon.grid.network import Floats

MAX_PARQUET_CELLS = 100_000_000
_TOP_ROWS = 300  # in which the header is looked for
_LOOKS_LIKE_TIME = re.compile(r"\d:\d\d|\d[-./]\w+[-./]\d|\d{8}")
_CLOCK = re.compile(r"\d:\d\d")
_SUMMARY = re.compile(
    r"(grand |daily )?(totals?|sum|summe|gesamt|average|avg|mean|mittel(wert)?|m(in|ax)(imum)?|peak|σ)\b",
    re.IGNORECASE,
)
_INDEX_HEADERS = {"", "unnamed 0", "index level 0", "index", "step"}


@dataclass(frozen=True)
class ProfileTable:
    """A header, and the cells below it by column."""

    path: Path
    header: list[str]
    rows: int
    texts: Callable[[int], list[str]]
    raw_numbers: Callable[[int], Floats]
    place: Callable[[int, int], str]  # of a row and a column
    notes: tuple[str, ...] = ()

    def numbers(self, column: int) -> Floats:
        """A column in which every cell is a number."""
        values = self.raw_numbers(column)
        if (bad := ~(np.abs(values) < MAX_VALUE)).any():
            row = int(bad.argmax())
            cause = "has no value" if np.isnan(values[row]) else f"holds {values[row]:g}, which is no load"
            raise InputError(f"{self.place(row, column)}: the cell {cause}; fill it in, or delete the row")
        return values

    @cached_property
    def time_columns(self) -> TimeColumns:
        """A frame's index serves if there is no other, and else the first column."""
        return TimeColumns(self.header, (self.index_columns or [0])[0], self.texts)

    @property
    def index_columns(self) -> list[int]:
        return [column for column, name in enumerate(self.header) if words(name) in _INDEX_HEADERS]

    def time_place(self, row: int) -> str:
        return self.place(row, self.time_columns.main)

    def times(self, rows: Sequence[int] | None = None) -> Times:
        """The time of each row, or of the rows of one series among several."""
        chosen = range(self.rows) if rows is None else rows
        times = self.time_columns.times(chosen, lambda row: self.time_place(chosen[row]))
        return times._replace(notes=(*self.notes, *times.notes))


def read_columns(path: Path, encoding: str | None = None, is_parquet: bool = False) -> ProfileTable:
    columns = _parquet(path) if is_parquet else _table(path, encoding)
    if not columns.rows:
        raise InputError(f"{path}: there are no rows below the header")
    return columns


def _table(path: Path, encoding: str | None) -> ProfileTable:
    sheets = [sheet for sheet in read_sheets(path, read_bytes(path), encoding) if sheet.rows]
    starts = [(sheet, start) for sheet in sheets if (start := _header_row(sheet)) is not None]
    if not starts:
        raise InputError(f"{path}: found no table with a header row")
    sheet, start = next(((s, n) for s, n in starts if _tells_time(s.rows[n])), starts[0])
    notes = list(sheet.notes)
    if others := [other.name for other in sheets if other is not sheet]:
        notes.append(f"only sheet {quoted(sheet.name)} is read, and not {some(others)}")
    if start:
        above = (" ".join(filter(None, map(text_of, row))) for row in sheet.rows[:start])
        notes.append(f"{sheet.place(sheet.lines[0])}: taken for a preamble, and not read: {some(above)}")
    table = Table.of(sheet, start, len(sheet.rows))
    if table.rows and _is_units(table.rows[0]):
        units = (str(cell).strip("[()]-") for cell in table.rows[0])
        header = [
            f"{name} [{unit}]" if unit and (unit.lower() in SECONDS or not _tells_time([name])) else name
            for name, unit in zip(table.header, units, strict=True)
        ]
        table = replace(table, header=header, rows=table.rows[1:], lines=table.lines[1:])
    kept = [n for n, row in enumerate(table.rows) if not _is_summary(row, is_last=n >= len(table.rows) - 5)]
    if left_out := sorted(set(table.lines) - {table.lines[n] for n in kept}):
        more = f" (and {len(left_out) - 1} more)" * (len(left_out) > 1)
        notes.append(f"{sheet.place(left_out[0])}{more}: taken for a total or a remark, and not read")
        table = replace(table, rows=[table.rows[n] for n in kept], lines=[table.lines[n] for n in kept])

    def numbers(column: int) -> Floats:
        quantity = unit_of(table.header[column])[1]
        return table.numbers(column, shares=quantity is None or quantity.kilo is None)

    return ProfileTable(path, table.header, len(table.rows), table.texts, numbers, table.place, tuple(notes))


def _header_row(sheet: Sheet) -> int | None:
    """The row of words with the most readings below it. A preamble may have a header of its own."""
    top = sheet.rows[:_TOP_ROWS]
    rows = [n for n, row in enumerate(top) if _may_be_header(row)]
    rows = [n for n in rows if not (n - 1 in rows and _is_units(top[n]))]
    readings_below = {n: following - n for n, following in zip(rows, [*rows[1:], len(top)], strict=False)}
    if not rows or max(readings_below.values()) < 2:
        return next((n for n in rows if _tells_time(top[n])), rows[0] if rows else None)
    return max(rows, key=lambda n: (readings_below[n], -n))


def _may_be_header(row: list[Cell]) -> bool:
    texts = [text_of(cell) for cell in row[:20]]
    if len(row) < 2 or (_SUMMARY.match(texts[0]) and not _tells_time(row)):
        return False
    if _tells_time(row):  # unless it is a line such as "Date, 2024-01-31"
        return len(row) > 2 or texts[1].isdecimal() or not _LOOKS_LIKE_TIME.search(texts[1])
    has_time = any(_LOOKS_LIKE_TIME.search(text) for text in texts[:2] if text) or any(
        map(_CLOCK.search, texts)
    )
    return not has_time and (not texts[0] or not any(map(readings, texts)))


def _tells_time(row: Sequence[Cell]) -> bool:
    return any(time_header(text_of(cell)).part for cell in row[:20])


def _is_units(row: list[Cell]) -> bool:
    units = {str(cell).strip("[()]-").lower() for cell in row} - {""}
    return not units or (
        bool(units & {*UNITS, "kwh", "mwh", "wh", "%"}) and not ("factor" in units and _tells_time(row))
    )


def _is_summary(row: list[Cell], is_last: bool) -> bool:
    """Whether a row is a total, or a footnote."""
    label = next((cell for cell in row if cell != ""), "")
    if not isinstance(label, str) or label[:1].isdigit():
        return False
    filled = [text_of(cell) for cell in row if cell != ""]
    is_total = _SUMMARY.match(label) and ":" not in "".join(filled[1:])
    return bool(
        is_total
        or (is_last and len(filled) == 1 and not _LOOKS_LIKE_TIME.match(label) and not readings(label))
    )


def _parquet(path: Path) -> ProfileTable:
    arrow, parquet = library("pyarrow", "reading Parquet"), library("pyarrow.parquet", "reading Parquet")
    try:
        with parquet.ParquetFile(path) as file:
            if file.metadata.num_rows * file.metadata.num_columns > MAX_PARQUET_CELLS:
                raise InputError(f"{path}: the table has more than the limit of {MAX_PARQUET_CELLS:,} cells")
            table = file.read()
    except (arrow.ArrowException, OSError) as error:
        raise InputError(f"{path}: not a Parquet file that can be read: {error}") from None

    def cast(column: int, kind: Any, meant: str) -> Any:
        try:
            return table.column(column).cast(kind, safe=False)
        except arrow.ArrowException:
            name, found = quoted(table.column_names[column]), table.column(column).type
            raise InputError(f"{path}: column {name} holds {found}, not {meant}") from None

    return ProfileTable(
        path,
        table.column_names,
        table.num_rows,
        lambda column: [text or "" for text in cast(column, arrow.string(), "text").to_pylist()],
        lambda column: cast(column, arrow.float64(), "numbers").to_numpy(),
        lambda row, column: f"{path}: row {row + 1}, column {quoted(table.column_names[column])}",
    )

"""A table of profiles from CSV, xlsx or Parquet, behind one face."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from pathlib import Path
from typing import Any, Self

import numpy as np

from sda_daemon.errors import InputError
from sda_daemon.formats.extra import library
from sda_daemon.formats.files import first_bytes, read_bytes
from sda_daemon.formats.jsontext import quoted
from sda_daemon.formats.profiles.columns import UNITS, unit_of, words
from sda_daemon.formats.profiles.series import MAX_VALUE, Steps
from sda_daemon.formats.profiles.time_columns import SECONDS, TimeColumns, time_header
from sda_daemon.formats.profiles.times import Place, Times, in_order
from sda_daemon.formats.reading import some
from sda_daemon.formats.tables import Sheet, Table, read_sheets
from sda_daemon.formats.tables.column_map import ColumnMap
from sda_daemon.formats.tables.numerals import readings
from sda_daemon.formats.tables.table import TOTAL, Cell, label, text_of
from sda_daemon.grid.network import Floats

MAX_PARQUET_CELLS = 100_000_000
_TOP_ROWS = 300  # in which the header is looked for
_DATE_OR_CLOCK = re.compile(r"\d:\d\d|\d([-./])(\d\d?|[^\W\d]+)\1\d")
_LOOKS_LIKE_TIME = re.compile(rf"{_DATE_OR_CLOCK.pattern}|\d{{8}}")
_SUMMARY = re.compile(rf"(?i)({TOTAL.pattern}|average|avg|mean|mittel(wert)?|m(in|ax)(imum)?|peak)\b")
_FIGURE = re.compile(r"['+\-−–.,]*\d")
_INDEX_HEADERS = {"", "unnamed 0", "index level 0", "index", "step"}


@dataclass(frozen=True)
class ProfileTable:
    """A header, and the cells below it by column."""

    header: list[str]
    rows: int
    texts: Callable[[int], list[str]]
    raw_numbers: Callable[[int], Floats]
    place: Callable[[int, int], str]  # of a row and a column
    notes: tuple[str, ...] = ()
    table: Table | None = None  # unless it is Parquet

    def numbers(self, column: int) -> Floats:
        """A column in which every cell is a number."""
        values = self.raw_numbers(column)
        if (bad := ~(np.abs(values) < MAX_VALUE)).any():
            row = int(bad.argmax())
            cause = "has no value" if np.isnan(values[row]) else f"holds {values[row]:g}, which is no load"
            raise InputError(f"{self.place(row, column)}: the cell {cause}; fill it in, or delete the row")
        return values

    def readings(self, column: int) -> tuple[Floats, list[str]]:
        """A column with NaN for each gap, and the words that stand in gaps, such as "Bad Input"."""
        with suppress(InputError):
            return self.raw_numbers(column), []
        texts = self.texts(column)
        others = dict.fromkeys(text for text in dict.fromkeys(texts) if not _FIGURE.match(text))
        if (table := self.table) is None:
            return np.array([np.nan if t in others else readings(t).get(".", np.nan) for t in texts]), [
                *others
            ]
        rows: list[list[Cell]] = [
            ["" if text in others else row[column]] for text, row in zip(texts, table.rows, strict=True)
        ]
        alone = replace(table, header=[table.header[column]], rows=rows)
        return alone.numbers(0, shares=False), [text for text in others if text]

    @classmethod
    def of(cls, table: Table, notes: Sequence[str] = ()) -> Self:
        def numbers(column: int) -> Floats:
            quantity = unit_of(table.header[column])[1]
            return table.numbers(column, shares=quantity is None or quantity.kilo is None)

        return cls(table.header, len(table.rows), table.texts, numbers, table.place, tuple(notes), table)

    @cached_property
    def time_columns(self) -> TimeColumns:
        """Where no header tells of times, the first column that looks like them, or else has no unit."""
        timed = (column for column in range(len(self.header)) if _DATE_OR_CLOCK.search(self.texts(column)[0]))
        plain = (column for column, name in enumerate(self.header) if not unit_of(name)[1])
        return TimeColumns(self.header, chain(timed, self._index, plain, [0]), self.texts)

    @property
    def value_columns(self) -> list[int]:
        return sorted(set(range(len(self.header))) - {*self.time_columns.all, *self._index})

    @property
    def _index(self) -> list[int]:
        return [column for column, name in enumerate(self.header) if words(name) in _INDEX_HEADERS][:1]

    def times(self, rows: Sequence[int]) -> Times:
        """Of the rows of one series. Read with others, each new series would seem a midnight."""
        return self.time_columns.times(rows, self._time_place(rows)).evened()

    def steps(self, rows: Sequence[int], notes: Sequence[str] = ()) -> Steps:
        return in_order(self.times(rows), self._time_place(rows), [*self.notes, *notes])

    def _time_place(self, rows: Sequence[int]) -> Place:
        return lambda n: self.place(rows[n], self.time_columns.main)


def read_columns(path: Path, encoding: str | None = None) -> ProfileTable:
    column_map = ColumnMap(of_profiles=True)
    is_parquet = first_bytes(path).startswith(b"PAR1")
    columns = _parquet(path, column_map) if is_parquet else _table(path, encoding, column_map)
    if not columns.rows:
        raise InputError(f"{path}: there are no rows below the header")
    return columns


def _table(path: Path, encoding: str | None, column_map: ColumnMap) -> ProfileTable:
    sheets = [column_map.in_sheet(s) for s in read_sheets(path, read_bytes(path), encoding) if s.rows]
    column_map.check_all_met()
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
    units = [unit * (unit.lower() in UNITS) for unit in map(table.unit_in_cells, range(len(table.header)))]
    if table.rows and _is_units(table.rows[0]):
        units = [str(cell).strip("[()]-") or unit for cell, unit in zip(table.rows[0], units, strict=True)]
        table = replace(table, rows=table.rows[1:], lines=table.lines[1:])
    table, last = replace(table, header=list(map(_with_unit, table.header, units))), len(table.rows) - 5
    table = table.without({n for n, row in enumerate(table.rows) if _is_summary(row, n >= last)}, notes)
    return ProfileTable.of(table, notes)


def _with_unit(name: str, unit: str) -> str:
    is_new = unit and unit.lower() not in words(name).split()
    return f"{name} [{unit}]" if is_new and (unit.lower() in SECONDS or not _tells_time([name])) else name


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
    has_time = any(map(_LOOKS_LIKE_TIME.search, texts[:2])) or any(map(_DATE_OR_CLOCK.search, texts))
    return not has_time and (not texts[0] or not any(map(readings, texts)))


def _tells_time(row: Sequence[Cell]) -> bool:
    return any(time_header(text_of(cell)).part for cell in row[:20])


def _is_units(row: list[Cell]) -> bool:
    units = {str(cell).strip("[()]-").lower() for cell in row} - {""}
    if any(map(_LOOKS_LIKE_TIME.search, units)):  # a reading of a long table, beside its unit
        return False
    return not units or (
        bool(units & {*UNITS, "%", "a", "ka", "kv"}) and not ("factor" in units and _tells_time(row))
    )


def _is_summary(row: list[Cell], is_last: bool) -> bool:
    """Whether a row is a total, or a footnote."""
    if (first := label(row))[:1].isdigit():
        return False
    others = [text_of(cell) for cell in row if cell != ""][1:]
    return bool(_SUMMARY.match(first) and ":" not in "".join(others)) or (
        is_last and not others and not _DATE_OR_CLOCK.search(first)
    )


def _parquet(path: Path, column_map: ColumnMap) -> ProfileTable:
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

    header = list(map(str, column_map.in_row(table.column_names)))
    column_map.check_all_met()
    return ProfileTable(
        header,
        table.num_rows,
        lambda column: [text or "" for text in cast(column, arrow.string(), "text").to_pylist()],
        lambda column: cast(column, arrow.float64(), "numbers").to_numpy(),
        lambda row, column: f"{path}: row {row + 1}, column {quoted(table.column_names[column])}",
    )

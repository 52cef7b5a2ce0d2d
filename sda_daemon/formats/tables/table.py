"""A sheet of cells, and a table within it."""

import re
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain, islice
from pathlib import Path
from typing import Self, TypeAlias

import numpy as np

from sda_daemon.errors import InputError
from sda_daemon.formats.jsontext import quoted
from sda_daemon.formats.reading import some
from sda_daemon.formats.tables.numerals import decimal_marks, readings
from sda_daemon.grid.network import Floats

MAX_CELLS = 20_000_000
BLANKS = frozenset({"", "-", "–", "—", "n/a", "na", "nan", "null", "none", "<na>"})

Cell: TypeAlias = str | float | bool
"""Stripped text, or what a workbook stores as a number or a truth value. An empty cell is ""."""

Edits: TypeAlias = Mapping[tuple[int, int], Cell]
"""New cells by line (from 1) and column (from 0)."""

TOTAL = re.compile(r"(grand |sub|daily )?(totals?|sum|summe|gesamt)( load| p| q)?:?|Σ", re.IGNORECASE)
_WITH_UNIT = re.compile(r"(.{0,40}\d)\s?(%|p\.u\.|[^\W\d_]+(?:/km)?)")
_PROOF = {mark: re.compile(rf"(?<!\d)0[{mark}]|[{mark}](?!\d{{3}}(?!\d))") for mark in ".,"}


class PerCent(float):
    """A number that its cell shows in per cent: 0.95 for 95%."""


def text_of(cell: Cell) -> str:
    """The cell as a spreadsheet shows it."""
    return f"{cell:.15g}" if isinstance(cell, float) else str(cell)


def is_figure(cell: Cell) -> bool:
    """Whether it is a number, with or without a unit."""
    text = text_of(cell)
    return bool(readings(found[1] if (found := _WITH_UNIT.fullmatch(text)) else text))


def label(row: list[Cell]) -> str:
    """The first cell that is not empty."""
    return next(filter(None, map(text_of, row)), "")


@dataclass(frozen=True, eq=False)
class Sheet:
    """The rows of a CSV file or a worksheet that are not empty."""

    path: Path
    name: str | None  # of a worksheet
    rows: list[list[Cell]]
    lines: list[int]
    edit: Callable[[bytes, Edits], bytes] | None = None  # gives the file's bytes with some cells changed
    usual_mark: str | None = None  # the decimal mark where no number settles it
    notes: tuple[str, ...] = ()  # on how the file was read
    comments: str = ""

    def place(self, line: int) -> str:
        """Name a line for a message."""
        where = f"line {line}" if self.name is None else f"sheet {quoted(self.name)}, row {line}"
        return f"{self.path}: {where}"


@dataclass(frozen=True, eq=False)
class Table:
    """A header and the rows below it, all of one width."""

    sheet: Sheet
    header: list[str]
    header_line: int
    rows: list[list[Cell]]
    lines: list[int]
    title: str = ""  # the row above it, or else the name of its sheet or file

    @classmethod
    def of(cls, sheet: Sheet, start: int, stop: int, header: list[str] | None = None) -> Self:
        """The table below row `start` of the sheet, which is its header unless one is given."""
        header = header or [text_of(cell) for cell in sheet.rows[start]]
        rows, lines = sheet.rows[start + 1 : stop], sheet.lines[start + 1 : stop]
        width = max([len(header), *map(len, rows)])
        if width > len(header) and sheet.name is None:  # in CSV it shows that the columns slipped
            line, row = next(each for each in zip(lines, rows, strict=True) if len(each[1]) > len(header))
            raise InputError(
                f"{sheet.place(line)}: {len(row)} cells under a header of {len(header)}; name every column, "
                "put quotes round a cell that holds the separator, and put each table below the other"
            )
        if width * len(rows) > MAX_CELLS:
            raise InputError(f"{sheet.path}: the table has more than the limit of {MAX_CELLS:,} cells")
        rows = [row if len(row) == width else row + [""] * (width - len(row)) for row in rows]
        return cls(sheet, header + [""] * (width - len(header)), sheet.lines[start], rows, lines)

    def without(self, left_out: Collection[int], notes: list[str]) -> Self:
        """The table without these of its rows, which a note then names."""
        if left_out:
            first, more = min(left_out), f" (and {len(left_out) - 1} more)" * (len(left_out) > 1)
            texts = some(label(self.rows[n]) for n in sorted(left_out))
            notes.append(
                f"{self.sheet.place(self.lines[first])}{more}: taken for a total or a remark: {texts}"
            )
        kept = [n for n in range(len(self.rows)) if n not in left_out]
        return replace(self, rows=[self.rows[n] for n in kept], lines=[self.lines[n] for n in kept])

    def unit_in_cells(self, column: int) -> str:
        """The first that a cell of the column has after its number, if any."""
        found = (_WITH_UNIT.fullmatch(text_of(row[column])) for row in self.rows[:50])
        return next((each[2] for each in found if each), "")

    def place(self, row: int, column: int) -> str:
        """Name a cell for a message."""
        return f"{self.sheet.place(self.lines[row])}, column {quoted(self.header[column])}"

    def texts(self, column: int) -> list[str]:
        """A column as text."""
        return [text_of(row[column]) for row in self.rows]

    def numbers(self, column: int, factor: float = 1.0, *, shares: bool = True) -> Floats:
        """A column as numbers times `factor`, with NaN for a blank. An InputError lists what is no number.

        With `shares`, a cell in per cent is the fraction that it shows, whatever the factor.
        A cell may repeat its header's unit.
        """
        cells = [row[column] for row in self.rows]
        values, filled = np.full(len(cells), np.nan), [row for row, cell in enumerate(cells) if cell != ""]
        if (plain := _plain_numbers([cells[row] for row in filled])) is not None:
            values[filled] = plain * factor
            return values
        units = {
            *re.findall(r"p\.u\.|[^\W_]+(?:/km)?", self.header[column].casefold()),
            *(["%"] if shares else []),
        }
        split = (_WITH_UNIT.fullmatch(cell) if isinstance(cell, str) else None for cell in cells)
        parts = [
            s.groups() if s and s[2].casefold() in units else (c, "")
            for s, c in zip(split, cells, strict=True)
        ]
        marks = decimal_marks(number for number, _ in parts) or self._marks
        problems = []
        for row, (number, unit) in enumerate(parts):
            try:
                if isinstance(number, PerCent) and not shares:
                    raise ValueError("is shown in per cent, which this column cannot be")
                scale = 1.0 if isinstance(number, PerCent) else 0.01 if unit == "%" else factor
                values[row] = _number(number, marks) * scale
            except ValueError as error:
                problems.append(f"{self.place(row, column)}: {quoted(cells[row])} {error}")
        if problems:
            raise InputError(problems[:100])
        return values

    @cached_property
    def _marks(self) -> set[str]:
        marks = decimal_marks(islice(chain.from_iterable(self.sheet.rows), 200_000))
        return marks or set(self.sheet.usual_mark or "")


def _number(cell: Cell, marks: set[str]) -> float:
    if isinstance(cell, float):
        return cell
    if text_of(cell).casefold() in BLANKS:
        return np.nan
    values = readings(text_of(cell))
    if not values:
        has_unit = bool(_WITH_UNIT.fullmatch(text_of(cell)))
        raise ValueError("is not a number" + " in the unit of its header" * has_unit)
    if len(set(values.values())) == 1:
        return next(iter(values.values()))
    if len(marks) == 1:
        return values[next(iter(marks))]
    low, high = sorted(values.values(), key=abs)
    raise ValueError(f"may be {low:g} or {high:g}; write it with four decimals, or with no separator")


def _plain_numbers(cells: list[Cell]) -> Floats | None:
    """Convert at once a column of numbers, or of bare numerals with one, proven, decimal mark."""
    if set(map(type, cells)) <= {float}:
        return np.array(cells)
    with suppress(TypeError, ValueError):
        text = "\n".join(cells)  # type: ignore[arg-type]
        marks = [mark for mark in ".," if mark in text]
        if "_" not in text and (not marks or (len(marks) == 1 and _PROOF[marks[0]].search(text))):
            values = np.array(text.replace(",", ".").split("\n"), dtype=np.float64)
            if len(values) == len(cells) and np.isfinite(values).all():
                return values
    return None

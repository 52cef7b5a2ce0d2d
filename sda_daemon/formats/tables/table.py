"""A sheet of cells, and a table within it."""

import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, islice
from pathlib import Path
from typing import Self, TypeAlias

import numpy as np

from sda_daemon.errors import InputError
from sda_daemon.formats.jsontext import quoted
from sda_daemon.formats.tables.numerals import decimal_marks, readings
from sda_daemon.grid.network import Floats

MAX_CELLS = 20_000_000
BLANKS = frozenset({"", "-", "–", "—", "n/a", "na", "nan", "null", "none", "<na>"})

Cell: TypeAlias = str | float | bool
"""Stripped text, or what a workbook stores as a number or a truth value. An empty cell is ""."""

Edits: TypeAlias = Mapping[tuple[int, int], Cell]
"""New cells by line (from 1) and column (from 0)."""

_WITH_UNIT = re.compile(r"(.{0,40}\d)\s?(%|[^\W\d_]+)")
_PROOF = {mark: re.compile(rf"(?<!\d)0[{mark}]|[{mark}](?!\d{{3}}(?!\d))") for mark in ".,"}


class PerCent(float):
    """A number that its cell shows in per cent: 0.95 for 95%."""


def text_of(cell: Cell) -> str:
    """The cell as a spreadsheet shows it."""
    return f"{cell:.15g}" if isinstance(cell, float) else str(cell)


@dataclass(frozen=True, eq=False)
class Sheet:
    """The rows of a CSV file or a worksheet that are not empty."""

    path: Path
    name: str | None  # of a worksheet
    rows: list[list[Cell]]
    lines: list[int]
    edit: Callable[[bytes, Edits], bytes]  # the file's bytes with some cells of this sheet changed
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
    def of(cls, sheet: Sheet, start: int, stop: int) -> Self:
        """The table whose header is row `start` of the sheet."""
        header = [text_of(cell) for cell in sheet.rows[start]]
        rows, lines = sheet.rows[start + 1 : stop], sheet.lines[start + 1 : stop]
        width = len(header)
        for row, line in zip(rows, lines, strict=True):
            # In a workbook a cell beside the table is a remark. In CSV it shows that the columns slipped.
            if len(row) > width and sheet.name is None:
                raise InputError(
                    f"{sheet.place(line)}: {len(row)} cells under a header of {width}; "
                    "name every column, and put quotes round a cell that holds the separator"
                )
        if width * len(rows) > MAX_CELLS:
            raise InputError(f"{sheet.path}: the table has more than the limit of {MAX_CELLS:,} cells")
        rows = [row if len(row) == width else (row + [""] * width)[:width] for row in rows]
        return cls(sheet, header, sheet.lines[start], rows, lines)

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
        if (plain := _plain_numbers(cells)) is not None:
            return plain * factor
        units = {*re.findall(r"[^\W_]+", self.header[column].casefold()), *(["%"] if shares else [])}
        parts = [_without_unit(cell, units) for cell in cells]
        marks = decimal_marks(number for number, _ in parts) or self._marks
        values, problems = np.full(len(cells), np.nan), []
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


def _without_unit(cell: Cell, units: set[str]) -> tuple[Cell, str]:
    found = _WITH_UNIT.fullmatch(cell) if isinstance(cell, str) else None
    return (found[1], found[2]) if found and found[2].casefold() in units else (cell, "")


def _number(cell: Cell, marks: set[str]) -> float:
    if isinstance(cell, float):
        return cell
    if text_of(cell).casefold() in BLANKS:
        return np.nan
    values = readings(text_of(cell))
    if not values:
        raise ValueError(
            "is not a number" + " in the unit of its header" * bool(_WITH_UNIT.fullmatch(text_of(cell)))
        )
    if len(set(values.values())) == 1:
        return next(iter(values.values()))
    if len(marks) == 1:
        return values[next(iter(marks))]
    low, high = sorted(values.values(), key=abs)
    raise ValueError(f"may be {low:g} or {high:g}; write it with four decimals, or with no separator")


def _plain_numbers(cells: list[Cell]) -> Floats | None:
    """Convert at once a column of bare numerals with one, proven, decimal mark."""
    with suppress(TypeError, ValueError):
        text = "\n".join(cells)  # type: ignore[arg-type]
        marks = [mark for mark in ".," if mark in text]
        if "_" not in text and (not marks or (len(marks) == 1 and _PROOF[marks[0]].search(text))):
            values = np.array(text.replace(",", ".").split("\n"), dtype=np.float64)
            if len(values) == len(cells) and np.isfinite(values).all():
                return values
    return None

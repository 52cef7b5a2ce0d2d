"""The elements in another tool's table, one by one or all at once."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from itertools import repeat
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sda_daemon.errors import InputError
from sda_daemon.formats.jsontext import quoted
from sda_daemon.grid.network import Bools, Floats

_LARGEST = 1e100
DEVICE_COLUMNS = ("remote", "load_break", "protective", "ftu", "min_fault_a", "breaking_ka")
OUTAGE_COLUMNS = ("length_km", "faults_per_year", "repair_h")


class Row(NamedTuple):
    """One element. Its accessors raise an InputError that names it."""

    table: str
    key: Any  # its index in the table
    fields: dict[str, Any]

    def __str__(self) -> str:
        name = self.fields.get("name")
        return f"{self.table} {quoted(self.key)}" + (
            f" ({quoted(name)})" if isinstance(name, str) and name else ""
        )

    def get(self, column: str) -> Any:
        """The value, or None where it is absent or NaN."""
        value = self.fields.get(column)
        return None if isinstance(value, float) and value != value else value

    def stated(self, column: str, default: Any) -> Any:
        """The value for `validate` to judge. A column with gaps may hold its flags as numbers."""
        value = self.get(column)
        return default if value is None else bool(value) if default is True and value in (0, 1) else value

    def number(self, column: str, default: float | None = None) -> float:
        if type(value := self.fields.get(column)) is float and abs(value) <= _LARGEST:  # as nearly all are
            return value
        value = self.get(column)
        if value is None and default is not None:
            return default
        if value is None:
            raise InputError(f"{self}: {column} is missing")
        if not isinstance(value, int | float) or abs(value) > _LARGEST:
            raise InputError(f"{self}: {column} must be a number, not {quoted(value)}")
        return float(value)

    def positive(self, column: str, default: float | None = None) -> float:
        if (value := self.number(column, default)) <= 0:
            raise InputError(f"{self}: {column} must be greater than 0, not {value:g}")
        return value

    def limit(self, column: str) -> float | None:
        """A bound, or None where the net sets none."""
        return None if self.get(column) == math.inf else self.number(column, 0.0) or None

    def bounds(self, low: str, high: str) -> tuple[float, float]:
        """A range of figures, which is open where a column is empty or infinite."""
        least, most = (
            far if self.get(column) == far else self.number(column, far)
            for column, far in ((low, -math.inf), (high, math.inf))
        )
        if least > most:
            raise InputError(f"{self}: {low} is greater than {high}")
        return least, most

    def flag(self, column: str, default: bool = True) -> bool:
        value = self.get(column)
        if value not in (None, True, False):
            raise InputError(f"{self}: {column} must be true or false, not {quoted(value)}")
        return default if value is None else bool(value)

    def device(self) -> dict[str, Any]:
        """The columns that users add to describe a switch or a line, for `validate` to judge."""
        flags = {column: self.stated(column, True) for column in ("remote", "load_break")}
        if self.get("protective") is not None:
            flags["protective"] = self.stated("protective", True)
        return {"name": self.get("name")} | self.given("ftu", "min_fault_a", "breaking_ka") | flags

    def outages(self) -> dict[str, Any]:
        """The columns that users add to a line or a transformer, likewise."""
        return self.given(*OUTAGE_COLUMNS)

    def given(self, *columns: str) -> dict[str, Any]:
        """Those of these columns that have a value."""
        return {column: self.get(column) for column in columns if self.get(column) is not None}

    def reference(self, column: str) -> str:
        """The id of the element that a column points to."""
        return id_of(self.number(column) if isinstance(self.get(column), float | None) else self.get(column))


@dataclass
class RowTable:
    """Row's accessors for whole columns. Row itself judges each cell that is not plainly good.

    Where it raises, the first error of that row is kept in `faults`, and the value is a stand-in.
    """

    name: str
    keys: list[Any]
    columns: Mapping[Any, NDArray[Any]]
    faults: dict[int, InputError] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.keys)

    def __iter__(self) -> Iterator[Row]:
        for key, *cells in zip(self.keys, *(cells.tolist() for cells in self.columns.values()), strict=True):
            yield Row(self.name, key, dict(zip(self.columns, cells, strict=True)))

    def row(self, n: int) -> Row:
        return Row(self.name, self.keys[n], {name: cells.item(n) for name, cells in self.columns.items()})

    def where(self, chosen: Bools) -> "RowTable":
        """These rows, less the faulty ones."""
        rows = np.flatnonzero(chosen & self.sound())
        keys = [self.keys[n] for n in rows.tolist()]
        return RowTable(self.name, keys, {name: cells[rows] for name, cells in self.columns.items()})

    def sound(self) -> Bools:
        return ~np.isin(np.arange(len(self)), list(self.faults))

    def ids(self) -> list[str]:
        return list(map(str if set(map(type, self.keys)) == {int} else id_of, self.keys))

    def get(self, column: str) -> list[Any]:
        if column not in self.columns:
            return [None] * len(self)
        return [None if cell != cell else cell for cell in self.columns[column].tolist()]

    def states(self, *columns: str, but: object = None) -> Bools:
        """Which rows have a value in any of these columns, other than `but`."""
        found = np.zeros(len(self), bool)
        for figures in (self._figures(column) for column in columns if column in self.columns):
            found |= ~np.isnan(figures) & (figures != but if but is not None else True)
        return found

    def number(self, column: str, default: float | None = None) -> Floats:
        figures = self._figures(column, default)
        return self._judged(figures, np.abs(figures) <= _LARGEST, lambda row: row.number(column, default))

    def positive(self, column: str, default: float | None = None) -> Floats:
        figures = self.number(column, default)
        return self._judged(figures, figures > 0, lambda row: row.positive(column, default))

    def limit(self, column: str, default: float = math.nan) -> Floats:
        figures = self._figures(column, 0.0)
        figures = self._judged(figures, np.abs(figures) <= _LARGEST, lambda row: row.limit(column) or 0.0)
        return np.where(figures == 0, default, figures)

    def flag(self, column: str, default: bool | Bools = True) -> Bools:
        figures = self._figures(column)
        absent = np.isnan(figures)
        plain = absent | (figures == 0) | (figures == 1)
        return np.where(absent, default, self._judged(figures, plain, lambda row: row.flag(column)) == 1)

    def reference(self, column: str) -> list[str]:
        if column in self.columns and self.columns[column].dtype.kind in "iu":
            return list(map(str, self.columns[column].tolist()))
        return [self.judge(n, lambda row: row.reference(column)) or "" for n in range(len(self))]

    def judge(self, n: int, read: Callable[[Row], Any]) -> Any:
        """What is read from one row; None if the row is faulty."""
        try:
            return None if n in self.faults else read(self.row(n))
        except InputError as error:
            self.faults[n] = error
        except ArithmeticError:
            self.faults[n] = InputError(f"{self.row(n)}: its figures are out of range")
        return None

    def _judged(self, figures: Floats, plain: Bools, read: Callable[[Row], Any]) -> Floats:
        for n in np.flatnonzero(~plain).tolist():
            figures[n] = 1.0 if (figure := self.judge(n, read)) is None else figure
        return figures

    def _figures(self, column: str, default: float | None = None) -> Floats:
        """NaN or the default where there is no value, and inf for what is no number."""
        cells = self.columns.get(column, np.full(len(self), np.nan))
        if cells.dtype == object:
            cells = np.array(list(map(_figure, cells.tolist())))
        return np.where(np.isnan(cells), np.nan if default is None else default, cells.astype(float))


def _figure(cell: object) -> float:
    if isinstance(cell, int | float):
        return math.inf if abs(cell) > _LARGEST else float(cell)
    return math.nan if cell is None else math.inf


def records(columns: Mapping[str, list[Any]]) -> list[dict[str, Any]]:
    """One dict for each row, without the columns that are empty."""
    stated = {
        key: cells
        for key, cells in columns.items()
        if cells and (cells[0] is not None or cells.count(None) < len(cells))
    }
    return list(map(dict, map(zip, repeat(list(stated)), zip(*stated.values(), strict=True))))


def or_none(figures: Floats) -> list[Any]:
    return list(np.where(np.isnan(figures), np.array(None), figures).tolist())


def id_of(key: object) -> str:
    """An index as our id. A column with gaps holds its integers as floats."""
    return str(int(key)) if isinstance(key, float) and key.is_integer() else str(key)

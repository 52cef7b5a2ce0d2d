"""All the elements of another tool's table at once."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from itertools import repeat
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sda_daemon.errors import InputError
from sda_daemon.formats.row import LARGEST, Row, id_of
from sda_daemon.grid.network import Bools, Floats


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
        rows = np.flatnonzero(chosen & ~np.isin(np.arange(len(self)), list(self.faults)))
        keys = [self.keys[n] for n in rows.tolist()]
        return RowTable(self.name, keys, {name: cells[rows] for name, cells in self.columns.items()})

    def ids(self) -> list[str]:
        return list(map(str if set(map(type, self.keys)) == {int} else id_of, self.keys))

    def get(self, column: str) -> list[Any]:
        cells = self.columns[column].tolist() if column in self.columns else [None] * len(self)
        return [None if isinstance(cell, float) and cell != cell else cell for cell in cells]

    def states(self, *columns: str, but: object = None) -> Bools:
        """Which rows have a value in any of these columns, other than `but`."""
        found = np.zeros(len(self), bool)
        for figures in (self._figures(column) for column in columns if column in self.columns):
            found |= ~np.isnan(figures) & (figures != but if but is not None else True)
        return found

    def number(self, column: str, default: float | None = None) -> Floats:
        figures = self._figures(column, default)
        return self._judged(figures, np.abs(figures) <= LARGEST, lambda row: row.number(column, default))

    def positive(self, column: str, default: float | None = None) -> Floats:
        figures = self.number(column, default)
        return self._judged(figures, figures > 0, lambda row: row.positive(column, default))

    def limit(self, column: str, default: float = math.nan) -> Floats:
        figures = self._figures(column, 0.0)
        figures = self._judged(figures, np.abs(figures) <= LARGEST, lambda row: row.limit(column) or 0.0)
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
        return math.inf if abs(cell) > LARGEST else float(cell)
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

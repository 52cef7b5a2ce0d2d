"""All the elements of another tool's table at once."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sda_daemon.errors import InputError
from sda_daemon.formats.elements import objects, plain
from sda_daemon.formats.row import LARGEST, Row, id_of
from sda_daemon.grid.network import Bools, Floats, Ints


@dataclass
class RowTable:
    """Row's accessors for whole columns. Row itself judges each cell that is not plainly good.

    Where it raises, the first error of that row is kept in `faults`, and the value is a stand-in.
    """

    name: str
    keys: NDArray[Any]
    columns: Mapping[Any, NDArray[Any]]
    faults: dict[int, InputError] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.keys)

    def __iter__(self) -> Iterator[Row]:
        for key, *cells in zip(
            *(cells.tolist() for cells in (self.keys, *self.columns.values())), strict=True
        ):
            yield Row(self.name, key, dict(zip(self.columns, cells, strict=True)))

    def row(self, n: int) -> Row:
        return Row(
            self.name, self.keys.item(n), {name: cells.item(n) for name, cells in self.columns.items()}
        )

    def where(self, chosen: Bools) -> "RowTable":
        """These rows, less the faulty ones."""
        sound = chosen & ~np.isin(np.arange(len(self)), list(self.faults))
        rows = slice(None) if sound.all() else sound  # a slice copies nothing
        return RowTable(
            self.name, self.keys[rows], {name: cells[rows] for name, cells in self.columns.items()}
        )

    def ids(self) -> NDArray[np.object_]:
        return objects(list(map(repr if self.keys.dtype.kind in "iu" else id_of, self.keys.tolist())))

    def get(self, column: str) -> NDArray[Any]:
        """The cells in Python's own types, or as numbers. NaN or None is a gap."""
        cells = self.columns[column] if column in self.columns else np.full(len(self), np.nan)
        is_plain = cells.dtype != object or set(map(type, cells.tolist())) <= {str, float, type(None)}
        return cells if is_plain else objects(list(map(plain, cells.tolist())))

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
        is_good = absent | (figures == 0) | (figures == 1)
        return np.where(absent, default, self._judged(figures, is_good, lambda row: row.flag(column)) == 1)

    def rows_in(self, other: "RowTable", column: str) -> Ints:
        """The row of the other table that each cell points to, or -1."""
        wanted, keys = self.get(column), other.keys
        if wanted.dtype.kind not in "iu" or keys.dtype.kind not in "iu":
            ids = [self.judge(n, lambda row: row.reference(column)) or "" for n in range(len(self))]
            wanted, keys = objects(ids), other.ids()
        if not len(keys):
            return np.full(len(self), -1)
        order = keys.argsort(kind="stable")
        rows = order[keys[order].searchsorted(wanted, "right") - 1]
        return np.where(keys[rows] == wanted, rows, -1)

    def judge(self, n: int, read: Callable[[Row], Any]) -> Any:
        """What is read from one row; None if the row is faulty."""
        try:
            return None if n in self.faults else read(self.row(n))
        except InputError as error:
            self.faults[n] = error
        except ArithmeticError:
            self.faults[n] = InputError(f"{self.row(n)}: its figures are out of range")
        return None

    def _judged(self, figures: Floats, is_good: Bools, read: Callable[[Row], Any]) -> Floats:
        for n in np.flatnonzero(~is_good).tolist():
            figures[n] = 1.0 if (figure := self.judge(n, read)) is None else figure
        return figures

    def _figures(self, column: str, default: float | None = None) -> Floats:
        """NaN or the default where there is no value, and inf for what is no number."""
        cells = self.get(column)
        if cells.dtype == object:
            cells = np.array(list(map(_figure, cells.tolist())))
        return np.where(np.isnan(cells), np.nan if default is None else default, cells.astype(float))


def _figure(cell: object) -> float:
    if isinstance(cell, int | float):
        return math.inf if abs(cell) > LARGEST else float(cell)
    return math.nan if cell is None else math.inf

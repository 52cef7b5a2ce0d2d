"""The buses, the branches or the switches of a grid, by the keys of the network file."""

from collections.abc import Callable, Mapping, Sequence
from functools import cache
from itertools import repeat
from typing import Annotated, Any, get_args

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, Field, TypeAdapter
from pydantic.fields import FieldInfo

from sda_daemon.formats.schema import PlainId, PlainName

_PLAIN: dict[str, Any] = {"id": PlainId, "from": PlainId, "to": PlainId, "name": PlainName | None}
"""Texts that need no mending, and so no call of Python for each."""


@cache
def fields_by_key(model: type[BaseModel]) -> dict[str, FieldInfo]:
    return {field.alias or name: field for name, field in model.model_fields.items()}


def _list_of(kind: Any) -> Any:
    return Annotated[list[kind], Field(fail_fast=True)]


@cache
def _checker(model: type[BaseModel], key: str) -> Callable[[list[Any]], list[Any]]:
    kind = fields_by_key(model)[key].rebuild_annotation()
    kind = {"switches": list[Any], "transformer": dict | None}.get(key, kind)  # their parts have columns too
    column = _list_of(kind)
    if key in _PLAIN:
        column = Annotated[_list_of(_PLAIN[key]) | column, Field(union_mode="left_to_right")]
    return TypeAdapter(column, config=model.model_config).validate_python


@cache
def _dtype(model: type[BaseModel], key: str) -> type:
    if (kind := fields_by_key(model)[key].annotation) is bool:
        return bool
    while get_args(kind):
        kind = get_args(kind)[0]
    return float if kind in (int, float) else object


class Elements:
    """One table may come in columns, which are checked and built far faster than its elements.

    An element that comes alone, or that `row` is asked for, is a dict from then on.
    In a column, NaN and None stand for what is not stated.
    """

    def __init__(self, model: type[BaseModel], rows: Sequence[Any] = ()) -> None:
        self._model, self._fields = model, fields_by_key(model)
        self._rows: dict[int, dict[str, Any]] = dict(enumerate(rows))
        self._columns: dict[str, NDArray[Any]] = {}
        self._size, self._table = len(rows), slice(0, 0)

    def __len__(self) -> int:
        return self._size

    def append(self, row: dict[str, Any]) -> None:
        self._rows[self._size] = row
        self._size += 1

    def add_table(self, columns: Mapping[str, NDArray[Any]], size: int) -> None:
        self._columns, self._table = dict(columns), slice(self._size, self._size + size)
        self._size += size

    def row(self, n: int) -> dict[str, Any]:
        """What one element states, to be read and changed."""
        if n not in self._rows:
            self._rows[n] = self.copy_of(n)
        return self._rows[n]

    def copy_of(self, n: int) -> dict[str, Any]:
        if n in self._rows:
            return dict(self._rows[n])
        cells = {key: column.item(n - self._table.start) for key, column in self._columns.items()}
        return {key: cell for key, cell in cells.items() if plain(cell) is not None}

    def __getitem__(self, key: str) -> NDArray[Any]:
        """A field of all the elements, with its default where one does not state it."""
        return self._column(key, check=False)

    def __setitem__(self, key: str, column: NDArray[Any]) -> None:
        self._columns[key] = column[self._table]
        for n, row in self._rows.items():
            row[key] = plain(column.item(n))

    def array(self, key: str, dtype: type = float, absent: Any = np.nan) -> NDArray[Any]:
        """As `self[key]`, with `absent` for each that has no value and no default, or no such field."""
        if key not in self._fields or (self._fields[key].default is None and not self._may_state(key)):
            return np.full(self._size, absent, dtype)
        column: NDArray[Any] = self[key].astype(dtype, copy=False)
        return np.where(np.isnan(column), absent, column) if dtype is float else column

    def in_columns(self, chosen: slice | NDArray[np.int64] = slice(None), *, check: bool) -> "Elements":
        """The chosen elements as one table. The check raises at what the schema does not take as it is."""
        required = (key for key, field in self._fields.items() if field.is_required())
        keys = set(required).union(self._columns, *self._rows.values())
        columns, whole = {key: self._column(key, check)[chosen] for key in keys}, Elements(self._model)
        whole.add_table(columns, len(np.arange(self._size)[chosen]))
        return whole

    def _may_state(self, key: str) -> bool:
        return key in self._columns or bool(self._rows)

    def _column(self, key: str, check: bool) -> NDArray[Any]:
        default, dtype = self._fields[key].default, _dtype(self._model, key)
        judge = _checker(self._model, key) if check else list
        column: NDArray[Any] = np.empty(self._size, dtype)
        table, given = column[self._table], self._columns.get(key)
        if given is None or not len(table):
            table[:] = judge([default] * min(len(table), 1))
        elif given.dtype == dtype and dtype is not object:
            table[:] = given
            if (gaps := np.isnan(given)).any():
                table[gaps] = judge([default])
            if check:  # by its distinct figures, which as a rule are few
                judge(np.unique(given[~gaps]).tolist())
        elif given.dtype == dtype and not check:
            table[:] = given
        else:
            table[:] = objects(judge(cells_of(given, default)))
        if self._rows:
            cells = judge(list(map(dict.get, self._rows.values(), repeat(key), repeat(default))))
            at = np.fromiter(self._rows, np.int64) if len(table) else slice(None)
            column[at] = np.fromiter(cells, dtype, len(cells))
        return column


def plain(cell: Any) -> Any:
    """A cell in Python's own types, with None for NaN and for pandas' other marks of a gap."""
    cell = cell.item() if isinstance(cell, np.generic) else cell
    is_gap = cell != cell if isinstance(cell, float) else type(cell).__name__ in ("NAType", "NaTType")
    return None if is_gap else cell


def cells_of(column: NDArray[Any], default: Any = None) -> list[Any]:
    """With the default for each that is not stated."""
    cells = column.tolist()
    return [default if cell is None or (type(cell) is float and cell != cell) else cell for cell in cells]


def objects(cells: Sequence[Any]) -> NDArray[np.object_]:
    """An array that holds the cells as they are, even if they are lists."""
    return np.fromiter(cells, object, len(cells))

"""The tables of a pandapower net as plain data, from a file or from memory.

pandapower's own `from_json` imports the modules and builds the objects that a file names.
Here a file is only ever parsed as JSON.
"""

import json
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sda_daemon.errors import InputError
from sda_daemon.formats import jsontext
from sda_daemon.formats.elements import objects, plain
from sda_daemon.formats.files import decode, read_bytes
from sda_daemon.formats.jsontext import quoted
from sda_daemon.formats.reading import naming
from sda_daemon.formats.row import Row, id_of
from sda_daemon.formats.row_table import RowTable


class Frame(NamedTuple):
    """A DataFrame as lists."""

    columns: list[Any]
    keys: list[Any]  # the index
    data: list[list[Any]]


@dataclass(frozen=True)
class Net:
    """A net's entries by name. Tables are decoded when asked for."""

    entries: Mapping[str, Any]
    _tables: dict[str, RowTable] = field(default_factory=dict)

    def element_tables(self) -> list[str]:
        """The tables of things that can be in service. A user's other tables may have any layout."""
        frames = {name: value for name, value in self.entries.items() if _is_frame(value)}
        return [
            name
            for name, value in frames.items()
            if "in_service" in (str(value.get("_object")) if isinstance(value, dict) else value.columns)
        ]

    def frame(self, *names: str) -> Frame:
        """The table at `net[names[0]][names[1]]...`; an empty one if there is none."""
        value: Any = self.entries
        for name in names:
            value = value.get(name) if isinstance(value, Mapping) else None
        with naming(f"table {quoted('.'.join(names))}"):
            return Frame([], [], []) if value is None else _frame(value)

    def rows(self, table: str) -> RowTable:
        if table not in self._tables:
            value = self.entries.get(table)
            if isinstance(value, dict) or value is None or not _is_frame(value):
                names, index, data = self.frame(table)
                keys, columns = (
                    _typed(index),
                    dict(zip(names, map(_typed, zip(*data, strict=True)), strict=False)),
                )
            else:
                keys = np.asarray(value.index)
                columns = {name: _cells(series) for name, series in value.items()} if len(keys) else {}
            self._tables[table] = RowTable(table, keys, columns)
        return self._tables[table]

    def options(self) -> Row:
        """The frequency, and the options of the power flow that the net asks for."""
        stated = self.scalar("user_pf_options")
        stated = stated if isinstance(stated, dict) else {}
        return Row("net", "settings", {"f_hz": self.scalar("f_hz"), **stated})

    def curve(self, index: str) -> dict[Any, Any]:
        """The points of one of pandapower 2's characteristics; none if it is of another kind."""
        for row in self.rows("characteristic"):
            if id_of(row.key) == index:
                with suppress(KeyError, TypeError, ValueError):
                    fields = fields_of(row.get("object"))
                    return dict(zip(fields["x_vals"], fields["y_vals"], strict=True))
        return {}

    def scalar(self, name: str) -> Any:
        """A plain entry, such as the name or the frequency."""
        return _unwrapped(self.entries.get(name))


def fields_of(thing: Any) -> dict[str, Any]:
    """The attributes of an object in a table, such as a fuse or a curve; none if it is damaged."""
    with suppress(AttributeError, KeyError, TypeError, ValueError, RecursionError):
        fields = json.loads(thing["_object"]) if isinstance(thing, dict) else vars(thing)
        return {name: _unwrapped(value) for name, value in fields.items()}
    return {}


def _unwrapped(value: Any) -> Any:
    if isinstance(value, dict) and "_module" in value:
        return value.get("_object")
    return plain(value)


def is_net(data: object) -> bool:
    """Whether parsed JSON is a pandapower file."""
    return isinstance(data, dict) and (data.get("_class") == "pandapowerNet" or _is_frame(data.get("bus")))


def net_of(data: dict[str, Any]) -> Net:
    """The net in parsed JSON."""
    entries = data.get("_object", data)
    if isinstance(entries, str):  # early files of pandapower 2 hold the net as a text
        entries = jsontext.parse(entries)
    if not isinstance(entries, dict):
        raise InputError("this pandapower file holds no tables")
    return Net(entries)


def read_net(path: Path, encoding: str | None = None) -> Net:
    """The net in a pandapower JSON file."""
    with naming(path):
        data = jsontext.parse(decode(read_bytes(path), encoding).text)
        if not is_net(data):
            raise InputError("not a pandapower JSON file")
        return net_of(data)


def _is_frame(value: Any) -> bool:
    if isinstance(value, dict):
        return value.get("_class") in ("DataFrame", "GeoDataFrame")
    return hasattr(value, "columns")


def _cells(series: Any) -> NDArray[Any]:
    """A DataFrame's column, as numbers or as objects."""
    cells = series.values
    if isinstance(cells, np.ndarray) and cells.dtype.kind in "biufO":
        return cells
    return _typed(list(map(plain, series.tolist())))


def _typed(cells: Sequence[Any]) -> NDArray[Any]:
    """An array of numbers where that changes no cell."""
    kinds = set(map(type, cells))
    with suppress(OverflowError):
        for dtype, allowed in ((np.int64, {int}), (bool, {bool}), (float, {float, type(None)})):
            if kinds <= allowed:
                return np.array(cells, dtype)
    return objects(cells)


def _frame(value: Any) -> Frame:
    if not (isinstance(value, dict) and _is_frame(value)):
        raise InputError("not a DataFrame")
    try:
        frame = _decoded(json.loads(value["_object"]))
        set(frame.columns)  # they must serve as keys
    except (AttributeError, KeyError, TypeError, ValueError, RecursionError):
        raise InputError("damaged, or in a layout that pandapower does not write") from None
    if len(frame.keys) != len(frame.data) or any(len(row) != len(frame.columns) for row in frame.data):
        raise InputError("its rows do not match its columns and index")
    return frame


def _decoded(table: Any) -> Frame:
    if table.get("type") == "FeatureCollection":  # a GeoDataFrame
        rows = {each["id"]: each["properties"] | {"geo": each["geometry"]} for each in table["features"]}
        columns = list(dict.fromkeys(column for row in rows.values() for column in row))
        return Frame(columns, list(rows), [[row.get(column) for column in columns] for row in rows.values()])
    return Frame(list(table["columns"]), list(table["index"]), [list(row) for row in table["data"]])

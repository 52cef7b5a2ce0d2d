"""A historian's export, or what `sda record` wrote: a column for each point, or a row for each reading."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sda_daemon.errors import InputError
from sda_daemon.formats.data_frames import as_file, is_data_frame
from sda_daemon.formats.jsontext import quoted
from sda_daemon.formats.measurements.points import Meaning, Point, PointFinder, Quantity, has_unit
from sda_daemon.formats.profiles.columns import words
from sda_daemon.formats.profiles.series import MAX_VALUE
from sda_daemon.formats.profiles.sources import ProfileTable, read_columns
from sda_daemon.formats.reading import naming, some
from sda_daemon.formats.tables.table import BLANKS
from sda_daemon.grid import Network, feeders, power_flow
from sda_daemon.grid.generation import gross_load_kva
from sda_daemon.grid.network import Floats, Ints

__all__ = ["Measurements", "Point", "Quantity", "Series", "load_measurements"]

_LONG_HEADERS = {
    "point": "point,tag,name,signal,id,point name,point id,tag name,tagname,measurement,variable",
    "value": "value,val,reading,wert",
    "unit": "unit,units,uom,einheit",
    "quality": "quality,status",
}
_POSITIONS = dict.fromkeys(("closed", "close", "on", "true", "1", "1.0"), 1.0)
_POSITIONS |= dict.fromkeys(("open", "opened", "off", "false", "0", "0.0"), 0.0)
_NO_POSITION = {"transit", "unknown", *BLANKS}
_GOOD = {"good", "ok", "valid", "normal", "192", ""}
_BAD = {"bad", "invalid", "questionable", "uncertain", "stale", "failed", "error"}


class Series(NamedTuple):
    """The readings of one point, oldest first. A position is 1 for closed."""

    point: Point
    name: str  # as the file has it
    times_s: Floats
    values: Floats


class Measurements(NamedTuple):
    series: list[Series]
    notes: tuple[str, ...]


class _Cells(NamedTuple):
    """Where a point's readings stand."""

    name: str
    column: int
    rows: Ints


def load_measurements(path: Any, network: Network, encoding: str | None = None) -> Measurements:
    """Read a table in CSV, xlsx or Parquet, or a DataFrame. A cell without a reading is a gap."""
    if is_data_frame(path):
        with as_file(path) as file:
            return load_measurements(file, network)
    with naming(path):
        return _Reader(read_columns(Path(path), encoding), network).read()


class _Reader:
    def __init__(self, table: ProfileTable, network: Network) -> None:
        self._long = {
            role: column
            for role, names in _LONG_HEADERS.items()
            for column, name in reversed(list(enumerate(table.header)))
            if words(name) in names.split(",")
        }
        if self._long.keys() >= {"point", "value"}:  # "tag" is also the German for a day
            at = self._long["point"]
            table = replace(table, header=[*table.header[:at], "point", *table.header[at + 1 :]])
        else:
            self._long = {}
        self._table, self._network, self._notes = table, network, list(table.notes)
        self._texts, self._readings = cache(table.texts), cache(table.readings)  # long tables share a column
        self._times: tuple[Ints, Floats] | None = None
        self._words: dict[str, None] = {}  # that stand in place of readings
        self._trusted = np.ones(table.rows, bool)

    def read(self) -> Measurements:
        table, finder = self._table, PointFinder(self._network)
        cells = (
            list(self._by_point())
            if self._long
            else [_Cells(table.header[c], c, np.arange(table.rows)) for c in table.value_columns]
        )
        meanings = [finder.meaning(each.name) for each in cells]
        strangers = [each.name for each, meaning in zip(cells, meanings, strict=True) if meaning is None]
        lost = [name for name in strangers if has_unit(name) or finder.names_an_element(name)]
        if lost or not any(meanings):
            branch, bus = self._network.branch_ids[0], self._network.bus_ids[-1]
            raise InputError(
                f"{some(lost or strangers or [''])} is no point of {quoted(self._network.name)}; "
                f"name a branch's like {quoted(branch + ' [A]')}, with A, kW, kvar or position, "
                f"and a bus's like {quoted(bus + ' [kV]')}, with kV, pu, kW or kvar; "
                "--columns can rename or ignore columns"
            )
        if strangers:
            self._notes.append(f"these name no point, and are not used: {some(strangers, 30)}")
        found = [(self._series(c, m), m) for c, m in zip(cells, meanings, strict=True) if m is not None]
        if self._words:
            self._notes.append(f"cells that hold no reading are gaps: {some(self._words)}")
        if empty := [series.name for series, _ in found if not series.values.size]:
            self._notes.append(f"these have no reading at all: {some(empty, 30)}")
        series = _settled([each for each in found if each[0].values.size], self._network, self._notes)
        names: dict[Point, str] = {}
        for each in series:
            if each.point in names:
                raise InputError(f"{some([names[each.point], each.name])} are the same point; keep one")
            names[each.point] = each.name
        return Measurements(series, tuple(dict.fromkeys(self._notes)))

    def _by_point(self) -> Iterator[_Cells]:
        table, long = self._table, self._long
        names = [name.replace("\xa0", " ") for name in table.texts(long["point"])]
        if "unit" in long:
            units = zip(names, table.texts(long["unit"]), strict=True)
            names = [f"{name} [{unit}]" if unit and not name.endswith("]") else name for name, unit in units]
        if "quality" in long:
            self._trusted = self._of_quality(table.texts(long["quality"]))
        if unused := [table.header[c] for c in table.value_columns if c not in long.values()]:
            self._notes.append(f"these columns are not used: {some(unused, 30)}")
        rows: dict[str, list[int]] = {}
        for row, name in enumerate(names):
            rows.setdefault(name, []).append(row)
        return (_Cells(name, long["value"], np.array(own)) for name, own in rows.items())

    def _of_quality(self, marks: list[str]) -> Any:
        """Systems differ on the codes, so the commonest is taken for good."""
        kinds, kind, counts = np.unique(marks, return_inverse=True, return_counts=True)
        good = np.array([words(each).partition(" ")[0] in _GOOD for each in kinds.tolist()])
        good[counts.argmax()] |= _BAD.isdisjoint(words(str(kinds[counts.argmax()])).split())
        if not good.all():
            self._notes.append(f"readings of quality {some(kinds[~good].tolist())} are gaps")
        return good[kind]

    def _series(self, cells: _Cells, meaning: Meaning) -> Series:
        point, (_, column, rows) = meaning.points[0], cells
        if point.quantity is Quantity.POSITION:
            values = self._positions(cells)
        else:
            numbers, others = self._readings(column)
            self._words |= dict.fromkeys(text for text in others if text.casefold() not in _POSITIONS)
            values = numbers[rows] * meaning.factor
        times_s = self._times_s(rows)
        kept = np.flatnonzero((np.abs(values) < MAX_VALUE) & self._trusted[rows])
        kept = kept[np.argsort(times_s[kept], kind="stable")]
        if not np.diff(times_s[kept]).all():
            self._notes.append("a point has some time twice; those readings are averaged")
        return Series(point, cells.name, times_s[kept], values[kept])

    def _positions(self, cells: _Cells) -> Floats:
        texts = [self._texts(cells.column)[row].casefold() for row in cells.rows.tolist()]
        others = Counter(text for text in texts if text and text not in _POSITIONS)
        for text, count in others.items():
            is_usual = count > 1 and 3 * count > len(texts) and text not in _NO_POSITION
            if is_usual or text.lstrip("+-")[:1].isdigit():
                place = self._table.place(int(cells.rows[texts.index(text)]), cells.column)
                raise InputError(
                    f"{place}: {quoted(text)} is no position; write open and closed, or 0 and 1, "
                    f"or give {quoted(cells.name)} a unit such as [A]"
                )
            self._words[text] = None
        return np.array([_POSITIONS.get(text, np.nan) for text in texts])

    def _times_s(self, rows: Ints) -> Floats:
        if self._times is None or not np.array_equal(self._times[0], rows):
            times = self._table.times(rows.tolist())
            self._notes += times.notes
            self._times = rows, times.seconds
        return self._times[1]


def _settled(found: Sequence[tuple[Series, Meaning]], network: Network, notes: list[str]) -> list[Series]:
    """Decide what the names leave open: a branch or a bus, and the end at which a branch is measured."""
    tree, as_buses = feeders(network), _are_buses(found, network)
    if unclear := [series.name for series, meaning in found if len(meaning.points) > 1]:
        taken, other = ("buses' loads", "branch") if as_buses else ("branches' flows", "bus")
        notes.append(f'{some(unclear)}: taken for {taken}; to say otherwise, write "{other} {unclear[0]}"')
    heads = set(network.line_of[tree.feeder[tree.feeder >= 0]].tolist())
    settled = []
    for series, meaning in found:
        site, element, quantity = point = meaning.points[-1 if as_buses else 0]
        is_flow = site != "bus" and quantity not in (Quantity.POSITION, Quantity.RATIO)
        if is_flow and not meaning.is_stated and network.line_of[element] in heads:
            point = Point("head", element, quantity)
        settled.append(series._replace(point=point))
    return settled


def _are_buses(found: Sequence[tuple[Series, Meaning]], network: Network) -> bool:
    """Of the powers whose names fit both: whether they are nearer to the file's loads than to its flows."""
    unclear = [(series, meaning.points) for series, meaning in found if len(meaning.points) > 1]
    metered = {s.point.element for s, _ in found if s.point.quantity is Quantity.CURRENT}
    if not unclear or all(points[0].element in metered for _, points in unclear):
        return False
    load_kva = gross_load_kva(network)
    flow_kva = np.nan_to_num(power_flow(network.at(load_kva=load_kva)).from_kva)
    misfit = np.zeros(2)
    for series, (branch, bus) in unclear:
        both = np.array([flow_kva[branch.element], load_kva[bus.element]])
        expected = np.abs(both.real if bus.quantity is Quantity.ACTIVE else both.imag)
        misfit += np.abs(np.log((np.abs(series.values).max() + 1) / (expected + 1)))
    return bool(misfit[1] < misfit[0])

"""A grid from tables of buses and branches, whose columns are the fields of the network file."""

import math
from collections import defaultdict
from pathlib import Path
from typing import Any

from sda_daemon.errors import InputError
from sda_daemon.formats.jsontext import quoted
from sda_daemon.formats.reading import Moves, Reading, some
from sda_daemon.formats.schema import MAX_ID_CHARS, Transformer
from sda_daemon.formats.tables.columns import Columns
from sda_daemon.formats.tables.layout import Layout
from sda_daemon.formats.tables.saving import edits_for, save
from sda_daemon.formats.validation import validate

_SOURCE_TYPES = {"source", "slack", "ref", "reference", "swing", "substation", "3"}
_VOLTAGE_HOLDING_TYPES = {"pv", "2"}


def read(layout: Layout, name: str) -> Reading:
    """Read the grid in the tables that were found."""
    notes = list(layout.notes)
    tables = _read_tables(layout, notes)
    settings = {
        key: value for table in tables["settings"] for row in table.rows for key, value in row.items()
    }
    data = _Assembly(tables, settings, notes).data(name)
    document = validate(data, notes)

    def write(moves: Moves, out: Path) -> None:
        save(layout.files, edits_for([*tables["branches"], *tables["switches"]], moves), out)

    return Reading(document, write, notes)


def _read_tables(layout: Layout, notes: list[str]) -> dict[str, list[Columns]]:
    tables: dict[str, list[Columns]] = defaultdict(list)
    problems: list[str] = []
    for kind in ("branches", "buses", "sources", "switches", "settings"):
        ends = {
            row.get(end, "") for table in tables["branches"] for row in table.rows for end in ("from", "to")
        }
        for table in layout.tables.get(kind, ()):
            try:
                tables[kind].append(Columns(table, kind, ends - {""}, notes))
            except InputError as error:
                problems += error.problems
    if "branches" not in layout.tables:
        problems.append(
            'found no table of branches, with the columns "from", "to", "r_ohm" and "x_ohm"; '
            "it may be in this file, or in branches.csv beside buses.csv"
        )
    if problems:
        raise InputError(problems)
    return tables


class _Assembly:
    def __init__(self, tables: dict[str, list[Columns]], settings: dict[str, Any], notes: list[str]) -> None:
        self._tables, self._settings, self._notes = tables, settings, notes
        self._buses = [dict(row) for table in tables["buses"] for row in table.rows]
        self._sources = [dict(row) for table in tables["sources"] for row in table.rows]
        self._problems: list[str] = []

    def data(self, name: str) -> dict[str, Any]:
        rows = [row for table in self._tables["branches"] for row in table.rows]
        for number, row in enumerate(rows, start=1):
            if not any("id" in table.index for table in self._tables["branches"]):
                row["id"] = str(number)
        self._take_loads_from_branches(rows)
        self._take_sources_from_buses()
        voltages = {row["base_kv"] for row in (*self._buses, *rows) if "base_kv" in row}
        if len(voltages) == 1:  # often stated once, at the source
            self._settings.setdefault("base_kv", voltages.pop())
        base_kv = {bus.get("id"): bus.get("base_kv", self._settings.get("base_kv")) for bus in self._buses}
        branches = [
            self._branch(table, number, base_kv.get(row.get("to")))
            for table in self._tables["branches"]
            for number, row in enumerate(table.rows)
        ]
        self._attach_switches({branch.get("id"): branch for branch in branches})
        if self._problems:
            raise InputError(list(dict.fromkeys(self._problems)))
        head = {key: value for key, value in self._settings.items() if key not in ("source", "base_kva")}
        head["format"] = 1 if head.get("format", 1) == 1 else head["format"]
        return (
            {"name": name[:MAX_ID_CHARS]}
            | head
            | {"sources": self._sources, "buses": self._buses, "branches": branches}
        )

    def _take_loads_from_branches(self, rows: list[dict[str, Any]]) -> None:
        """Papers print one table, with each load beside the branch that ends at its bus."""
        loaded = [row for row in rows if row.get("p_kw") or row.get("q_kvar")]
        if self._tables["buses"]:
            if loaded and not any("p_kw" in table.index for table in self._tables["buses"]):
                self._problems.append(
                    "there is a table of buses, so the loads belong in it, not with the branches"
                )
            elif loaded:
                self._notes.append(
                    "the powers in the table of branches are not used: the buses have the loads"
                )
            return
        if not any("p_kw" in table.index for table in self._tables["branches"]):
            raise InputError(
                'found no table of buses, with the columns "id", "p_kw" and "q_kvar"; '
                "it may be in this file, or in buses.csv beside branches.csv"
            )
        buses = {row[end]: {"id": row[end]} for row in rows for end in ("from", "to") if end in row}
        for row in loaded:
            bus = buses.get(row.get("to"), {})
            if "p_kw" in bus:
                self._problems.append(f"bus {quoted(bus['id'])} has a load beside two branches; keep one")
            bus |= {key: row.get(key, 0.0) for key in ("p_kw", "q_kvar")}
        self._buses = list(buses.values())
        heads = buses.keys() - {row.get("to") for row in rows}
        if self._sources or self._settings.get("source") in buses:
            return
        if len(heads) > 1:
            raise InputError(
                f"no branch ends at bus {some(sorted(heads))}; list the sources in a table of their own"
            )
        if heads:
            self._settings["source"] = heads.pop()

    def _take_sources_from_buses(self) -> None:
        # Beside a mark of the source, a voltage at other buses is a power flow's result or its start.
        marked = any(
            "source" in bus or bus.get("type", "").casefold() in _SOURCE_TYPES for bus in self._buses
        )
        named = bool(self._sources) or self._settings.get("source", "") in {
            bus.get("id") for bus in self._buses
        }
        only_voltages = not (marked or named) and not all("vm_pu" in bus for bus in self._buses)
        listed = {source.get("bus") for source in self._sources}
        self._doubt_numbered_types()
        for bus in self._buses:
            voltage = {key: bus.pop(key) for key in ("vm_pu", "va_deg") if key in bus}
            kind, is_marked = bus.pop("type", "").casefold(), bus.pop("source", False)
            is_named = bus.get("id") == self._settings.get("source", "")
            is_source = (
                is_marked or is_named or kind in _SOURCE_TYPES or (only_voltages and "vm_pu" in voltage)
            )
            if is_source and bus.get("id") not in listed:
                self._sources.append({"bus": bus.get("id")} | voltage)
            if kind in _VOLTAGE_HOLDING_TYPES:
                self._problems.append(
                    f"bus {quoted(bus.get('id'))} is of type {quoted(kind)}: a bus that holds its voltage "
                    'cannot be modelled; make it "PQ", with its generation as a negative load'
                )
        if not self._sources:
            self._problems.append('no bus is a source: give the buses a column "source", and put yes in it')

    def _doubt_numbered_types(self) -> None:
        """Type 3 is MATPOWER's source, but a load in textbooks, where the source is 1."""
        third = [bus for bus in self._buses if bus.get("type") == "3"]
        if len(third) > max(len(self._buses) / 2, 1) and any(bus.get("p_kw") for bus in third):
            self._problems.append(
                "most buses are of type 3, which makes each a source, as in MATPOWER; "
                'write the types as "slack" and "PQ"'
            )

    def _branch(self, table: Columns, number: int, to_kv: float | None) -> dict[str, Any]:
        row = table.rows[number]
        branch = {k: v for k, v in row.items() if k not in ("length_km", "base_kv", "p_kw", "q_kvar")}
        for field, found in table.meanings.items():
            if found.per == "km" and field in row:
                branch[field] *= self._needed(
                    row.get("length_km"), f'{table.place(number)}: a figure per km needs "length_km"'
                )
            elif found.per == "pu" and field in row:
                lack = 'impedances in p.u. need base_kv, and a row such as "base_mva, 10" at the top'
                branch[field] *= (
                    self._needed(to_kv, lack) ** 2
                    * 1000
                    / self._needed(self._settings.get("base_kva") or None, lack)
                )
        unit = {key: branch.pop(key) for key in Transformer.model_fields if key in branch}
        if branch.pop("transformer", any(unit.get(key) for key in unit.keys() - {"rating_kva"})):
            return branch | {"transformer": unit | {"ratio": unit.get("ratio") or 1.0}}
        if unit.get("rating_kva") and to_kv:
            branch.setdefault("rating_a", unit["rating_kva"] / (math.sqrt(3) * to_kv))
        return branch

    def _needed(self, value: float | None, problem: str) -> float:
        if value is None or abs(value) > 1e100:
            self._problems.append(problem)
            return 1.0
        return value

    def _attach_switches(self, branches: dict[Any, dict[str, Any]]) -> None:
        for table in self._tables["switches"]:
            for number, row in enumerate(table.rows):
                switch = {key: value for key, value in row.items() if key != "branch"}
                if row.get("branch") not in branches:
                    self._problems.append(
                        f"{table.place(number)}: branch {quoted(row.get('branch'))} is not listed"
                    )
                    continue
                switch["end"] = switch.get("end", "").casefold()
                branches[row.get("branch")].setdefault("switches", []).append(switch)

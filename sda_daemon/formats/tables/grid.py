"""A grid from tables of buses and branches, whose columns are the fields of the network file."""

import math
from collections import defaultdict
from pathlib import Path
from typing import Any

from sda_daemon.errors import InputError
from sda_daemon.formats.jsontext import quoted
from sda_daemon.formats.reading import GridFile, Moves, some
from sda_daemon.formats.schema import MAX_ID_CHARS, Transformer
from sda_daemon.formats.tables.buses import merged_buses, sources_among
from sda_daemon.formats.tables.columns import Columns
from sda_daemon.formats.tables.guesses import ask_if_looped, guessed_states
from sda_daemon.formats.tables.layout import Layout
from sda_daemon.formats.tables.saving import edits_for, save
from sda_daemon.formats.validation import validate
from sda_daemon.grid.equipment import OF_SOURCES, OF_TRANSFORMERS

_LACKS = {
    "km": '{}: a figure per km needs "length_km"',
    "pu": 'impedances in p.u. need base_kv, and a row such as "base_mva, 10" at the top',
}


def read(layout: Layout, name: str) -> GridFile:
    """Read the grid in the tables that were found."""
    notes = list(layout.notes)
    tables = _read_tables(layout, notes)
    settings: dict[str, Any] = {}
    for table in tables["settings"]:
        for key, value in table.rows[0].items():
            if settings.setdefault(key, value) != value and key not in ("name", "description"):
                raise InputError(f'{table.place(0)}: "{key}" is set twice, to other values; keep one')
    assembly = _Assembly(tables, settings, notes)
    inventory = validate(assembly.data(name), notes)
    stateful = [*tables["branches"], *tables["switches"]]
    ask_if_looped(inventory, [*assembly.guesses, *guessed_states(stateful, layout.unread)])
    if not any(table.state for table in stateful):
        notes.append('no table has a column "closed", so every branch is taken as closed')

    def write(moves: Moves, out: Path) -> None:
        save(layout.files, edits_for(stateful, moves), out)

    return GridFile(inventory, write, notes)


def _read_tables(layout: Layout, notes: list[str]) -> dict[str, list[Columns]]:
    tables: dict[str, list[Columns]] = defaultdict(list)
    problems: list[str] = []
    buses: dict[str, str] = {}
    for kind in ("branches", "buses", "sources", "switches", "settings"):
        for table in layout.tables.get(kind, ()):
            try:
                tables[kind].append(Columns(table, kind, buses, notes))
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
        self._buses = merged_buses(tables["buses"], notes)
        self.guesses: list[str] = []
        self._sources = [dict(row) for table in tables["sources"] for row in table.rows]
        self._problems: list[str] = []

    def data(self, name: str) -> dict[str, Any]:
        rows = [row for table in self._tables["branches"] for row in table.rows]
        for number, row in enumerate(rows if not self._has("branches", "id") else (), start=1):
            row["id"] = str(number)
        self._take_loads_from_branches(rows)
        listed, named = {source.get("bus") for source in self._sources}, self._settings.get("source")
        in_a_fault = {b.get("id"): {key: b.pop(key) for key in OF_SOURCES if key in b} for b in self._buses}
        self._sources += sources_among(self._buses, listed, named, self.guesses, self._notes)
        self._sources = [in_a_fault.pop(source.get("bus"), {}) | source for source in self._sources]
        if others := [id_ for id_, figures in in_a_fault.items() if any(figures.values())]:
            self._notes.append(f"a short-circuit power is not used at bus {some(others)}, only at a source")
        if not self._sources:
            self._problems.append('no bus is a source: give the buses a column "source", and put yes in it')
        voltages = {row["base_kv"] for row in (*self._buses, *rows) if "base_kv" in row}
        if len(voltages) == 1:  # often stated once, at the source
            self._settings.setdefault("base_kv", voltages.pop())
        base_kv = {bus.get("id"): bus.get("base_kv", self._settings.get("base_kv")) for bus in self._buses}
        branches = [
            self._branch(table, number, [base_kv.get(row.get(end)) for end in ("from", "to")])
            for table in self._tables["branches"]
            for number, row in enumerate(table.rows)
        ]
        self._attach_switches({branch.get("id"): branch for branch in branches})
        if self._problems:
            raise InputError(list(dict.fromkeys(self._problems)))
        head = {key: value for key, value in self._settings.items() if key not in ("source", "base_kva")}
        head["format"] = 1 if head.get("format", 1) == 1 else head["format"]
        head.setdefault("name", name[:MAX_ID_CHARS])
        return head | {"sources": self._sources, "buses": self._buses, "branches": branches}

    def _has(self, kind: str, field: str) -> bool:
        return any(field in table.index for table in self._tables[kind])

    def _take_loads_from_branches(self, rows: list[dict[str, Any]]) -> None:
        """Papers print one table, with each load beside the branch that ends at its bus."""
        loaded = [row for row in rows if row.get("p_kw") or row.get("q_kvar")]
        if self._tables["buses"]:
            if loaded and not self._has("buses", "p_kw"):
                self._problems.append("the loads belong in the table of buses, not with the branches")
            elif loaded:
                self._notes.append("the powers beside the branches are not used: the buses have the loads")
            return
        if not self._has("branches", "p_kw"):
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
            raise InputError(f"no branch ends at bus {some(sorted(heads))}; list the sources in a table")
        if heads:
            self._settings["source"] = heads.pop()

    def _branch(self, table: Columns, number: int, kv: list[float | None]) -> dict[str, Any]:
        row, to_kv, place = table.rows[number], kv[1], table.place(number)
        branch = {k: v for k, v in row.items() if k not in ("base_kv", "p_kw", "q_kvar")}
        if to_kv and row.get("base_kv", to_kv) not in kv:
            self._problems.append(f"{place}: its base voltage is not that of its buses, {to_kv:g} kV")
        base_kva = self._settings.get("base_kva")
        bases = {"km": row.get("length_km"), "pu": to_kv and base_kva and to_kv * to_kv * 1000 / base_kva}
        for field, found in table.meanings.items():
            if found.per and field in row and isinstance(base := bases[found.per], float):
                branch[field] *= base
            elif found.per and field in row:
                self._problems.append(_LACKS[found.per].format(place))
        unit = {key: branch.pop(key) for key in Transformer.model_fields if key in branch}
        has_windings = any(
            unit.get(key) for key in unit.keys() - {"rating_kva", "from_rating_kva", *OF_TRANSFORMERS}
        )
        if branch.pop("transformer", has_windings):
            return branch | {"transformer": unit | {"ratio": unit.get("ratio") or 1.0}}
        if unit.get("rating_kva") and to_kv:
            rating_a = unit["rating_kva"] / math.sqrt(3) / to_kv
            branch["rating_a"] = min(branch.get("rating_a", math.inf), rating_a)
        return branch

    def _attach_switches(self, branches: dict[Any, dict[str, Any]]) -> None:
        for table in self._tables["switches"]:
            for number, row in enumerate(table.rows):
                switch = row | {"end": row.get("end", "").casefold()}
                if (id_ := switch.pop("branch", None)) in branches:
                    branches[id_].setdefault("switches", []).append(switch)
                else:
                    self._problems.append(f"{table.place(number)}: branch {quoted(id_)} is not listed")

"""A table's columns as fields of the network file, in its units."""

import math
import re
from dataclasses import replace
from itertools import islice
from typing import Any

from sda_daemon.errors import InputError
from sda_daemon.formats.jsontext import quoted
from sda_daemon.formats.reading import some
from sda_daemon.formats.schema import Branch, Bus, Document, Source, Switch
from sda_daemon.formats.tables.flags import Flags
from sda_daemon.formats.tables.headers import Meaning, example, meaning
from sda_daemon.formats.tables.numerals import readings
from sda_daemon.formats.tables.table import TOTAL, Cell, Table, label, text_of
from sda_daemon.formats.validation import meant
from sda_daemon.grid.names import canonical

_MODELS = {"buses": Bus, "branches": Branch, "switches": Switch, "sources": Source, "settings": Document}
_FLAG_DEFAULTS = {"closed": True, "open": True, "switchable": True, "load_break": True, "remote": None}
_FLAG_DEFAULTS |= dict.fromkeys(("dark", "transformer", "rated_by_power", "isolates"), False)
_FLAG_DEFAULTS |= dict.fromkeys(("protective", "of_source"))
_DESCRIPTIVE = ("remote", "customers", "priority")  # users have columns of their own by these names
_NUMBERING = re.compile(r"(no|number)\W*", re.IGNORECASE)
_QUANTITY = re.compile(r"(?<![a-z])([km]w|[km]var|ohms?)(?![a-z])", re.IGNORECASE)
_ESCAPED = re.compile(r"^'(?=[-=+@#'\d])")
_MAP = "Or say with --columns which column is which"
_BESIDE = "seems to belong to another table; put the tables below each other, or on sheets of their own"
_WHOLE = re.compile(r"(\d+)[.,]0+|")


class Columns:
    """One table, read. `rows` holds a dictionary of fields for each row of `table`."""

    def __init__(self, table: Table, kind: str, buses: dict[str, str], notes: list[str]) -> None:
        """`buses` are the ids that branches end at, by their canonical form."""
        self.kind, self.table, self._buses = kind, _with_units_of_cells(table, kind), buses
        self.index: dict[str, int] = {}
        self.meanings: dict[str, Meaning] = {}
        self.state: Flags | None = None
        self.unused: list[int] = []
        place = table.sheet.place(table.header_line)
        problems = [f"{place}: {text}" for text in self._read_header() or self._unaccounted()]
        remarks = self._remarks()
        titles_next = {len(table.rows) - 1} if table.lines[-1:] != table.sheet.lines[-1:] else set()
        self.remarks = [t for n in remarks - titles_next if not TOTAL.fullmatch(t := label(table.rows[n]))]
        self.table = self.table.without(remarks, notes)
        self.rows: list[dict[str, Any]] = [{} for _ in self.table.rows]
        for field, found in self.meanings.items():
            try:
                values = self._values(found)
            except InputError as error:
                if field not in _DESCRIPTIVE:
                    problems += error.problems
                    continue
                outcome = "no switch counts as remote" if field == "remote" else "the column is not used"
                notes.append(f"{error.problems[0]}, so {outcome}")
                values = [False if field == "remote" else None] * len(self.rows)
            for row, value in zip(self.rows, values, strict=True):
                if value is not None:
                    row["closed" if field == "open" else field] = value
        if problems:
            raise InputError(problems)
        if kind == "buses" and len(lacking := {"p_kw", "q_kvar"} - self.index.keys()) == 1:
            notes.append(f"{place}: taken as 0, having no column: {some(lacking)}")
        has_lengths = "length_km" in self.index and table.header[self.index["length_km"]] != "length_km"
        if has_lengths and self.meanings["r_ohm"].per != "km":
            notes.append(f"{place}: the impedances are of whole branches, as none is given per km")
        if self.unused:
            headers = some((table.header[column] or "(no header)" for column in self.unused), 30)
            notes.append(f"{place}: columns that are kept but not used: {headers}")

    def place(self, row: int) -> str:
        return self.table.sheet.place(self.table.lines[row])

    def _read_header(self) -> list[str]:
        problems, names = [], []
        for column, header in enumerate(self.table.header):
            found = meaning(header, self.kind)
            twin = found and {"open": "closed", "closed": "open"}.get(found.field)
            if found is None:
                self.unused += [column] * bool(header or any(self.table.texts(column)))
            elif found.factor is None:
                unit = example(found.field, self.kind)
                problems.append(f"{quoted(header)} has no unit that sda knows; add one, as in ({unit})")
            elif found.field == "name" and self.kind != "settings":
                names.append(column)
            elif (first := self.index.get(found.field, self.index.get(twin or ""))) is None:
                self.index[found.field], self.meanings[found.field] = column, found
            elif found.field == "type":
                self.unused.append(column)
            elif found.field == "id" and self._lists_buses(first) != self._lists_buses(column):
                self.index["id"] = first if self._lists_buses(first) else column  # the other is a load's own
            else:
                problems.append(f"{some([self.table.header[first], header])} mean the same; keep one. {_MAP}")
        if names and "id" not in self.index:
            self.index["id"], self.meanings["id"] = names.pop(0), Meaning("id", 0)
        if names := [column for column in names if not _NUMBERING.fullmatch(self.table.header[column])]:
            self.index["name"], self.meanings["name"] = names[0], Meaning("name", 0)
        return problems

    def _unaccounted(self) -> list[str]:
        """What is not used, though it looks as if it bears on the answer; or else what is lacking."""
        table, problems, has_loads = self.table, [], self.index.keys() & {"p_kw", "q_kvar"}
        first, last = sorted(self.index.get(field, 0) for field in ("to", "p_kw"))
        ends = table.texts(self.index["to"]) if has_loads and "to" in self.index else None
        for column in self.unused:
            header, texts = table.header[column], table.texts(column)
            field = meant(header, _MODELS[self.kind])
            has_header_below = not header and any(map(_QUANTITY.search, filter(_is_header, texts[:100])))
            if has_header_below or (ends and ends != texts and meaning(header, "buses") == Meaning("id", 0)):
                problems.append(f"column {column + 1} {_BESIDE}")
            elif field and field not in self.index and field not in _DESCRIPTIVE:
                problems.append(f"{quoted(header)} is not a column; did you mean {quoted(field)}? {_MAP}")
            elif self.kind == "buses" and _QUANTITY.search(header) and len(has_loads) < 2:
                problems.append(f'{quoted(header)} is not a column; loads go in "p_kw" and "q_kvar". {_MAP}')
        if ends and "p_kw" in self.index and "" in table.header[first:last]:
            problems.append(f"column {self.index['p_kw'] + 1} {_BESIDE}")
        needed = ("from", "to", "r_ohm", "x_ohm") if self.kind == "branches" else ()
        return problems or [f'there is no column "{f}". {_MAP}' for f in needed if f not in self.index]

    def _is_bus(self, cell: Cell) -> bool:
        return canonical(text_of(cell)) in self._buses

    def _lists_buses(self, column: int) -> bool:
        return self.kind == "buses" and all(map(self._is_bus, filter(None, self.table.texts(column))))

    def _remarks(self) -> set[int]:
        """The rows of totals and footnotes, and those that are commented out."""
        key = next((self.index[field] for field in ("from", "id", "bus") if field in self.index), 0)
        hashed = sum(label(row).startswith("#") for row in self.table.rows)
        are_comments = hashed < len(self.table.rows) / 2 and (
            key > 0 or self.kind != "branches"
        )  # or else ids

        def is_element(row: list[Cell]) -> bool:
            if self.kind == "settings" or (self.kind in ("buses", "sources") and self._is_bus(row[key])):
                return True
            filled = list(islice((text for text in map(text_of, row) if text.strip("-–=")), 2))
            if not filled or TOTAL.fullmatch(filled[0]) or (are_comments and filled[0][0] == "#"):
                return False
            return len(filled) > 1 or bool(readings(filled[0]))

        return {number for number, row in enumerate(self.table.rows) if not is_element(row)}

    def _values(self, found: Meaning) -> list[Any]:
        column = self.index[found.field]
        if found.factor:
            numbers = self.table.numbers(column, found.factor, shares=found.field.endswith(("_pu", "ratio")))
            return [None if math.isnan(x) else x for x in numbers.tolist()]
        is_source_flag = found.field == "source" and self.kind == "buses"
        if found.field not in _FLAG_DEFAULTS and not is_source_flag:
            texts = _as_typed(self.table.texts(column))
            is_end = found.field in ("from", "to")
            spelt = self._buses.setdefault if is_end else self._buses.get
            return [text and spelt(canonical(text), text) for text in texts]
        flags = Flags(self.table, column, _FLAG_DEFAULTS.get(found.field), inverted=found.field == "open")
        if found.field in ("closed", "open"):
            self.state = flags
        if found.field == "remote" and any(flags.values):  # beside "yes", a blank means no
            return list(map(bool, flags.values))
        return flags.values


def _is_header(text: str) -> bool:
    return bool(meaning(text, "buses") or meaning(text, "branches"))


def _with_units_of_cells(table: Table, kind: str) -> Table:
    """A header that lacks its unit takes that of its cells."""
    header = list(table.header)
    for n, name in enumerate(table.header):
        if (found := meaning(name, kind)) and found.factor is None and (unit := table.unit_in_cells(n)):
            header[n] += f" ({unit})"
    return replace(table, header=header)


def _as_typed(texts: list[str]) -> list[str | None]:
    """Undo what saving does to ids: 1.0 for 1, unbreakable spaces, and the apostrophe that marks a text."""
    wholes = [_WHOLE.fullmatch(text) for text in texts]
    if all(wholes):
        return [whole[1] for whole in wholes if whole]
    return [_ESCAPED.sub("", text).replace("\u00a0", " ") or None for text in texts]

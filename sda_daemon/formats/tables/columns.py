"""A table's columns as fields of the network file, in its units."""

import math
import re
from dataclasses import replace
from typing import Any

from sda_daemon.errors import InputError
from sda_daemon.formats.jsontext import quoted
from sda_daemon.formats.reading import some
from sda_daemon.formats.schema import Branch, Bus, Document, Source, Switch
from sda_daemon.formats.tables.flags import Flags
from sda_daemon.formats.tables.headers import Meaning, example, meaning
from sda_daemon.formats.tables.numerals import readings
from sda_daemon.formats.tables.table import Cell, Table, text_of
from sda_daemon.formats.validation import meant
from sda_daemon.grid.names import canonical

_MODELS = {"buses": Bus, "branches": Branch, "switches": Switch, "sources": Source, "settings": Document}
_FLAG_DEFAULTS = {"closed": True, "open": True, "switchable": True, "load_break": True, "remote": None}
_FLAG_DEFAULTS |= dict.fromkeys(("dark", "transformer", "rated_by_power"), False)
_DESCRIPTIVE = ("remote", "customers", "priority")  # users have columns of their own by these names
_NUMBERING = re.compile(r"(no|number)\W*", re.IGNORECASE)
_NEEDED = {"branches": ("from", "to", "r_ohm", "x_ohm")}
_TOTAL = re.compile(r"(grand |sub)?(totals?|sum|summe|gesamt)( load)?:?|Σ", re.IGNORECASE)
_QUANTITY = re.compile(r"(?<![a-z])([km]w|[km]var|ohms?)(?![a-z])", re.IGNORECASE)
_ESCAPED = re.compile(r"^'(?=[-=+@#'\d])")
_WHOLE = re.compile(r"(\d+)[.,]0+|")


class Spellings:
    """The ids met so far. One that comes again in another Unicode form keeps its first spelling."""

    def __init__(self) -> None:
        self._first: dict[str, str] = {}
        self.buses: set[str] = set()

    def of(self, text: str) -> str:
        return self._first.setdefault(canonical(text), text)

    def is_bus(self, text: str) -> bool:
        return self._first.get(canonical(text)) in self.buses


class Columns:
    """One table, read. `rows` holds a dictionary of fields for each row of `table`."""

    def __init__(self, table: Table, kind: str, ids: Spellings, notes: list[str]) -> None:
        self.kind, self.table, self._ids = kind, table, ids
        self.index: dict[str, int] = {}
        self.meanings: dict[str, Meaning] = {}
        self.state: Flags | None = None
        self.unused: list[int] = []
        self.remarks: list[str] = []  # the rows between its rows that are not read
        problems = self._read_header()
        self.table = self._without_remarks(notes)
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
        place = table.sheet.place(table.header_line)
        if kind == "buses" and len(lacking := {"p_kw", "q_kvar"} - self.index.keys()) == 1:
            notes.append(f"{place}: taken as 0, having no column: {some(lacking)}")
        if self.unused:
            headers = some((table.header[column] or "(no header)" for column in self.unused), 30)
            notes.append(f"{place}: columns that are kept but not used: {headers}")

    def place(self, row: int) -> str:
        return self.table.sheet.place(self.table.lines[row])

    def _read_header(self) -> list[str]:
        place, problems, names = self.table.sheet.place(self.table.header_line), [], []
        for column, header in enumerate(self.table.header):
            found = meaning(header, self.kind)
            twin = found and {"open": "closed", "closed": "open"}.get(found.field)
            if found is None:
                self.unused += [column] * bool(header or any(self.table.texts(column)))
            elif found.factor is None:
                unit = example(found.field, self.kind)
                problems.append(
                    f"{place}: {quoted(header)} has no unit that sda knows; add one, as in ({unit})"
                )
            elif found.field == "name" and self.kind != "settings":
                names.append(column)
            elif (first := self.index.get(found.field, self.index.get(twin or ""))) is None:
                self.index[found.field], self.meanings[found.field] = column, found
            elif found.field == "type":
                self.unused.append(column)
            elif found.field == "id" and self._lists_buses(first) != self._lists_buses(column):
                self.index["id"] = first if self._lists_buses(first) else column  # the other is a load's own
            else:
                problems.append(
                    f"{place}: {some([self.table.header[first], header])} mean the same; keep one"
                )
        if names and "id" not in self.index:
            self.index["id"], self.meanings["id"] = names.pop(0), Meaning("id", 0)
        if names := [column for column in names if not _NUMBERING.fullmatch(self.table.header[column])]:
            self.index["name"], self.meanings["name"] = names[0], Meaning("name", 0)
        for header in (self.table.header[column] for column in self.unused):
            field = meant(header, _MODELS[self.kind])
            if field and field not in self.index and field not in _DESCRIPTIVE:
                problems.append(f"{place}: {quoted(header)} is not a column; did you mean {quoted(field)}?")
            elif (
                self.kind == "buses"
                and _QUANTITY.search(header)
                and not {"p_kw", "q_kvar"} <= set(self.index)
            ):
                problems.append(f'{place}: {quoted(header)} is not a column; loads go in "p_kw" and "q_kvar"')
        if not problems:
            problems = [
                f'{place}: there is no column "{field}"'
                for field in _NEEDED.get(self.kind, ())
                if field not in self.index
            ]
        return problems

    def _lists_buses(self, column: int) -> bool:
        return self.kind == "buses" and all(map(self._ids.is_bus, filter(None, self.table.texts(column))))

    def _without_remarks(self, notes: list[str]) -> Table:
        """Leave out totals and footnotes."""
        key = next((self.index[f] for f in ("from", "id", "bus") if f in self.index), 0)

        def is_element(row: list[Cell]) -> bool:
            filled = [text_of(cell) for cell in row if text_of(cell).strip("-–=")]
            if self.kind == "settings" or (self.kind != "switches" and self._ids.is_bus(text_of(row[key]))):
                return True
            if not filled or _TOTAL.fullmatch(filled[0]):
                return False
            return len(filled) > 1 or bool(readings(filled[0]))

        kept = [number for number, row in enumerate(self.table.rows) if is_element(row)]
        for number in sorted(set(range(len(self.table.rows))) - set(kept))[:10]:
            text = next(filter(None, map(text_of, self.table.rows[number])), "")
            titles_next = (
                number + 1 == len(self.table.rows) and self.table.lines[-1] != self.table.sheet.lines[-1]
            )
            self.remarks += [f"the row {quoted(text)}"] * (not titles_next and not _TOTAL.fullmatch(text))
            notes.append(f"{self.place(number)}: taken for a title, a total or a remark, and not read")
        return replace(
            self.table, rows=[self.table.rows[n] for n in kept], lines=[self.table.lines[n] for n in kept]
        )

    def _values(self, found: Meaning) -> list[Any]:
        column = self.index[found.field]
        if found.factor:
            numbers = self.table.numbers(column, found.factor, shares=found.field.endswith(("_pu", "ratio")))
            return [None if math.isnan(x) else x for x in numbers.tolist()]
        is_source_flag = found.field == "source" and self.kind == "buses"
        if found.field not in _FLAG_DEFAULTS and not is_source_flag:
            texts = _as_typed(self.table.texts(column))
            return texts if found.field == "name" else [text and self._ids.of(text) for text in texts]
        flags = Flags(self.table, column, _FLAG_DEFAULTS.get(found.field), inverted=found.field == "open")
        if found.field in ("closed", "open"):
            self.state = flags
        if found.field == "remote" and any(flags.values):  # beside "yes", a blank means no
            return list(map(bool, flags.values))
        return flags.values


def _as_typed(texts: list[str]) -> list[str | None]:
    """Undo what saving does to ids: 1.0 for 1, unbreakable spaces, and the apostrophe that marks a text."""
    wholes = [_WHOLE.fullmatch(text) for text in texts]
    if all(wholes):
        return [whole[1] for whole in wholes if whole]
    return [_ESCAPED.sub("", text).replace("\u00a0", " ") or None for text in texts]

"""A table's columns as fields of the network file, in its units."""

import math
import re
from collections.abc import Container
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

_MODELS = {"buses": Bus, "branches": Branch, "switches": Switch, "sources": Source, "settings": Document}
_FLAG_DEFAULTS = {
    "closed": True,
    "open": True,
    "switchable": True,
    "remote": True,
    "dark": False,
    "transformer": False,
}
_NEEDED = {"branches": ("from", "to", "r_ohm", "x_ohm")}
_TOTAL = re.compile(r"(grand |sub)?(totals?|sum|summe|gesamt)( load)?:?|Σ", re.IGNORECASE)
_QUANTITY = re.compile(r"(?<![a-z])([km]w|[km]var|ohms?)(?![a-z])", re.IGNORECASE)
_ESCAPED = re.compile(r"^'(?=[-=+@#'\d])")
_WHOLE = re.compile(r"(\d+)[.,]0+|")


class Columns:
    """One table, read. `rows` holds a dictionary of fields for each row of `table`."""

    def __init__(self, table: Table, kind: str, bus_ids: Container[str], notes: list[str]) -> None:
        self.kind = kind
        self.index: dict[str, int] = {}
        self.meanings: dict[str, Meaning] = {}
        self.state: Flags | None = None
        self.table = table
        problems = self._read_header(notes)
        self.table = self._without_remarks(bus_ids, notes)
        self.rows: list[dict[str, Any]] = [{} for _ in self.table.rows]
        for field, found in self.meanings.items():
            try:
                for row, value in zip(self.rows, self._values(found), strict=True):
                    if value is not None:
                        row["closed" if field == "open" else field] = value
            except InputError as error:
                problems += error.problems
        if problems:
            raise InputError(problems)

    def place(self, row: int) -> str:
        return self.table.sheet.place(self.table.lines[row])

    def _read_header(self, notes: list[str]) -> list[str]:
        place, problems, unknown = self.table.sheet.place(self.table.header_line), [], []
        for column, header in enumerate(self.table.header):
            found = meaning(header, self.kind)
            twin = found and {"open": "closed", "closed": "open"}.get(found.field)
            if found is None:
                unknown += [header] if header else []
            elif found.factor is None:
                unit = example(found.field, self.kind)
                problems.append(
                    f"{place}: {quoted(header)} has no unit that sda knows; add one, as in ({unit})"
                )
            elif (first := self.index.get(found.field, self.index.get(twin or ""))) is None:
                self.index[found.field], self.meanings[found.field] = column, found
            elif found.field not in ("name", "type"):
                problems.append(
                    f"{place}: {some([self.table.header[first], header])} mean the same; keep one"
                )
        if "id" not in self.index and "name" in self.index and self.kind != "settings":
            self.index["id"], self.meanings["id"] = self.index.pop("name"), Meaning("id", 0)
            del self.meanings["name"]
        for header in unknown:
            field = meant(header, _MODELS[self.kind])
            if field and field not in self.index:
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
        if lacking := [
            field for field in ("p_kw", "q_kvar") if self.kind == "buses" and field not in self.index
        ]:
            notes.append(f"{place}: taken as 0, having no column: {some(lacking)}")
        if unknown:
            notes.append(f"{place}: columns that are kept but not used: {some(unknown, 10)}")
        return problems

    def _without_remarks(self, bus_ids: Container[str], notes: list[str]) -> Table:
        """Leave out totals, footnotes and the title of the next table."""
        key = next((self.index[f] for f in ("from", "id", "bus") if f in self.index), 0)

        def is_element(row: list[Cell]) -> bool:
            filled = [text_of(cell) for cell in row if text_of(cell).strip("-–=")]
            if self.kind == "settings" or (self.kind != "switches" and text_of(row[key]) in bus_ids):
                return True
            if not filled or _TOTAL.fullmatch(filled[0]):
                return False
            return len(filled) > 1 or bool(readings(filled[0]))

        kept = [number for number, row in enumerate(self.table.rows) if is_element(row)]
        for number in sorted(set(range(len(self.table.rows))) - set(kept))[:10]:
            if self.table.lines[number] == self.table.sheet.lines[-1] or number + 1 < len(self.table.rows):
                notes.append(f"{self.place(number)}: taken for a title, a total or a remark, and not read")
        return replace(
            self.table, rows=[self.table.rows[n] for n in kept], lines=[self.table.lines[n] for n in kept]
        )

    def _values(self, found: Meaning) -> list[Any]:
        column = self.index[found.field]
        if found.factor:
            return [
                None if math.isnan(x) else x for x in (self.table.numbers(column) * found.factor).tolist()
            ]
        is_source_flag = found.field == "source" and self.kind == "buses"
        if found.field not in _FLAG_DEFAULTS and not is_source_flag:
            return _ids(self.table.texts(column))
        flags = Flags(
            self.table, column, _FLAG_DEFAULTS.get(found.field, False), inverted=found.field == "open"
        )
        if found.field in ("closed", "open"):
            self.state = flags
        return flags.values


def _ids(texts: list[str]) -> list[str | None]:
    """Undo what saving does to ids: 1.0 for 1, unbreakable spaces, and the apostrophe that marks a text."""
    wholes = [_WHOLE.fullmatch(text) for text in texts]
    if all(wholes):
        return [whole[1] for whole in wholes if whole]
    return [_ESCAPED.sub("", text).replace("\u00a0", " ") or None for text in texts]

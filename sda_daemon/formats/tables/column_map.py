"""The user's word on which column of a table is which: the file of `--columns`."""

import tomllib
from dataclasses import replace
from typing import Literal

from pydantic import TypeAdapter, ValidationError

from sda_daemon.errors import InputError
from sda_daemon.formats.files import decode, read_bytes
from sda_daemon.formats.hints import given
from sda_daemon.formats.reading import some
from sda_daemon.formats.tables.table import Cell, Sheet, text_of

MAX_MAP_BYTES = 1_000_000
_Map = dict[
    Literal["buses", "branches", "loads", "switches", "sources", "profiles"], dict[str, str | list[str]]
]


class ColumnMap:
    """A section renames the cells of each row that has all of its headers. Without a file, there are none."""

    def __init__(self, of_profiles: bool) -> None:
        self._path, self._names, self._seen = given().columns, list[dict[str, str]](), set[str]()
        text = decode(read_bytes(self._path, MAX_MAP_BYTES)).text if self._path else ""
        try:
            sections = TypeAdapter(_Map).validate_python(tomllib.loads(text))
        except (ValueError, RecursionError) as error:
            cause = error.errors()[0]["loc"][0] if isinstance(error, ValidationError) else error
            form = 'give [buses], [branches] or [profiles], and lines such as p_kw = "its header"'
            raise InputError(f"{self._path}: {cause}: {form}") from None
        for fields in (each for name, each in sections.items() if (name == "profiles") == of_profiles):
            listed = {
                ours: [theirs] if isinstance(theirs, str) else theirs for ours, theirs in fields.items()
            }
            self._names.append({_folded(each): ours for ours, theirs in listed.items() for each in theirs})

    def in_sheet(self, sheet: Sheet) -> Sheet:
        return replace(sheet, rows=list(map(self.in_row, sheet.rows))) if self._names else sheet

    def in_row(self, row: list[Cell]) -> list[Cell]:
        folded = list(map(_folded, row))
        self._seen.update(cell for cell in folded if any(cell in names for names in self._names))
        names = max((names for names in self._names if names.keys() <= set(folded)), key=len, default={})
        return [names.get(text, cell) for text, cell in zip(folded, row, strict=True)]

    def check_all_met(self) -> None:
        if lacking := [header for names in self._names for header in names if header not in self._seen]:
            raise InputError(f"no table has the header {some(lacking)}, which {self._path} names")


def _folded(cell: Cell) -> str:
    return " ".join(text_of(cell).casefold().split())

"""Yes and no, closed and open, as people write them."""

import re
from functools import lru_cache

from sda_daemon.errors import InputError
from sda_daemon.formats.jsontext import quoted
from sda_daemon.formats.tables.table import BLANKS, Cell, Table, text_of

_YES_NO = "true/false 1/0 yes/no y/n t/f wahr/falsch ja/nein vrai/faux oui/non sí/no si/no x/ remote/manual"
_CLOSED_OPEN = (
    "closed/open close/open c/o nc/no on/off in/out geschlossen/offen normally_closed/normally_open "
    "n.c./n.o. in_service/out_of_service sectionalizing/tie sectionalising/tie"
)
_PAIRS = [
    (pair.replace("_", " ").split("/"), pair in _CLOSED_OPEN.split())
    for pair in f"{_YES_NO} {_CLOSED_OPEN}".split()
] + [(["n/c", "n/o"], True)]


@lru_cache(maxsize=256, typed=True)
def _word(cell: Cell) -> str:
    return re.sub(r"^([01])[.,]0+$", r"\1", re.sub(r"(?<=\w)[-_\s]+", " ", text_of(cell).casefold()))


class Flags:
    """A column of flags. If `inverted`, "yes" means open, while "open" and "closed" keep their sense."""

    def __init__(self, table: Table, column: int, default: bool | None, inverted: bool = False) -> None:
        self._cells = [row[column] for row in table.rows]
        self._inverted = inverted
        words = list(map(_word, self._cells))
        # Beside "NC", "NO" is normally open, and no denial.
        self._pairs = sorted(_PAIRS, key=lambda entry: "nc" not in entry[0]) if "nc" in words else _PAIRS
        stated = list(map({word: self._value(word) for word in set(words)}.get, words))
        unknown = [row for row, word in enumerate(words) if stated[row] is None and word not in BLANKS]
        if unknown:
            raise InputError(
                f"{table.place(row, column)}: {quoted(self._cells[row])} is neither yes nor no"
                for row in unknown[:100]
            )
        if default is not None and set(stated) == {None, default}:
            raise InputError(
                f"{table.place(stated.index(None), column)}: empty, in a column that only ever says "
                f"{quoted(self._cells[stated.index(default)])}; that is ambiguous, so fill it in"
            )
        self.values = [default if value is None else value for value in stated]
        self._samples = {
            value: cell for value, cell in zip(stated, self._cells, strict=True) if value is not None
        }

    def _value(self, word: str) -> bool | None:
        for pair, is_state in self._pairs:
            if word and word in pair:
                return (word == pair[0]) != (self._inverted and not is_state)
        return None

    def cell(self, value: bool) -> Cell:
        """The value in this column's own words."""
        if value in self._samples:
            return self._samples[value]
        other = self._samples.get(not value, "")
        if not isinstance(other, str):
            return type(other)(not other)
        pair = next((pair for pair, _ in self._pairs if other and _word(other) in pair), None)
        if pair is None:
            return "closed" if value else "open"
        word = pair[1 - pair.index(_word(other))] or ("" if self._inverted else "no")
        return word.upper() if other.isupper() else word.capitalize() if other[0].isupper() else word

"""Buses and switches as people speak of them.

Programs use ids, and people use names. An id always stands in quotes and a name never does, so that an
index cannot pass for a name. Every text here is one printable line.
"""

import unicodedata
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from sda_daemon.errors import InputError
from sda_daemon.text import printable

_CLASSES = ("line.", "transformer.", "autotrans.", "reactor.", "capacitor.", "swtcontrol.")


def canonical(text: str) -> str:
    """The one spelling of all the Unicode forms of a text."""
    return unicodedata.normalize("NFC", text)


@dataclass(frozen=True, repr=False)
class NameIndex:
    """The ids and names of a grid's buses, or of its branches."""

    _ids: Sequence[str]
    _names: Sequence[str | None]
    _any_case: bool = False  # as in OpenDSS, whose names are lower case here, and may come with their class

    @property
    def has_names(self) -> bool:
        return bool(self._by_name)

    def label(self, index: int, noun: str) -> str:
        """`Mill Lane`, or `bus "7"` without a name. A name that could mean another comes with its id."""
        id_, name = self._ids[index], self._names[index]
        if name is None and self.has_names:
            return printable(f'{noun} id "{id_}"')
        if name is None or name == id_:
            return printable(f'{noun} "{id_}"')
        text, key = " ".join(name.split()), canonical(name)
        if not any(char.isalpha() for char in name):
            return printable(f'{noun} {text} (id "{id_}")')
        is_unique = len(self._by_name[key]) == 1 and key not in self._by_id
        return printable(text if is_unique else f'{text} (id "{id_}")')

    def find(self, text: str, noun: str) -> int:
        """The index of the element with this id, or else of the only one with this name."""
        key = canonical(text.lower() if self._any_case else text)
        if self._any_case and key not in self._by_id and key.startswith(_CLASSES):
            key = key.partition(".")[2]
        if key in self._by_id:
            return self._by_id[key]
        found = self._by_name.get(key, [])
        if len(found) == 1:
            return found[0]
        if not found:
            raise InputError(printable(f'there is no {noun} "{text[:200]}" in this grid, by id or by name'))
        ids = ", ".join(f'"{self._ids[index]}"' for index in found[:5]) + (", ..." if len(found) > 5 else "")
        raise InputError(printable(f'more than one {noun} is named "{text}"; give the id: {ids}'))

    @cached_property
    def _by_id(self) -> dict[str, int]:
        return {canonical(id_): index for index, id_ in enumerate(self._ids)}

    @cached_property
    def _by_name(self) -> dict[str, list[int]]:
        found = defaultdict(list)
        for index, name in enumerate(self._names):
            if name is not None:
                found[canonical(name)].append(index)
        return dict(found)

"""What every reader returns."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple, Self, TypeAlias

from sda_daemon.errors import InputError
from sda_daemon.formats.inventory import Inventory
from sda_daemon.formats.jsontext import quoted
from sda_daemon.formats.schema import Document
from sda_daemon.grid import Network

Moves: TypeAlias = Mapping[str, bool]
"""The switches and branches that differ from the file, by id: True for closed."""


@dataclass(frozen=True)
class GridFile:
    """A grid as a file describes it, and the way to write a switch state back."""

    inventory: Inventory
    write: Callable[[Moves, Path], None]
    notes: list[str] = field(default_factory=list)
    three_phase: Network | None = None  # if the grid is one, of which the inventory is only the outline

    @property
    def document(self) -> Document:
        return self.inventory.document()

    def balanced(self, purpose: str) -> Inventory:
        """The inventory, for a use that needs it to be the whole grid."""
        if self.three_phase is not None:
            self.three_phase.require_balanced(purpose)
        return self.inventory

    def noting(self, notes: Iterable[str]) -> Self:
        return replace(self, notes=[*notes, *self.notes])


class FaultyDocument(InputError):
    """A file has faulty fields. `rest` is the grid with stand-ins for them, so that checks can go on."""

    def __init__(self, problems: Iterable[str], rest: Document | None = None) -> None:
        super().__init__(problems)
        self.rest = rest


class Named(NamedTuple):
    """An element in a message about a file: the id to find it by, and what people call it."""

    id: str
    name: object

    def __str__(self) -> str:
        return quoted(self.id) + (f" (named {quoted(self.name)})" if self.name else "")


@contextmanager
def naming(place: object) -> Iterator[None]:
    """Put the name of a file before each problem that does not start with it."""
    try:
        yield
    except InputError as error:
        named = [text if text.startswith(str(place)) else f"{place}: {text}" for text in error.problems]
        InputError.__init__(error, named)
        raise


def some_of(network: Network, indices: Iterable[int], *, buses: bool = False) -> str:
    """As `some`, for branches or buses: each by its quoted id, with its name if it has one."""
    ids, names = (network.bus_ids, network.bus_names) if buses else (network.branch_ids, network.branch_names)
    return some(Named(ids[n], names[n]) for n in indices)


def some(names: Iterable[object], limit: int = 5) -> str:
    """List the first few of the names, and count the others."""
    listed = list(names)
    rest = f" and {len(listed) - limit} more" if len(listed) > limit else ""
    return ", ".join(str(each) if isinstance(each, Named) else quoted(each) for each in listed[:limit]) + rest

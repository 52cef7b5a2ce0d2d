"""A network file in columns: what every reader makes, and what a network is built from."""

from dataclasses import dataclass
from itertools import chain
from typing import Any, Self

import numpy as np

from sda_daemon.formats.elements import Elements
from sda_daemon.formats.schema import MAX_ELEMENTS, Branch, Bus, Document, Head, Switch, Transformer
from sda_daemon.grid.network import Ints


@dataclass
class Listing:
    """The fields of a network file, which may still be faulty."""

    head: dict[str, Any]  # all but the buses and the branches
    buses: Elements
    branches: Elements
    switches: Elements
    line_of_switch: Ints  # one with -1 is left out

    @classmethod
    def of(cls, data: dict[str, Any]) -> Self:
        head = dict(data)
        buses, branches = head.pop("buses"), head.pop("branches")
        on_each: list[Any] = [dict.get(branch, "switches", []) for branch in branches]
        if {type(buses), type(branches), *map(type, on_each)} != {list}:
            raise TypeError
        switches = Elements(Switch, list(chain.from_iterable(on_each)))
        lines = np.repeat(np.arange(len(branches)), np.fromiter(map(len, on_each), np.int64))
        return cls(head, Elements(Bus, buses), Elements(Branch, branches), switches, lines)

    def data(self) -> dict[str, Any]:
        """As the file has them, element by element."""
        buses = [self.buses.copy_of(n) for n in range(len(self.buses))]
        branches: list[Any] = [self.branches.copy_of(k) | {"switches": []} for k in range(len(self.branches))]
        for n in np.flatnonzero(self.line_of_switch >= 0).tolist():
            branches[self.line_of_switch[n]]["switches"].append(self.switches.copy_of(n))
        return self.head | {"buses": buses, "branches": branches}


class Inventory:
    """The switches and the transformers are those of the branches, in order."""

    def __init__(self, listing: Listing, *, check: bool = True) -> None:
        """Raise a LookupError, TypeError or ValueError unless it is a document just as it stands."""
        self.head = Head.model_validate(listing.head) if check else Head.model_construct(**listing.head)
        if check and (not listing.buses or max(len(listing.buses), len(listing.branches)) > MAX_ELEMENTS):
            raise ValueError
        self.buses, self.branches = (
            kind.in_columns(check=check) for kind in (listing.buses, listing.branches)
        )
        lines = listing.line_of_switch
        order = lines.argsort(kind="stable")[np.count_nonzero(lines < 0) :]
        self.switches, self.line_of_switch = listing.switches.in_columns(order, check=check), lines[order]
        units = self.branches["transformer"]
        self.is_transformer = np.not_equal(units, np.array(None))
        self.transformers = Elements(Transformer, units[self.is_transformer].tolist()).in_columns(check=check)

    @classmethod
    def of(cls, document: Document) -> Self:
        data = document.model_dump(by_alias=True, exclude_unset=True) | {"sources": document.sources}
        return cls(Listing.of(data), check=False)

    def document(self) -> Document:
        """The same, element by element."""
        listing = Listing(dict(self.head), self.buses, self.branches, self.switches, self.line_of_switch)
        return Document.model_validate(listing.data())

"""What was guessed about tables. Advice to open a loop that is not there cuts off buses, so we ask."""

import re
from collections.abc import Iterator

from sda_daemon.errors import InputError
from sda_daemon.formats.build import build
from sda_daemon.formats.inventory import Inventory
from sda_daemon.formats.jsontext import quoted
from sda_daemon.formats.reading import some
from sda_daemon.formats.tables.columns import Columns
from sda_daemon.grid import feeders

_OF_TIES = re.compile(r"(?i)(?<![a-z])(ties?|open|offen|trennstellen?)(?![a-z])|tie.?(line|switch)")
_FEW_VALUES = 3


def guessed_states(tables: list[Columns], unread: list[str]) -> Iterator[str]:
    """Say where branches count as closed for want of a column, though the file may say otherwise."""
    stateless = (each for each in tables if each.state is None)
    for columns in sorted(stateless, key=lambda each: not _OF_TIES.search(each.table.title)):
        table = columns.table
        place = table.sheet.place(table.header_line)
        hints = [f"it is titled {quoted(table.title)}"] * bool(_OF_TIES.search(table.title))
        hints += ["a comment speaks of ties"] * bool(_OF_TIES.search(table.sheet.comments))
        hints += [f"the row {quoted(remark)} may be a title" for remark in columns.remarks]
        for column in columns.unused:
            values = set(table.texts(column))
            if 1 < len(values) <= _FEW_VALUES or _OF_TIES.search(" ".join(list(values)[:100])):
                hints.append(f"column {quoted(table.header[column])} may hold states")
        hints += ["there are other tables of branches"] * (sum(t.kind == columns.kind for t in tables) > 1)
        hints += [f"{each} is not read" for each in unread]
        if hints and not (columns.kind == "branches" and any(t.kind == "switches" for t in tables)):
            yield f'{place}: all of this table was taken as closed, but {hints[0]}; add a column "closed"'


def ask_if_looped(inventory: Inventory, guesses: list[str]) -> None:
    """Raise the guesses as a question if the normal state has a loop, or a path between two sources."""
    if not guesses:
        return
    try:
        network = build(inventory)
    except InputError:
        return  # whoever builds it next will say why
    forest, circuit = feeders(network), network.circuit
    for link in forest.links.tolist():
        loop = [link, *forest.path(circuit.from_bus[link], circuit.to_bus[link])]
        if network.switchable[loop].any():
            ids = some(network.branch_ids[k] for k in loop)
            raise InputError(f"{guess}. Is the loop of branch {ids} really closed?" for guess in guesses)

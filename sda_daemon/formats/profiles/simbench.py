"""SimBench's profiles. Each load, generator and store of a pandapower net names its own shape."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from sda_daemon.errors import InputError
from sda_daemon.formats.jsontext import quoted
from sda_daemon.formats.pandapower.frames import Net
from sda_daemon.formats.profiles.series import Profiles, Term
from sda_daemon.formats.profiles.sources import ProfileTable, read_columns
from sda_daemon.formats.row import Row
from sda_daemon.formats.tables import Sheet, Table
from sda_daemon.grid.network import Network

FILES = {
    "load": "LoadProfile.csv",
    "renewables": "RESProfile.csv",
    "powerplants": "PowerPlantProfile.csv",
    "storage": "StorageProfile.csv",
}

Library = Callable[[str], ProfileTable | None]
"""The table of shapes for a key of FILES, if there is one."""


class _Part(NamedTuple):
    """One power that follows a shape. As in SimBench, only a load's reactive power has one."""

    element: str
    field: str
    kva: complex  # drawn for one MW or Mvar of the field
    suffix: str
    groups: tuple[str, ...]


_PARTS = (
    _Part("load", "p_mw", 1000, "_pload", ("load",)),
    _Part("load", "q_mvar", 1000j, "_qload", ("load",)),
    _Part("sgen", "p_mw", -1000, "", ("renewables", "powerplants")),
    _Part("storage", "p_mw", 1000, "", ("storage",)),
)


def in_folder(folder: Path, encoding: str | None) -> Library:
    return lambda group: read_columns(path, encoding) if (path := folder / FILES[group]).exists() else None


def in_net(net: Net, path: Path) -> Library:
    def table(group: str) -> ProfileTable | None:
        frame = net.frame("profiles", group)
        lines = list(range(1, len(frame.data) + 1))
        sheet = Sheet(path, f"profiles.{group}", frame.data, lines)
        columns = ProfileTable.of(Table(sheet, list(map(str, frame.columns)), 0, frame.data, lines))
        return columns if columns.rows and columns.header else None

    return table


def names_profiles(net: Net) -> bool:
    return next(_profiled(net), None) is not None


def read(net: Net, library: Library, network: Network) -> Profiles:
    """Let each element of `net` that names a profile follow it. The others stay as they are."""
    tables: dict[str, ProfileTable | None] = {}
    shapes: dict[tuple[str, str], int] = {}
    steady_kva, terms = network.load_kva.copy(), []
    for part, row in _profiled(net):
        name = f"{row.get('profile')}{part.suffix}"
        for group in part.groups:
            table = tables[group] = tables[group] if group in tables else library(group)
            if table is not None and name in table.header:
                break
        else:
            raise InputError(f"{row} follows profile {quoted(name)}, which {FILES[part.groups[0]]} must hold")
        if (bus := network.bus_index.get(str(row.get("bus")))) is None:
            raise InputError(f"{row} is at bus {quoted(row.get('bus'))}, which the network does not have")
        kva = part.kva * row.number(part.field) * row.number("scaling", 1.0)
        steady_kva[bus] -= kva
        terms.append(Term(shapes.setdefault((group, name), len(shapes)), bus, kva))
    if not terms:
        raise InputError("no load or generator names a profile; give a table of profiles")
    used = {group: table for group, _ in shapes if (table := tables[group]) is not None}
    first, *others = used.values()
    for table in (each for each in others if each.time_columns.keys != first.time_columns.keys):
        raise InputError(f"{table.place(0, 0)}: the times differ from those at {first.place(0, 0)}")
    columns = [used[group].numbers(used[group].header.index(name)) for group, name in shapes]
    return Profiles.of(first.steps(range(first.rows)), columns, np.round(steady_kva, 9), terms)


def _profiled(net: Net) -> Iterator[tuple[_Part, Row]]:
    for part in _PARTS:
        for row in net.rows(part.element):
            if row.get("profile") and row.flag("in_service"):
                yield part, row

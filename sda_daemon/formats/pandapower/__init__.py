"""pandapower nets, in JSON files and in memory.

A bus's id is its index, and so is a switch's. In a net without switches the lines take that part,
and `in_service` is their state.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from sda_daemon.formats import jsontext
from sda_daemon.formats.draft import Draft
from sda_daemon.formats.files import Text, write_atomically
from sda_daemon.formats.inventory import Inventory
from sda_daemon.formats.pandapower.branches import States, add_branches
from sda_daemon.formats.pandapower.buses import add_buses
from sda_daemon.formats.pandapower.frames import Net, net_of
from sda_daemon.formats.reading import GridFile, Moves, some

_FOLLOWED_OPTIONS = {
    *("f_hz", "trafo_model", "trafo_loading", "trafo3w_losses", "switch_rx_ratio"),
    *("consider_line_temperature", "voltage_depend_loads", "enforce_q_lims"),
    *("algorithm", "init", "max_iteration", "tolerance_mva", "numba", "lightsim2grid"),  # change no result
}


def read(data: dict[str, Any], source: Text, name: str) -> GridFile:
    """Read a pandapower file, given parsed and as text."""
    net = net_of(data)
    inventory, notes, states = convert(net, name)

    def write(moves: Moves, out: Path) -> None:
        changes: dict[jsontext.Place, object] = {}
        for table, column, rows in cells_of(moves, states):
            at, text = net.frame(table).columns.index(column), net.entries[table]["_object"]
            is_geo = net.entries[table]["_class"] == "GeoDataFrame"
            cells: dict[jsontext.Place, object] = {
                ("features", row, "properties", column) if is_geo else ("data", row, at): closed
                for row, closed in rows.items()
            }
            changes[table, "_object"] = jsontext.edit(text, cells)
        if isinstance(data.get("_object"), str):
            changes = {("_object",): jsontext.edit(data["_object"], changes)}
        elif "_object" in data:
            changes = {("_object", *place): text for place, text in changes.items()}
        write_atomically(out, source.encode(jsontext.edit(source.text, changes)))

    return GridFile(inventory, write, notes)


def cells_of(moves: Moves, states: States) -> Iterator[tuple[str, str, dict[int, bool]]]:
    """The table, the column and the new values by row."""
    for (table, column), ids in states.items():
        if rows := {row: moves[id_] for row, id_ in enumerate(ids) if id_ in moves}:
            yield table, column, rows


def convert(net: Net, fallback_name: str) -> tuple[Inventory, list[str], States]:
    name = net.scalar("name")
    draft = Draft(name if isinstance(name, str) and name else fallback_name)
    in_service = add_buses(net, draft)
    states = add_branches(net, draft, in_service)
    if unused := [key for key in net.options().fields if key not in _FOLLOWED_OPTIONS]:
        draft.note(f"user_pf_options that are not followed: {some(unused, 20)}")
    return draft.finish(), draft.notes, states

"""Grids in files. A reader makes an Inventory of a file, and `build` makes a Network of that.

A switch state goes back as an edit of the file that came in, so all else in it stays as it was.
"""

import gc
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

from sda_daemon.errors import InputError
from sda_daemon.formats import native, pandapower
from sda_daemon.formats.build import build
from sda_daemon.formats.data_frames import as_file, is_data_frame
from sda_daemon.formats.detect import read
from sda_daemon.formats.files import write_atomically
from sda_daemon.formats.hints import hinting
from sda_daemon.formats.inventory import Inventory
from sda_daemon.formats.pandapower.frames import Net
from sda_daemon.formats.plausibility import doubts
from sda_daemon.formats.reading import Moves, naming, some
from sda_daemon.formats.schema import Document
from sda_daemon.formats.tables import export
from sda_daemon.grid import Network

if TYPE_CHECKING:
    from sda_daemon.solver import Result

__all__ = ["IEEE33", "apply_to_pandapower", "convert", "from_pandapower", "load_network", "save_state"]

IEEE33 = Path(__file__).resolve().parents[1] / "data" / "ieee33.json"
"""The 33-bus grid of Baran and Wu (1989)."""

PathLike: TypeAlias = str | os.PathLike[str]
PandapowerNet: TypeAlias = Mapping[str, Any]


@contextmanager
def _without_collecting() -> Iterator[None]:
    """A reader makes many objects and no garbage. The collector would take a quarter of the time."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if collecting:
            gc.enable()


@_without_collecting()
def load_network(
    source: PathLike | PandapowerNet,
    *,
    encoding: str | None = None,
    columns: PathLike | None = None,
    script_root: PathLike | None = None,
) -> Network:
    """Read a grid from a file in any of the formats, chosen by content, or from a pandapower net.

    `encoding` is that of text which is not Unicode. `columns` is a TOML file that says which column of a
    table is which. `script_root` is the folder tree that an OpenDSS script may read, if it is
    not its own.
    """
    if is_data_frame(source):
        with as_file(source) as file:
            return load_network(file, columns=columns)
    if isinstance(source, Mapping):
        return from_pandapower(source)
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"a grid is a path, a pandapower net or a DataFrame, not a {type(source).__name__}")
    with hinting(columns=columns, script_root=script_root):
        reading = read(Path(source), encoding)
    with naming(Path(source)):
        return _network(reading.inventory, reading.notes, reading.three_phase)


def load_document(source: PathLike, encoding: str | None = None) -> Document:
    """Read a grid in the units of the network file, and check it."""
    reading = read(Path(source), encoding)
    with naming(Path(source)):
        build(reading.balanced("sda diff"))
    return reading.document


def save_state(source: PathLike, network: Network, out: PathLike, encoding: str | None = None) -> None:
    """Write `source` again as `out`, with the switch state of `network`. The two may be one file."""
    reading = read(Path(source), encoding)
    with naming(Path(source)):
        moves = _moves(reading.inventory, network)
    reading.write(moves, Path(out))


def convert(source: PathLike, out: PathLike, encoding: str | None = None) -> Network:
    """Write a grid as a network file (.json), as tables (.xlsx, .csv), or as a folder of CSV files."""
    out = Path(out)
    writers: dict[str, Callable[[Document, Path], None]] = {
        ".json": lambda document, out: write_atomically(out, native.dumps(document).encode()),
        ".xlsx": export.write_xlsx,
        ".csv": export.write_csv,
        "": export.write_folder,
    }
    write = writers.get("" if out.is_dir() else out.suffix.casefold())
    if write is None:
        raise InputError(f"{out}: sda converts to .json, .xlsx, .csv, or a folder of CSV files")
    if out.resolve() == Path(source).resolve():
        raise InputError(
            f"{out}: this is the input, and all that sda does not model would be lost; name another"
        )
    reading = read(Path(source), encoding)
    with naming(Path(source)):
        network = _network(reading.balanced("sda convert"), reading.notes)
    write(reading.document, out)
    return network


@_without_collecting()
def from_pandapower(net: PandapowerNet) -> Network:
    """Read a pandapower net, which is not changed."""
    if not hasattr(net.get("bus"), "columns"):
        raise InputError("not a pandapower net: it has no table of buses")
    inventory, notes, _ = pandapower.convert(Net(net), "pandapower")
    return _network(inventory, notes)


def apply_to_pandapower(result: "Result", net: PandapowerNet) -> None:
    """Set the switches of the net that was solved, or its lines if it has none, to the result's state."""
    inventory, _, states = pandapower.convert(Net(net), "pandapower")
    moves = _moves(inventory, result.network.at(closed=result.closed))
    for table, column, rows in pandapower.cells_of(moves, states):
        for row, closed in rows.items():
            net[table].loc[net[table].index[row], column] = closed


def _network(grid: Inventory, notes: Sequence[str], built: Network | None = None) -> Network:
    network = built or build(grid)
    return replace(network, notes=(*notes, *network.notes, *doubts(network)))


def _moves(inventory: Inventory, network: Network) -> Moves:
    stored = build(inventory)
    wanted = dict(zip(network.branch_ids, network.closed.tolist(), strict=True))
    present = dict(zip(stored.branch_ids, stored.closed.tolist(), strict=True))
    switches = {
        id_
        for grid in (stored, network)
        for id_, free in zip(grid.branch_ids, grid.switchable, strict=True)
        if free
    }
    if strangers := sorted(switches - (wanted.keys() & present.keys())):
        raise InputError(
            f"this is not the grid that was solved: only one of them has branch {some(strangers)}"
        )
    return {id_: wanted[id_] for id_, closed in present.items() if wanted.get(id_, closed) != closed}

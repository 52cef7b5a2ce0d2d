"""A switch state goes back into the cells that it came from."""

from collections import defaultdict
from pathlib import Path
from typing import TypeAlias

from sda_daemon.errors import InputError
from sda_daemon.formats.files import make_folder, write_atomically
from sda_daemon.formats.reading import Moves, naming
from sda_daemon.formats.tables.columns import Columns
from sda_daemon.formats.tables.layout import SUFFIXES
from sda_daemon.formats.tables.table import Cell, Sheet

SheetEdits: TypeAlias = dict[Sheet, dict[tuple[int, int], Cell]]


def edits_for(tables: list[Columns], moves: Moves) -> SheetEdits:
    """The cells to change. A table with no column for the state gains one."""
    edits: SheetEdits = defaultdict(dict)
    for columns in tables:
        table, state = columns.table, columns.state
        moved = {
            line: moves[row["id"]]
            for line, row in zip(table.lines, columns.rows, strict=True)
            if row["id"] in moves
        }
        if state is not None:
            column = columns.index.get("closed", columns.index.get("open", 0))
            edits[table.sheet] |= {(line, column): state.cell(closed) for line, closed in moved.items()}
        elif moved:
            column = max(map(len, table.sheet.rows)) if table.sheet.name else len(table.header)
            edits[table.sheet][table.header_line, column] = "closed"
            edits[table.sheet] |= {
                (line, column): "yes" if moved.get(line, True) else "no" for line in table.lines
            }
    return edits


def save(files: dict[Path, bytes], edits: SheetEdits, out: Path) -> None:
    """Write one file as `out`. Several go into the folder `out`, or back in place if `out` is one of them."""
    files = dict(files)
    for sheet, cells in edits.items():
        with naming(sheet.path):
            files |= {sheet.path: sheet.edit(files[sheet.path], cells)} if cells and sheet.edit else {}
    stateful = {sheet.path for sheet in edits} or set(files)
    if len(files) == 1 and not out.is_dir():
        targets = dict.fromkeys(files, out)
    elif any(out.resolve() == path.resolve() for path in files):
        targets = {path: path for path in stateful}
    elif out.suffix.casefold() in SUFFIXES:
        raise InputError(f"{out}: the grid came in {len(files)} files, so name a folder to write them to")
    else:
        make_folder(out)
        targets = {path: out / path.name for path in files}
    for path, target in targets.items():
        write_atomically(target, files[path])

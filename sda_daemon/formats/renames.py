"""A rename map: a table of two columns, with each switch's old id and its new one."""

from pathlib import Path

from sda_daemon.errors import InputError
from sda_daemon.formats.files import read_bytes
from sda_daemon.formats.tables import read_sheets
from sda_daemon.formats.tables.table import text_of

MAX_RENAMES = 10_000
_OLD, _NEW = ("old", "from"), ("new", "to")


def read_renames(path: Path, encoding: str | None = None) -> dict[str, str]:
    """The header is `old,new`. Without one, the old id comes first."""
    sheets = read_sheets(path, read_bytes(path), encoding)
    if len(sheets) != 1:
        raise InputError(f"{path}: a rename map has one sheet, and this has {len(sheets)}")
    rows = [
        (line, [text_of(cell) for cell in cells])
        for line, cells in zip(sheets[0].lines, sheets[0].rows, strict=True)
    ]
    old = new = None
    for number, (_, cells) in enumerate(rows):
        words = [cell.casefold().replace("_", " ").partition(" ")[0] for cell in cells]
        old, new = (
            next((n for n, word in enumerate(words) if word in names), None) for names in (_OLD, _NEW)
        )
        if old is not None and new is not None:
            rows = [
                (line, [each[n] if n < len(each) else "" for n in (old, new)])
                for line, each in rows[number + 1 :]
            ]
            break
    renames: dict[str, str] = {}
    for line, cells in rows:
        if not (ids := [cell for cell in cells if cell]):
            continue
        if len(ids) != 2:
            raise InputError(
                f"{sheets[0].place(line)}: a row holds an old id and a new one, under the header old,new"
            )
        if renames.setdefault(ids[0], ids[1]) != ids[1]:
            raise InputError(f'{sheets[0].place(line)}: "{ids[0]}" has been given another new id above')
    if len(renames) > MAX_RENAMES:
        raise InputError(f"{path}: {len(renames)} renames, over the limit of {MAX_RENAMES}")
    return renames

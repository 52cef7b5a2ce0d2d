"""CSV with any usual separator."""

import csv
import io
import re
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from itertools import accumulate
from pathlib import Path

from sda_daemon.errors import InputError
from sda_daemon.formats.files import decode
from sda_daemon.formats.jsontext import splice
from sda_daemon.formats.tables.table import MAX_CELLS, Cell, Edits, Sheet, is_figure, text_of

_SEPARATORS = ",;\t|"


def read(path: Path, data: bytes, encoding: str | None) -> Sheet:
    """Return the rows of the file, without empty rows and `#` comments."""
    source = decode(data, encoding)
    text = source.text.rstrip("\x1a")
    if "\0" in text:
        raise InputError("this is neither text nor an xlsx workbook")
    separator = _separator(text)
    if text.count(separator) + text.count("\n") > MAX_CELLS:
        raise InputError(f"the table has more than the limit of {MAX_CELLS:,} cells")
    rows, lines = [], []
    comments: list[str] = []
    for line, row in _rows(text, separator, comments):
        rows.append(row)
        lines.append(line)
    edit, notes = partial(_edit, separator, encoding), tuple(f"{path}: {note}" for note in source.notes)
    return Sheet(
        path, None, rows, lines, edit, "." if separator == "," else None, notes, " ".join(comments[:100])
    )


def _rows(text: str, separator: str, comments: list[str] | None = None) -> Iterator[tuple[int, list[Cell]]]:
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            row: list[Cell] = list(map(str.strip, cells))
            while row and row[-1] == "":
                row.pop()
            if row and not (len(row) == 1 and cells[0].startswith(("#", "sep="))):
                if reader.line_num > line and _runs_on(cells, separator):
                    raise csv.Error("a quote is never closed")
                yield line, row
            elif row and comments is not None:
                comments.append(cells[0])
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"line {line}: not valid CSV: {error}") from None


def _runs_on(cells: list[str], separator: str) -> bool:
    """Whether a cell of several lines has swallowed rows, as after a stray quote."""
    return any(cell.partition("\n")[2].count(separator) > max(len(cells), 2) for cell in cells)


def _separator(text: str) -> str:
    """The separator that Excel's first line names, or else the one that sets most numbers free."""
    if hint := re.match(r'"?sep=([,;\t|])', text):
        return hint[1]
    sample = text[:20_000]

    def merit(separator: str) -> tuple[int, int]:
        cells: list[Cell] = []
        with suppress(InputError):
            for _, row in _rows(sample, separator):
                cells += row
        return sum(map(is_figure, cells)), len(cells)

    return max(_SEPARATORS, key=merit)


def _edit(separator: str, encoding: str | None, data: bytes, edits: Edits) -> bytes:
    source = decode(data, encoding)
    starts = [0, *accumulate(map(len, io.StringIO(source.text, newline="")))]
    cell = re.compile(rf'( *"(?:[^"]|"")*")?[^{separator}\r\n]*')
    splices = []
    for (line, column), value in edits.items():
        found, lacking = cell.match(source.text, starts[line - 1]), column
        while found and lacking and source.text.startswith(separator, found.end()):
            found, lacking = cell.match(source.text, found.end() + 1), lacking - 1
        assert found is not None  # the pattern matches the empty text
        if lacking:
            splices.append((found.end(), found.end(), separator * lacking + text_of(value)))
        else:
            old = found[0].strip().strip('"').strip()
            new = found[0].replace(old, text_of(value)) if old else text_of(value)
            splices.append((*found.span(), new))
    return source.encode(splice(source.text, splices))

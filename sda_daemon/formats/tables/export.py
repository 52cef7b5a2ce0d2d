"""A grid as tables that `grid` reads back: one CSV file, a folder of them, or a workbook."""

import csv
import io
import re
from pathlib import Path
from typing import Any, TypeAlias

from sda_daemon.errors import InputError
from sda_daemon.formats.extra import library
from sda_daemon.formats.files import make_folder, write_atomically
from sda_daemon.formats.jsontext import quoted
from sda_daemon.formats.schema import Document
from sda_daemon.text import printable

Rows: TypeAlias = list[list[Any]]

_ALWAYS = {
    "sources": ("bus", "vm_pu"),
    "buses": ("id", "p_kw", "q_kvar"),
    "branches": ("id", "from", "to", "r_ohm", "x_ohm", "closed", "switchable"),
    "switches": ("id", "branch", "end", "closed", "switchable"),
}


def write_csv(document: Document, out: Path) -> None:
    """Write the tables one below the other."""
    write_atomically(out, csv_bytes([row for rows in _tables(document).values() for row in (*rows, [])][:-1]))


def write_folder(document: Document, out: Path) -> None:
    """Write a CSV file for each table."""
    tables = _tables(document)
    if "switches" not in tables and (out / "switches.csv").exists():
        raise InputError(f"{out}: holds the switches.csv of another grid; name another folder")
    make_folder(out)
    for name, rows in tables.items():
        write_atomically(out / f"{name}.csv", csv_bytes(rows))


def write_xlsx(document: Document, out: Path) -> None:
    """Write a sheet for each table."""
    openpyxl = library("openpyxl", "writing an xlsx workbook")
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in _tables(document).items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
        sheet.freeze_panes = "A2"
        for cell in sheet[1]:
            cell.font = openpyxl.styles.Font(bold=True)
            sheet.column_dimensions[cell.column_letter].width = 16
    content = io.BytesIO()
    book.save(content)
    write_atomically(out, content.getvalue())


def csv_bytes(rows: Rows) -> bytes:
    """The rows as a file that a spreadsheet opens rightly."""
    text = io.StringIO()
    csv.writer(text).writerows(
        [str(cell).lower() if isinstance(cell, bool) else cell for cell in row] for row in rows
    )
    # Excel takes a file for UTF-8 only if it has the mark.
    return text.getvalue().encode("utf-8" if text.getvalue().isascii() else "utf-8-sig")


def _tables(document: Document) -> dict[str, Rows]:
    full, brief = (document.model_dump(by_alias=True, exclude_defaults=brief) for brief in (False, True))
    for data in (full, brief):
        data["switches"] = [{"branch": b["id"]} | s for b in data["branches"] for s in b.pop("switches", ())]
        for branch in data["branches"]:
            if (unit := branch.pop("transformer", None)) is not None:
                branch |= {"transformer": True} | unit
    keys = ("format", "name", "base_kv", "v_min_pu", "v_max_pu")
    tables: dict[str, Rows] = {
        "settings": [
            ["setting", "value"],
            *([key, _cell(full[key], key)] for key in keys if full[key] is not None),
        ]
    }
    for name, always in _ALWAYS.items():
        header = list(dict.fromkeys([*always, *(key for element in brief[name] for key in element)]))
        if full[name] or name == "branches":
            tables[name] = [
                header,
                *([_cell(element.get(key), key) for key in header] for element in full[name]),
            ]
    return tables


def _cell(value: object, key: str) -> object:
    """Keep a user's text from being taken for a formula or a comment."""
    if not isinstance(value, str):
        return value
    if key == "name":
        value = printable(" ".join(value.split()))
    if value != value.strip() or re.search(r"[\x00-\x1f\xa0\ufffe\uffff]", value):
        raise InputError(f"the id {quoted(value)} has spaces or controls that a table would lose")
    return f"'{value}" if re.match(r"[-=+@#']|\d+[.,]0+$", value) else value

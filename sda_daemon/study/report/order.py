"""A switching order that a crew can carry, for any list of steps."""

import io
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from sda_daemon.errors import InputError
from sda_daemon.formats.extra import library
from sda_daemon.formats.files import write_atomically
from sda_daemon.formats.tables.export import csv_bytes
from sda_daemon.grid import Flow, Network, power_flow, step_sentence
from sda_daemon.grid.labels import site_of, switch_entry
from sda_daemon.study.report.html import render
from sda_daemon.study.report.solve import size_of
from sda_daemon.text import printable

ORDER_SUFFIXES = (".csv", ".xlsx", ".html")
_WIDTHS = {
    "No.": 5, "Action": 8, "Device": 22, "Station": 22, "Line": 22, "Towards": 22, "Operation": 10,
    "Check": 48, "Device id": 10, "Time": 10, "Signature": 20,
}  # fmt: skip


class OrderStep(NamedTuple):
    number: int
    action: str
    device: str
    station: str
    line: str
    towards: str
    operation: str
    check: str
    device_id: str


class Heading(NamedTuple):
    """What the daemon knows of an order that it prints."""

    id: str
    state: str
    facts: dict[str, str]
    warning: str | None = None


def check_order_file(path: Path) -> None:
    """Fail before the work if no order can be written under this name."""
    if path.suffix.casefold() not in ORDER_SUFFIXES:
        raise InputError(f"--order {path}: the name must end in {', '.join(ORDER_SUFFIXES)}")
    if path.suffix.casefold() == ".xlsx":
        library("openpyxl", "writing an xlsx workbook")


def write_order(
    path: Path,
    network: Network,
    steps: Sequence[tuple[str, str]],
    *,
    blocked: str | None = None,
    safe_steps: int = 0,
    remarks: Mapping[int, str] | None = None,
    heading: Heading | None = None,
    lists: Mapping[str, list[str]] | None = None,
) -> None:
    """Write the steps, each an action and a switch's id, as they lead on from the network's state.

    If they are `blocked`, only the first `safe_steps` may be done live, and the others say so.
    `remarks` go before the checks of the steps at those places.
    Only a page has the `heading` and the `lists`.
    """
    check_order_file(path)
    rows = list(_order_steps(network, steps))
    for n, remark in (remarks or {}).items():
        rows[n : n + 1] = [row._replace(check=f"{remark} {row.check}".lstrip()) for row in rows[n : n + 1]]
    if blocked:
        warning = f"NOT SAFE TO DO LIVE: {printable(blocked)}. "
        rows[safe_steps:] = [row._replace(check=warning + row.check) for row in rows[safe_steps:]]
    if path.suffix.casefold() == ".html":
        sentences = [step_sentence(network, action, network.branch_index[id_]) for action, id_ in steps]
        content = render(
            "order.html",
            network=network,
            size=size_of(network),
            rows=rows,
            sentences=sentences,
            unsafe_from=safe_steps if blocked else len(rows),
            heading=heading,
            open_at_start=[switch_entry(network, k) for k in np.flatnonzero(~network.closed).tolist()],
            lists=lists or {},
        ).encode()
    elif path.suffix.casefold() == ".xlsx":
        content = _workbook(network, rows)
    else:
        content = csv_bytes([list(_WIDTHS), *([*map(_as_text, row), "", ""] for row in rows)])
    write_atomically(path, content)


def _order_steps(network: Network, steps: Sequence[tuple[str, str]]) -> Iterator[OrderStep]:
    def called(names: Sequence[str | None], ids: Sequence[str], index: int) -> str:
        name = names[index]
        return printable(f'id "{ids[index]}"' if name is None else name.replace("\u00a0", " "))

    buses, branches = (network.bus_names, network.bus_ids), (network.branch_names, network.branch_ids)
    before, last_closed = power_flow(network).confirmed(), None
    for number, (action, id_) in enumerate(steps, start=1):
        switch, closed = network.branch_index[id_], before.network.closed.copy()
        closed[switch] = action == "close"
        after, site = before.at(closed), site_of(network, switch)
        yield OrderStep(
            number,
            action.capitalize(),
            called(*branches, switch),
            called(*buses, site.station),
            called(*branches, switch if site.line is None else site.line),
            called(*buses, site.towards),
            "remote" if network.remote[switch] else "manual",
            _check(before, after, switch, last_closed),
            printable(id_),
        )
        before, last_closed = after, number if action == "close" else None


def _check(before: Flow, after: Flow, switch: int, last_closed: int | None) -> str:
    """What the crew makes sure of, which follows from what the step does to the supply."""
    network, closes = before.network, bool(after.network.closed[switch])
    changed = (before.supplied != after.supplied) & ~network.internal
    count, customers = int(changed.sum()), int(network.customers[changed].sum())
    who = f"{count:,} bus{'es' * (count != 1)}" + f" ({customers:,} customers)" * bool(customers)
    carrying = after if closes else before
    current = f"about {carrying.current_a[switch]:,.0f} A" if carrying.converged else "current"
    ends = [network.circuit.from_bus[switch], network.circuit.to_bus[switch]]
    if not np.any(carrying.supplied[ends]):
        return f"Both sides are dead. Afterwards it shows {'closed' if closes else 'open'}."
    if closes and not before.supplied[ends].all():
        return (
            f"The dead side is clear of faults, earths and work. Supply comes back to {who}, with {current}."
        )
    if closes:
        return f"Both sides are live and in phase. Afterwards it shows closed and carries {current}."
    if not after.supplied[ends].all():
        return f"This takes supply from {who}: make sure that is approved. Afterwards it shows open."
    loop = f"Step {last_closed} is confirmed closed" if last_closed else "All else on its loop is closed"
    return f"{loop}, and this carries {current}. Afterwards it shows open, with both sides live."


def _as_text(cell: object) -> object:
    """Keep a spreadsheet from taking a name in a CSV file for a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")) else cell


def _workbook(network: Network, rows: list[OrderStep]) -> bytes:
    openpyxl = library("openpyxl", "writing an xlsx workbook")
    book, styles = openpyxl.Workbook(), openpyxl.styles
    sheet, rule = book.active, styles.Side(style="thin")
    sheet.title, sheet.freeze_panes, sheet.print_title_rows = "Switching order", "A2", "1:1"
    for row in (list(_WIDTHS), *([*row, None, None] for row in rows)):
        sheet.append(row)
    for cell in (cell for row in sheet for cell in row):
        if isinstance(cell.value, str):
            cell.data_type, cell.number_format = "s", "@"
        cell.alignment = styles.Alignment(wrap_text=True, vertical="top")
        cell.border = styles.Border(left=rule, right=rule, top=rule, bottom=rule)
    for cell, width in zip(sheet[1], _WIDTHS.values(), strict=True):
        cell.font = styles.Font(bold=True)
        sheet.column_dimensions[cell.column_letter].width = width
    sheet.page_setup.orientation, sheet.page_setup.fitToHeight = "landscape", 0
    sheet.sheet_properties.pageSetUpPr = openpyxl.worksheet.properties.PageSetupProperties(fitToPage=True)
    sheet.oddHeader.left.text = "Switching order: " + printable(network.name).replace("&", "&&")
    sheet.oddFooter.left.text = "Checked by ____________________    Approved by ____________________"
    content = io.BytesIO()
    book.save(content)
    return content.getvalue()

"""The files that commands read and write."""

from collections.abc import Iterable
from pathlib import Path

import click

from sda_daemon.cli._reports import check_report
from sda_daemon.text import printable

encoding_option = click.option(
    "--encoding",
    metavar="NAME",
    help="Of text files that are not Unicode, such as cp1251.  [default: cp1252, with a note]",
)
order_option = click.option(
    "--order",
    type=click.Path(path_type=Path),
    metavar="FILE.csv|.xlsx|.html",
    help="Write the steps as a switching order.",
)


def check_order(order: Path | None, others: Iterable[Path | None]) -> None:
    """Fail before the work rather than after it. `others` are the files that the command reads or writes."""
    if order is not None:
        from sda_daemon.study.report.order import check_order_file

        check_order_file(order)
        check_report(order, others, "--order")


def show_notes(notes: Iterable[str]) -> None:
    """Say on standard error how the files were read."""
    for note in notes:
        click.echo(f"note: {printable(note)}", err=True)

"""The files that commands read and write."""

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, TypeVar

import click

from sda_daemon.cli._reports import check_report
from sda_daemon.text import printable

_Command = TypeVar("_Command", bound=Callable[..., Any])

encoding_option = click.option(
    "--encoding",
    metavar="NAME",
    help="Of text files that are not Unicode, such as cp1251.  [default: cp1252, with a note]",
)


def _hint(context: click.Context, option: click.Parameter, path: Path | None) -> None:
    if path is not None:
        from sda_daemon.formats.hints import hinting

        context.with_resource(hinting(**{str(option.name): path}))


def reading_options(command: _Command) -> _Command:
    """The options of a command that reads a grid. It gets `encoding`, and the readers get the others."""
    for name, metavar, text in (
        ("--script-root", "FOLDER", "The folder tree that an OpenDSS script may read.  [default: its own]"),
        ("--columns", "MAP.toml", "Says which column of a table is which."),
    ):
        kind = click.Path(path_type=Path)
        command = click.option(
            name, type=kind, callback=_hint, expose_value=False, metavar=metavar, help=text
        )(command)
    return encoding_option(command)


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

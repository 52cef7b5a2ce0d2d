"""`sda convert`."""

from pathlib import Path

import click

from sda_daemon.cli._files import reading_options, show_notes


@click.command("convert")
@click.argument("file", type=click.Path(path_type=Path))
@click.argument("out", type=click.Path(path_type=Path))
@reading_options
def command(file: Path, out: Path, encoding: str | None) -> None:
    """Write a grid as a network file or as tables.

    FILE is in any format that sda reads. OUT ends in .json for a network file, in .xlsx or .csv
    for tables in one file, and has no suffix for a folder of CSV files.
    """
    from sda_daemon.formats import convert

    show_notes(convert(file, out, encoding).notes)
    click.echo(f"wrote {click.format_filename(out)}")

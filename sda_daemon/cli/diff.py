"""`sda diff`: what a new model of a grid changes."""

import json
from pathlib import Path

import click

from sda_daemon.cli._files import reading_options
from sda_daemon.text import printable


@click.command()
@click.argument("old", type=click.Path(path_type=Path))
@click.argument("new", type=click.Path(path_type=Path))
@click.option("--json", "as_json", is_flag=True, help="Print the changes as JSON.")
@reading_options
def command(old: Path, new: Path, as_json: bool, encoding: str | None) -> None:
    """List what is added, removed, changed or renamed between two grid files."""
    from sda_daemon.formats import load_document
    from sda_daemon.formats.difference import difference

    changes = difference(load_document(old, encoding), load_document(new, encoding))
    if as_json:
        click.echo(json.dumps({"changes": [change._asdict() for change in changes]}))
        return
    for change, kind, id_, name, fields in changes:
        element = kind + (f' "{id_}"' if id_ else "") + (f" ({name})" if name else "")
        values = ", ".join(f"{field} {_shown(was)} -> {_shown(now)}" for field, (was, now) in fields.items())
        click.echo(printable(f"{change:8} {element}" + (f": {values}" if values else "")))
    if not changes:
        click.echo("The two grids are the same.")
    if any(change.change == "renamed" for change in changes):
        click.echo(
            "To keep the tags and budgets of a renamed switch, give `sda reload` a --rename map: old,new"
        )


def _shown(value: object) -> str:
    return f"{value:.10g}" if isinstance(value, float) else json.dumps(value, ensure_ascii=False)

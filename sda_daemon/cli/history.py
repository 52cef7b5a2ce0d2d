"""`sda history`: the journal."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import click

from sda_daemon.cli._operator import Answer, asks_daemon, local_time
from sda_daemon.text import printable

if TYPE_CHECKING:
    from sda_daemon.service.http.client import Client

_KINDS = [
    "decision",
    "plan",
    "command",
    "switch",
    "operator",
    "alarm",
    "alarm_changed",
    "alarm_ended",
    "daemon",
]


def _show(answer: Answer) -> Iterator[str]:
    from sda_daemon.service.http.history_table import as_csv

    if click.get_current_context().params["as_table"]:
        yield from as_csv(answer["entries"]).splitlines()
        return
    for entry in reversed(answer["entries"]):
        kind = click.style(f"{printable(entry['kind']):13}", fg="red" if entry["kind"] == "alarm" else None)
        yield f"{local_time(entry['ts'])}  {kind}  {printable(entry['text'])}"


@click.command()
@click.option("-n", "--limit", type=click.IntRange(1, 1000), default=50, show_default=True, help="How many.")
@click.option(
    "--kind", "kinds", type=click.Choice(_KINDS), multiple=True, help="Only these; may be repeated."
)
@click.option("--switch", help="Only what concerns this switch.")
@click.option(
    "--before", type=click.IntRange(0, 2**63 - 1), metavar="ID", help="Only entries before this one."
)
@click.option("--csv", "as_table", is_flag=True, help="Print the entries as CSV.")
@asks_daemon(_show)
def command(
    daemon: "Client",
    limit: int,
    kinds: tuple[str, ...],
    switch: str | None,
    before: int | None,
    as_table: bool,
) -> Answer:
    """List the latest decisions, commands, alarms and operator actions."""
    from sda_daemon.service.http.client import UnreachableError
    from sda_daemon.service.storage.folder import JOURNAL_FILE
    from sda_daemon.service.storage.journal import read_history

    try:
        return daemon.get("history", limit=limit, kind=kinds, switch=switch, before=before)
    except UnreachableError:
        if daemon.state_dir is None:
            raise
        return {"entries": read_history(daemon.state_dir / JOURNAL_FILE, limit, before, kinds, switch)}

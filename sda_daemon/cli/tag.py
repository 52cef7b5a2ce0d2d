"""`sda tag`: keep a switch from being operated."""

from typing import TYPE_CHECKING

import click

from sda_daemon.cli._operator import Answer, asks_daemon, login_name

if TYPE_CHECKING:
    from sda_daemon.service.http.client import Client


@click.command()
@click.argument("switch")
@click.option("--reason", required=True, help="Why it must not move.")
@click.option("--owner", show_default="your user's or login name", help="Whose tag it is.")
@asks_daemon()
def command(daemon: "Client", switch: str, reason: str, owner: str | None) -> Answer:
    """Tag a switch, so that the daemon does not operate it."""
    return daemon.post("tag", branch=switch, owner=owner, reason=reason, by=login_name())

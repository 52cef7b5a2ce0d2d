"""`sda untag`: lift a tag."""

from typing import TYPE_CHECKING

import click

from sda_daemon.cli._operator import Answer, asks_daemon, login_name

if TYPE_CHECKING:
    from sda_daemon.service.http.client import Client


@click.command()
@click.argument("switch")
@click.option("--owner", default=login_name, show_default="your login name", help="Whose tags to lift.")
@asks_daemon()
def command(daemon: "Client", switch: str, owner: str) -> Answer:
    """Lift one owner's tags from a switch."""
    return daemon.post("untag", branch=switch, owner=owner, by=login_name())

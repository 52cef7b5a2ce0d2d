"""`sda clear`: take a switch back into plans."""

from typing import TYPE_CHECKING

import click

from sda_daemon.cli._operator import Answer, asks_daemon, login_name

if TYPE_CHECKING:
    from sda_daemon.service.http.client import Client


@click.command()
@click.argument("switch", required=False)
@asks_daemon()
def command(daemon: "Client", switch: str | None) -> Answer:
    """Take back a switch that failed or moved uncommanded.

    Without SWITCH, all of them are taken back.
    """
    return daemon.post("clear", branch=switch, by=login_name())

"""`sda clear`: take a switch back into plans."""

from typing import TYPE_CHECKING

import click

from sda_daemon.cli._operator import Answer, asks_daemon, basis_option, login_name, seen

if TYPE_CHECKING:
    from sda_daemon.service.http.client import Client


@click.command()
@click.argument("switch", required=False)
@basis_option
@asks_daemon()
def command(daemon: "Client", switch: str | None, basis: str | None) -> Answer:
    """Take back a switch that failed or moved uncommanded.

    Without SWITCH, all of them are taken back.
    """
    status = seen(daemon)
    own = (alarm["basis"] for alarm in status.get("alarms", ()) if alarm["subject"] == switch)
    basis = basis or (next(filter(None, own), None) if switch else status.get("basis", {}).get("clear"))
    return daemon.post("clear", branch=switch, basis=basis, by=login_name())

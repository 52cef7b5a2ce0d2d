"""`sda set`: enter the position of a switch that has no telemetry."""

from typing import TYPE_CHECKING

import click

from sda_daemon.cli._operator import Answer, asks_daemon, login_name

if TYPE_CHECKING:
    from sda_daemon.service.http.client import Client


@click.command()
@click.argument("switch", required=False)
@click.argument("state", type=click.Choice(["open", "closed"]), required=False)
@click.option(
    "--normal", is_flag=True, help="Every manual switch without a position is as in the network file."
)
@asks_daemon()
def command(daemon: "Client", switch: str | None, state: str | None, normal: bool) -> Answer:
    """Enter the position of a switch that a crew operates, or whose FTU is gone.

    It holds through restarts, until the switch reports a position itself.
    """
    if normal and switch is None:
        return daemon.post("set-normal", by=login_name())
    if normal or state is None:
        raise click.UsageError("give a SWITCH and open or closed, or else --normal alone")
    return daemon.post("set", branch=switch, state=state, by=login_name())

"""`sda repaired`: say that a fault has been repaired."""

from typing import TYPE_CHECKING

import click

from sda_daemon.cli._operator import Answer, asks_daemon, login_name

if TYPE_CHECKING:
    from sda_daemon.service.http.client import Client


@click.command()
@click.argument("breaker")
@asks_daemon()
def command(daemon: "Client", breaker: str) -> Answer:
    """Say that the fault behind BREAKER is repaired, and its crew is clear.

    The daemon then offers a plan back to the state before the trip. That always needs an approval.
    """
    return daemon.post("repaired", branch=breaker, by=login_name())

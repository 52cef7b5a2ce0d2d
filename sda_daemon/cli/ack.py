"""`sda ack`: say that an alarm has been seen."""

from typing import TYPE_CHECKING

import click

from sda_daemon.cli._operator import Answer, asks_daemon, login_name

if TYPE_CHECKING:
    from sda_daemon.service.http.client import Client


@click.command()
@click.argument("alarm", type=int)
@asks_daemon()
def command(daemon: "Client", alarm: int) -> Answer:
    """Acknowledge the alarm that `sda status` shows with the number ALARM."""
    return daemon.post("ack", alarm=alarm, by=login_name())

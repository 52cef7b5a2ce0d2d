"""`sda stop`: the emergency stop."""

from typing import TYPE_CHECKING

import click

from sda_daemon.cli._operator import Answer, asks_daemon, login_name

if TYPE_CHECKING:
    from sda_daemon.service.http.client import Client


@click.command()
@asks_daemon()
def command(daemon: "Client") -> Answer:
    """Emergency stop: finish or undo the pair in progress, then hold.

    The daemon keeps running. `sda mode` releases the stop.
    """
    return daemon.post("stop", by=login_name())

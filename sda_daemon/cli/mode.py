"""`sda mode`: change the mode."""

from typing import TYPE_CHECKING

import click

from sda_daemon.cli._operator import Answer, asks_daemon, login_name

if TYPE_CHECKING:
    from sda_daemon.service.http.client import Client


@click.command()
@click.argument("mode", type=click.Choice(["off", "advisory", "approve", "auto"], case_sensitive=False))
@asks_daemon()
def command(daemon: "Client", mode: str) -> Answer:
    """Change a running daemon's mode, and release an emergency stop."""
    return daemon.post("mode", mode=mode, by=login_name())

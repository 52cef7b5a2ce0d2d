"""`sda mode`: change the mode."""

from typing import TYPE_CHECKING

import click

from sda_daemon.cli._operator import Answer, asks_daemon, basis_option, login_name, seen

if TYPE_CHECKING:
    from sda_daemon.service.http.client import Client


@click.command()
@click.argument("mode", type=click.Choice(["off", "advisory", "approve", "auto"], case_sensitive=False))
@basis_option
@asks_daemon()
def command(daemon: "Client", mode: str, basis: str | None) -> Answer:
    """Change a running daemon's mode, and release an emergency stop."""
    basis = basis or seen(daemon).get("basis", {}).get("mode")
    return daemon.post("mode", mode=mode, basis=basis, by=login_name())

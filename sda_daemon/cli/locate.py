"""`sda locate`: say where a crew has found a fault."""

from typing import TYPE_CHECKING

import click

from sda_daemon.cli._operator import Answer, asks_daemon, login_name

if TYPE_CHECKING:
    from sda_daemon.service.http.client import Client


@click.command()
@click.argument("breaker")
@click.option("--branch", required=True, help="The line, cable or transformer that is faulty.")
@asks_daemon()
def command(daemon: "Client", breaker: str, branch: str) -> Answer:
    """Say where a crew has found the fault behind BREAKER.

    The daemon then offers to isolate that branch, and to restore the rest. That needs an approval.
    """
    return daemon.post("locate", breaker=breaker, branch=branch, by=login_name())

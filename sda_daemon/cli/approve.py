"""`sda approve`: let one plan run."""

from typing import TYPE_CHECKING

import click

from sda_daemon.cli._operator import Answer, asks_daemon, login_name

if TYPE_CHECKING:
    from sda_daemon.service.http.client import Client


@click.command()
@click.argument("plan")
@asks_daemon()
def command(daemon: "Client", plan: str) -> Answer:
    """Approve the plan that `sda status` shows as PLAN."""
    return daemon.post("approve", plan=plan, by=login_name())

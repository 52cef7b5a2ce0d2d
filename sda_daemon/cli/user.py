"""`sda user`: say who may look, act and administer."""

from typing import TYPE_CHECKING

import click

from sda_daemon.cli._operator import Answer, asks_daemon, local_time, login_name
from sda_daemon.text import printable

if TYPE_CHECKING:
    from sda_daemon.service.http.client import Client


def _list(answer: Answer) -> list[str]:
    lines = [f"{each['role']:9} {local_time(each['since'])}  {each['name']}" for each in answer["users"]]
    return list(map(printable, lines)) or ["there is only the token of the state folder"]


@click.group()
def command() -> None:
    """Manage the users of a running daemon. This needs an admin's token."""


@command.command()
@click.argument("name")
@click.option("--role", type=click.Choice(["viewer", "operator", "admin"]), required=True)
@asks_daemon(lambda answer: [answer["token"]])
def add(daemon: "Client", name: str, role: str) -> Answer:
    """Add a user, and print their token. It is shown only this once."""
    return daemon.post("users", name=name, role=role, by=login_name())


@command.command("list")
@asks_daemon(_list)
def list_(daemon: "Client") -> Answer:
    """List the users and their roles."""
    return daemon.get("users")


@command.command()
@click.argument("name")
@asks_daemon()
def remove(daemon: "Client", name: str) -> Answer:
    """Remove a user. Their token fails at once."""
    return daemon.post("users/remove", name=name, by=login_name())

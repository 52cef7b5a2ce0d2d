"""`sda order`: follow switching orders, order an outage, and enter what crews have done."""

from collections.abc import Iterator
from typing import TYPE_CHECKING
from urllib.parse import quote

import click

from sda_daemon.cli._operator import Answer, asks_daemon, login_name
from sda_daemon.cli._order_text import headline, in_full
from sda_daemon.text import printable

if TYPE_CHECKING:
    from sda_daemon.service.http.client import Client


def _list(answer: Answer) -> list[str]:
    return [printable(headline(order)) for order in answer["orders"]] or ["no order stands"]


def _show(order: Answer) -> Iterator[str]:
    return map(printable, in_full(order))


def _find(daemon: "Client", order: str) -> Answer:
    from sda_daemon.service.http.client import RequestRefusedError

    found: list[Answer] = [each for each in daemon.get("orders")["orders"] if each["id"] == order]
    if not found:
        raise RequestRefusedError(f'order "{order}" is stale or unknown')
    return found[0]


def _act(daemon: "Client", order: str, action: str, **body: object) -> Answer:
    return daemon.post(f"orders/{quote(order, safe='')}/{action}", **body, by=login_name())


@click.group()
def command() -> None:
    """Follow switching orders, and carry them out with crews. `sda approve` starts one."""


@command.command("list")
@asks_daemon(_list)
def list_(daemon: "Client") -> Answer:
    """List the orders that stand, and the latest that ended."""
    return daemon.get("orders")


@command.command()
@click.argument("order")
@asks_daemon(_show)
def show(daemon: "Client", order: str) -> Answer:
    """Show the steps of ORDER, and what it waits for."""
    return _find(daemon, order)


@command.command()
@click.argument("branches", nargs=-1, required=True)
@asks_daemon(_show)
def outage(daemon: "Client", branches: tuple[str, ...]) -> Answer:
    """Propose an order that takes BRANCHES out of service."""
    reply = daemon.post("orders", kind="outage", branches=branches, by=login_name())
    return _find(daemon, reply["id"]) | reply


@command.command()
@click.argument("order")
@click.argument("step", type=int)
@asks_daemon()
def done(daemon: "Client", order: str, step: int) -> Answer:
    """Say that a crew has done STEP of ORDER, counted from 1."""
    return _act(daemon, order, "done", step=step)


@command.command()
@click.argument("order")
@asks_daemon(_show)
def release(daemon: "Client", order: str) -> Answer:
    """Say that the work of the outage ORDER is over. Its way back is planned, and proposed."""
    reply = _act(daemon, order, "release")
    return _find(daemon, order) | reply


@command.command()
@click.argument("order")
@asks_daemon()
def cancel(daemon: "Client", order: str) -> Answer:
    """End ORDER at the next safe point."""
    return _act(daemon, order, "cancel")

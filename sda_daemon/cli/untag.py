"""`sda untag`: lift a tag."""

from typing import TYPE_CHECKING

import click

from sda_daemon.cli._operator import Answer, asks_daemon, basis_option, login_name, seen

if TYPE_CHECKING:
    from sda_daemon.service.http.client import Client


@click.command()
@click.argument("switch")
@click.option("--owner", show_default="your user's or login name", help="Whose tags to lift.")
@click.option("--reason", help="Lift only the tag with this reason.")
@basis_option
@asks_daemon()
def command(
    daemon: "Client", switch: str, owner: str | None, reason: str | None, basis: str | None
) -> Answer:
    """Lift one owner's tags from a switch."""
    own = (tag for tag in seen(daemon).get("tags", ()) if tag["branch"] == switch)
    owner = owner or daemon.post("unlock")["user"] or login_name()
    basis = basis or next((tag["basis"] for tag in own if tag["owner"] == owner), None)
    return daemon.post("untag", branch=switch, owner=owner, reason=reason, basis=basis, by=login_name())

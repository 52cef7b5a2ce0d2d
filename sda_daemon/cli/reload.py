"""`sda reload`: put a changed network file into a running daemon."""

from pathlib import Path
from typing import TYPE_CHECKING

import click

from sda_daemon.cli._files import encoding_option
from sda_daemon.cli._operator import Answer, asks_daemon, login_name

if TYPE_CHECKING:
    from sda_daemon.service.http.client import Client

PATIENCE_S = 300.0


@click.command()
@click.option(
    "--rename",
    type=click.Path(path_type=Path),
    metavar="MAP.csv",
    help="The switches whose ids have changed, in the columns old and new.",
)
@encoding_option
@asks_daemon()
def command(daemon: "Client", rename: Path | None, encoding: str | None) -> Answer:
    """Have the daemon read its network file again.

    The new model goes in between two pairs. Tags, budgets and history stay. A bad file changes nothing.
    """
    from dataclasses import replace

    from sda_daemon.formats.renames import read_renames

    renames = read_renames(rename, encoding) if rename else {}
    return replace(daemon, timeout_s=PATIENCE_S).post("reload", renames=renames, by=login_name())

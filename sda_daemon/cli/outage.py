"""`sda outage`: take a branch out of service, and put it back."""

from pathlib import Path
from typing import Any

import click

from sda_daemon.cli._files import order_option
from sda_daemon.cli._restorations import deliver, read_grid, study_options


@click.command("outage")
@click.option(
    "--branch", "branches", multiple=True, required=True, metavar="BRANCH", help="By id or name. One or more."
)
@order_option
@study_options
@click.argument("more", metavar="[BRANCH]...", nargs=-1)
def command(
    network_file: Path,
    branches: tuple[str, ...],
    more: tuple[str, ...],
    as_json: bool,
    report: Path | None,
    order: Path | None,
    encoding: str | None,
    **options: Any,
) -> None:
    """Plan an outage: move the load off a branch, isolate it, and find the way back.

    Exit status: 0 what is supplied is within limits, even if some load goes dark; 2 bad input; 3 it is not.
    """
    from sda_daemon.solver import outage

    network = read_grid(network_file, encoding, report, order)
    deliver(outage(network, branches + more, **options), as_json, report, order)

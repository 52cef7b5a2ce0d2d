"""`sda restore`: isolate a fault, and supply the rest."""

from pathlib import Path
from typing import Any

import click

from sda_daemon.cli._files import order_option
from sda_daemon.cli._restorations import cold_load_option, deliver, read_grid, study_options


@click.command("restore")
@click.option(
    "--fault", "faults", multiple=True, required=True, metavar="BRANCH", help="By id or name. One or more."
)
@cold_load_option
@order_option
@study_options
@click.argument("more", metavar="[BRANCH]...", nargs=-1)
def command(
    network_file: Path,
    faults: tuple[str, ...],
    more: tuple[str, ...],
    as_json: bool,
    report: Path | None,
    order: Path | None,
    encoding: str | None,
    **options: Any,
) -> None:
    """Isolate a fault, and bring back as much supply as the limits allow.

    Exit status: 0 what is supplied is within limits, even if some load stays dark; 2 bad input; 3 it is not.
    """
    from sda_daemon.solver import restore

    network = read_grid(network_file, encoding, report, order)
    deliver(restore(network, faults + more, **options), as_json, report, order)

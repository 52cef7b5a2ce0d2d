"""`sda restore`: isolate a fault, and supply the rest."""

from typing import Any

import click

from sda_daemon.cli._restorations import branch_options, cold_load_option, plan_and_deliver


@click.command("restore")
@branch_options("--fault")
@cold_load_option
def command(**options: Any) -> None:
    """Isolate a fault, and bring back as much supply as the limits allow.

    Exit status: 0 what is supplied is within limits, even if some load stays dark; 2 bad input; 3 it is not.
    """
    from sda_daemon.solver import restore

    plan_and_deliver(restore, **options)

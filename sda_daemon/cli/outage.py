"""`sda outage`: take a branch out of service, and put it back."""

from typing import Any

import click

from sda_daemon.cli._restorations import branch_options, plan_and_deliver


@click.command("outage")
@branch_options("--branch")
def command(**options: Any) -> None:
    """Plan an outage: move the load off a branch, isolate it, and find the way back.

    Exit status: 0 what is supplied is within limits, even if some load goes dark; 2 bad input; 3 it is not.
    """
    from sda_daemon.solver import outage

    plan_and_deliver(outage, **options)

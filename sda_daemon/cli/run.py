"""`sda run`: the daemon."""

import os
import signal
from pathlib import Path

import click

from sda_daemon.cli._files import reading_options


@click.command()
@click.argument("config", type=click.Path(path_type=Path))
@click.option("-v", "--verbose", is_flag=True, help="Log every decision too.")
@reading_options
@click.pass_context
def command(context: click.Context, config: Path, verbose: bool, encoding: str | None) -> None:
    """Run the daemon: take telemetry, publish advice and, if the mode allows, switch.

    SIGTERM finishes the pair in progress and stops. SIGHUP reloads the policy from CONFIG.
    """
    # Loading takes seconds, and until it is done there is nothing to finish or to reload.
    for stop in (signal.SIGTERM, signal.SIGINT):
        signal.signal(stop, lambda *_: os._exit(0))
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    # The matrices are small, and BLAS's threads would spin on every core between them. numpy reads this once.
    for library in ("OPENBLAS", "MKL", "OMP"):
        os.environ.setdefault(f"{library}_NUM_THREADS", "1")

    from sda_daemon.service.logs import set_up_logging
    from sda_daemon.service.process import run

    set_up_logging(verbose)
    context.exit(run(config, encoding))

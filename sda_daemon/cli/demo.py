"""`sda demo`: the whole loop in one command."""

import click

from sda_daemon.cli._runs import Number


@click.command()
@click.option(
    "--duration",
    type=Number(0, min_open=True),
    metavar="SECONDS",
    help="End after this long, counted from when the solver is compiled.  [default: until Ctrl-C]",
)
@click.option("--fault", is_flag=True, help="In place of the day, show a short circuit and the restoration.")
def command(duration: float | None, fault: bool) -> None:
    """See the daemon cut the loss of the IEEE 33-bus grid, live.

    Starts a broker, the daemon and a testbed of FTUs on loopback, and prints the address of the
    operator's page. The exit status is 1 if a bus lost supply, other than by the fault.
    """
    from sda_simulators.demo import run_demo

    if not run_demo(duration, fault):
        raise SystemExit(1)

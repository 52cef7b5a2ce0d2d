"""`sda contingency`: what stays dark after a fault on each branch."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from sda_daemon.cli import NOT_WITHIN_LIMITS
from sda_daemon.cli._restorations import cold_load_option, read_grid, study_options
from sda_daemon.text import printable

if TYPE_CHECKING:
    from sda_daemon.grid import Network
    from sda_daemon.solver.restoration.contingency import Contingency

MOST_ROWS = 20


@click.command("contingency")
@cold_load_option
@click.option(
    "--workers",
    type=click.Choice(["inline", "pool", "dask"]),
    default="inline",
    show_default=True,
    help="Where the contingencies are studied.",
)
@click.option("--scheduler", metavar="ADDRESS", help="For dask; without it, a cluster starts on loopback.")
@study_options
def command(
    network_file: Path, as_json: bool, report: Path | None, encoding: str | None, **options: Any
) -> None:
    """Restore after a fault on each branch in turn, and list what stays dark, worst first.

    Exit status: 0 what is supplied is within limits after every fault; 2 bad input; 3 after some it is not.
    """
    from sda_daemon.cli._replays import progress_bar
    from sda_daemon.formats.files import write_atomically
    from sda_daemon.study.contingencies import contingencies
    from sda_daemon.study.report.restoration import contingency_report

    network = read_grid(network_file, encoding, report)
    with progress_bar() as bar:
        found = contingencies(network, progress=lambda done, of: bar("Contingencies", done, of), **options)
    click.echo(
        json.dumps({"contingencies": found}, indent=2) if as_json else "\n".join(_lines(network, found))
    )
    if report:
        write_atomically(report, contingency_report(network, found).encode())
    if not all(case["feasible"] for case in found):
        raise SystemExit(NOT_WITHIN_LIMITS)


def _lines(network: "Network", found: list["Contingency"]) -> Iterator[str]:
    from sda_daemon.grid import branch_label
    from sda_daemon.study.report.restoration import contingency_finding

    yield click.style(printable(network.name), bold=True) + f": {contingency_finding(found)}\n"
    labels = [branch_label(network, network.branch_index[case["branch"]]) for case in found[:MOST_ROWS]]
    width = max([8, *map(len, labels)])
    yield f"{'Fault on':{width}}{'dark (kW)':>14}{'operations':>12}"
    for label, case in zip(labels, found, strict=False):
        remark = "" if case["feasible"] else click.style("  outside limits", fg="red")
        yield f"{label:{width}}{case['unserved_kw']:14,.1f}{case['operations']:12}{remark}"
    if len(found) > MOST_ROWS:
        yield f"and {len(found) - MOST_ROWS:,} more, which --json and --report list."

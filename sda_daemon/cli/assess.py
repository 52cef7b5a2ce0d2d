"""`sda assess`: what one switch state means for protection, reliability and room for generation."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import click

from sda_daemon.cli import NOT_WITHIN_LIMITS
from sda_daemon.cli._feeders import assumed, heading, table
from sda_daemon.cli._files import reading_options
from sda_daemon.cli._restorations import read_grid
from sda_daemon.cli._runs import Number
from sda_daemon.text import printable

if TYPE_CHECKING:
    from sda_daemon.study.assessment.state import Assessment

_FILE = click.Path(path_type=Path)
MOST_FEEDERS, MOST_BREACHES = 30, 10


@click.command("assess")
@click.argument("network_file", metavar="NETWORK", type=_FILE)
@click.argument("more", metavar="[ID]...", nargs=-1)
@click.option(
    "--open",
    "opened",
    multiple=True,
    metavar="ID",
    help="These switches are open, one or more, and all others closed.  [default: the file's]",
)
@click.option(
    "--remote-h",
    type=Number(0),
    default=0.1,
    show_default=True,
    help="Hours from a fault until remote switches have brought supply back.",
)
@click.option("--manual-h", type=Number(0), default=1.0, show_default=True, help="The same for a crew.")
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
@click.option("--report", type=_FILE, help="Write a self-contained HTML report.")
@reading_options
def command(
    network_file: Path,
    more: tuple[str, ...],
    opened: tuple[str, ...],
    remote_h: float,
    manual_h: float,
    as_json: bool,
    report: Path | None,
    encoding: str | None,
) -> None:
    """Give one state's fault levels, reliability, hosting capacity and N-1.

    Exit status: 0 within limits, 2 bad input, 3 the state passes a limit.
    """
    from sda_daemon.formats.files import write_atomically
    from sda_daemon.library import assess
    from sda_daemon.study.report.assessment import assessment_report

    if more and not opened:
        raise click.UsageError(f"got an extra argument ({more[0]}); name open switches after --open")
    network = read_grid(network_file, encoding, report)
    found = assess(network, opened + more or None, remote_h=remote_h, manual_h=manual_h)
    click.echo(json.dumps(found.to_dict(), indent=2) if as_json else "\n".join(_lines(found)))
    if report:
        write_atomically(report, assessment_report(found).encode())
    if not found.feasible:
        raise SystemExit(NOT_WITHIN_LIMITS)


def _lines(found: "Assessment") -> Iterator[str]:
    from sda_daemon.study.report.assessment import feeder_columns, feeder_rows, headlines, warnings
    from sda_daemon.study.report.html import count

    network, rows, said = found.network, feeder_rows(found), warnings(found)
    size = f"{count(len(found.buses['id']), 'bus', 'buses')}, {count(len(rows), 'feeder')}"
    yield click.style(printable(network.name), bold=True) + f": {size}"
    yield from (click.style(printable(warning), fg="red") for warning in said[:MOST_BREACHES])
    if len(said) > MOST_BREACHES:
        yield f"and {len(said) - MOST_BREACHES:,} more, which --json and --report list."
    yield ""
    yield from (f"{name:24}{value:>16}   {remark}".rstrip() for name, value, remark in headlines(found))
    if rows:
        yield ""
        yield from table([["Feeder", ""], *map(heading, feeder_columns(found))], rows[:MOST_FEEDERS])
    more = f"{len(rows) - MOST_FEEDERS:,} more feeders, and " * (len(rows) > MOST_FEEDERS)
    yield f"--json and --report list {more}each bus.\n"
    yield from assumed(found.assumed)

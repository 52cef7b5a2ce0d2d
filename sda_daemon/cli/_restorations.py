"""What `sda restore`, `sda outage` and `sda contingency` share."""

import json
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import click

from sda_daemon.cli import NOT_WITHIN_LIMITS
from sda_daemon.cli._files import check_order, order_option, reading_options, show_notes
from sda_daemon.cli._reports import check_report
from sda_daemon.cli._runs import Number, level_option
from sda_daemon.text import printable

if TYPE_CHECKING:
    from sda_daemon.grid import Network
    from sda_daemon.solver import Order, Restoration

_FILE = click.Path(path_type=Path)
_Command = TypeVar("_Command", bound=Callable[..., None])

cold_load_option = click.option(
    "--cold-load",
    type=Number(1),
    default=1.0,
    show_default=True,
    metavar="FACTOR",
    help="What was dark draws this many times its load.",
)


def study_options(command: _Command) -> _Command:
    lock_help = "This switch cannot be operated. Repeat for more."
    for option in (
        reading_options,
        click.option("--report", type=_FILE, help="Write a self-contained HTML report."),
        click.option("--json", "as_json", is_flag=True, help="Print one JSON object."),
        click.option(
            "--effort", type=click.IntRange(1, 3), default=1, show_default=True, help="More searches longer."
        ),
        level_option,
        click.option("--lock", "locked", multiple=True, metavar="ID", help=lock_help),
        click.argument("network_file", metavar="NETWORK", type=_FILE),
    ):
        command = option(command)
    return command


def branch_options(flag: str) -> Callable[[_Command], _Command]:
    """The options of a command that takes out the branches named after `flag`, for `plan_and_deliver`."""

    def decorate(command: _Command) -> _Command:
        branch_help = "By id or name. One or more."
        for option in (
            click.argument("more", metavar="[BRANCH]...", nargs=-1),
            study_options,
            order_option,
            click.option(flag, "branches", multiple=True, required=True, metavar="BRANCH", help=branch_help),
        ):
            command = option(command)
        return command

    return decorate


def read_grid(path: Path, encoding: str | None, report: Path | None, order: Path | None = None) -> "Network":
    """Check where the results go, and then read the grid."""
    from sda_daemon.formats import load_network

    if report:
        check_report(report, [path])
    check_order(order, [path, report])
    network = load_network(path, encoding=encoding)
    show_notes(network.notes)
    return network


def plan_and_deliver(
    plan: Callable[..., "Restoration"],
    network_file: Path,
    branches: tuple[str, ...],
    more: tuple[str, ...],
    as_json: bool,
    report: Path | None,
    order: Path | None,
    encoding: str | None,
    **options: Any,
) -> None:
    from sda_daemon.formats.files import write_atomically
    from sda_daemon.study.report.restoration import restoration_report, write_restoration_order

    result = plan(read_grid(network_file, encoding, report, order), branches + more, **options)
    click.echo(json.dumps(result.to_dict(), indent=2) if as_json else "\n".join(_lines(result)))
    if order:
        write_restoration_order(order, result)
    if report:
        write_atomically(report, restoration_report(result).encode())
    if not result.feasible:
        raise SystemExit(NOT_WITHIN_LIMITS)


def _lines(result: "Restoration") -> Iterator[str]:
    from sda_daemon.solver import PlannedOutage
    from sda_daemon.study.report.restoration import finding, subject, warnings

    network, after = result.network, result.after
    yield click.style(printable(network.name), bold=True) + f": {subject(result)}"
    yield from (click.style(warning, fg="red") for warning in warnings(result))
    yield finding(result)
    yield from _steps(network, "Steps, in this order", result.order)
    loading = f", highest loading {after.max_loading:.1%}" if after.max_loading else ""
    yield f"\nAfterwards: loss {after.loss_kw:,.2f} kW, lowest voltage {after.v_min_pu:.4f} p.u.{loading}"
    if isinstance(result, PlannedOutage):
        yield from _steps(network, "The way back, once the work is done", result.way_back)


def _steps(network: "Network", title: str, order: "Order") -> Iterator[str]:
    from sda_daemon.study.report.restoration import step_rows

    yield f"\n{title}" if order.steps else "\nNo switch needs to move."
    for number, (kind, sentence, remote) in enumerate(step_rows(network, order), start=1):
        yield f"{number:3}. {kind:9} {sentence}{'' if remote else ' (manual)'}"

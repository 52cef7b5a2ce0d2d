"""`sda plan`: the one state that pays best over a horizon."""

import json
import math
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from sda_daemon.cli import NOT_WITHIN_LIMITS
from sda_daemon.cli._feeders import before_and_after, what_gets_worse
from sda_daemon.cli._files import check_order, order_option, reading_options, show_notes
from sda_daemon.cli._reports import check_report
from sda_daemon.cli._runs import Number, crew_cost_option, interruption_option, level_option, profile_unit
from sda_daemon.cli._steps import in_sentences
from sda_daemon.text import printable

if TYPE_CHECKING:
    from sda_daemon.study.assessment.comparison import Comparison
    from sda_daemon.study.season import SeasonPlan

_FILE = click.Path(path_type=Path)


@click.command("plan")
@click.argument("network_file", metavar="NETWORK", type=_FILE)
@click.argument("profiles", type=_FILE, required=False)
@profile_unit
@click.option(
    "--horizon-days", type=Number(0, min_open=True), help="[default: the profiles' length, or else 365]"
)
@click.option("--price", type=Number(0), default=0.10, show_default=True, help="Of one kWh.")
@click.option(
    "--operation-cost", type=Number(0), default=1, show_default=True, help="Of one remote operation."
)
@crew_cost_option
@click.option(
    "--prefer-remote",
    type=Number(0),
    default=0,
    metavar="AMOUNT",
    help="Give up this much for each open point that is a remote switch, since those restore supply fastest.",
)
@click.option(
    "--lost-load-cost",
    type=Number(0),
    default=0,
    metavar="C",
    help="Of one kWh that faults leave unsupplied.",
)
@click.option(
    "--secure/--no-secure",
    default=True,
    help="Keep to states whose contingencies leave no more load dark.  [default: secure]",
)
@click.option("--currency", default="EUR", show_default=True)
@click.option(
    "--lock", "locked", multiple=True, metavar="ID", help="Leave this switch as it is. Repeat for more."
)
@level_option
@interruption_option
@click.option(
    "--effort", type=click.IntRange(1, 3), default=1, show_default=True, help="More searches longer."
)
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
@click.option("--out", type=_FILE, help="Write the reconfigured grid, in the format that came in.")
@click.option("--report", type=_FILE, help="Write a self-contained HTML report.")
@order_option
@reading_options
def command(
    network_file: Path,
    profiles: Path | None,
    profile_unit: str | None,
    as_json: bool,
    out: Path | None,
    report: Path | None,
    order: Path | None,
    encoding: str | None,
    **options: Any,
) -> None:
    """Find the one switch state that saves most money, net of its operations.

    The loads of PROFILES repeat. Without it, those of the network file hold throughout. For a SimBench
    grid that carries its own profiles, name its file twice.

    Exit status: 0 planned, 2 bad input, 3 no state was found that is within limits at every step.
    """
    from sda_daemon.formats import load_network, save_state
    from sda_daemon.formats.files import write_atomically
    from sda_daemon.formats.profiles import load_profiles
    from sda_daemon.solver import contingency_note
    from sda_daemon.study.assessment.comparison import Comparison
    from sda_daemon.study.front import front
    from sda_daemon.study.report import plan_report
    from sda_daemon.study.report.order import write_order
    from sda_daemon.study.season import plan

    if report:
        check_report(report, [network_file, profiles, out])
    if out:
        check_report(out, [profiles], "--out")
    check_order(order, [network_file, profiles, out, report])
    network = load_network(network_file, encoding=encoding)
    loads = load_profiles(profiles, network, network_file, profile_unit, encoding) if profiles else None
    show_notes((*network.notes, *(loads.notes if loads else ())))
    planned = partial(plan, network, loads, **options)
    result = planned()
    comparison = Comparison(network, result.before, result.after)
    click.echo(json.dumps(result.to_dict(), indent=2) if as_json else "\n".join(_lines(result, comparison)))
    if result.security_note:
        show_notes([f"{result.security_note}. With `--no-secure` they are not studied"])
    elif not options["secure"] and (note := contingency_note(network, network.at(closed=result.closed))):
        show_notes([note])
    if out:
        save_state(network_file, network.at(closed=result.closed), out, encoding)
    if order:
        write_order(order, network, result.steps, blocked=result.order.blocked, safe_steps=result.safe_steps)
    if report:
        states = front(result, lambda price: planned(lost_load_cost=price))
        write_atomically(report, plan_report(result, comparison, states).encode())
    if not result.feasible:
        raise SystemExit(NOT_WITHIN_LIMITS)


def _lines(result: "SeasonPlan", comparison: "Comparison") -> Iterator[str]:
    from sda_daemon.formats.breaches import breaches, dark_buses
    from sda_daemon.grid.labels import switch_tag
    from sda_daemon.study.report.findings import cautions, standing
    from sda_daemon.study.report.html import count, figure
    from sda_daemon.study.report.plan import live_remarks, verdict

    network, before, after = result.network, result.before, result.after
    yield click.style(printable(network.name), bold=True) + f": {count(result.steps_of_load, 'step')} of load"
    yield click.style(printable(verdict(result)), fg="red" if result.money_saved < 0 else None)
    yield from (click.style(caution, fg="yellow") for caution in cautions(result))
    if dark := dark_buses(after):
        yield click.style(f"{dark}.", fg="red")
    yield from what_gets_worse(comparison)
    yield f"\n{'':22}{'before':>12}{'after':>12}"
    yield f"{'Mean loss (kW)':22}{figure(before.loss_kw, 2):>12}{figure(after.loss_kw, 2):>12}"
    yield f"{'Lowest voltage (p.u.)':22}{figure(before.v_min_pu, 4):>12}{figure(after.v_min_pu, 4):>12}"
    yield f"{'Steps outside limits':22}{result.initial_violations:>12,}{result.steps_outside:>12,}"
    if result.lost_load_cost:
        was, now = figure(result.initial_ens_kwh, 0), figure(result.ens_kwh, 0)
        yield f"{'Unsupplied kWh a year':22}{was:>12}{now:>12}"
    yield from before_and_after(comparison)
    yield from _pairs(result)
    yield "\nOpen: " + (
        ", ".join(switch_tag(network, k) for k in (~result.closed).nonzero()[0].tolist()) or "none"
    )
    yield from map(printable, live_remarks(result))
    if not result.feasible:
        yield click.style(
            "No state within limits at every step was found. At this one's worst step:", fg="red"
        )
        yield from (f"  {printable(breach)}" for breach in breaches(after))
        yield from filter(None, [standing(result)])


def _pairs(result: "SeasonPlan") -> Iterator[str]:
    from sda_daemon.study.report.html import figure, money

    figures = []
    for cost, saving, per_year, days in result.paybacks:
        payback = f"in {figure(days, 1)} days" if math.isfinite(days) else "none by itself"
        figures.append(
            f"cost {money(cost)}, saving {money(saving)} ({money(per_year)} a year), payback {payback}"
        )
    if figures:
        yield ""
        yield from in_sentences(result, figures)

"""Restorations, outages and contingencies in words, as reports and as switching orders."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from sda_daemon.formats.breaches import breaches
from sda_daemon.grid import Network, branch_label, bus_label, step_sentence
from sda_daemon.solver import Order, PlannedOutage, Restoration
from sda_daemon.solver.restoration.contingency import Contingency
from sda_daemon.study.report.diagram import diagrams
from sda_daemon.study.report.findings import interruption, listed, standing, who
from sda_daemon.study.report.html import count, figure, render
from sda_daemon.study.report.order import write_order
from sda_daemon.study.report.solve import size_of


def subject(result: Restoration) -> str:
    """`a fault on Line 31`, with every line that its zone holds."""
    network = result.network
    lines = np.flatnonzero(result.faulted & (network.line_of == np.arange(len(network.closed)))).tolist()
    what = "an outage of" if isinstance(result, PlannedOutage) else "a fault on"
    zone = "the section of " if len(lines) > 1 and result.zone.buses.any() else ""
    return f"{what} {zone}{listed([branch_label(network, k) for k in lines])}"


def finding(result: Restoration) -> str:
    subject = "The rest has" if result.dark.any() else "Every bus has"
    more = f"and {count(result.operations, 'more operation')}" if result.operations else "alone"
    return f"{subject} supply after the isolation {more}."


def warnings(result: Restoration) -> Iterator[str]:
    """Who is without supply and why, and what else a person must know before the first step."""
    network, dark = result.network, result.dark
    for source in result.lost_sources:
        yield (
            f"No switch parts the fault from the source at {bus_label(network, source)}. "
            "It must be off, and isolated from the grid above, before any step."
        )
    planned = isinstance(result, PlannedOutage)
    stay = "Dark throughout the outage" if planned else "Left dark"
    in_zone, earlier = dark & result.zone.buses, dark & result.isolated & ~result.zone.buses
    for buses, why in (
        (in_zone, "in the isolated section"),
        (earlier, "as in the file, since somebody may be at work there"),
        (dark & ~result.isolated & ~result.reachable, "with no other way to a source"),
        (
            dark & result.reachable,
            "to keep within limits" if result.binding_limit else "with nothing to supply",
        ),
    ):
        if buses.any():
            yield f"{stay}, {why}: {who(network, buses)}."
    if result.binding_limit:
        yield f"The limit that binds: {result.binding_limit.removesuffix('.')}."
    if isinstance(result, PlannedOutage):
        if result.interrupted.any():
            yield interruption(result)
        if result.way_back.blocked:
            yield f"The way back undoes the steps, and is not safe to do live: {result.way_back.blocked}"
    if not result.feasible:
        passed = "; ".join(breaches(result.after))
        yield f"No state within limits was found. In this one, {passed}. {standing(result)}".rstrip()


def step_rows(network: Network, order: Order) -> list[tuple[str, str, bool]]:
    """Each step's kind, its sentence, and whether its switch is remote."""
    return [
        (step.kind, step_sentence(network, action, k), bool(network.remote[k]))
        for step in order.steps
        for action, k in step.moves
    ]


def write_restoration_order(path: Path, result: Restoration) -> None:
    """An outage's order goes on with the way back."""
    network = result.network.at(closed=result.network.closed & ~result.zone.feeds)
    steps, remarks = result.steps, {0: " ".join(warnings(result))}
    if isinstance(result, PlannedOutage):
        hold = "THE WAY BACK. Wait until the work is done, and all people and earths are clear."
        steps, remarks = steps + result.return_steps, remarks | {len(steps): hold}
        write_order(
            path,
            network,
            steps,
            remarks=remarks,
            blocked=result.way_back.blocked,
            safe_steps=result.safe_steps,
        )
    else:
        write_order(path, network, steps, remarks=remarks)


def restoration_report(result: Restoration) -> str:
    """Return the page of `sda restore --report` or `sda outage --report`."""
    network = result.network
    back = result.way_back if isinstance(result, PlannedOutage) else None
    return render(
        "restoration.html",
        network=network,
        size=size_of(network),
        result=result,
        subject=subject(result),
        finding=finding(result),
        warnings=list(warnings(result)),
        rated=bool(np.isfinite(network.circuit.i_max).any()),
        steps=step_rows(network, result.order),
        back=None if back is None else step_rows(network, back),
        diagrams=diagrams(network, result.after.network),
    )


def contingency_finding(found: list[Contingency]) -> str:
    dark = [case["unserved_kw"] for case in found if case["unserved_kw"]]
    text = f"{count(len(found), 'fault')} studied. "
    if dark:
        text += f"After {len(dark):,} of them load stays dark, {figure(sum(dark), 0)} kW in sum."
    else:
        text += "All load can be restored after each."
    outside = sum(not case["feasible"] for case in found)
    return text + f" After {outside:,}, no state within limits was found." * bool(outside)


def contingency_report(network: Network, found: list[Contingency]) -> str:
    """Return the page of `sda contingency --report`."""
    return render(
        "contingency.html",
        network=network,
        size=size_of(network),
        finding=contingency_finding(found),
        rows=[(branch_label(network, network.branch_index[case["branch"]]), case) for case in found],
        customers=bool(network.customers.any()),
    )

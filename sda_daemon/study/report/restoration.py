"""Restorations, outages and contingencies in words, as reports and as switching orders."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from sda_daemon.formats.breaches import breaches
from sda_daemon.grid import Network, branch_label, bus_label, feeders, step_sentence
from sda_daemon.grid.limits import KINDS
from sda_daemon.grid.network import Bools
from sda_daemon.grid.solution import OVERLOAD
from sda_daemon.solver import Order, PlannedOutage, Restoration
from sda_daemon.solver.restoration.contingency import Contingency
from sda_daemon.study.assessment.comparison import Comparison
from sda_daemon.study.report.diagram import diagrams
from sda_daemon.study.report.findings import in_full, interruption, labels_of, listed, standing, who
from sda_daemon.study.report.html import count, figure, render
from sda_daemon.study.report.order import Heading, write_order
from sda_daemon.study.report.solve import size_of


def subject(result: Restoration) -> str:
    """`a fault on Line 31`, with every line that its zone holds."""
    lines, what = _lines(result), "an outage of" if isinstance(result, PlannedOutage) else "a fault on"
    zone = "the section of " if len(lines) > 1 and result.zone.buses.any() else ""
    return f"{what} {zone}{listed(lines)}"


def _lines(result: Restoration) -> list[str]:
    network = result.network
    lines = np.flatnonzero(result.faulted & (network.line_of == np.arange(len(network.closed))))
    return [branch_label(network, k) for k in lines.tolist()]


def finding(result: Restoration) -> str:
    subject = "The rest has" if result.dark.any() else "Every bus has"
    more = f"and {count(result.operations, 'more operation')}" if result.operations else "alone"
    return f"{subject} supply after the isolation {more}."


def warnings(result: Restoration) -> Iterator[str]:
    """Who is without supply and why, and what else a person must know before the first step."""
    network = result.network
    for source in result.lost_sources:
        yield (
            f"No switch parts the fault from the source at {bus_label(network, source)}. "
            "It must be off, and isolated from the grid above, before any step."
        )
    yield from (f"{title}: {who(network, buses)}." for title, buses in _dark(result).items())
    if result.binding_limit:
        yield f"The limit that binds: {result.binding_limit.removesuffix('.')}."
    if result.when_generation_returns:
        yield f"Keep the generation off: once it is back, {result.when_generation_returns.removesuffix('.')}."
    if isinstance(result, PlannedOutage):
        if result.interrupted.any():
            yield interruption(result)
        if result.way_back.blocked:
            yield f"The way back undoes the steps, and is not safe to do live: {result.way_back.blocked}"
    if not result.feasible:
        passed = "; ".join(breaches(result.after))
        yield f"No state within limits was found. In this one, {passed}. {standing(result)}".rstrip()


def _dark(result: Restoration) -> dict[str, Bools]:
    """The buses that stay dark, by their reason."""
    dark, isolated, zone = result.dark, result.isolated, result.zone.buses
    stay = "Dark throughout the outage" if isinstance(result, PlannedOutage) else "Left dark"
    reasons = {
        "in the isolated section": dark & zone,
        "as in the file, since somebody may be at work there": dark & isolated & ~zone,
        "with no other way to a source": dark & ~isolated & ~result.reachable,
        "to keep within limits" if result.binding_limit else "with nothing to supply": dark
        & result.reachable,
    }
    return {f"{stay}, {why}": buses for why, buses in reasons.items() if buses.any()}


def _full_lists(result: Restoration) -> dict[str, list[str]]:
    groups = _dark(result) | {"Dark between two steps": result.interrupted}
    buses = {title: labels_of(result.network, each) for title, each in groups.items()}
    return in_full({"Lines in the section": _lines(result)} | buses)


def _supply_changes(network: Network, order: Order) -> list[tuple[list[str], list[str]]]:
    """For each operation, who goes dark by it and who gets supply."""
    closed, changes = order.start.copy(), []
    before = feeders(network.at(closed=closed.copy())).supplied
    for action, k in (move for step in order.steps for move in step.moves):
        closed[k] = action == "close"
        after = feeders(network.at(closed=closed.copy())).supplied
        changes.append((labels_of(network, before & ~after), labels_of(network, after & ~before)))
        before = after
    return changes


def step_rows(network: Network, order: Order) -> list[tuple[str, str, bool]]:
    """Each step's kind, its sentence, and whether its switch is remote."""
    return [
        (step.kind, step_sentence(network, action, k), bool(network.remote[k]))
        for step in order.steps
        for action, k in step.moves
    ]


def write_restoration_order(path: Path, result: Restoration, heading: Heading | None = None) -> None:
    """An outage's order goes on with the way back."""
    network = result.network.at(closed=result.network.closed & ~result.zone.feeds)
    steps, remarks = result.steps, {0: " ".join(warnings(result))}
    write = partial(write_order, path, network, heading=heading, lists=_full_lists(result))
    if isinstance(result, PlannedOutage):
        hold = "THE WAY BACK. Wait until the work is done, and all people and earths are clear."
        steps, remarks = steps + result.return_steps, remarks | {len(steps): hold}
        write(steps, remarks=remarks, blocked=result.way_back.blocked, safe_steps=result.safe_steps)
    else:
        write(steps, remarks=remarks)


def restoration_report(result: Restoration) -> str:
    """Return the page of `sda restore --report` or `sda outage --report`."""
    network = result.network
    back = result.way_back if isinstance(result, PlannedOutage) else None

    def rows(order: Order) -> list[object]:
        return [*zip(step_rows(network, order), _supply_changes(network, order), strict=True)]

    return render(
        "restoration.html",
        network=network,
        size=size_of(network),
        result=result,
        comparison=Comparison(network, result.before, result.after),
        subject=subject(result),
        finding=finding(result),
        warnings=list(warnings(result)),
        rated=bool(np.isfinite(network.circuit.i_max).any()),
        lists=_full_lists(result),
        steps=rows(result.order),
        back=None if back is None else rows(back),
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
        rows=[
            (branch_label(network, network.branch_index[case["branch"]]), case, _binding(network, case))
            for case in found
        ],
        customers=bool(network.customers.any()),
    )


def _binding(network: Network, case: Contingency) -> str:
    """Why load stays dark, and which limit the state passes all the same."""
    said = []
    if limit := case["binding_limit"]:
        said.append(f"{limit[0].upper()}{limit[1:].removesuffix('.')}.")
    elif case["unserved_kw"]:
        said.append("No limit: the load is in the isolated section, or has no other way to a source.")
    if passed := case["violations"]:
        worst = passed[0]
        if worst["kind"] in (KINDS[OVERLOAD], "reach", "breaking"):
            where = branch_label(network, network.branch_index[worst["id"]])
        else:
            where = bus_label(network, network.bus_index[worst["id"]])
        among = f", the worst of {len(passed):,}" * (len(passed) > 1)
        figures = f"{worst['value']:.3f} against {worst['limit']:g}{among}"
        said.append(f"It ends with {worst['kind']} at {where}: {figures}.")
    return " ".join(said)

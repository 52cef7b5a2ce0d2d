"""What any answer tells a person first, in the same words on a page and at a terminal."""

import math
from collections.abc import Iterator

import numpy as np

from sda_daemon.formats.breaches import breaches
from sda_daemon.grid import Network, bus_label
from sda_daemon.grid.network import Bools
from sda_daemon.solver import Result
from sda_daemon.study.report.html import count, figure
from sda_daemon.text import printable

MOST_NAMED = 30


def cautions(result: Result) -> Iterator[str]:
    """What loops cost, what has no safe order, and who is interrupted."""
    if (radial := result.trace.radial) is not None:
        more_kw = result.opening_loops_kw
        change = f"{'raises' if more_kw > 0 else 'lowers'} the loss by {abs(more_kw):,.2f} kW"
        meshed = "The grid is meshed in the file, and"
        if not result.stays_meshed and more_kw > 0:
            yield f"{meshed} opening its loops {change}. If it is run meshed, leave it so."
        elif not result.stays_meshed:
            yield f"{meshed} the steps open its loops."
        elif not math.isfinite(more_kw):
            yield f"{meshed} stays so: no radial state was found that carries its load."
        else:
            breach = "".join(f", and then {each}" for each in list(breaches(radial))[:1])
            yield f"{meshed} stays so. Opening its loops {change}{breach}."
    if result.order.blocked:
        yield f"Not every step has a safe order: {printable(result.order.blocked)}."
    elif result.blocked:
        loss = f", which loses {figure(result.blocked_loss_kw, 2)} kW," * math.isfinite(
            result.blocked_loss_kw
        )
        yield (
            f"A better state{loss} has no safe order: {printable(result.blocked)}. "
            "--allow-interruption lets a switch open first."
        )
    if result.interrupted.any():
        yield interruption(result)


def interruption(result: Result) -> str:
    return f"Dark between two steps, as they cannot be moved live: {who(result.network, result.interrupted)}."


def standing(result: Result) -> str:
    """Which of the answer's violations stood before."""
    stood = [each["standing"] for each in result.violations]
    if not any(stood):
        return ""
    if len(stood) == 1:
        return "This violation stood before."
    return f"{'All' if all(stood) else f'{sum(stood):,} of'} these {len(stood):,} violations stood before."


def who(network: Network, buses: Bools) -> str:
    load_kw, customers = network.load_kva.real[buses].clip(0).sum(), int(network.customers[buses].sum())
    people = f" and {count(customers, 'customer')}" if customers else ""
    return f"{figure(load_kw)} kW{people} at {listed(labels_of(network, buses))}"


def labels_of(network: Network, buses: Bools) -> list[str]:
    return [bus_label(network, bus) for bus in np.flatnonzero(buses & ~network.internal).tolist()]


def listed(names: list[str]) -> str:
    """A report that cuts a list by this gives it `in_full` at its end."""
    rest = len(names) - MOST_NAMED
    return ", ".join(names[:MOST_NAMED]) + f" and {rest:,} more (the report ends with all)" * (rest > 0)


def in_full(lists: dict[str, list[str]]) -> dict[str, list[str]]:
    return {title: names for title, names in lists.items() if len(names) > MOST_NAMED}


def full_lists(result: Result) -> dict[str, list[str]]:
    """For the end of a report on loss, whose warning of dark buses names only the first five."""
    network = result.network
    dark = labels_of(network, ~result.after.supplied)
    interrupted = in_full({"Dark between two steps": labels_of(network, result.interrupted)})
    return interrupted | ({"Without supply": dark} if len(dark) > 5 else {})

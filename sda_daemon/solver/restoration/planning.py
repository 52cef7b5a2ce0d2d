"""From a fault or a planned outage to its order: isolate, search, order."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from sda_daemon.errors import InputError, NoSolutionError
from sda_daemon.grid import Flow, Network, branch_label, bus_label, feeders, find_branch, power_flow
from sda_daemon.grid.generation import without_generation
from sda_daemon.grid.labels import with_locked
from sda_daemon.grid.network import Bools
from sda_daemon.grid.topology import joined_to
from sda_daemon.solver.ordering.order import Order, Step
from sda_daemon.solver.ordering.orderer import order_between
from sda_daemon.solver.ordering.safety import TieLimits
from sda_daemon.solver.restoration.isolated_grid import IsolatedGrid, Terms
from sda_daemon.solver.restoration.isolation import with_isolating_switches
from sda_daemon.solver.restoration.restored import PlannedOutage, Restoration
from sda_daemon.solver.result import Result
from sda_daemon.solver.trace import Trace

_TIE_LIMITS = TieLimits()


def restore(
    network: Network,
    faults: Iterable[str],
    *,
    cold_load: float = 1.0,
    effort: int = 1,
    locked: Iterable[str] = (),
    levels_kv: Sequence[float] | None = None,
) -> Restoration:
    """Isolate the faulted branches, given by id or name, and supply as much of the rest as the limits allow.

    What was dark is taken to draw `cold_load` times its load, with its generation off. A section that is
    dark in the file for another reason than these faults stays so: somebody may be at work on it.
    """
    network, faulted = with_isolating_switches(with_locked(network, locked)), _found(network, faults)
    ends = [*network.circuit.from_bus[faulted], *network.circuit.to_bus[faulted]]
    dark = ~feeders(network).supplied
    keep_dark = dark & ~joined_to(network, [bus for bus in ends if dark[bus]], network.closed)
    return _solvable(
        plan_restoration(
            network, faulted, keep_dark=keep_dark, cold_load=cold_load, effort=effort, levels_kv=levels_kv
        )
    )


def outage(
    network: Network,
    branches: Iterable[str],
    *,
    effort: int = 1,
    locked: Iterable[str] = (),
    levels_kv: Sequence[float] | None = None,
) -> PlannedOutage:
    """Take these branches, given by id or name, out of service, with their load moved off beforehand."""
    network, taken = with_isolating_switches(with_locked(network, locked)), _found(network, branches)
    terms = Terms(~feeders(network).supplied, effort=effort, levels_kv=levels_kv)
    case = IsolatedGrid(network, taken, replace(terms, moved_live=True))
    if case.zone.buses[network.sources].any():
        source = bus_label(network, network.sources[case.zone.buses[network.sources]][0])
        names = " or ".join(branch_label(network, k) for k in taken)
        raise InputError(f"no switch that may move lies between {names} and the source at {source}")
    before = case.before
    end, order = case.best(
        lambda end: order_between(before, end.network.closed, _TIE_LIMITS, "outage", end=end)
    )
    if not case.search.complete or order is None:
        served, dead = case.search.rank, IsolatedGrid(network, taken, terms)
        dead_end, dead_order = dead.best(dead.isolating_first)
        if order is None or dead.search.rank < served._replace(cost=served.cost - len(network.closed)):
            otherwise = replace(dead_order or dead.isolation, kind="outage")
            case, (end, order) = dead, _least_interruption(dead, dead_end, otherwise)
    fields = case.fields(before, end, order)
    way_back = _way_back(before, end, order, kept_off=fields["when_generation_returns"] is not None)
    result = PlannedOutage(**fields, way_back=way_back)
    _solvable(result)
    return result


def plan_restoration(
    network: Network,
    faulted: Sequence[int],
    *,
    keep_dark: Bools | None = None,
    tie_limits: TieLimits = _TIE_LIMITS,
    cold_load: float = 1.0,
    effort: int = 1,
    levels_kv: Sequence[float] | None = None,
    before_fault: Network | None = None,
) -> Restoration:
    """Plan from the present state, in which a breaker may have tripped, on the loads from before the fault.

    Every dark bus is restored if it can be, but for the sections of those to `keep_dark`.
    No bus that has supply once the zone is cut out loses it after that.
    The violations of the grid as it was `before_fault`, by default as it is, may stay.
    """
    terms = Terms(keep_dark, tie_limits, cold_load, effort, levels_kv, before_fault)
    return IsolatedGrid(network, faulted, terms).restoration()


def plan_return(network: Network, normal: Bools, tie_limits: TieLimits = _TIE_LIMITS) -> Order:
    """The steps back to a normal state after the repair. If `blocked`, they go only part of the way."""
    return order_between(power_flow(network).confirmed(), normal, tie_limits, "return")


def _least_interruption(case: IsolatedGrid, end: Flow, isolating_first: Order) -> tuple[Flow, Order]:
    """Where not all load can be moved live, move what can be. The rest loses its generation."""
    before, closed = case.before, end.network.closed
    at_worst = Result(before, end, isolating_first, Trace()).interrupted
    order = order_between(before, closed, _TIE_LIMITS, "outage", may_interrupt=at_worst, end=end)
    if order.blocked:
        return end, isolating_first
    interrupted = Result(before, end, order, Trace()).interrupted
    if without_generation(before.network, at_worst) is before.network:
        return end, order
    start = _tripped(before, interrupted)
    there = start.at(closed)
    order = order_between(start, closed, _TIE_LIMITS, "outage", may_interrupt=interrupted, end=there)
    same = np.array_equal(Result(before, there, order, Trace()).interrupted, interrupted)
    return (there, order) if same and not order.blocked and case.sound(there) else (end, isolating_first)


def _tripped(flow: Flow, buses: Bools) -> Flow:
    network = without_generation(flow.network, buses)
    return flow if network is flow.network else flow.of(network)


def _way_back(before: Flow, end: Flow, there: Order, kept_off: bool) -> Order:
    """By then the generation that was interrupted is back, unless it had to be kept off."""
    interrupted, closed = Result(before, end, there, Trace()).interrupted, end.network.closed
    present = without_generation(before.network, ~end.supplied | interrupted & kept_off)
    back = plan_return(present.at(closed=closed), there.start)
    if back.blocked and interrupted.any():
        normal = _tripped(before, ~end.supplied | interrupted)
        back = order_between(
            normal.at(closed), there.start, _TIE_LIMITS, "return", may_interrupt=interrupted, end=normal
        )
    if not back.blocked:
        return back
    undone = tuple(
        Step(
            "isolate" if step.open < 0 else "energise" if step.close < 0 else "transfer",
            step.open,
            step.close,
        )
        for step in reversed(there.steps)
    )
    return replace(back, steps=undone, safe=0)


def _found(network: Network, branches: Iterable[str]) -> list[int]:
    texts = branches if isinstance(branches, Iterable) and not isinstance(branches, str) else [branches]
    if not (found := [find_branch(network, str(text)) for text in texts]):
        raise InputError("name at least one branch")
    return found


def _solvable(result: Restoration) -> Restoration:
    if not result.after.converged:
        raise NoSolutionError.anywhere_in(result.network.name)
    return result

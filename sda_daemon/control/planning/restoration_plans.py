"""The order that isolates the faults and restores the rest, or after the repair leads back to normal."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from sda_daemon.control.events import RestorationPlanned
from sda_daemon.control.planning.day_profile import Forecast
from sda_daemon.control.planning.pre_fault_loads import higher
from sda_daemon.control.planning.restoration_scope import RestorationScope
from sda_daemon.control.switching.guard import Move, Rules, against_limits
from sda_daemon.control.telemetry.estimation.margins import CHECKED_SHARE, Margins, margins_of
from sda_daemon.control.topology.supply import touching
from sda_daemon.grid import Flow, Network, power_flow
from sda_daemon.grid.network import Bools, Complexes
from sda_daemon.solver import Order, Restoration, plan_restoration, plan_return, step_objects
from sda_daemon.solver.ordering.safety import worse_limit

MOST_TRIES = 8
"""Plans, each with wider margins than the last."""


class Case(NamedTuple):
    rules: Rules  # with the loads that are picked up, and their errors
    shown: Network  # under the loads from before the trip
    scopes: tuple[RestorationScope, ...]  # of orders that may run, the narrowest first
    advice: RestorationScope
    normal: Bools
    repaired: bool
    ahead: list[Forecast]


@dataclass(frozen=True, eq=False)
class RestorationOffer:
    order: Order
    may_run: bool  # or else it relies on what is not proved
    fields: Mapping[str, Any]  # those of `sda restore --json`

    @property
    def course(self) -> tuple[object, ...]:
        return self.may_run, *(step.moves for step in self.order.steps)

    @property
    def supplies(self) -> bool:
        return any(step.close >= 0 for step in self.order.steps)


def planned(case: Case) -> RestorationPlanned:
    """What the daemon can do at once comes first. What crews could add follows when that is done."""
    offer_within, offer = _way_back if case.repaired else _restoration, None
    for scope in case.scopes:
        if (offer := offer_within(case, scope, True)).supplies:
            return RestorationPlanned(offer)
    advice = offer_within(case, case.advice, False)
    return RestorationPlanned(offer if offer and offer.course[1:] == advice.course[1:] else advice)


def _way_back(case: Case, scope: RestorationScope, may_run: bool) -> RestorationOffer:
    network = case.rules.network
    free = scope.movable & ~touching(network, scope.keep_dark) if may_run else scope.movable
    order = plan_return(network.at(switchable=free), case.normal, case.rules.tie_limits)
    fields = {
        "steps": step_objects(network, order.steps),
        "blocked": order.blocked,
        "open_branches": network.at(closed=case.normal).open_branches,
    }
    return RestorationOffer(order, may_run, fields)


def _restoration(case: Case, scope: RestorationScope, may_run: bool) -> RestorationOffer:
    """A state that holds through the coming peak is preferred, if it supplies as much."""
    network = case.rules.network
    plan = _with_margins(case, scope, network)
    if (fails := _first_failure(case, plan.closed)) is not None:
        peak_kva = reduce(higher, (each.load_kva for each in case.ahead), network.load_kva)
        lasting = _with_margins(case, scope, network.at(load_kva=peak_kva))
        as_much = not (plan.after.supplied & ~lasting.after.supplied).any()
        if (
            as_much
            and _first_failure(case, lasting.closed) is None
            and _first_refused(case.rules, lasting.order) is None
        ):
            plan, fails = (
                replace(lasting, before=plan.before, after=plan.after.at(lasting.after.network.closed)),
                None,
            )
    if (power_flow(network).supplied & ~plan.after.supplied).any() or plan.lost_sources:
        plan = _within(
            case, scope._replace(movable=scope.movable & False, faulted=scope.faulted & False), network
        )
    unserved_kw = float(case.shown.load_kva.real[plan.dark].clip(0).sum())
    holds = {"holds_until": fails and fails[0].since, "holds_note": fails and _note(*fails)}
    return RestorationOffer(plan.order, may_run, plan.to_dict() | holds | {"unserved_kw": unserved_kw})


def _within(case: Case, scope: RestorationScope, network: Network) -> Restoration:
    """Between two buses that may both hold the fault there is nothing to open."""
    inside = scope.zone[network.circuit.from_bus] & scope.zone[network.circuit.to_bus]
    return plan_restoration(
        network.at(switchable=scope.movable & ~inside),
        np.flatnonzero(scope.faulted).tolist(),
        keep_dark=scope.keep_dark,
        tie_limits=case.rules.tie_limits,
        before_fault=case.rules.starts[-1],
    )


def _with_margins(case: Case, scope: RestorationScope, network: Network) -> Restoration:
    """Plan under tighter limits until the guard would pass every step, and have a little to spare."""
    plan, errors_kva, kept = _within(case, scope, network), case.rules.errors_kva, None
    if errors_kva is None:
        return plan
    rules, start = (
        case.rules._replace(network=network, errors_kva=errors_kva / CHECKED_SHARE),
        power_flow(network),
    )
    for _ in range(MOST_TRIES):
        if (refused := _first_refused(rules, plan.order)) is None:
            return plan
        kept = _widened(kept, [start.at(closed) for closed in refused], errors_kva)
        plan = _within(case, scope, kept.applied(start) if kept else network)
    return _within(
        case,
        scope._replace(keep_dark=~start.supplied, movable=scope.movable & touching(network, scope.zone)),
        network,
    )


def _widened(kept: Margins | None, flows: list[Flow], errors_kva: Complexes) -> Margins | None:
    for flow in flows:
        if needed := margins_of(flow, errors_kva):
            kept = needed.ruling_out(flow, kept)
    return kept


def _first_refused(rules: Rules, order: Order) -> list[Bools] | None:
    """The states of the first step whose limits the guard would not pass."""
    closed = order.start
    for step in order.steps:
        if step.close >= 0 and against_limits(Move(step, "close", closed), closed, rules):
            return [step._replace(open=-1).applied(closed), step.applied(closed)]
        closed = step.applied(closed)
    return None


def _first_failure(case: Case, closed: Bools) -> tuple[Forecast, str] | None:
    """The first hour at which this state is worse than the normal one would be, and why."""
    network = case.rules.network
    for forecast in case.ahead:
        if (forecast.load_kva.real > network.load_kva.real).any():
            normal = power_flow(network.at(load_kva=forecast.load_kva, closed=case.normal))
            if why := normal.converged and worse_limit(normal.at(closed), normal):
                return forecast, why
    return None


def _note(forecast: Forecast, why: str) -> str:
    if forecast.since is None:
        return f"at the loads of the network file, {why}"
    return f"from {int(forecast.since // 3600 % 24):02d}:00 UTC, at the last day's loads, {why}"

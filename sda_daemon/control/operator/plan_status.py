"""What the status shows of orders, of the advice for crews, and of faults."""

from sda_daemon.control.clock import Now
from sda_daemon.control.operator.orders import approval_refusal, steps_of, waiting
from sda_daemon.control.operator.status_fields import (
    CrewAdviceView,
    FaultView,
    OutageView,
    PlanView,
    RestorationView,
)
from sda_daemon.control.parts import Parts
from sda_daemon.control.planning.dispatcher import Desk
from sda_daemon.control.settings import Mode
from sda_daemon.grid.labels import without_line_ends
from sda_daemon.solver.ordering.order import finite


def plan(parts: Parts, desk: Desk, now: Now) -> PlanView | None:
    """The order that a desk runs or offers."""
    if (order := parts.dispatcher.order_of(desk)) is None or not order.steps:
        return None
    proposal = (parts.loss.running or parts.planner.proposal) if desk is parts.loss else None
    return PlanView(
        id=order.id,
        kind=order.kind,
        state=order.state,
        saving_kw=finite(proposal.saving_kw) if proposal else None,
        relief=bool(proposal and proposal.relief),
        approvable=order.state == "proposed" and not approval_refusal(parts, desk, now),
        steps=steps_of(parts.network, order, parts.dispatcher.run_of(desk)),
        blocked=order.blocked,
    )


def crew_advice(parts: Parts) -> CrewAdviceView | None:
    if (advice := parts.crews.advice) is None:
        return None
    steps = steps_of(parts.network, advice.order, None)
    return CrewAdviceView(
        id=advice.order.id, saving_kw=finite(advice.saving_kw), relief=advice.relief, steps=steps
    )


def outage(parts: Parts) -> OutageView:
    """The load is what the dark buses drew when they last had supply."""
    dark, network = parts.topology.outage, parts.network
    unserved_kw = float(parts.restoration.pre_fault.kva.real[dark].clip(0).sum())
    return OutageView(
        buses=int(dark.sum()), unserved_kw=unserved_kw, customers=int(network.customers[dark].sum())
    )


def restoration(parts: Parts, now: Now) -> RestorationView | None:
    desk, ids = parts.restoration, parts.network.branch_ids
    if not (faults := parts.faults.orphans + parts.faults.all) or desk.mode is Mode.OFF:
        return None
    offer = desk.started if parts.dispatcher.run_of(desk) else desk.offers.offer
    fields = offer.fields if offer else {}
    return RestorationView(
        mode=desk.mode.value,
        faults=[
            FaultView(
                breaker=each.breaker,
                since=each.since,
                branches=list(each.zone_branches),
                buses=list(without_line_ends(parts.network, each.zone_buses)),
                repaired=each.repaired,
                found=each.found,
                look_first=None
                if each not in parts.faults.all or (k := parts.faults.look_first(each)) is None
                else ids[k],
            )
            for each in faults
        ],
        plan=plan(parts, desk, now),
        waiting=waiting(parts, desk, now),
        unserved_kw=fields.get("unserved_kw"),
        unserved_buses=fields.get("unserved_buses"),
        holds_until=fields.get("holds_until"),
        holds_note=fields.get("holds_note"),
    )

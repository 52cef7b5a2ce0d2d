"""What the status shows of orders, of the advice for crews, and of faults."""

from collections.abc import Iterable

from sda_daemon.control.clock import Now
from sda_daemon.control.operator.status_fields import (
    CrewAdviceView,
    FaultView,
    OutageView,
    PlanView,
    RestorationView,
    StepView,
    WaitView,
)
from sda_daemon.control.parts import Parts
from sda_daemon.control.planning.dispatcher import Desk
from sda_daemon.control.settings import Mode
from sda_daemon.grid import step_sentence
from sda_daemon.solver import Step, step_objects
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
        steps=_steps(parts, order.steps),
        blocked=order.blocked,
    )


def approval_refusal(parts: Parts, desk: Desk, now: Now) -> str | None:
    if desk is parts.loss and (mode := parts.inhibits.mode) is not Mode.APPROVE:
        return f"plans are approved in the mode approve, and the mode is {mode}"
    obstacle = parts.dispatcher.obstacle(desk, now)
    return obstacle and obstacle.text


def waiting(parts: Parts, desk: Desk, now: Now) -> WaitView | None:
    if parts.executor.run or not (wait := parts.dispatcher.wait(desk, parts.processor.present, now)):
        return None
    return WaitView(
        code=wait.reason.value, text=wait.text, until=finite(now.epoch_s + wait.until_s - now.steady_s)
    )


def crew_advice(parts: Parts) -> CrewAdviceView | None:
    if (advice := parts.planner.crews.advice) is None:
        return None
    steps = _steps(parts, advice.result.order.steps)
    return CrewAdviceView(saving_kw=finite(advice.saving_kw), relief=advice.relief, steps=steps)


def outage(parts: Parts) -> OutageView:
    """The load is what the dark buses drew when they last had supply."""
    topology, network = parts.processor.present, parts.network
    dark = topology.outage if topology else network.internal & False
    unserved_kw = float(parts.restoration.pre_fault.kva.real[dark].clip(0).sum())
    return OutageView(
        buses=int(dark.sum()), unserved_kw=unserved_kw, customers=int(network.customers[dark].sum())
    )


def restoration(parts: Parts, now: Now) -> RestorationView | None:
    desk, run = parts.restoration, parts.executor.run
    if not (faults := parts.faults.orphans + parts.faults.all) or desk.mode is Mode.OFF:
        return None
    offer = desk.started if run and run.terms is desk else desk.offers.offer
    fields = offer.fields if offer else {}
    return RestorationView(
        mode=desk.mode.value,
        faults=[
            FaultView(
                breaker=each.breaker,
                since=each.since,
                branches=list(each.zone_branches),
                buses=list(each.zone_buses),
                repaired=each.repaired,
            )
            for each in faults
        ],
        plan=plan(parts, desk, now),
        waiting=waiting(parts, desk, now),
        unserved_kw=fields.get("unserved_kw"),
        unserved_buses=fields.get("unserved_buses"),
    )


def _steps(parts: Parts, steps: Iterable[Step]) -> list[StepView]:
    network, command, views = parts.network, parts.executor.command, []
    for fields in step_objects(network, steps):
        k = network.branch_index[fields["branch"]]
        done = parts.belief.closed[k] == (fields["action"] == "close")
        state = "done" if done else "running" if command and command.move.k == k else "pending"
        views.append(fields | {"text": step_sentence(network, fields["action"], k), "state": state})
    return views

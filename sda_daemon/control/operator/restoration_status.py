"""What the status shows of faults and of their restoration."""

from sda_daemon.control.clock import Now
from sda_daemon.control.operator.controller_parts import ControllerParts
from sda_daemon.control.operator.status_fields import (
    FaultView,
    OutageView,
    PlanView,
    RestorationView,
    WaitView,
)
from sda_daemon.control.planning.restoration import RestorationOffer
from sda_daemon.control.settings import Mode


def outage(parts: ControllerParts) -> OutageView:
    """The load is what the dark buses drew when they last had supply."""
    topology, network = parts.processor.present, parts.live.network
    dark = topology.outage if topology else network.internal & False
    unserved_kw = float(parts.restoration.rules.pre_fault.kva.real[dark].clip(0).sum())
    return OutageView(
        buses=int(dark.sum()), unserved_kw=unserved_kw, customers=int(network.customers[dark].sum())
    )


def shown_offer(parts: ControllerParts) -> RestorationOffer | None:
    run = parts.executor.run
    return run.plan if run and isinstance(run.plan, RestorationOffer) else parts.restoration.planner.offer


def restoration(parts: ControllerParts, plan: PlanView | None, now: Now) -> RestorationView | None:
    starter, offer = parts.restoration, shown_offer(parts)
    if not starter.faults.all or starter.mode is Mode.OFF:
        return None
    wait = None if plan and plan["state"] == "running" else starter.wait(now)
    fields = offer.fields if offer else {}
    return RestorationView(
        mode=starter.mode.value,
        faults=[
            FaultView(
                breaker=each.breaker,
                since=each.since,
                branches=list(each.zone_branches),
                buses=list(each.zone_buses),
                repaired=each.repaired,
            )
            for each in starter.faults.all
        ],
        plan=plan,
        waiting=WaitView(code=wait.reason.value, text=wait.text, until=None) if wait else None,
        unserved_kw=fields.get("unserved_kw"),
        unserved_buses=fields.get("unserved_buses"),
    )

"""What `sda status`, the page and the metrics show."""

import math

import numpy as np

from sda_daemon.control.alarms import AlarmKind
from sda_daemon.control.clock import Now
from sda_daemon.control.ids import label_of
from sda_daemon.control.operator import action_basis, orders, plan_status
from sda_daemon.control.operator.off_normal import off_normal
from sda_daemon.control.operator.status_fields import (
    AlarmView,
    EntryView,
    LossView,
    OwnLoopView,
    TagView,
    View,
)
from sda_daemon.control.parts import Parts
from sda_daemon.control.persistent_state import Alarm, Tagged
from sda_daemon.control.planning.dispatcher import Desk
from sda_daemon.solver.ordering.order import finite


def status(parts: Parts, now: Now) -> View:
    live, planner, gear, executor = parts.live, parts.planner, parts.gear, parts.executor
    inhibits, ids, loop, closed = parts.inhibits, parts.network.branch_ids, executor.loop, parts.belief.closed
    present, restoration = planner.savings.flow_with(closed), plan_status.restoration(parts, now)
    leads = (
        restoration
        and not executor.run_of(parts.loss)
        and (restoration["plan"] or parts.topology.dark_sections)
    )
    desk: Desk = parts.restoration if leads else parts.loss
    policy, saved_kwh = planner.policy, planner.savings.saved_kwh(now)
    wear_cost = gear.operations.commands_sent * policy.operation_cost
    shadow = planner.savings.shadow
    missed_kwh = shadow.missed_by(now.steady_s)
    return View(
        network=gear.network.name,
        ts=now.epoch_s,
        mode=inhibits.mode.value,
        stopped=inhibits.stopped,
        connected=parts.process.connected,
        ready=live.heard_s is not None,
        phase=executor.phase,
        loop=OwnLoopView(
            tie=loop.intent.tie,
            opening=loop.intent.opening,
            since=loop.since,
            until=now.epoch_s + loop.deadline_s - now.steady_s,
        )
        if loop
        else None,
        basis={"mode": action_basis.of_mode(parts), "clear": action_basis.of_clear(parts, None)},
        loss_kw=_losses(parts, present.loss_kw if present else math.nan),
        energy_saved_kwh=saved_kwh,
        wear_cost=wear_cost,
        money_saved=saved_kwh * policy.price_per_kwh - wear_cost,
        energy_missed_kwh=missed_kwh,
        money_missed=missed_kwh * policy.price_per_kwh - shadow.wear,
        v_min_pu=finite(present.v_min_pu) if present else None,
        max_loading=finite(present.max_loading) if present else None,
        open_branches=[ids[k] for k in np.flatnonzero(~closed)],
        crew_advice=plan_status.crew_advice(parts),
        plan=plan_status.plan(parts, desk, now),
        outage=plan_status.outage(parts),
        restoration=restoration,
        waiting=orders.waiting(parts, desk, now),
        orders=orders.orders(parts, now),
        off_normal=list(off_normal(parts)),
        alarms=[_alarm(parts, alarm, now) for alarm in parts.alarms.active],
        tags=[_tag(parts, tag) for tag in gear.tags.all],
        manual_positions=[
            EntryView(
                branch=ids[k],
                label=gear.label(k),
                state="closed" if entry.closed else "open",
                by=entry.by,
                since=entry.since,
            )
            for k, entry in live.positions.entries.items()
        ],
        failed=[failure.branch for failure in gear.failed.all],
        local=[ids[k] for k in np.flatnonzero(live.positions.local)],
        frozen_feeders=[ids[k] for k in parts.topology.frozen_feeders],
        operations_24h=len(gear.operations.all),
        grid_budget=policy.grid_budget,
        plans_started=executor.plans_started,
        solves=planner.scheduler.solves,
        solves_dropped=planner.scheduler.dropped,
        telemetry_age_s=None if live.heard_s is None else now.steady_s - live.heard_s,
        telemetry=live.view(now),
    )


def _losses(parts: Parts, present_kw: float) -> LossView:
    """While a plan runs nothing is solved, and the best state known is the one it leads to."""
    result, run = parts.planner.scheduler.result and parts.planner.choice.best, parts.loss.running
    planned_kw = run.order.steps[-1].loss_kw if run else math.nan
    best_kw = result.loss_kw if result else planned_kw
    normal_kw = parts.planner.savings.normal_loss_kw
    return LossView(present=finite(present_kw), best=finite(best_kw), normal=finite(normal_kw))


def _alarm(parts: Parts, alarm: Alarm, now: Now) -> AlarmView:
    clearable = alarm.kind in (AlarmKind.SWITCH_FAILED, AlarmKind.UNCOMMANDED) or (
        alarm.kind == AlarmKind.LOOP_STANDING and parts.executor.may_release(now)
    )
    clearable |= alarm.kind == AlarmKind.FAULT and alarm.cause == "repaired"
    return AlarmView(
        kind=alarm.kind,
        subject=alarm.subject,
        id=alarm.id,
        text=alarm.text,
        remedy=alarm.remedy,
        since=alarm.since,
        changed=alarm.changed,
        switches=list(alarm.switches),
        buses=list(alarm.buses),
        ftus=list(alarm.ftus),
        clearable=clearable,
        basis=action_basis.of_clear(parts, alarm.subject) if clearable else None,
        acknowledged_by=alarm.acknowledged_by,
    )


def _tag(parts: Parts, tag: Tagged) -> TagView:
    return TagView(
        branch=tag.branch,
        label=label_of(parts.network, tag.branch),
        owner=tag.owner,
        reason=tag.reason,
        since=tag.since,
        basis=action_basis.of_untag(parts, tag.branch, tag.owner),
    )

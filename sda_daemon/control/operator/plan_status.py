"""What the status shows of plans: the one that saves loss, the advice for crews, and a restoration."""

import math

from sda_daemon.control.clock import Now
from sda_daemon.control.operator import restoration_status
from sda_daemon.control.operator.controller_parts import ControllerParts
from sda_daemon.control.operator.status_fields import (
    CrewAdviceView,
    PlanView,
    StepView,
    number,
)
from sda_daemon.control.planning import Proposal
from sda_daemon.control.settings import Mode
from sda_daemon.grid import step_sentence
from sda_daemon.protocol.messages import Action
from sda_daemon.solver import Step


def loss_plan(parts: ControllerParts, now: Now) -> PlanView | None:
    proposals, run = parts.planner.proposals, parts.executor.run
    if not isinstance(shown := run.plan if run else proposals.standing, Proposal):
        return None
    offered = not run and proposals.approved_by is None
    return PlanView(
        id=shown.id,
        kind="loss",
        state="running" if run else "proposed" if offered else "approved",
        saving_kw=number(shown.saving_kw),
        relief=shown.relief,
        approvable=offered and parts.gear.inhibits.mode is Mode.APPROVE and not parts.starter.obstacle(now),
        steps=_steps(parts, shown.pairs),
        blocked=shown.blocked,
    )


def crew_advice(parts: ControllerParts) -> CrewAdviceView | None:
    if (advice := parts.planner.crews.advice) is None:
        return None
    steps = _steps(parts, advice.result.order.steps)
    return CrewAdviceView(saving_kw=number(advice.saving_kw), relief=advice.relief, steps=steps)


def _steps(parts: ControllerParts, pairs: tuple[Step, ...]) -> list[StepView]:
    steps = []
    for pair in pairs:
        if pair.close >= 0:
            steps.append(_step(parts, "close", pair.close, math.nan))
        steps.append(_step(parts, "open", pair.open, pair.loss_kw))
    return steps


def restoration_plan(parts: ControllerParts) -> PlanView | None:
    starter, offer = parts.restoration, restoration_status.shown_offer(parts)
    if offer is None or not offer.moves:
        return None
    running, approved = offer is not starter.planner.offer, starter.planner.approved_by is not None
    moves = [(k == move.close, k) for move in offer.moves for k in move.switches]
    return PlanView(
        id=offer.id,
        kind=offer.kind,
        state="running" if running else "approved" if approved else "proposed",
        saving_kw=None,
        relief=False,
        approvable=not (running or approved or starter.obstacle()),
        steps=[_step(parts, "close" if closes else "open", k, math.nan) for closes, k in moves],
        blocked=offer.fields.get("blocked"),
    )


def _step(parts: ControllerParts, action: Action, k: int, loss_kw: float) -> StepView:
    network, command = parts.gear.network, parts.executor.step and parts.executor.step.command
    done = parts.live.quality.closed[k] == (action == "close")
    return StepView(
        action=action,
        branch=network.branch_ids[k],
        name=network.branch_names[k],
        remote=bool(network.remote[k]),
        text=step_sentence(network, action, k),
        state="done" if done else "running" if command and command.k == k else "pending",
        loss_kw=number(loss_kw),
    )

"""Starts the proposal when nothing forbids it, and says what does."""

import math

from sda_daemon.control.clock import Now
from sda_daemon.control.planning import Planner, Proposal, Situation, Wait, WaitReason
from sda_daemon.control.switching.executor import PlanExecutor, PlanRun
from sda_daemon.control.switching.switchgear import Switchgear
from sda_daemon.control.switching.transfer import Transfer
from sda_daemon.protocol.messages import Action

RECORD_GAP_S = 5.0
"""Decisions that start nothing are journalled no more often than this."""


class PlanStarter:
    def __init__(self, gear: Switchgear, planner: Planner, executor: PlanExecutor) -> None:
        self._gear, self._planner, self._proposals, self._executor = (
            gear,
            planner,
            planner.proposals,
            executor,
        )
        self._recorded: tuple[str | None, WaitReason] | None = None
        self._recorded_s = -math.inf

    def obstacle(self, now: Now) -> Wait | None:
        """What stands in the way of a plan, that an approval would not remove."""
        gear, live, proposal = self._gear, self._gear.live, self._proposals.standing
        operable, scheduler = self._planner.operable, self._planner.scheduler
        if wait := gear.obstacle():
            return wait
        if self._executor.intent or self._executor.run:
            return Wait(WaitReason.PAIR, "a pair has not ended yet")
        if operable is None:
            return Wait(WaitReason.TELEMETRY, "no telemetry has come yet")
        if not live.has_reported_in(now):
            return Wait(WaitReason.TELEMETRY, "the FTUs are still reporting in", live.reported_in_s)
        if live.is_blind(now):
            return Wait(WaitReason.TELEMETRY, "the FTUs have stopped reporting")
        if proposal is not None:
            why = operable.restriction or "a switch of the plan may not be operated"
            return None if operable.by_plan[proposal.switches].all() else Wait(WaitReason.RESTRICTED, why)
        if scheduler.result is None:
            return Wait(WaitReason.SOLVE, scheduler.failure or "the present state has not been solved yet")
        pairs_left = gear.operations.pairs_left(self._proposals.policy.grid_budget)
        return self._proposals.why_none(scheduler.result, operable, pairs_left, self._planner.wear.why_wait)

    def wait(self, now: Now) -> Wait | None:
        """Why the proposal does not start now."""
        if obstacle := self.obstacle(now):
            return obstacle
        proposal = self._proposals.standing
        assert proposal is not None
        if wait := self._proposals.wait(proposal, self._gear.inhibits.mode, now):
            return wait
        moves: list[tuple[Action, int]] = [("close", pair.close) for pair in proposal.pairs]
        until_s = self._gear.proof.begins_s(moves + [("open", pair.open) for pair in proposal.pairs])
        text = "an earlier command may still move its switch"
        return Wait(WaitReason.RECENT_COMMAND, text, until_s) if now.steady_s < until_s else None

    def decide(self, situation: Situation, now: Now) -> None:
        gear, proposals, operable = self._gear, self._proposals, self._planner.operable
        if wait := self.wait(now):
            if wait.reason is not WaitReason.RECENT_COMMAND:
                proposals.lapse(wait.text)
            self._record_wait(wait, now)
            gear.timer.has_come(wait.until_s, now)
            return
        assert proposals.standing is not None and operable is not None
        plan = proposals.due_part(proposals.standing, now)
        run = PlanRun(plan, [Transfer(gear, pair.close, pair.open, plan.start) for pair in plan.pairs])
        if why := self._executor.objection(run, situation.topology, operable, situation.pairs_left, now):
            gear.outbox.record("decision", f"plan {plan.id} is dropped: {why}")
            self._planner.reject(plan.pairs[0].close, why, now)
            gear.timer.wake_at(now.steady_s)
            return
        self._record_start(plan, now)
        self._planner.note_switching(now)
        self._executor.start(run)
        self._executor.go_on(situation.topology, operable, situation.pairs_left, now)

    def _record_start(self, plan: Proposal, now: Now) -> None:
        by, loads = self._proposals.approved_by, self._gear.live.picture(now).load_kva.round(3)
        why = "allowed by the policy" if by is None else f"approved by {by}"
        gain = "eases a violation" if plan.relief else f"saves {plan.saving_kw:.2f} kW"
        text = f"plan {plan.id} starts, {why}: it {gain} in {2 * len(plan.pairs)} operations"
        inputs = self._inputs(plan, now) | {"p_kw": loads.real.tolist(), "q_kvar": loads.imag.tolist()}
        self._gear.outbox.record("plan", text, **inputs)

    def _record_wait(self, wait: Wait, now: Now) -> None:
        plan = self._proposals.standing
        decision = (plan.id if plan else None, wait.reason)
        if decision != self._recorded and now.steady_s >= self._recorded_s + RECORD_GAP_S:
            self._recorded, self._recorded_s = decision, now.steady_s
            text = f"plan {plan.id} waits: {wait.text}" if plan else f"no plan: {wait.text}"
            self._gear.outbox.record("decision", text, reason=wait.reason.value, **self._inputs(plan, now))

    def _inputs(self, plan: Proposal | None, now: Now) -> dict[str, object]:
        gear, picture = self._gear, self._gear.live.picture(now)
        inputs: dict[str, object] = {
            "mode": gear.inhibits.mode.value,
            "policy": self._proposals.policy.model_dump(),
            "open_branches": gear.network.at(closed=gear.quality.closed).open_branches,
            "load_kw": float(picture.load_kva.real.sum()),
            "coverage": picture.coverage,
        }
        if plan:
            ids, saving_kw = (
                gear.network.branch_ids,
                plan.saving_kw if math.isfinite(plan.saving_kw) else None,
            )
            pairs = [{"close": ids[pair.close], "open": ids[pair.open]} for pair in plan.pairs]
            inputs |= {"id": plan.id, "pairs": pairs, "saving_kw": saving_kw, "relief": plan.relief}
        return inputs

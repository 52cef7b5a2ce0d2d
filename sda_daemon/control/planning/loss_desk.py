"""Offers the planner's proposal, and says what the policy makes it wait for."""

import math
from dataclasses import replace

from sda_daemon.control.clock import Now
from sda_daemon.control.planning.dispatcher import NEEDS_APPROVAL, Desk, Start
from sda_daemon.control.planning.operable import Operable
from sda_daemon.control.planning.planner import Planner
from sda_daemon.control.planning.proposal import Proposal
from sda_daemon.control.planning.relief import only_relief
from sda_daemon.control.planning.second_reading import SecondReading
from sda_daemon.control.settings import Mode
from sda_daemon.control.switching import Rules, Run, Switchgear, guard
from sda_daemon.control.topology import Topology
from sda_daemon.control.wait_reasons import Wait, WaitReason
from sda_daemon.grid import power_flow
from sda_daemon.solver import Order, Result
from sda_daemon.solver.ordering.order import finite, state_after

RELIEF_SUSTAIN_S = 10.0
"""A violation must last this long, or `sustain_s` if that is less."""
RECORD_GAP_S = 5.0
"""Decisions that start nothing are journalled no more often than this."""


class LossDesk(Desk):
    def __init__(self, planner: Planner, gear: Switchgear, last_plan_at: float | None) -> None:
        self.last_plan_at, self.second_reading = last_plan_at, SecondReading(gear.live)
        self.running: Proposal | None = None
        self._planner, self._gear = planner, gear
        self._live, self._belief, self._outbox = gear.live, gear.belief, gear.outbox
        self._for_relief = False  # the running order has no other reason
        self._recorded: tuple[str | None, WaitReason] | None = None
        self._recorded_s = -math.inf

    @property
    def offer(self) -> Order | None:
        return self._planner.proposal.order if self._planner.proposal else None

    @property
    def is_current(self) -> bool:
        return self._planner.is_current

    def obstacle(self, topology: Topology, now: Now) -> Wait | None:
        live, offer, operable, scheduler = (
            self._live,
            self.offer,
            self._planner.operable,
            self._planner.scheduler,
        )
        if wait := self._gear.obstacle():
            return wait
        if operable is None:
            return Wait(WaitReason.TELEMETRY, "no telemetry has come yet")
        if not live.has_reported_in(now):
            return Wait(WaitReason.TELEMETRY, "the FTUs are still reporting in", live.reported_in_s)
        if live.is_blind(now):
            return Wait(WaitReason.TELEMETRY, "the FTUs have stopped reporting")
        if offer is not None:
            why = operable.restriction or "a switch of the plan may not be operated"
            return None if operable.by_plan[offer.switches].all() else Wait(WaitReason.RESTRICTED, why)
        if scheduler.result is None:
            return Wait(WaitReason.SOLVE, scheduler.failure or "the present state has not been solved yet")
        return self._why_none(scheduler.result, operable)

    def wait(self, topology: Topology, now: Now) -> Wait | None:
        proposal, relief_s = self._planner.proposal, self._planner.relief_s
        assert proposal is not None
        if self._gear.inhibits.mode is Mode.APPROVE:
            return NEEDS_APPROVAL
        if now.steady_s < proposal.gathered_s:
            return Wait(WaitReason.SUSTAIN, "the plan is new", proposal.gathered_s)
        lasts_s = min(self._planner.policy.sustain_s, RELIEF_SUSTAIN_S)
        if proposal.relief and now.steady_s < relief_s + lasts_s:
            return Wait(WaitReason.SUSTAIN, f"the violation must last {lasts_s:g} s", relief_s + lasts_s)
        if not proposal.relief and (wait := self._policy_wait(proposal, now)):
            return wait
        since_s = max(proposal.since_s, relief_s) if proposal.relief else proposal.since_s
        due_s = self.second_reading.due_s(topology.around(proposal.order.switches), since_s, now)
        if now.steady_s < due_s:
            return Wait(WaitReason.SUSTAIN, "the meters of its feeders must be read once more", due_s)
        if self._belief.commands.switches[proposal.order.switches].any():
            return Wait(WaitReason.RECENT_COMMAND, "an earlier command may still move its switch")
        return None

    def begin(self, topology: Topology, approved: bool, now: Now) -> Start | None:
        """While the policy's waits run, only relief is carried out."""
        planner, proposal = self._planner, self._planner.proposal
        assert proposal is not None
        order, self.running = proposal.order, None
        rules = self.rules(order, topology, now)
        self._for_relief = not approved and self._policy_wait(proposal, now) is not None
        if self._for_relief and (start := power_flow(rules.network)).converged:
            order = replace(only_relief(order, start, rules.tie_limits), id=order.id)
            proposal = replace(proposal, order=order, saving_kw=start.loss_kw - order.steps[-1].loss_kw)
        step = order.steps[0]
        states = self._belief.expected()
        states = states._replace(commanded=states.commanded & False)  # the executor waits for that
        if why := guard.objection(guard.Move(step, "close", topology.around(step.switches)), states, rules):
            self._outbox.record("decision", f"plan {order.id} is dropped: {why}")
            planner.scheduler.bar(step.close, now)
            planner.start_over()
            return None
        self._note_switching(now)
        self.running, loads = proposal, rules.network.load_kva.round(3)
        inputs = self._inputs(proposal, now) | {"p_kw": loads.real.tolist(), "q_kvar": loads.imag.tolist()}
        return Start(
            order, "eases a violation" if proposal.relief else f"saves {proposal.saving_kw:.2f} kW", inputs
        )

    def rules(self, order: Order, topology: Topology, now: Now) -> Rules:
        operable = self._planner.restrict(topology, True, now)
        rules = self._gear.rules(topology.network, operable.by_plan, now, order)
        return rules._replace(frozen=topology.frozen, restriction=operable.restriction)

    def reason_gone(self, rest: Order, topology: Topology, now: Now) -> str | None:
        assert self.running is not None
        if not self._planner.pairs_left:
            return "the grid's budget is used up"
        present = power_flow(topology.network.at(load_kva=self._live.picture(now).load_kva))
        end = present.at(state_after(topology.network.closed, rest.steps))
        if end.violation < present.violation:
            return None
        if self._for_relief or (self.running.relief and end.loss_kw >= present.loss_kw):
            return "the violation that it was to ease is over"
        steps = self.running.order.steps
        planned_kw = [steps[-1].loss_kw + self.running.saving_kw, *(step.loss_kw for step in steps)]
        was_to_save = planned_kw[-1 - len(rest.steps)] > planned_kw[-1]
        return (
            "the rest of it no longer saves anything"
            if was_to_save and end.loss_kw >= present.loss_kw
            else None
        )

    def note_end(self, run: Run, now: Now) -> None:
        self._note_switching(now)

    def _note_switching(self, now: Now) -> None:
        self._planner.start_over()
        self.last_plan_at, self.running = now.epoch_s, None

    def follow_clock(self, jump_s: float, now: Now) -> None:
        """Keep the age of the last plan, so that a jump neither ends nor prolongs the interval."""
        if self.last_plan_at is not None:
            self.last_plan_at = min(self.last_plan_at + jump_s, now.epoch_s)

    def record(self, wait: Wait, now: Now) -> None:
        proposal, offer = self._planner.proposal, self.offer
        decision = (offer.id if offer else None, wait.reason)
        if decision != self._recorded and now.steady_s >= self._recorded_s + RECORD_GAP_S:
            self._recorded, self._recorded_s = decision, now.steady_s
            text = f"plan {offer.id} waits: {wait.text}" if offer else f"no plan: {wait.text}"
            inputs = self._inputs(proposal, now) | ({"id": offer.id} if offer else {})
            self._outbox.record("decision", text, reason=wait.reason.value, **inputs)

    def _policy_wait(self, proposal: Proposal, now: Now) -> Wait | None:
        policy, last = self._planner.policy, self.last_plan_at
        sustained_s = proposal.since_s + policy.sustain_s
        rested_s = -math.inf if last is None else now.steady_at(last + policy.min_interval_s)
        if now.steady_s < rested_s and sustained_s < rested_s and policy.min_interval_s > 0:
            return Wait(WaitReason.INTERVAL, f"plans must lie {policy.min_interval_s:g} s apart", rested_s)
        if now.steady_s < sustained_s:
            return Wait(WaitReason.SUSTAIN, f"the saving must last {policy.sustain_s:g} s", sustained_s)
        return None

    def _why_none(self, result: Result, operable: Operable) -> Wait:
        planner, best = self._planner, self._planner.newest
        if result.order.safe > planner.pairs_left:
            text = f"the grid's budget of {planner.policy.grid_budget} operations a day is used up"
            return Wait(WaitReason.BUDGET, text)
        if planner.wear.why_wait:
            text = planner.wear.why_wait
        elif best and best.saving_kw < 0:
            text = f"the best plan adds {-best.saving_kw:.2f} kW of loss, and eases no violation enough"
        elif best:
            lack = " by the estimate, and nothing at its unfavourable end"
            lack = lack if best.is_in_doubt else f", and must save {planner.policy.min_saving_kw:g} kW"
            text = f"the best plan saves {best.saving_kw:.2f} kW{lack}"
        elif restriction := operable.restriction or result.blocked:
            return Wait(WaitReason.RESTRICTED, f"no better state is within reach: {restriction}")
        else:
            text = "the grid is in the best state found"
        return Wait(WaitReason.SAVING, text)

    def _inputs(self, proposal: Proposal | None, now: Now) -> dict[str, object]:
        gear, picture = self._gear, self._live.picture(now)
        inputs: dict[str, object] = {
            "mode": gear.inhibits.mode.value,
            "policy": self._planner.policy.model_dump(),
            "open_branches": gear.network.at(closed=self._belief.closed).open_branches,
            "load_kw": float(picture.load_kva.real.sum()),
            "coverage": picture.coverage,
        }
        if proposal:
            ids = gear.network.branch_ids
            pairs = [{"close": ids[step.close], "open": ids[step.open]} for step in proposal.order.steps]
            inputs |= {"pairs": pairs, "saving_kw": finite(proposal.saving_kw), "relief": proposal.relief}
        return inputs

"""Carries out the steps of a plan, one at a time, and ends a loop of the daemon's that no plan holds."""

from dataclasses import dataclass

import numpy as np

from sda_daemon.control.clock import Now
from sda_daemon.control.events import Acknowledged, Prepared, Unsent
from sda_daemon.control.persistent_state import Intent
from sda_daemon.control.planning import Operable, Proposal
from sda_daemon.control.planning.restoration import RestorationOffer
from sda_daemon.control.switching.command import CommandState
from sda_daemon.control.switching.own_loop import OwnLoop, intend
from sda_daemon.control.switching.step import SwitchingStep
from sda_daemon.control.switching.switchgear import Switchgear
from sda_daemon.control.switching.transfer import Transfer
from sda_daemon.control.topology import Topology


@dataclass(slots=True)
class PlanRun:
    plan: Proposal | RestorationOffer
    steps: list[SwitchingStep]
    begun: int = 0
    asked: int = 0  # the steps whose switches have been asked for their positions
    aborted: str | None = None


class PlanExecutor:
    def __init__(self, gear: Switchgear, intent: Intent | None) -> None:
        self.run: PlanRun | None = None
        self.step: SwitchingStep | None = None  # the one in progress
        self.plans_started = 0
        self._gear, self._left = gear, intent  # by the last daemon

    @property
    def loop(self) -> OwnLoop | None:
        return self.step.loop if isinstance(self.step, Transfer) else None

    @property
    def intent(self) -> Intent | None:
        return self.loop.intent if self.loop else self._left

    def recover(self, now: Now) -> None:
        """Take up the transfer that was in progress when the last daemon ended."""
        if intent := self._left:
            self.step, self._left = Transfer.resumed(self._gear, intent, now, restarted=True), None
            tie = self._gear.label(self.step.switches[0])
            self._gear.outbox.record("plan", f"restarted in the middle of the pair that closes {tie}")

    def start(self, run: PlanRun) -> None:
        self.run = run
        self.plans_started += 1

    def abort(self, why: str) -> None:
        """Begin no further step of the running plan."""
        if self.run and self.run.aborted is None:
            self.run.aborted = why

    def hear(self, event: Acknowledged | Prepared | Unsent, now: Now) -> None:
        if self.step is None or (command := self.step.command) is None:
            return
        if isinstance(event, Acknowledged):
            command.acknowledge(event.branch, event.ack, now)
        elif isinstance(event, Prepared) and event.command_id == command.id:
            command.prepared(event, now)
        elif event.command_id == command.id and command.state is CommandState.SENT:
            command.hold_back("the broker is not connected", now)

    def advance(self, topology: Topology, now: Now) -> None:
        if self.step and self.step.advance(topology, self._called_off(), now):
            self._end_step(self.step.trouble)

    def go_on(self, topology: Topology, operable: Operable, pairs_left: int, now: Now) -> None:
        """Between two steps, begin the next or end the plan.

        The report of a trip may have been lost, so the FTUs of its feeders are asked first.
        """
        run, quality = self.run, self._gear.quality
        assert run is not None
        if run.begun == len(run.steps):
            return self._end_plan(run, None)
        if why := self._called_off() or self.objection(run, topology, operable, pairs_left, now):
            return self._end_plan(run, why)
        step = run.steps[run.begun]
        if not self._gear.timer.has_come(self._gear.proof.begins_s(step.moves), now):
            return None
        if run.asked == run.begun:
            run.asked += 1
            quality.ask_again(topology.feeders_at(step.switches), now)
        if not quality.unconfirmed.any():
            self.step, run.begun = step, run.begun + 1
            step.begin(topology, now)
        return None

    def objection(
        self, run: PlanRun, topology: Topology, operable: Operable, pairs_left: int, now: Now
    ) -> str | None:
        """Why the plan's next step must not begin."""
        expected, step = run.plan.start.copy(), run.steps[run.begun]
        for action, k in (move for done in run.steps[: run.begun] for move in done.moves):
            expected[k] = action == "close"
        if not np.array_equal(expected, topology.network.closed):
            return "the switches are not as the plan expects"
        if isinstance(run.plan, Proposal):  # supply comes before the budgets, and has its own scope
            if not pairs_left:
                return "the grid's budget is used up"
            if not operable.by_plan[step.switches].all():
                return operable.restriction or "a switch of the pair may not be operated"
        return step.objection(topology, now)

    def adopt_late_close(self, topology: Topology, now: Now) -> bool:
        """Own the loop of a tie that has closed after all, and say whether there was one.

        Once the tie is tagged, a position dated or the daemon told to keep off, a close is a crew's.
        """
        gear = self._gear
        unanswered = [each for each in gear.operations.all if each.confirmed_ts is None and not each.void]
        for close in unanswered:
            if close.action == "open" or close is not gear.operations.last(close.branch):
                continue
            tie = gear.network.branch_index[close.branch]
            if gear.inhibits.hands_off or gear.tagged()[tie] or gear.quality.dated.any():
                gear.operations.void(close.branch)
            elif gear.live.positions.reported[tie] and gear.answers_command(tie, False, now):
                self.abort(f"{gear.label(tie)} has closed, long after its command")
                gear.confirm(tie)
                gear.outbox.record(
                    "switch", f"{gear.label(tie)} is closed, long after its command", branch=close.branch
                )
                intent = intend(gear, topology.network, tie, tie, close.expires)
                self.step = Transfer.resumed(gear, intent, now, restarted=False)
                return True
        return False

    def may_release(self, now: Now) -> bool:
        return isinstance(self.step, Transfer) and self.step.may_be_taken_over(now)

    def release(self, loop: OwnLoop) -> None:
        """Leave the loop, if it stands, to an operator."""
        self._gear.operations.void(loop.intent.tie)
        self._end_step("an operator took the pair over")

    def _called_off(self) -> str | None:
        obstacle = self._gear.obstacle()
        return (self.run and self.run.aborted) or (obstacle and obstacle.text)

    def _end_step(self, trouble: str | None) -> None:
        self.step = None
        if self.run and trouble:
            self._end_plan(self.run, trouble)

    def _end_plan(self, run: PlanRun, why: str | None) -> None:
        self.run = None
        noun = "pair" if isinstance(run.plan, Proposal) else "step"
        ending = "is done" if why is None else f"is aborted at {noun} {max(run.begun, 1)}: {why}"
        self._gear.outbox.record("plan", f"plan {run.plan.id} {ending}", id=run.plan.id, done=why is None)

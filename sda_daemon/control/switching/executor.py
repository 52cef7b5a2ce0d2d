"""Carries out any order, one move at a time, and ends a loop of the daemon's whatever became of its order.

Every move takes the same way: ask the field, pass the guard, write the journal, pass the guard again, send.
"""

import math
from dataclasses import dataclass, replace
from typing import Protocol

from sda_daemon.control.belief import Belief, States
from sda_daemon.control.belief.live_commands import MARGIN_S
from sda_daemon.control.clock import Now, Timer
from sda_daemon.control.effects import Outbox
from sda_daemon.control.events import Acknowledged, Prepared, Unsent
from sda_daemon.control.persistent_state import Intent, Memory, RunningOrder
from sda_daemon.control.switching import guard
from sda_daemon.control.switching.command import Command, Stage
from sda_daemon.control.switching.guard import Move, Rules
from sda_daemon.control.switching.own_loop import LATE_TIMEOUTS, OwnLoop, intend
from sda_daemon.control.switching.question import Question
from sda_daemon.control.switching.switchgear import Switchgear
from sda_daemon.control.topology import Topology
from sda_daemon.control.topology.supply import switched
from sda_daemon.grid import power_flow
from sda_daemon.grid.network import Bools
from sda_daemon.solver import LOSS, Order, Step

_PURPOSES = {"isolate": "to part a section without supply", "energise": "to restore supply"}


class Terms(Protocol):
    """What an order's planner has to say while it runs."""

    def rules(self, topology: Topology, now: Now) -> Rules: ...

    def reason_gone(self, rest: Order, topology: Topology, now: Now) -> str | None:
        """Why the steps that are left are no longer wanted."""

    def note_energising(self, buses: Bools, sent: bool, now: Now) -> None:
        """A close onto these buses is drafted; or it was, and never left."""


@dataclass(slots=True)
class Run:
    order: Order
    terms: Terms
    around: Bools  # the branches that bear on it
    begun: int = 0
    aborted: str | None = None  # why no further step begins


class Executor:
    def __init__(
        self, gear: Switchgear, belief: Belief, outbox: Outbox, timer: Timer, memory: Memory
    ) -> None:
        self.run: Run | None = None
        self.loop: OwnLoop | None = None
        self.command: Command | None = None  # the last of the step in progress
        self.plans_started = 0
        self._gear, self._belief, self._outbox, self._timer = gear, belief, outbox, timer
        self._question = Question(belief, gear.timeout_s)
        self._left = memory.order, memory.intent  # by the last daemon
        self._section: Bools | None = None  # that the command is to energise
        self._given_up: Command | None = None  # the close of a tie that stayed open

    @property
    def idle(self) -> bool:
        """Whether no step is in progress."""
        return self.command is None and self.intent is None

    @property
    def energising(self) -> bool:
        return self._section is not None

    @property
    def intent(self) -> Intent | None:
        return self.loop.intent if self.loop else self._left[1]

    @property
    def stored(self) -> RunningOrder | None:
        if (run := self.run) is None:
            return self._left[0]
        ids = (*self._gear.network.branch_ids, None)
        steps = tuple((step.kind, ids[step.close], ids[step.open]) for step in run.order.steps)
        return RunningOrder(run.order.id, run.order.kind, steps, run.begun)

    @property
    def phase(self) -> str:
        command = self.command
        if command and not command.is_over:
            return "closing" if command.move.action == "close" else "opening"
        if command and command.stage is Stage.FAILED and self._belief.doubtful[command.move.k]:
            return f"{command.move.action}_in_doubt"
        return "idle" if self.loop is None else "recovering" if self.loop.quiet_s > -math.inf else "looped"

    def recover(self, now: Now) -> None:
        """Take up what the last daemon left."""
        (order, intent), self._left = self._left, (None, None)
        if order:
            text = f"plan {order.id} is aborted at step {max(order.begun, 1)}: the daemon has restarted"
            self._outbox.record("plan", text, id=order.id, done=False)
        if intent:
            self.loop = OwnLoop(intent, self._gear, self._belief, now)
            self.loop.recover(now)
            tie = self._gear.label(self.loop.step.close)
            self._outbox.record("plan", f"restarted in the middle of the pair that closes {tie}")

    def start(self, order: Order, terms: Terms, topology: Topology, now: Now) -> None:
        self.run = Run(replace(order, state="running"), terms, topology.around(order.switches))
        self.plans_started += 1
        self._question.renew(now.steady_s)
        self._timer.wake_at(now.steady_s)

    def abort(self, why: str) -> None:
        """Begin no further step of the running order."""
        if self.run and self.run.aborted is None:
            self.run.aborted = why

    def hear(self, event: Acknowledged | Prepared | Unsent, now: Now) -> None:
        if (command := self.command) is None:
            return
        if isinstance(event, Acknowledged):
            command.acknowledge(event.branch, event.ack, now)
        elif isinstance(event, Prepared) and (event.command_id, command.stage) == (command.id, Stage.DRAFTED):
            command.prepared(event.journalled)
        elif isinstance(event, Unsent) and (event.command_id, command.stage) == (command.id, Stage.SENT):
            command.withdraw("the broker is not connected", now)

    def owns_move(self, k: int, topology: Topology, now: Now) -> bool:
        """Whether a move that came after its command's death is still that of a slow switch of ours."""
        command, closed = self.command, bool(self._belief.closed[k])
        if self.loop and command and command.stage is Stage.FAILED and command.move.k == k:
            return closed == (command.move.action == "close")
        late, timeout_s = self._given_up, self._gear.timeout_s
        if not (self.idle and closed and late and late.move.k == k):
            return False
        if now.steady_s > late.sent_s + LATE_TIMEOUTS * timeout_s:
            return False
        self.abort(f"{self._gear.label(k)} has closed, long after its command")
        # This loop may never reach the disk, so no open of it goes without.
        intent = replace(
            intend(topology.network, Step("transfer", k, k), timeout_s, now), unjournalled_until=0
        )
        self.loop, self.command, self._given_up = OwnLoop(intent, self._gear, self._belief, now), late, None
        return True

    def may_release(self, now: Now) -> bool:
        """Whether the loop is overdue, and no command of it can act any more."""
        loop, command = self.loop, self.command
        if loop is None or now.steady_s < loop.deadline_s or (command and not command.is_over):
            return False
        life_s = self._gear.timeout_s + max(self._gear.timeout_s, loop.travel_s) + MARGIN_S
        return command is None or command.stage is not Stage.FAILED or now.steady_s >= command.sent_s + life_s

    def release(self) -> None:
        """Leave the loop, if it stands, to an operator."""
        self.abort("an operator took the pair over")
        self.loop = self.command = None

    def advance(self, topology: Topology, otherwise: Terms, now: Now) -> None:
        """Go as far as the field allows. `otherwise` are the terms of a loop whose order is gone."""
        terms, late = self.run.terms if self.run else otherwise, self._given_up
        if late and (self._gear.obstacle() or self._gear.tagged[late.move.k]):
            self._given_up = None  # from now on a close is a crew's
        if self.command and not self._follow(self.command, topology, terms, now):
            return
        if self.loop:
            self._end_loop(self.loop, topology, terms, now)
        elif self.run:
            self._begin_step(self.run, topology, now)

    def _follow(self, command: Command, topology: Topology, terms: Terms, now: Now) -> bool:
        """Send it when it is ready, and say whether it is over."""
        move, before = command.move, command.stage
        if before is Stage.JOURNALLED:
            self._send(command, topology, terms, now)
        command.follow(self._timer, now)
        if not command.is_over:
            return False
        if command.trouble:
            self.abort(command.trouble)
        if command.stage is Stage.CONFIRMED and before is not Stage.CONFIRMED:
            self._question.renew(self._belief.settled_s(move.k))
        if command.stage is Stage.WITHDRAWN and self._section is not None:
            terms.note_energising(self._section, False, now)
        if command.stage is Stage.WITHDRAWN and move.action == "close":
            self.loop = None
        if self.loop:
            self.loop.travel_s = max(self.loop.travel_s, 2 * command.late_s)
        else:
            self.command = self._section = None
        return True

    def _send(self, command: Command, topology: Topology, terms: Terms, now: Now) -> None:
        """Much may have changed while the disk was written."""
        move, loop = command.move, self.loop if command.move.action == "open" else None
        if loop:
            may_open = self._gear.process.may_send and move.k in loop.exits(self._timer, now)
            why = None if may_open else "the loop is no longer as it was"
        else:
            why = self._called_off()
        if why is None:
            if (states := self._question.answer(move.around, now)) is None:
                return None
            why = guard.objection(move, states, terms.rules(topology, now))
            if (
                self._section is not None
                and (guard.energised(move.k, states, topology.network) != self._section).any()
            ):
                why = why or "it would no longer supply the section that it was meant to"
        return (
            command.withdraw(why, now) if why else command.send(loop.unjournalled_until if loop else 0, now)
        )

    def _begin_step(self, run: Run, topology: Topology, now: Now) -> None:
        steps, gear = run.order.steps, self._gear
        if run.begun == len(steps) and (self._belief.closed == run.order.end)[run.order.switches].all():
            return self._end_run(run, None)
        if (why := self._called_off()) or run.begun == len(steps):
            return self._end_run(run, why or "the switches are not as the plan expects")
        step = steps[run.begun]
        move = Move(step, step.moves[0][0], topology.around(step.switches))
        if (states := self._question.answer(move.around, now)) is None:
            return None
        if states.commanded[step.switches].any() and not states.doubtful[step.switches].any():
            return None  # until its last command has expired
        rest = replace(run.order, start=run.order.first(run.begun).end, steps=steps[run.begun :])
        if (rest.start != states.closed)[move.around].any():
            return self._end_run(run, "the switches are not as the plan expects")
        why = guard.objection(move, states, run.terms.rules(topology, now))
        if why := why or run.terms.reason_gone(rest, topology, now):
            return self._end_run(run, why)
        run.begun += 1
        if step.kind == "transfer":
            self.loop = OwnLoop(intend(topology.network, step, gear.timeout_s, now), gear, self._belief, now)
        elif step.kind == "energise":
            self._section = guard.energised(move.k, states, topology.network)
            run.terms.note_energising(self._section, True, now)
        return self._draft(move, _PURPOSES.get(step.kind) or f"to open {gear.label(step.open)}", now)

    def _end_loop(self, loop: OwnLoop, topology: Topology, terms: Terms, now: Now) -> None:
        """Open as planned if the guard allows that; or else the tie, or what does least harm."""
        gear, step = self._gear, loop.step
        if loop.is_recovering(self._timer, now):
            return None
        around = topology.around(loop.switches)
        if not self._belief.in_flight[step.close] and any(map(self._belief.is_surely_open, loop.switches)):
            return self._finish_loop(loop, now)
        if not gear.process.may_send or self._belief.doubtful[loop.switches].any():
            return self._question.renew(now.steady_s)
        if (states := self._question.answer(around, now)) is None:
            return None
        rules, exits = terms.rules(topology, now), loop.exits(self._timer, now)
        why = f"{gear.label(step.open)} may not be operated"
        if step.open != step.close and step.open in exits:
            if (objection := guard.objection(move := Move(step, "open", around), states, rules)) is None:
                return self._draft(move, f"to end the loop of {gear.label(step.close)}", now)
            why = f"{gear.label(step.open)} must not open: {objection}"
        self.abort(why)
        for k in [step.close] if step.close in exits else self._least_harmful_first(exits, states, rules):
            if not guard.objection(move := Move(Step("transfer", open=k), "open", around), states, rules):
                why = (self.run and self.run.aborted) or why
                return self._draft(move, f"to get back to a radial state, as {why}", now)
        return None

    def _finish_loop(self, loop: OwnLoop, now: Now) -> None:
        command, closed = self.command, self._belief.closed
        if not closed[loop.step.close] or closed[loop.step.open]:
            self.abort("the loop was ended by another hand")
        if command and command.is_blamed and command.stage is Stage.FAILED and command.move.action == "close":
            self._given_up = command
        self.loop = self.command = None
        self._timer.wake_at(now.steady_s)

    def _draft(self, move: Move, why: str, now: Now) -> None:
        travel_s = self.loop.travel_s if self.loop else 0.0
        if self._given_up and self._given_up.move.k == move.k:
            self._given_up = None
        self.command = Command(move, why, travel_s, self._gear, self._belief, self._outbox, now)

    @staticmethod
    def _least_harmful_first(exits: list[int], states: States, rules: Rules) -> list[int]:
        looped = rules.network.at(closed=states.closed)
        return sorted(exits, key=lambda k: LOSS.rank(power_flow(switched(looped, open=k))))

    def _called_off(self) -> str | None:
        obstacle = self._gear.obstacle()
        return (self.run and self.run.aborted) or (obstacle and obstacle.text)

    def _end_run(self, run: Run, why: str | None) -> None:
        self.run = None
        noun = "pair" if run.order.kind == "loss" else "step"
        ending = "is done" if why is None else f"is aborted at {noun} {max(run.begun, 1)}: {why}"
        self._outbox.record("plan", f"plan {run.order.id} {ending}", id=run.order.id, done=why is None)

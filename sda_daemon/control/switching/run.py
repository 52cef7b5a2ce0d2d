"""One order being carried out, a move at a time. A loop that it has made is ended whatever becomes of it.

Every move takes the same way: ask the field, and pass the guard. A remote one is then journalled, judged
once more and sent. A crew's is cleared to go, and waited for.
"""

from dataclasses import replace
from functools import partial
from typing import Protocol

from sda_daemon.control.clock import Now
from sda_daemon.control.switching import guard
from sda_daemon.control.switching.command import Command, Stage
from sda_daemon.control.switching.crew_check import CrewCheck
from sda_daemon.control.switching.crew_move import CrewMove
from sda_daemon.control.switching.guard import Move, Rules
from sda_daemon.control.switching.own_loop import OwnLoop, intend
from sda_daemon.control.switching.question import Question
from sda_daemon.control.switching.switchgear import Switchgear
from sda_daemon.control.topology import Topology
from sda_daemon.control.wait_reasons import WaitReason
from sda_daemon.grid.network import Bools
from sda_daemon.solver import Order, Step
from sda_daemon.solver.ordering.order import Action, OrderState

_PURPOSES = {"isolate": "to isolate a section", "energise": "to restore supply"}
_PASSING = (WaitReason.SHUTDOWN, WaitReason.RESTRICTED, WaitReason.BROKER, WaitReason.JOURNAL)


class Terms(Protocol):
    """What an order's planner has to say while it runs."""

    def rules(self, order: Order, topology: Topology, now: Now) -> Rules: ...

    def reason_gone(self, rest: Order, topology: Topology, now: Now) -> str | None:
        """Why the steps that are left are no longer wanted."""
        return None

    def note_energising(self, buses: Bools, sent: bool, now: Now) -> None:
        """A close onto these buses is drafted; or it was, and never left."""
        return

    def note_end(self, run: "Run", now: Now) -> None:
        """The order is done, aborted or cancelled."""
        return


class Run:
    def __init__(self, order: Order, terms: Terms, gear: Switchgear, by: str | None, since: float) -> None:
        self.order, self.terms, self.by, self.since = replace(order, state="running"), terms, by, since
        self.begun = self.done = 0  # steps, and moves
        self.aborted: str | None = None  # why no further step begins
        self.cancelled = False
        self.is_parked = False  # its next pair waits for the loop of another order
        self.loop: OwnLoop | None = None
        self.command: Command | CrewMove | None = None  # the last of the step in progress
        self.section: Bools | None = None  # that it is to energise
        self.check: CrewCheck | None = None
        self._unproved: tuple[int, float] | None = None  # a crew's tie that has just taken load, and when
        self.given_up: Command | None = None  # the close of a tie that stayed open
        # A person is at work on it, so it waits out a restart or a lost broker, and is not aborted.
        self.attended = order.kind == "outage" or bool(gear.manual[order.switches].any())
        self._gear, self._belief, self._question = gear, gear.belief, Question(gear.belief, gear.timeout_s)

    @property
    def crew(self) -> CrewMove | None:
        """The move that it waits for a crew to make."""
        command = self.command
        return command if isinstance(command, CrewMove) and not command.is_over else None

    @property
    def moves(self) -> list[tuple[Action, int]]:
        return [move for step in self.order.steps for move in step.moves]

    @property
    def is_over(self) -> bool:
        return self.order.state != "running"

    @property
    def phase(self) -> str:
        command = self.command
        if isinstance(command, Command) and not command.is_over:
            return "closing" if command.move.action == "close" else "opening"
        if self.crew:
            return "looped" if self.loop and self._belief.closed[self.loop.step.close] else "waiting_for_crew"
        if command and command.stage is Stage.FAILED and self._belief.doubtful[command.move.k]:
            return f"{command.move.action}_in_doubt"
        return "idle" if self.loop is None else "recovering" if self.loop.is_unheard else "looped"

    def abort(self, why: str) -> None:
        self.aborted = self.aborted or why

    def ask_anew(self, now: Now) -> None:
        self._question.renew(now.steady_s)

    def advance(self, topology: Topology, may_loop: bool, now: Now) -> None:
        """Go as far as the field allows. Another order's loop may forbid one of its own."""
        if command := self.command:
            if isinstance(command, Command):
                self._follow_command(command, topology, now)
            else:
                self._follow_crew(command, topology, now)
            if not command.is_over:
                return
            if command.trouble:
                self.abort(command.trouble)
            if command.stage is Stage.CONFIRMED and self._is_next(command.move):
                self.done += 1
            if self.loop is None:
                self.command = self.section = None
        if self.loop:
            self._end_loop(self.loop, topology, now)
        elif self._has_checked_tie(now):
            self._begin_step(topology, may_loop, now)

    def _follow_command(self, command: Command, topology: Topology, now: Now) -> None:
        if command.stage is Stage.JOURNALLED:
            self._send(command, topology, now)
        command.follow(now)
        if command.stage is Stage.WITHDRAWN:
            self._take_back(command.move, now)
        elif command.stage is Stage.CONFIRMED:
            self._question.renew(self._belief.settled_s(command.move.k))
            self.command = None
            if self.loop:
                self.loop.travel_s = max(self.loop.travel_s, 2 * command.late_s)

    def _follow_crew(self, crew: CrewMove, topology: Topology, now: Now) -> None:
        move = crew.move
        self.check = crew.checked(topology, now)
        crew.follow(now)
        if not (crew.is_over or crew.is_entered):
            aborted = None if self.loop and move.action == "open" else self.aborted
            rules = partial(self.terms.rules, self.order, topology, now)
            crew.recalled = aborted or crew.objection(rules, self.section, now)
        if self.loop and move.action == "close" and not crew.is_made_untold:
            self.loop.begin(now, crew_at_tie=not crew.is_over)
        if crew.is_over:
            self.ask_anew(now)
            self.command = None
        if crew.trouble:
            self._take_back(move, now)
            if self.loop:
                self.loop.declined.add(move.k)

    def _take_back(self, move: Move, now: Now) -> None:
        """It was never made, and so has made no loop and energised nothing."""
        self.loop = None if move.action == "close" else self.loop
        if self.section is not None:
            self.terms.note_energising(self.section, False, now)

    def _is_next(self, move: Move) -> bool:
        return self.moves[self.done : self.done + 1] == [(move.action, move.k)]

    def _moves_in(self, steps: int) -> int:
        return len(self.order.first(steps).switches)

    def _send(self, command: Command, topology: Topology, now: Now) -> None:
        """Much may have changed while the disk was written."""
        move, loop = command.move, self.loop if command.move.action == "open" else None
        if loop:
            may_open = self._gear.process.may_send and move.k in loop.exits(now)
            why = None if may_open else "the loop is no longer as it was"
        else:
            obstacle = self._gear.obstacle()
            why = self.aborted or (obstacle and obstacle.text)
        if why is None:
            if (states := self._question.answer(move.around, now)) is None:
                return None
            why = guard.objection(move, states, self.terms.rules(self.order, topology, now))
            if (
                self.section is not None
                and (guard.energised(move.k, states, topology.network) != self.section).any()
            ):
                why = why or "it would no longer supply the section that it was meant to"
        return (
            command.withdraw(why, now) if why else command.send(loop.unjournalled_until if loop else 0, now)
        )

    def _has_checked_tie(self, now: Now) -> bool:
        """A tie may carry too little in its loop to show that a crew closed it. After the open it shows."""
        if self._unproved is None or self.check is None:
            return True
        (k, since_s), gear, closed = self._unproved, self._gear, self._belief.closed
        if not self.check.may_judge(closed, since_s, gear.timer, now):
            return False
        self._unproved = None
        if why := self.check.contradiction(closed, now):
            self.done = self._moves_in(self.begun - 1)
            self.abort(text := f"{gear.label(k)} may not be closed, and customers may be dark: {why}")
            gear.live.positions.withdraw_entry(k)
            gear.disproved[k] = text
        return True

    def _begin_step(self, topology: Topology, may_loop: bool, now: Now) -> None:
        order, gear, obstacle = self.order, self._gear, self._gear.obstacle()
        if self.done == len(order.switches):
            return self._end(None, now)
        if self.attended and not self.aborted and obstacle and obstacle.reason in _PASSING:
            return self.ask_anew(now)
        if why := self.aborted or (obstacle and obstacle.text):
            return self._end(why, now)
        step = order.steps[self.begun]
        move = Move(step, step.moves[0][0], topology.around(step.switches))
        self.is_parked = step.kind == "transfer" and not may_loop
        if self.is_parked or not gear.live.has_reported_in(now):
            return self.ask_anew(now)
        if (states := self._question.answer(move.around, now)) is None:
            return None
        if states.commanded[step.switches].any() and not self._belief.unknown[step.switches].any():
            return self.ask_anew(now)  # until its last command is dead
        rest = replace(order, start=order.first(self.begun).end, steps=order.steps[self.begun :])
        if (
            step.kind != "transfer"
            and (states.closed == step.applied(rest.start))[move.around].all()
            and self.attended
        ):
            self.begun, self.done = self.begun + 1, self.done + 1  # just before a restart
            return gear.timer.wake_at(now.steady_s)
        if (rest.start != states.closed)[move.around].any():
            return self._end("the switches are not as the plan expects", now)
        why = guard.objection(move, states, self.terms.rules(order, topology, now))
        if why := why or self.terms.reason_gone(rest, topology, now):
            return self._end(why, now)
        self.begun += 1
        self.check = (
            CrewCheck(gear.live, topology.network, move.around, now)
            if gear.manual[step.switches].any()
            else None
        )
        if step.kind == "transfer":
            self.loop = OwnLoop(intend(topology.network, step, gear.timeout_s, now), gear, now)
        elif step.kind == "energise":
            self.section = guard.energised(move.k, states, topology.network)
            self.terms.note_energising(self.section, True, now)
        return self._draft(move, _PURPOSES.get(step.kind) or f"to open {gear.label(step.open)}", now)

    def _end_loop(self, loop: OwnLoop, topology: Topology, now: Now) -> None:
        gear, belief, step = self._gear, self._belief, loop.step
        if loop.is_recovering(now):
            return None
        if not belief.in_flight[step.close] and any(map(belief.is_surely_open, loop.switches)):
            return self._finish_loop(loop, now)
        if not gear.process.may_send or belief.doubtful[loop.switches].any():
            return self.ask_anew(now)
        around = topology.around(loop.switches)
        if (states := self._question.answer(around, now)) is None:
            return None
        self.done = max(self.done, self._moves_in(self.begun) - 1)
        move, why_not = loop.way_out(around, states, self.terms.rules(self.order, topology, now), now)
        purpose = f"to end the loop of {gear.label(step.close)}"
        if why_not:
            self.abort(why_not)
            purpose = f"to get back to a radial state, as {self.aborted}"
        return self._draft(move, purpose, now) if move else None

    def _finish_loop(self, loop: OwnLoop, now: Now) -> None:
        command, closed = self.command, self._belief.closed
        if closed[loop.step.close] and not closed[loop.step.open]:
            self.done = self._moves_in(self.begun)
            if self.check and not self._gear.manual[loop.step.open]:
                self._unproved = loop.step.close, now.steady_s
                self.check.note_entry()
        else:
            self.done = self._moves_in(self.begun - 1)
            self.abort("the loop was ended by another hand")
        if isinstance(command, Command) and command.is_blamed and command.move.action == "close":
            self.given_up = command
        self.loop = self.command = None
        self._gear.timer.wake_at(now.steady_s)

    def _draft(self, move: Move, why: str, now: Now) -> None:
        gear = self._gear
        if self.check:
            self.check.expect_move(self._belief.closed)
        if not gear.manual[move.k]:
            self.command = Command(move, why, self.loop.travel_s if self.loop else 0.0, gear, now)
            return
        if self.loop and move.action == "open" and not self._is_next(move):  # a way back ends the order
            steps = (*self.order.steps[: self.begun - 1], Step("transfer", self.loop.step.close, move.k))
            self.order = replace(self.order, steps=steps)
        self.command = CrewMove(move, self.check, gear, now.epoch_s)
        text = f"a crew is cleared to {move.action} {gear.label(move.k)}: {why}"
        gear.outbox.record(
            "plan", text, id=self.order.id, step=self.done + 1, branch=gear.network.branch_ids[move.k]
        )

    def _end(self, why: str | None, now: Now) -> None:
        state: OrderState = "done" if why is None else "cancelled" if self.cancelled else "aborted"
        self.order, self.aborted = replace(self.order, state=state), why
        noun = "pair" if self.order.kind == "loss" else "step"
        ending = "is done" if why is None else f"is {state} at {noun} {max(self.begun, 1)}: {why}"
        self._gear.outbox.record("plan", f"plan {self.order.id} {ending}", id=self.order.id, done=why is None)
        self.terms.note_end(self, now)

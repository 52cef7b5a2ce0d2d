"""Holds the orders that run, and the latest that ended. Several may run while all but one wait for crews."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from sda_daemon.control.belief.live_commands import MARGIN_S
from sda_daemon.control.clock import Now
from sda_daemon.control.events import Acknowledged, Prepared, Unsent
from sda_daemon.control.persistent_state import Intent, Memory, StoredOrder
from sda_daemon.control.switching.command import Command, Stage
from sda_daemon.control.switching.own_loop import LATE_TIMEOUTS, OwnLoop, intend
from sda_daemon.control.switching.run import Run, Terms
from sda_daemon.control.switching.stored_orders import record_of, restored, resume
from sda_daemon.control.switching.switchgear import Switchgear
from sda_daemon.control.topology import Topology
from sda_daemon.control.topology.supply import ends_of
from sda_daemon.grid import loop_of
from sda_daemon.grid.network import Bools
from sda_daemon.solver import Order, Step

MOST_ENDED = 10


class Executor:
    def __init__(self, gear: Switchgear, memory: Memory) -> None:
        self.runs: list[Run] = []
        self.ended = tuple(each for each in memory.orders if each.state != "running")
        self.plans_started = 0
        self._gear = gear
        self._left = tuple(each for each in memory.orders if each.state == "running"), memory.intent
        self._late: Run | None = None  # whose tie stayed open, and may close yet

    @property
    def looping(self) -> Run | None:
        return next((run for run in self.runs if run.loop), None)

    @property
    def loop(self) -> OwnLoop | None:
        return run.loop if (run := self.looping) else None

    @property
    def intent(self) -> Intent | None:
        return self.loop.intent if self.loop else self._left[1]

    @property
    def busy(self) -> bool:
        """Whether some order is running that does not wait for a crew."""
        return any(not (run.crew or run.is_parked) for run in self.runs)

    @property
    def idle(self) -> bool:
        """Whether no step is in progress, but for those that wait for a crew."""
        return self._left[1] is None and all(run.crew or not (run.command or run.loop) for run in self.runs)

    @property
    def phase(self) -> str:
        return next((phase for run in reversed(self.runs) if (phase := run.phase) != "idle"), "idle")

    @property
    def orders(self) -> tuple[StoredOrder, ...]:
        return (*self._left[0], *(record_of(run, self._gear.network) for run in self.runs), *self.ended)

    def run_of(self, terms: Terms) -> Run | None:
        return next((run for run in self.runs if run.terms is terms), None)

    def held(self, topology: Topology, terms: Terms | None = None) -> Bools:
        """The branches that the running orders rely on, or those of one source."""
        return topology.around(
            [k for run in self.runs if terms in (None, run.terms) for k in run.order.switches]
        )

    def start(self, order: Order, terms: Terms, by: str | None, now: Now) -> None:
        self.runs.append(run := Run(order, terms, self._gear, by, now.epoch_s))
        self.plans_started += 1
        run.ask_anew(now)
        self._gear.timer.wake_at(now.steady_s)

    def keep(self, record: StoredOrder) -> None:
        """Show an order among those that have ended."""
        others = (each for each in self.ended if each.id != record.id)
        self.ended = (record, *others)[:MOST_ENDED]

    def recover(self, terms_of: Callable[[Order], Terms], topology: Topology, now: Now) -> None:
        """Take up what the last daemon left. Only an order that people are at work on goes on."""
        (records, intent), self._left, gear = self._left, ((), None), self._gear
        for record in records:
            if (order := restored(record, gear.network)) is None:
                if record.kind != "outage":
                    self.keep(
                        replace(record, state="aborted", reason="the model has changed", waiting_since=None)
                    )
                continue
            self.runs.append(run := Run(order, terms_of(order), gear, record.by, record.since))
            resume(run, gear, record, intent, topology, now)
            intent = None if run.loop else intent
        if intent:
            self._adopt(intent, terms_of, "the daemon has restarted", now)
        if loop := self.loop:
            loop.recover(now)
            gear.outbox.record(
                "plan", f"restarted in the middle of the pair that closes {gear.label(loop.step.close)}"
            )

    def abort(self, why: str, where: list[int] | None = None, topology: Topology | None = None) -> None:
        """Begin no further step of any order, or of those that rely on one of these branches."""
        for run in self.runs:
            if not (where and topology) or topology.around(run.order.switches)[where].any():
                run.abort(why)

    def interrupt(self, why: str) -> None:
        for run in self.runs:
            if not run.attended:
                run.abort(why)

    def hear(self, event: Acknowledged | Prepared | Unsent, now: Now) -> None:
        for run in self.runs:
            if isinstance(run.command, Command):
                run.command.hear(event, now)

    def owns_move(self, k: int, topology: Topology, now: Now) -> bool:
        """Whether a move that came after its command's death is still that of a slow switch of ours."""
        gear, run, late = self._gear, self.looping, self._late
        closed = bool(gear.belief.closed[k])
        if run:
            command = run.command
            return bool(
                command
                and command.stage is Stage.FAILED
                and command.move.k == k
                and closed == (command.move.action == "close")
            )
        if not (closed and late and late.given_up and late.given_up.move.k == k):
            return False
        is_recent = now.steady_s <= late.given_up.sent_s + LATE_TIMEOUTS * gear.timeout_s
        if not (is_recent and loop_of(topology.network, k)):
            return False
        self.abort(why := f"{gear.label(k)} has closed, long after its command")
        # This loop may never reach the disk, so no open of it goes without.
        intent = replace(
            intend(topology.network, Step("transfer", k, k), gear.timeout_s, now), unjournalled_until=0
        )
        self._adopt(intent, lambda _: late.terms, why, now).command, self._late = late.given_up, None
        return True

    def may_release(self, now: Now) -> bool:
        """Whether the loop is overdue, and no command of it can act any more."""
        run = self.looping
        if run is None or run.loop is None or now.steady_s < run.loop.deadline_s:
            return False
        if not isinstance(command := run.command, Command) or command.stage is Stage.WITHDRAWN:
            return True
        life_s = self._gear.timeout_s + max(self._gear.timeout_s, run.loop.travel_s) + MARGIN_S
        return command.is_over and now.steady_s >= command.sent_s + life_s

    def release(self, run: Run, now: Now) -> None:
        """Leave its loop, if that stands, to an operator."""
        run.abort("an operator took the pair over")
        if run.crew:
            run.crew.call_off(now)
        run.loop = run.command = None

    def advance(self, topology: Topology, now: Now) -> None:
        gear, late = self._gear, self._late and self._late.given_up
        if late and (gear.obstacle() or gear.tagged[late.move.k] or gear.belief.commands.on(late.move.k)):
            self._late = None  # from now on a close is a crew's, or a new command's
        for run in self.runs:
            run.advance(topology, self.looping is None, now)
            if run.is_over:
                self._late = run if run.given_up else self._late
                if run.order.id and run.order.kind != "outage":
                    self.keep(record_of(run, gear.network))
        self.runs = [run for run in self.runs if not run.is_over]
        manned = [ends_of(gear.network, run.crew.move.around) for run in self.runs if run.crew]
        manned += [
            ends_of(gear.network, topology.around([k])) for k in gear.disproved if gear.belief.unknown[k]
        ]
        gear.live.metering.suspend(np.logical_or.reduce(manned) if manned else None)

    def _adopt(self, intent: Intent, terms_of: Callable[[Order], Terms], why: str, now: Now) -> Run:
        """A loop that no order holds becomes an order of one step."""
        loop = OwnLoop(intent, self._gear, now)
        start = self._gear.belief.closed.copy()
        start[loop.step.open], start[loop.step.close] = True, False
        order = Order("loss", start, (loop.step,), 1)
        self.runs.append(run := Run(order, terms_of(order), self._gear, None, now.epoch_s))
        run.loop, run.begun, run.aborted = loop, 1, why
        return run

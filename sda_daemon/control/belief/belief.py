"""What is believed of each position. Nothing else in the daemon decides that."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from sda_daemon.control.belief.live_commands import LiveCommand, LiveCommands
from sda_daemon.control.belief.report_times import ReportTimes
from sda_daemon.control.clock import SOON_S, Now, Timer
from sda_daemon.control.persistent_state import Operation
from sda_daemon.control.settings import Switching
from sda_daemon.control.telemetry.positions import Positions
from sda_daemon.grid.network import Bools, Network

PATIENCE_S = 15.0
"""A position that is not proved this long after it was due to be, and two of its periods, is unknown."""


class States(NamedTuple):
    """Every switch state that the grid may be in: a doubtful switch may be either way."""

    closed: Bools  # the likeliest
    doubtful: Bools
    commanded: Bools  # a copy of a command may still arrive, and would undo a move the other way

    @property
    def surely_closed(self) -> Bools:
        return self.closed & ~self.doubtful

    @property
    def maybe_closed(self) -> Bools:
        return self.closed | self.doubtful


class Belief:
    """Two live reports that agree, a settle time apart, prove a position; so does a person's entry.

    The masks hold as of the last `review`.
    """

    def __init__(
        self,
        network: Network,
        positions: Positions,
        settings: Switching,
        timer: Timer,
        operations: Iterable[Operation],
    ) -> None:
        self.times = ReportTimes(positions)
        self.commands = LiveCommands(positions, settings.confirm_timeout_s, operations)
        self.closed = network.closed  # the likeliest state: a move shows here once it has settled
        self._positions, self._settle_s, self._timer = positions, settings.settle_s, timer
        self._fixed = ~network.switchable
        self._established = self._fixed.copy()  # known at some time, so that a change is a move
        self._asked_s = np.full(len(self.closed), -np.inf)  # a report counts if it was read after this
        self._owed_s = np.full(len(self.closed), np.inf)  # since when its proof has been waited for
        self._crews = np.zeros_like(self._fixed)  # cleared to move it
        self._lost_s = self._due_s = -math.inf
        self._version = positions.version
        self._judge(Now(-math.inf, -math.inf))
        self._due_s = -math.inf

    @property
    def contradicted(self) -> Bools:
        """Not even good enough for advice: in transit, reported as unknown, or its FTU is gone."""
        positions = self._positions
        return self.unknown & positions.reported & ~(self.dated | positions.disputed)

    @property
    def unsure(self) -> Bools:
        """Unknown, or waiting for its proof."""
        return self.unknown | self.awaited

    def review(self, now: Now) -> dict[int, bool]:
        """Judge every position. Return the switches that have moved, and whether that was expected."""
        moved = {}
        if self._version != self._positions.version or now.steady_s >= self._due_s:
            self._version, moved = self._positions.version, self._follow_moves(now)
            self.times.follow(now)
            self.commands.discount_early_reports()
            self._judge(now)
        self._timer.wake_at(self._due_s)
        return moved

    def expected(self) -> States:
        """The states to plan for: what is known, and could be proved, is taken to hold."""
        return self._states(self.doubtful)

    def proved(self, asked: Bools) -> States:
        """The states to command in: of the switches with telemetry, only those asked for are relied on."""
        return self._states(~(self._given | (self._proved & asked)) | self.in_flight)

    def ask(self, switches: Bools | list[int], since_s: float, now: Now) -> None:
        """Count no report of these switches that was read before `since_s`."""
        self._asked_s[switches] = np.maximum(self._asked_s[switches], since_s)
        self._judge(now)

    def ask_twice(self, switches: list[int], now: Now) -> None:
        """For switches that may just have moved unseen: one report may be that of a bounce."""
        for k in switches:
            self._positions.since_ts[k] = self.times.clock_ts(k, now)
        self.ask(switches, now.steady_s + self._settle_s, now)

    def note_sent(self, operation: Operation, now: Now) -> LiveCommand:
        command = self.commands.add(operation)
        self._judge(now)
        return command

    def note_unsent(self, command: LiveCommand, now: Now) -> None:
        self.commands.all.remove(command)
        self._judge(now)

    def await_crew(self, k: int, cleared: bool) -> None:
        """A switch that a crew is cleared to move may be either way."""
        self._crews[k], self._due_s = cleared, -math.inf
        self._judge_flight()
        self._timer.wake_at(self._due_s)

    def lose_broker(self, now: Now) -> None:
        """The broker keeps no messages for the daemon, so any switch may move unheard from now on."""
        self._lost_s = self._due_s = now.steady_s

    def shows(self, k: int, closed: bool) -> bool:
        """Whether reports have proved that the switch came to this position."""
        return bool(self._held[k] and self.closed[k] == closed)

    def is_surely_open(self, k: int) -> bool:
        return not (self.closed[k] or self.in_flight[k]) and bool(self._proved[k] or self._given[k])

    def last_report(self, k: int) -> str:
        return self._positions.state[k].value

    def settled_s(self, k: int) -> float:
        return float(self._positions.since_s[k]) + self._settle_s

    def grades(self) -> list[str]:
        """A word for each position, as `/api/grid/state` gives it."""
        positions = self._positions
        masks = positions.entered, self._given, ~positions.reported, self.dated, self.unknown, self.awaited
        words = "manual", "good", "assumed", "dated", "unknown", "unconfirmed"
        return list(np.select(masks, words, "good").tolist())

    def _states(self, doubtful: Bools) -> States:
        return States(self.closed, doubtful, self.commands.switches)

    def _judge(self, now: Now) -> None:
        positions, times, steady_s = self._positions, self.times, now.steady_s
        settled_s, provable_until_s = positions.since_s + self._settle_s, times.provable_until_s
        self._given = positions.entered | (self._fixed & ~positions.reported)
        self.dated: Bools = positions.definite & (positions.heard_s <= self._lost_s)
        live, provable = positions.definite & ~self.dated, provable_until_s > steady_s
        self.settling = (settled_s > steady_s) & ~self._given
        self._held = live & (positions.ts >= positions.since_ts + self._settle_s)
        self._held &= positions.heard_s >= settled_s
        self._proved = self._held & provable & times.read_since(self._asked_s)

        owed = self.settling | (live & provable & ~self._proved)
        self._owed_s = np.where(owed, np.minimum(self._owed_s, steady_s), np.inf)
        overdue_s = self._owed_s + (self._settle_s + PATIENCE_S) + 2 * times.wait_s
        self.awaited: Bools = owed & (overdue_s > steady_s) & ~self.dated
        self.unknown: Bools = ~(self._given | self.awaited | (live & ~owed))
        self.mute: Bools = live & ~provable  # its FTU neither answers nor repeats

        self.commands.bury(self._held, now)
        self._judge_flight()

        ready_s = np.maximum(settled_s, self._asked_s)
        self.wanted = self.unsure & (ready_s <= steady_s)  # of the FTUs, by a request
        due_s = min(each.min(where=each > steady_s, initial=np.inf) for each in (ready_s, overdue_s))
        due_s = min(due_s, provable_until_s.min(where=provable, initial=np.inf))
        for k, dead_s in self.commands.due_s(times.lead_s):
            self.wanted[k] |= dead_s + SOON_S <= steady_s and not self.settling[k]
            due_s = min(due_s, dead_s + SOON_S if dead_s + SOON_S > steady_s else math.inf)
        self._due_s = max(float(due_s), steady_s + SOON_S)
        self._timer.wake_at(self._due_s)

    def _judge_flight(self) -> None:
        self.in_flight: Bools = self._crews.copy()
        for command in self.commands.all:
            self.in_flight[command.k] |= command.closes != self.closed[command.k]
        self.doubtful: Bools = self.unknown | self.mute | self.in_flight

    def _follow_moves(self, now: Now) -> dict[int, bool]:
        """Contacts bounce, so a move counts once it has settled. A first report replaces a guess at once."""
        positions, moved = self._positions, {}
        if positions.closed.tobytes() != self.closed.tobytes():
            settled = positions.definite & (positions.since_s + self._settle_s <= now.steady_s)
            follows = (positions.closed != self.closed) & (settled | positions.entered | ~self._established)
            for k in np.flatnonzero(follows & self._established).tolist():
                moved[k] = bool(positions.entered[k] or self._crews[k]) or self.commands.explains(k)
            self.closed = self.closed ^ follows if follows.any() else self.closed
        self._established |= positions.definite | positions.entered
        return moved

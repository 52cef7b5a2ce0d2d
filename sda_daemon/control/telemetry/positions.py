"""What was last reported of each switch, or entered for it. The belief says what that proves."""

from collections.abc import Sequence

import numpy as np

from sda_daemon.control.persistent_state import ManualEntry
from sda_daemon.control.telemetry.counts import Verdict
from sda_daemon.control.telemetry.readings import NOBODY, Points, Stamp, cells
from sda_daemon.grid.network import Bools, Network
from sda_daemon.protocol.payload import Cause
from sda_daemon.protocol.telemetry import Position, SwitchReading

DEFINITE = (Position.OPEN, Position.CLOSED)
REPEATS = 2
"""A switch that has repeated its position this often is expected to go on doing so."""


class Positions(Points):
    def __init__(self, network: Network) -> None:
        super().__init__(network.branch_index, network.branch_ftu)
        self.closed = network.closed.copy()  # the last definite position, or else the file's
        self.state = [Position.UNKNOWN] * len(self.closed)
        self.definite = np.zeros_like(self.closed)  # the state is open or closed
        self.reported = np.zeros_like(self.closed)  # ever, and not only by a retained message
        self.entered = np.zeros_like(self.closed)  # by an operator, since its last report
        self.entries: dict[int, ManualEntry] = {}
        self.local = np.zeros_like(self.closed)
        self.disputed = np.zeros_like(self.closed)  # unknown only for what a rejected report said
        self.heard_s = np.full(len(self.closed), -np.inf)
        # The stamp and the arrival of the first of the reports that have shown the present state.
        self.since_ts, self.since_s = np.full((2, len(self.closed)), -np.inf)
        self.closed_s = np.full(len(self.closed), -np.inf)  # its last report as closed, once it is not
        self.answers = np.zeros_like(self.closed)  # its FTU says that it answers an interrogation
        self.repeats = np.zeros(len(self.closed), np.int64)  # reports in messages that changed no switch
        self.version = 0  # rises with every piece of news
        self._passed: dict[int, set[Position]] = {}  # the states a switch has left at its present `ts`
        self._switchable = network.switchable
        self._local, self._heard_s, self._repeats = map(cells, (self.local, self.heard_s, self.repeats))

    def take(self, readings: Sequence[SwitchReading], stamp: Stamp, verdict: Verdict) -> tuple[int, ...]:
        """Keep the good readings, and return the branches whose position or control changed."""
        self.version += 1
        if self._repeat(readings, stamp):
            verdict.taken += len(readings)
            return ()
        changed, repeated = [], []
        for element, state, local in readings:
            if (k := self.admit(element, stamp, verdict)) is None:
                continue
            if stamp.ts != self._ts[k]:
                self._passed.pop(k, None)
            elif state == self.state[k] and local == self._local[k]:
                verdict.rejected.append((Cause.DUPLICATE, element))
                continue
            else:
                state = self._at_the_same_time(k, state)
            same = state == self.state[k] and local == self._local[k] and self._reporter[k] != NOBODY
            if same and stamp.ts >= self._ts[k]:  # or else its clock was set back
                repeated.append(k)
            else:
                self._set(k, state, local)
                self.since_ts[k], self.since_s[k] = stamp.ts, stamp.steady_s
                changed.append(k)
            self._ts[k], self._heard_s[k] = stamp.ts, stamp.steady_s
            self._reporter[k], self.answers[k] = stamp.ftu.number, stamp.ftu.answers
            verdict.taken += 1
        if not changed:
            for k in repeated:
                self._repeats[k] += 1
        return tuple(changed)

    def take_all(self, closed: Bools, stamp: Stamp) -> tuple[int, ...]:
        """Keep a position of every switch, as one that has held. Return the branches that changed."""
        self.version += 1
        switches = self._switchable | self.reported | (closed != self.closed)
        changed = np.flatnonzero((closed != self.closed) | (switches & ~self.definite)).tolist()
        for k in changed:
            self._set(k, Position.CLOSED if closed[k] else Position.OPEN, bool(self.local[k]))
        self.ts[switches], self.heard_s[switches] = stamp.ts, stamp.steady_s
        self.reporter[switches], self.answers[switches] = stamp.ftu.number, stamp.ftu.answers
        return tuple(changed)

    def dispute(self, readings: Sequence[SwitchReading], ftu: str, ts: float) -> tuple[int, ...]:
        """A report that is refused sets no position. But it may tell of a move that no other will."""
        disputed = []
        for element, state, local in readings:
            k = self.index.get(element)
            if k is None or self.owner[k] not in (None, ftu) or ts <= self._ts[k] or not self.definite[k]:
                continue
            if state != self.state[k] or local > self._local[k]:
                self._passed.setdefault(k, set()).add(self.state[k])
                self.state[k], self.definite[k], self.disputed[k] = Position.UNKNOWN, False, True
                disputed.append(k)
        self.version += bool(disputed)
        return tuple(disputed)

    def assume(self, readings: Sequence[SwitchReading], stamp: Stamp, verdict: Verdict) -> tuple[int, ...]:
        """A retained report proves nothing, but is a better guess than the file. Return the new guesses."""
        guessed = []
        for element, state, _ in readings:
            if (k := self.admit(element, stamp, verdict)) is not None:
                verdict.taken += 1
                if state in DEFINITE and not (self.reported[k] or self.entered[k]):
                    self.closed[k], self.ts[k] = state == Position.CLOSED, stamp.ts
                    guessed.append(k)
        self.version += 1
        return tuple(guessed)

    def enter(self, entry: ManualEntry) -> None:
        """Take an operator's word, until the next report."""
        k = self.index[entry.branch]
        self.state[k], self.definite[k], self.disputed[k] = Position.UNKNOWN, False, False
        self.closed[k], self.entered[k], self.entries[k] = entry.closed, True, entry
        self.version += 1

    def withdraw_entry(self, k: int) -> None:
        self.entries.pop(k, None)
        self.entered[k], self.version = False, self.version + 1

    def start_over(self, k: int) -> None:
        """Count the last report as the first of its state."""
        self.since_ts[k], self.since_s[k] = self.ts[k], self.heard_s[k]

    def forget(self, where: Bools) -> tuple[int, ...]:
        """Make these positions unknown until they are reported again, and return those that changed."""
        changed = [k for k in np.flatnonzero(where).tolist() if self.state[k] != Position.UNKNOWN]
        for k in changed:
            self.state[k], self.definite[k] = Position.UNKNOWN, False
            self._passed.pop(k, None)
        self.version += 1
        return tuple(changed)

    def _repeat(self, readings: Sequence[SwitchReading], stamp: Stamp) -> bool:
        """The quick way for most messages: the same FTU says the same as before, at a later time."""
        ftu, ts, steady_s, _, _ = stamp
        find, times, number = self.index.get, self._ts, ftu.number
        reporter, states, locals_ = self._reporter, self.state, self._local
        same = [
            k
            for element, state, local in readings
            if (k := find(element)) is not None
            and reporter[k] == number
            and times[k] < ts
            and states[k] is state
            and locals_[k] == local
        ]
        if len(same) < len(readings) or (self._passed and not self._passed.keys().isdisjoint(same)):
            return False
        heard_s, repeats = self._heard_s, self._repeats
        for k in same:
            times[k], heard_s[k] = ts, steady_s
            repeats[k] += 1
        return True

    def _at_the_same_time(self, k: int, state: Position) -> Position:
        """A coarse clock gives several changes one time, and they count in the order they come.

        A way back to a state already left may as well be a doubled message, so it proves nothing.
        """
        passed = self._passed.setdefault(k, set())
        doubtful = state in passed and state != self.state[k]
        passed.add(self.state[k])
        return Position.UNKNOWN if doubtful else state

    def _set(self, k: int, state: Position, local: bool) -> None:
        if self.closed[k] and state != Position.CLOSED and self.state[k] != Position.TRANSIT:
            self.closed_s[k] = self.heard_s[k]
        self.state[k], self.local[k], self.reported[k] = state, local, True
        self.definite[k], self.disputed[k] = state in DEFINITE, False
        if state in DEFINITE:
            self.closed[k], self.entered[k] = state == Position.CLOSED, False
            self.entries.pop(k, None)

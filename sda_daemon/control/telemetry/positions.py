"""What was last reported of each switch, or entered for it. `quality` says how far that is believed."""

from collections.abc import Mapping, Sequence
from typing import Self

import numpy as np

from sda_daemon.control.persistent_state import ManualEntry
from sda_daemon.control.telemetry.counts import Verdict
from sda_daemon.control.telemetry.readings import NOBODY, Points, Stamp, cells
from sda_daemon.grid.network import Bools, Network
from sda_daemon.protocol.payload import Cause
from sda_daemon.protocol.telemetry import Position, SwitchReading

DEFINITE = (Position.OPEN, Position.CLOSED)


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
        self.changed_ts = np.full(len(self.closed), -np.inf)  # of the first report of the present state
        self.repeats = np.zeros(len(self.closed), np.int64)  # reports in messages that changed no switch
        self._first_heard_s = np.full(len(self.closed), np.inf)
        self._passed: dict[int, set[Position]] = {}  # the states a switch has left at its present `ts`
        self._switchable = network.switchable
        self._local, self._heard_s, self._repeats = map(cells, (self.local, self.heard_s, self.repeats))

    def take(self, readings: Sequence[SwitchReading], stamp: Stamp, verdict: Verdict) -> tuple[int, ...]:
        """Keep the good readings, and return the branches whose position or control changed."""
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
            if state == self.state[k] and local == self._local[k] and self._reporter[k] != NOBODY:
                repeated.append(k)
            else:
                self._set(k, state, local, stamp.ts)
                self._first_heard_s[k] = min(self._first_heard_s[k], stamp.steady_s)
                changed.append(k)
            self._ts[k], self._heard_s[k] = stamp.ts, stamp.steady_s
            self._reporter[k] = stamp.ftu.number
            verdict.taken += 1
        if not changed:
            for k in repeated:
                self._repeats[k] += 1
        return tuple(changed)

    def take_all(self, closed: Bools, stamp: Stamp) -> tuple[int, ...]:
        """Keep a position of every switch at once, and return the branches that changed."""
        switches = self._switchable | self.reported | (closed != self.closed)
        changed = np.flatnonzero((closed != self.closed) | (switches & ~self.definite)).tolist()
        for k in changed:
            self._set(k, Position.CLOSED if closed[k] else Position.OPEN, bool(self.local[k]), stamp.ts)
        self.ts[switches], self.heard_s[switches] = stamp.ts, stamp.steady_s
        self.reporter[switches] = stamp.ftu.number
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
        return tuple(guessed)

    def enter(self, entry: ManualEntry) -> None:
        """Take an operator's word, until the next report."""
        k = self.index[entry.branch]
        self.state[k], self.definite[k], self.disputed[k] = Position.UNKNOWN, False, False
        self.closed[k], self.entered[k], self.entries[k] = entry.closed, True, entry

    def inherit(self, old: Self, ids: Mapping[str, str]) -> list[tuple[int, int]]:
        kept = super().inherit(old, ids)
        for was, k in kept:
            self.state[k] = old.state[was]
        return kept

    def clock_ts(self, k: int, steady_s: float, rate: float = 1.0) -> float:
        """How far the clock of the switch's FTU has come at least, by its last report and the time since."""
        return float(self.ts[k] + (steady_s - self.heard_s[k]) * rate) if self.reported[k] else -np.inf

    def interval_s(self, k: int) -> float:
        """The mean time between the reports of a switch that repeats itself."""
        return float((self.heard_s[k] - self._first_heard_s[k]) / max(self.repeats[k], 1))

    def forget(self, where: Bools) -> tuple[int, ...]:
        """Make these positions unknown until they are reported again, and return those that changed."""
        changed = [k for k in np.flatnonzero(where).tolist() if self.state[k] != Position.UNKNOWN]
        for k in changed:
            self.state[k], self.definite[k] = Position.UNKNOWN, False
            self._passed.pop(k, None)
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

    def _set(self, k: int, state: Position, local: bool, ts: float) -> None:
        self.state[k], self.local[k], self.reported[k], self.changed_ts[k] = state, local, True, ts
        self.definite[k], self.disputed[k] = state in DEFINITE, False
        if state in DEFINITE:
            self.closed[k], self.entered[k] = state == Position.CLOSED, False
            self.entries.pop(k, None)

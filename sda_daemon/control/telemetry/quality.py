"""How far each position and each measurement is believed. Nothing else in the daemon decides that."""

import math
from collections.abc import Sequence
from enum import IntEnum

import numpy as np

from sda_daemon.control.clock import Now, Timer
from sda_daemon.control.persistent_state import Memory
from sda_daemon.control.settings import Switching
from sda_daemon.control.telemetry.ftus import Ftu, FtuTable
from sda_daemon.control.telemetry.positions import Positions
from sda_daemon.control.telemetry.readings import Measurements, Stamp
from sda_daemon.grid.network import Bools, Network

CONFIRM_WITHIN_S = 15.0
"""A position that is still unconfirmed this long after its settle time is unknown."""
QUICK_S = 10.0
"""A switch that repeats its position at least this often confirms a move with its next report."""
REPEATS = 3
"""A switch that has repeated its position this often is expected to go on doing so."""
SLOWEST_CLOCK = 0.999
"""An FTU's clock is taken to run at least this fast."""
FINE_TICK_S = 0.1
"""How far a stamp may lag its clock, unless that ticks in whole seconds."""


class Quality(IntEnum):
    """From best to worst. Only the first two prove anything."""

    GOOD = 0  # reported live, by an FTU that is still there
    MANUAL = 1  # entered by an operator
    UNCONFIRMED = 2  # new and not yet settled, or being asked for again
    DATED = 3  # was good, but a later report may have been missed
    ASSUMED = 4  # from the network file, or from a retained message
    UNKNOWN = 5  # in transit, reported as unknown, or its FTU is gone


GOOD, MANUAL, UNCONFIRMED, DATED, ASSUMED, UNKNOWN = map(int, Quality)  # numpy is slow with enums


def is_good(points: Measurements, steady_s: float) -> Bools:
    """The measurements that count: not stale, their FTU still there, and their feeder not switched since."""
    return points.fresh_until_s > steady_s


class PositionQuality:
    """`of` and `closed` hold as of the last `review`. Each is a new array whenever it has changed."""

    def __init__(
        self,
        network: Network,
        positions: Positions,
        ftus: FtuTable,
        settings: Switching,
        timer: Timer,
        memory: Memory,
    ) -> None:
        self._positions, self._ftus, self._settings, self._timer = positions, ftus, settings, timer
        self._fixed, index = ~network.switchable, network.branch_index
        self.of = np.where(self._fixed, GOOD, ASSUMED)
        self.closed = network.closed  # a move shows here once it has held for the settle time
        self._established = self._fixed.copy()  # known at some time, so that a change is a move
        self._outdated, self._due_s = True, math.inf
        self._lost_s = -math.inf  # a report from before this is dated
        self._least_ts = np.full(len(self.of), -np.inf)  # so is one older than was seen before a restart
        # The FTU's time of the last command, or at which the last move had settled.
        self._past_ts = np.full(len(self.of), -np.inf)
        for operation in memory.operations:
            if operation.confirmed_ts is not None:
                self._least_ts[index[operation.branch]] = operation.confirmed_ts
            if (shown_ts := operation.confirmed_ts or operation.prior_ts) is not None:
                self._past_ts[index[operation.branch]] = shown_ts + settings.settle_s
        self._repeating = {index.get(branch) for branch in (memory.intent.repeating if memory.intent else ())}
        # While a position is unconfirmed: since when, until when at least, and the FTU's time that ends it.
        self._since_s, self._settled_s = np.full(len(self.of), np.inf), np.full(len(self.of), -np.inf)
        self._confirmed_ts = np.full(len(self.of), -np.inf)
        # The FTU's time of a report that waits to be repeated, and of the last one that was.
        self._shown_ts, self._rested_ts = np.full((2, len(self.of)), -np.inf)

    @property
    def unproved(self) -> Bools:
        return self.of > MANUAL

    @property
    def unconfirmed(self) -> Bools:
        return np.equal(self.of, UNCONFIRMED)

    @property
    def dated(self) -> Bools:
        return np.equal(self.of, DATED)

    def note_changes(self, switches: Sequence[int], stamp: Stamp | None = None) -> None:
        """With a `stamp`, the changes were reported, and must hold for the settle time.

        Silence does not show that a switch has latched, as the report of its drop may be lost. So an FTU
        that can be asked, or that soon repeats itself, must report it closed once more.
        A change that is older than the last command or move may be a bounce that was long on its way, and
        waits for a newer report from any FTU.
        """
        self._outdated = True
        if stamp is None:
            return
        settle_s, positions = self._settings.settle_s, self._positions
        asks = stamp.ftu.number in self._ftus.interrogable
        tick_s = FINE_TICK_S if stamp.ts % 1 else 1.0
        for k in switches:
            again = positions.closed[k] and (asks or self._repeats_soon(k, stamp.ftu))
            self._since_s[k] = min(self._since_s[k], stamp.steady_s)
            self._settled_s[k] = stamp.steady_s + settle_s
            self._confirmed_ts[k] = stamp.ts + settle_s if again else -math.inf
            if stamp.ts + tick_s <= self._past_ts[k]:
                self._confirmed_ts[k] = max(self._confirmed_ts[k], self._past_ts[k])

    def note_command(self, k: int, now: Now) -> None:
        self._past_ts[k] = max(self._past_ts[k], self._positions.clock_ts(k, now.steady_s, SLOWEST_CLOCK))

    def ask_again(self, switches: Bools, now: Now) -> None:
        """Want a new report of those of these switches whose FTUs can be asked for one."""
        if self._ftus.interrogable:
            positions = self._positions
            asked = switches & (self.of == GOOD) & np.isin(positions.reporter, list(self._ftus.interrogable))
            self._since_s[asked] = self._settled_s[asked] = now.steady_s
            self._confirmed_ts[asked] = np.nextafter(positions.ts[asked], np.inf)
            self._outdated = True
            self.review(now)

    def inherit(self, old: "PositionQuality", switches: Sequence[tuple[int, int]]) -> None:
        """Keep the doubts of an earlier model. `switches` has the old and the new index of each."""
        was, now = [k for k, _ in switches], [k for _, k in switches]
        self.closed = self.closed.copy()
        self.closed[now], self._established[now] = old.closed[was], old._established[was]
        self._since_s[now], self._settled_s[now] = old._since_s[was], old._settled_s[was]
        self._confirmed_ts[now], self._past_ts[now] = old._confirmed_ts[was], old._past_ts[was]
        self._lost_s = old._lost_s

    def lose_broker(self, now: Now) -> None:
        """The broker keeps no messages for the daemon, so any switch may move unheard from now on."""
        self._lost_s, self._outdated = now.steady_s, True

    def review(self, now: Now) -> list[int]:
        """Judge every position, and return the switches that have moved since the last time."""
        if not self._outdated:
            return []
        positions, steady_s = self._positions, now.steady_s
        settled = self._settled_s <= steady_s
        waits = ~settled | (positions.definite & (positions.ts < self._confirmed_ts))
        self._since_s[~waits] = np.inf
        overdue_s = self._since_s + (self._settings.settle_s + CONFIRM_WITHIN_S)

        quality = np.where(positions.definite, GOOD, UNKNOWN)
        quality[waits] = UNCONFIRMED
        dated = (positions.heard_s <= self._lost_s) | (positions.ts < self._least_ts)
        quality[dated & positions.definite] = DATED
        quality[overdue_s <= steady_s] = UNKNOWN
        quality[~positions.reported] = ASSUMED
        quality[~positions.reported & self._fixed] = GOOD
        quality[positions.entered] = MANUAL

        if quality.tobytes() != self.of.tobytes():
            self.of = quality
        # A repeated report is no change, and may still confirm a position or bring it up to date.
        if np.count_nonzero(waits):
            moments_s = np.where(settled, overdue_s, self._settled_s)
            self._timer.has_come(float(moments_s.min(where=moments_s > steady_s, initial=np.inf)), now)
        else:
            self._outdated = bool(np.count_nonzero(quality == DATED))
        return self._accept(settled)

    def stands(self, k: int, closed: bool) -> bool:
        """Whether the switch is proved to be in this position."""
        return self.is_proved(k) and bool(self.closed[k]) == closed

    def has_rested_since(self, k: int, ts: float) -> bool:
        """Whether two reports from after this time, a settle time apart, have shown the same position.

        One may be that of a bounce, with the last one lost. Silence after it counts where silence does.
        """
        last_ts, changed_ts = self._positions.ts[k], self._positions.changed_ts[k]
        if not self.is_proved(k) or last_ts <= ts:
            return False
        if self._shown_ts[k] <= ts:
            self._shown_ts[k] = last_ts
        first_ts = changed_ts if changed_ts > ts else self._shown_ts[k]
        if last_ts >= first_ts + self._settings.settle_s:
            self._rested_ts[k] = max(self._rested_ts[k], first_ts)
        return bool(self._rested_ts[k] > ts) or self.silence_counts(k)

    def is_proved(self, k: int) -> bool:
        return bool(self.of[k] <= MANUAL)

    def suffices_to_end_a_loop(self, k: int) -> bool:
        """A dated position does too where silence is trusted, as nobody else switches the loop."""
        return self.is_proved(k) or (self.of[k] == DATED and self._may_be_silent(k))

    def silence_counts(self, k: int) -> bool:
        """Whether no report may be taken for no move."""
        return bool(self.of[k] == GOOD) and self._may_be_silent(k)

    def repeats(self, k: int) -> bool:
        """Whether the switch is known to report its position even when that has not changed."""
        return bool(self._positions.repeats[k] >= REPEATS) or k in self._repeating

    def is_settling(self, now: Now) -> bool:
        return self._outdated and bool(self._settled_s.max() > now.steady_s)

    def in_doubt(self, now: Now) -> Bools:
        """The positions that a report, if it came now, could make good."""
        return self.unproved & (self._settled_s <= now.steady_s)

    def _repeats_soon(self, k: int, ftu: Ftu) -> bool:
        return self.repeats(k) and self._positions.interval_s(k) <= QUICK_S and ftu.pace_s <= QUICK_S

    def _may_be_silent(self, k: int) -> bool:
        asked = self._positions.reporter[k] in self._ftus.interrogable
        return self._settings.trust_silence and not asked and not self.repeats(k)

    def _accept(self, settled: Bools) -> list[int]:
        """Contacts bounce, so a move counts once it has settled. A first report replaces a guess at once."""
        positions, moved = self._positions, []
        held = settled & positions.definite
        if positions.closed.tobytes() != self.closed.tobytes():
            follows = (positions.closed != self.closed) & (held | positions.entered | ~self._established)
            if follows.any():
                moved = np.flatnonzero(follows & self._established & ~positions.entered).tolist()
                self.closed = self.closed ^ follows
                rested_ts = positions.changed_ts[moved] + self._settings.settle_s
                self._past_ts[moved] = np.maximum(self._past_ts[moved], rested_ts)
        self._established |= positions.definite | positions.entered
        return moved

"""When to solve: one solve at a time, on the newest loads, and only when something has changed."""

import math
from collections.abc import Iterator

from sda_daemon.control.clock import Now, Timer
from sda_daemon.control.effects import Advise, Outbox, SearchDeeper, Solve
from sda_daemon.control.planning.operable import ties_relying_on_tags
from sda_daemon.control.planning.savings import Savings
from sda_daemon.control.telemetry import LiveState
from sda_daemon.control.telemetry.estimation.margins import Margins, margins_of
from sda_daemon.control.topology import Topology
from sda_daemon.grid import Flow, Network, power_flow
from sda_daemon.grid.flow import WITHIN_LIMITS
from sda_daemon.grid.network import Bools
from sda_daemon.solver import Result

RETRY_S = 10.0
"""After a solve has failed, the next waits this long."""
BAR_S = 900.0
"""A tie whose pair failed a check is left out of solves this long, or until a switch or a tag changes.

Margins that a result has lacked are kept as long.
"""
MOST_RETRIES = 6
"""Solves in a row that are repeated for a margin. The checks before each move keep one in any case."""
NEAR = 3.0
"""The states on the way are looked at only if the end lies within this many margins of a limit."""


class SolveScheduler:
    def __init__(self, live: LiveState, savings: Savings, outbox: Outbox, timer: Timer, effort: int) -> None:
        self.result: Result | None = None  # the last that was advised, while its start is the field's state
        self.solving = False
        self.failure: str | None = None
        self.solves = self.dropped = 0
        self._live, self._savings, self._outbox, self._timer = live, savings, outbox, timer
        self._loaded: Network | None = None  # the field as last taken
        self._asked: Network | None = None
        self._accounted = False
        self._cause_s = self._first_news_s = self._unbar_s = math.inf
        self._retry_s = -math.inf
        self._barred: set[int] = set()
        self._margins: Margins | None = None
        self._retries = 0
        self._effort = effort
        self._deepened: Result | None = None  # the last that was offered to a deeper search

    def note_news(self, now: Now) -> None:
        """A reading has come, and will be the cause of the next solve if it calls for one."""
        if now.steady_s < self._first_news_s:
            self._first_news_s = now.steady_s

    def bar(self, tie: int, now: Now) -> None:
        self._barred.add(tie)
        self._unbar_s = min(self._unbar_s, now.steady_s + BAR_S)

    def unbar(self) -> None:
        self._barred.clear()
        if self._margins is not None:
            self._margins = self._asked = None
        self._unbar_s = math.inf

    def forget(self) -> None:
        """The last result no longer applies, so solve again when that is wanted."""
        self.result = None
        if not self.solving:
            self._asked = None

    def renew(self) -> None:
        """Solve again although nothing has changed. The last result stands until then."""
        self._asked = None

    def look(self, topology: Topology, movable: Bools | None, now: Now) -> None:
        """Ask for a solve if one is due, or else keep the account. Without `movable` no solve is wanted."""
        if self._timer.has_come(self._unbar_s, now):
            self.unbar()
        cause_s, self._first_news_s = min(self._first_news_s, now.steady_s), math.inf
        loaded, network, drift = self._loaded, topology.network, self._live.drift
        load_kva = self._live.picture(now).load_kva
        moved = topology.own_tie is None and loaded is not None and not _same(loaded.closed, network.closed)
        if (
            loaded is None
            or moved
            or loaded.circuit is not network.circuit
            or drift.calls_for_solve(load_kva)
        ):
            self._loaded = loaded = network.at(load_kva=drift.rebase(load_kva))
            self._asked, self._accounted = None, False
        if movable is not None and self._timer.has_come(self._retry_s, now):
            self._ask(loaded, movable, cause_s)
        if not self.solving and not self._accounted:
            self._savings.update(power_flow(loaded))
            self._accounted = True

    def accept(self, result: Result, topology: Topology, tagged: Bools, wanted: bool, now: Now) -> bool:
        """Advise the result, and say so, unless it has been overtaken, leans on a tag or lacks a margin."""
        self.solving, self.failure = False, None
        self.solves += 1
        if not self._accounted and self._loaded is not None:
            plain = result.network.circuit is self._loaded.circuit
            self._savings.update(result.before if plain else power_flow(self._loaded))
            self._accounted = True
        if not wanted or not _same(result.network.closed, topology.network.closed):
            self.dropped += 1
            self.forget()
        elif ties := list(ties_relying_on_tags(result.network, result.order.steps, tagged)):
            for tie in ties:
                self.bar(tie, now)
        elif self._retries < MOST_RETRIES and self._lacks_margins(result, topology.network, now):
            self._asked, self._retries = None, self._retries + 1
        else:
            self.result, self._retries = result, 0
            self._outbox.emit(Advise(result, self._cause_s))
            return True
        self._first_news_s = min(self._first_news_s, self._cause_s)
        return False

    def use_idle_time(self) -> None:
        """Offer the last result to a deeper search, once."""
        if self._effort > 1 and self.result is not None and self.result is not self._deepened:
            self._deepened = self.result
            self._outbox.emit(SearchDeeper(self.result, self._effort))

    def fail(self, reason: str, now: Now) -> None:
        self.solving, self.failure, self._retry_s = False, reason, now.steady_s + RETRY_S
        self.forget()

    def _lacks_margins(self, result: Result, network: Network, now: Now) -> bool:
        """Whether a state of its plan comes too near a limit. If so, widen the margins that solves keep to.

        Most results are far from every limit, and the solver then goes on from its last on the same circuit.
        """
        if not result.order.steps or (errors_kva := self._live.picture(now).errors_kva) is None:
            return False
        plain, loaded = (
            result.network.circuit is network.circuit,
            network.at(load_kva=result.network.load_kva),
        )
        start = result.before if plain else power_flow(loaded)
        kept, asked = self._margins, result.before
        for n, closed in enumerate(_states(result)):
            if (needed := margins_of(start.at(closed), errors_kva)) is None:
                continue
            allowed = (asked.at(closed) if n else result.after).violation + WITHIN_LIMITS
            if not n and _violation(needed.times(NEAR).widened(kept), start, closed) <= allowed:
                return False
            if _violation(needed.widened(kept), start, closed) > allowed:
                self._margins = needed.ruling_out(start.at(closed), kept)
                self._unbar_s = min(self._unbar_s, now.steady_s + BAR_S)
                return True
        return False

    def _ask(self, loaded: Network, movable: Bools, cause_s: float) -> None:
        if self._barred:
            movable = movable.copy()
            movable[list(self._barred)] = False
        if self._asked is None or not _same(self._asked.switchable, movable):
            if self._margins is not None:
                loaded = self._margins.applied(power_flow(loaded))
            self._asked, self._cause_s, self.solving = loaded.at(switchable=movable), cause_s, True
            self._outbox.emit(Solve(self._asked))


def _states(result: Result) -> Iterator[Bools]:
    """The end of a plan, and then each state on the way."""
    yield result.closed
    closed = result.network.closed
    for k in [k for pair in result.order.steps for k in (pair.close, pair.open) if k >= 0][:-1]:
        closed = closed.copy()
        closed[k] = not closed[k]
        yield closed


def _violation(margins: Margins, start: Flow, closed: Bools) -> float:
    return power_flow(margins.applied(start).at(closed=closed)).violation


def _same(a: Bools, b: Bools) -> bool:
    return a.tobytes() == b.tobytes()

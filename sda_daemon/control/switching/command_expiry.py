"""When a command can no longer act, and what shows that its switch has stayed.

A command without an answer may have been obeyed unseen, or may yet be. An FTU judges expiry by its own
clock, so that clock, as its reports show it, says when a command is dead. The daemon's may be wrong.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

from sda_daemon.control.clock import Now, Timer
from sda_daemon.control.persistent_state import Operation
from sda_daemon.control.switching.operations import OperationLog
from sda_daemon.control.telemetry import LiveState
from sda_daemon.protocol.messages import Action

MARGIN_S = 1.0
"""Added to every expiry, for clocks that tick in whole seconds."""


class Expiry(NamedTuple):
    """A switch may take a command at its last moment, and then needs time to travel."""

    ts: float
    steady_s: float
    travel_s: float
    accepted_s: float = -math.inf  # after an open is accepted, silence is likelier a lost report than none

    @property
    def dead_ts(self) -> float:
        return self.ts + self.travel_s + MARGIN_S

    @property
    def dead_s(self) -> float:
        return self.steady_s + self.travel_s + MARGIN_S


class Proof:
    def __init__(self, live: LiveState, operations: OperationLog, timer: Timer, timeout_s: float) -> None:
        self._live, self._operations, self._timer, self._timeout_s = live, operations, timer, timeout_s

    def is_final(self, k: int, expiry: Expiry, action: Action | None, now: Now) -> bool:
        """Whether the switch has shown its position since the command died. If not, it is asked."""
        live, has_come = self._live, self._timer.has_come
        if live.quality.has_rested_since(k, expiry.dead_ts):
            return has_come(expiry.dead_s, now)
        if not has_come(dead_s := max(expiry.dead_s, self.reaches_s(k, expiry.dead_ts)), now):
            return False
        live.interrogator.want(k)
        if not live.quality.silence_counts(k) or live.positions.heard_s[k] <= expiry.accepted_s:
            return False
        arrival_s = self._unreported_s(action) + self._timeout_s  # for a last report to get here
        return has_come(dead_s + arrival_s, now)

    def dead_ts(self, operation: Operation) -> float:
        """The time, by its FTU's clock, by which a command has done all it can."""
        return operation.expires + self._timeout_s + MARGIN_S

    def free_s(self, k: int, action: Action) -> float:
        """The steady time from which no copy of an earlier command can undo this one."""
        branch, operations = self._live.network.branch_ids[k], self._operations.all
        expiries = [each.expires for each in operations if each.branch == branch and each.action != action]
        return self.reaches_s(k, max(expiries) + MARGIN_S) if expiries else -math.inf

    def begins_s(self, moves: Iterable[tuple[Action, int]]) -> float:
        """The steady time from which no earlier command stands in the way of a step with these moves."""
        return max(self._undone_until_s(), *(self.free_s(k, action) for action, k in moves))

    def reaches_s(self, k: int, ts: float) -> float:
        """The steady time by which the clock of the switch's FTU has surely reached `ts`."""
        positions = self._live.positions
        return float(positions.heard_s[k] + (ts - positions.ts[k])) if positions.reported[k] else math.inf

    def unjournalled_ts(self, k: int, steady_s: float) -> float:
        """The latest expiry of an open that is sent at this time with no record on disk.

        A restarted daemon must work it out again, and its clock may not be that of the last one. The FTU's
        is. Half a timeout leaves the other half for a report's delay, and for clocks that differ a little.
        """
        return self._live.positions.clock_ts(k, steady_s) + self._timeout_s / 2

    def _undone_until_s(self) -> float:
        """The steady time until which a copy of a command that another hand has undone may move its switch.

        Its report would come only at the end of its travel, so no step may rely on the grid before then.
        """
        live, index = self._live, self._live.network.branch_index
        last = {index[each.branch]: each for each in self._operations.sent}
        moments_s = (
            self.reaches_s(k, self.dead_ts(each))
            for k, each in last.items()
            if each.confirmed_ts is not None
            and live.positions.reported[k]
            and live.quality.closed[k] != (each.action == "close")
        )
        return max(moments_s, default=-math.inf)

    def _unreported_s(self, action: Action | None) -> float:
        """How long a move may go unreported, should the FTUs report at a slow pace and not on change.

        Until it has repeated itself, such an FTU looks like one that has nothing to tell. Its pace is at
        most the gap between the reports before and after the last confirmed command.
        """
        operations, longest_s = self._operations.all, self._live.settings.stale_after_s
        if action is None or (action == "close" and any(each.confirmed_in_time for each in operations)):
            return 0.0
        for each in reversed(operations):
            if each.confirmed_ts is not None and each.prior_ts is not None:
                return min(each.confirmed_ts - each.prior_ts, longest_s)
        return longest_s

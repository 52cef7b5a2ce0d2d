"""The time, as control is told it, and the moments that it waits for."""

import math
from typing import NamedTuple

JUMP_S = 1.0
"""The clock has jumped if it gains or loses this much on the steady one between two events."""
SOON_S = 1e-3
"""The least wait for a deadline, so that rounding cannot make it come again and again."""


class Now(NamedTuple):
    """Waits and deadlines run on `steady_s`, which never jumps. Messages and records carry `epoch_s`."""

    steady_s: float
    epoch_s: float

    def steady_at(self, epoch_s: float) -> float:
        return self.steady_s + (epoch_s - self.epoch_s)


class Timer:
    """Each tick starts it afresh, and whoever waits for a moment says so again."""

    def __init__(self) -> None:
        self.due_s = -math.inf
        self._offset_s: float | None = None

    def restart(self) -> None:
        self.due_s = math.inf

    def wake_at(self, moment_s: float) -> None:
        if moment_s < self.due_s:
            self.due_s = moment_s

    def has_come(self, moment_s: float, now: Now) -> bool:
        """Whether a moment has come. If it has not, wake then."""
        if moment_s <= now.steady_s:
            return True
        self.wake_at(max(moment_s, now.steady_s + SOON_S))
        return False

    def jump_s(self, now: Now) -> float | None:
        """By how much the clock has jumped since the last call, or 0. The first call gives None."""
        before, self._offset_s = self._offset_s, now.epoch_s - now.steady_s
        if before is None:
            return None
        return self._offset_s - before if abs(self._offset_s - before) > JUMP_S else 0.0

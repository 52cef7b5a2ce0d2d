"""Finds the broker's backlog by the daemon's own status, which comes back the way that the telemetry does."""

import math

from sda_daemon.control.events import Backlog

LAG_S, LASTS_S = 2.0, 3.0
"""The status must be this late for this long. A burst, or a pause of this process, is over sooner."""
HOLD_S = 30.0
"""A dropped status counts for this long, as most get through even while many messages do not."""
_BUSY_MESSAGES, _BUSY_S, _AGAIN_S, _MOST_PENDING = 500, 0.1, 0.5, 1000


class BacklogProbe:
    """For one connection. No I/O and no clock."""

    def __init__(self) -> None:
        self.messages = 0  # of telemetry, since the last status
        self._pending: dict[float, float] = {}  # when each status was sent, by its `ts`
        self._echoes = False  # a broker's ACL may keep every status back
        self._sent_s = self._dropped_s = -math.inf
        self._late_since_s = math.inf

    def is_due(self, steady_s: float) -> bool:
        """Whether to send one beyond the heartbeat: in a flood, or to learn what became of the last."""
        gap_s = _BUSY_S if self.messages >= _BUSY_MESSAGES else _AGAIN_S if self._pending else math.inf
        return self._echoes and len(self._pending) < _MOST_PENDING and steady_s >= self._sent_s + gap_s

    def sent(self, ts: float, steady_s: float) -> None:
        self._sent_s, self.messages = steady_s, 0
        self._pending[ts] = steady_s
        if len(self._pending) > 2 * _MOST_PENDING:
            self._pending.popitem()

    def heard(self, ts: object, steady_s: float) -> None:
        """The broker keeps their order, so those before this one will never come."""
        if isinstance(ts, float) and (sent_s := self._pending.pop(ts, None)) is not None:
            later = {each: at_s for each, at_s in self._pending.items() if at_s >= sent_s}
            if self._echoes and len(later) < len(self._pending):
                self._dropped_s = steady_s
            self._pending, self._echoes = later, True

    def backlog(self, steady_s: float) -> Backlog:
        lag_s = steady_s - next(iter(self._pending.values()), steady_s) if self._echoes else 0.0
        self._late_since_s = min(self._late_since_s, steady_s) if lag_s >= LAG_S else math.inf
        lags = steady_s >= self._late_since_s + LASTS_S
        return Backlog(round(lag_s) if lags else 0, steady_s < self._dropped_s + HOLD_S)

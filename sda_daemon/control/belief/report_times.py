"""When a report was read, as far as its stamp and its arrival show, and when the next one is due."""

import math

import numpy as np

from sda_daemon.control.clock import Now
from sda_daemon.control.telemetry.positions import REPEATS, Positions
from sda_daemon.grid.network import Bools, Floats

WINDOW_S = 120.0
"""An FTU's clock is judged by its quickest report of this window and the last, so that it may be reset."""
ROUNDING_S = 1e-3
MISSED_REPEATS, GRACE_S = 3, 5.0
"""A switch no longer counts as repeating after so many of its periods, and this long, without a report."""


class ReportTimes:
    """Arrays are per switch. An FTU's clock and the daemon's may both be wrong, so neither is compared."""

    def __init__(self, positions: Positions) -> None:
        self._positions, count = positions, len(positions.closed)
        self.lead_s = np.full(count, -np.inf)  # of the FTU's clock over the steady one, at least
        self._period_s, self._window_lead_s = np.zeros(count), np.full(count, -np.inf)
        self._heard_s, self._repeats = positions.heard_s.copy(), positions.repeats.copy()
        self._window_s = -math.inf

    @property
    def wait_s(self) -> Floats:
        """How long a report takes to come when one is wanted: the period, unless the FTU answers."""
        return np.where(self._positions.answers, 0.0, self._period_s)

    @property
    def provable_until_s(self) -> Floats:
        """Until when another report can be counted on, because the FTU answers or repeats."""
        positions = self._positions
        due_s = positions.heard_s + MISSED_REPEATS * self._period_s + GRACE_S
        return np.where(positions.answers, np.inf, np.where(positions.repeats >= REPEATS, due_s, -np.inf))

    def follow(self, now: Now) -> None:
        positions = self._positions
        lead_s = positions.ts - np.where(positions.reported, positions.heard_s, np.inf)
        if now.steady_s >= self._window_s + WINDOW_S:
            self.lead_s, self._window_lead_s, self._window_s = self._window_lead_s, lead_s, now.steady_s
        self._window_lead_s = np.maximum(self._window_lead_s, lead_s)
        self.lead_s = np.maximum(self.lead_s, lead_s)
        if (repeated := np.flatnonzero((positions.repeats > self._repeats) & (self._heard_s > -np.inf))).size:
            gap_s = positions.heard_s[repeated] - self._heard_s[repeated]
            self._period_s[repeated] = np.maximum(gap_s, 0.9 * self._period_s[repeated])
        self._heard_s, self._repeats = positions.heard_s.copy(), positions.repeats.copy()

    def read_since(self, steady_s: Floats) -> Bools:
        """Whether the last report was read after this moment. One that was long on its way was not."""
        read_s = np.minimum(
            self._positions.heard_s,
            self._positions.ts - np.where(self._positions.reported, self.lead_s, 0) + ROUNDING_S,
        )
        return np.asarray(read_s >= steady_s)

    def clock_ts(self, k: int, now: Now) -> float:
        """How far the clock of the switch's FTU has come at least."""
        return now.steady_s + float(self.lead_s[k])

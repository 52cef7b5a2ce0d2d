"""One reading moves no switch: a plan waits until the meters of its feeders have all been read again."""

import math

import numpy as np

from sda_daemon.control.clock import Now
from sda_daemon.control.telemetry import LiveState, Picture
from sda_daemon.control.telemetry.readings import Measurements, is_good
from sda_daemon.control.topology.supply import ends_of
from sda_daemon.grid.network import Bools

SPREAD = 2.2
"""A meter has a cycle if its last two gaps differ by less than this factor: a reading may be lost."""


class _Cycles:
    def __init__(self, points: Measurements) -> None:
        self._points, self._ts = points, points.ts.copy()
        self._heard_s, self._gaps_s = np.full(len(points.ts), np.nan), np.full((2, len(points.ts)), np.nan)

    def follow(self, now: Now) -> None:
        if (read := np.flatnonzero((self._points.ts > self._ts) & is_good(self._points, now.steady_s))).size:
            self._gaps_s[:, read] = self._gaps_s[1, read], now.steady_s - self._heard_s[read]
            self._heard_s[read], self._ts[read] = now.steady_s, self._points.ts[read]

    def due_s(self, among: Bools, since_s: float, now: Now) -> float:
        longest_s = self._gaps_s.max(axis=0)
        owed = among & (self._heard_s <= since_s) & (longest_s <= SPREAD * self._gaps_s.min(axis=0))
        owed &= is_good(self._points, now.steady_s) & (self._points.reporter >= 0)  # a scan is the truth
        return float((self._heard_s + SPREAD * longest_s).max(where=owed, initial=-np.inf))


class SecondReading:
    """A meter that sends only on change has no cycle, and its value holds."""

    def __init__(self, live: LiveState) -> None:
        metering = live.metering
        self._live, self._at_buses = live, [_Cycles(metering.loads), _Cycles(metering.voltages)]
        self._on_branches = [_Cycles(points) for points in (*metering.on_branches, metering.taps)]
        self._picture: Picture | None = None

    def follow(self, now: Now) -> None:
        if (picture := self._live.picture(now)) is not self._picture:
            self._picture, estimates = picture, self._live.metering.estimates
            for cycles in self._at_buses + self._on_branches if estimates else self._at_buses[:1]:
                cycles.follow(now)

    def due_s(self, branches: Bools, since_s: float, now: Now) -> float:
        """Until when a reading from after `since_s` is waited for, on these branches or at their ends."""
        if self._live.settings.loads_on_change:
            return -math.inf
        buses = ends_of(self._live.network, branches)
        on_branches = (cycles.due_s(branches, since_s, now) for cycles in self._on_branches)
        return max(*on_branches, *(cycles.due_s(buses, since_s, now) for cycles in self._at_buses))

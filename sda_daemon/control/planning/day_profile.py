"""What each bus drew at each hour of the last day: the forecast by which a restored state is judged."""

import math
from typing import NamedTuple

from sda_daemon.control.clock import Now
from sda_daemon.control.planning.pre_fault_loads import higher
from sda_daemon.grid.network import Complexes, Network

AHEAD_H = 12
SMOOTHED_S = 300.0
"""Loads are averaged over this long, so that one reading makes no peak."""
_HOUR_S, _HOURS = 3600, 24


class Forecast(NamedTuple):
    since: float | None  # None for the file's loads, which stand in for the hours that were never seen
    load_kva: Complexes


class DayProfile:
    def __init__(self, network: Network) -> None:
        self._nominal_kva, self._highest = network.load_kva, dict[int, Complexes]()
        self._mean_kva, self._last_s, self._hour = network.load_kva, -math.inf, -1

    def follow(self, load_kva: Complexes, now: Now) -> None:
        if now.steady_s < self._last_s + SMOOTHED_S / 30:
            return
        kept = math.exp((self._last_s - now.steady_s) / SMOOTHED_S)
        self._mean_kva, self._last_s = kept * self._mean_kva + (1 - kept) * load_kva, now.steady_s
        hour = int(now.epoch_s // _HOUR_S)
        earlier = self._highest[hour % _HOURS] if hour == self._hour else self._mean_kva
        self._highest[hour % _HOURS], self._hour = higher(earlier, self._mean_kva), hour

    def ahead(self, now: Now) -> list[Forecast]:
        hours = range(int(now.epoch_s // _HOUR_S) + 1, int(now.epoch_s // _HOUR_S) + 1 + AHEAD_H)
        known = [
            Forecast(hour * _HOUR_S, self._highest[hour % _HOURS])
            for hour in hours
            if hour % _HOURS in self._highest
        ]
        return known + [Forecast(None, self._nominal_kva)] * (len(known) < AHEAD_H)

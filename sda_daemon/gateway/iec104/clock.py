"""A station's clock: when it is set, and whether a time tag of its is that of a present event."""

import logging
import math
import time
from typing import Any
from zoneinfo import ZoneInfo

from hat.drivers import iec104

from sda_daemon.gateway.iec104 import asdus
from sda_daemon.gateway.settings import StationSettings
from sda_daemon.service.logs import Throttle

log = logging.getLogger(__name__)

SET_EVERY_S = 600.0
LEAST_GAP_S = 10.0  # between two settings, where the tags stay wrong
_ACCEPTED = (iec104.ClockSyncResCause.ACTIVATION_CONFIRMATION, iec104.ClockSyncResCause.SPONTANEOUS)


class StationClock:
    def __init__(self, settings: StationSettings) -> None:
        self._settings, self._zone = settings, ZoneInfo(settings.time_zone)
        self._connected_ts = self._set_s = -math.inf
        self._doubted = self._refuses = False
        self._throttle = Throttle(log, per_minute=2)

    def link_came(self) -> None:
        self._connected_ts = time.time()
        self.restarted()

    def restarted(self) -> None:
        self._set_s = -math.inf

    def due(self) -> list[Any]:
        """The command that sets it, if that is to be sent now."""
        gap_s = LEAST_GAP_S if self._doubted else SET_EVERY_S
        if not self._settings.clock_sync or time.monotonic() < self._set_s + gap_s:
            return []
        self._set_s, self._doubted = time.monotonic(), False
        tag = asdus.tag_of(time.time(), self._zone)
        return [asdus.clock_synchronisation(self._settings.common_address, tag)]

    def receive(self, answer: Any) -> None:
        refuses = answer.is_negative_confirm or answer.cause not in _ACCEPTED
        if refuses and not self._refuses:
            log.warning("%s: it refuses to have its clock set; see clock_sync", self._settings.name)
        self._refuses = refuses

    def time_of(self, tag: Any, *, online: bool) -> float | None:
        """When an event took place; None if it may have waited in a buffer."""
        now = time.time()
        ts = now if tag is None else asdus.seconds_of(tag, self._zone, now)
        if abs(now - ts) <= self._settings.max_event_delay_s:
            return ts if ts >= self._connected_ts else None
        if online:
            self._doubted = True
            self._throttle.warning(
                "%s: an event %s; if it is new, check the clock and time_zone",
                self._settings.name,
                f"is stamped {ts - now:+.0f} s from now" if math.isfinite(ts) else "has an invalid time",
            )
        return None

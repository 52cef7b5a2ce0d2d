"""FTUs whose time stamps are so far off that their messages are rejected, or they would drop commands."""

from typing import NamedTuple

from sda_daemon.control.clock import Now
from sda_daemon.control.settings import Settings

MOST_FTUS = 2000
"""No more are named, so that a flood of made-up names cannot fill the memory."""


class ClockError(NamedTuple):
    ftu: str
    ahead_s: float  # negative for a stamp in the past
    seen_s: float


class FtuClocks:
    def __init__(self, settings: Settings) -> None:
        limits = settings.telemetry
        # An FTU judges expiry by its own clock, so one that is ahead takes time off every command.
        self._most_ahead_s = min(limits.max_ahead_s, settings.switching.confirm_timeout_s / 2)
        self._most_delay_s, self._forget_s = limits.max_delay_s, limits.stale_after_s
        self._taken_ahead_s = limits.max_ahead_s
        self._errors: dict[tuple[str, bool], ClockError] = {}

    def note(self, ftu: str, ahead_s: float, metering: bool, now: Now) -> None:
        """Take a live message's stamp. A meter's may be late while those of the positions are right."""
        if not -self._most_delay_s <= ahead_s <= self._most_ahead_s:
            if len(self._errors) < MOST_FTUS or (ftu, metering) in self._errors:
                self._errors[ftu, metering] = ClockError(ftu, ahead_s, now.steady_s)
        elif self._errors:
            for key in ((ftu, metering), (ftu, not metering)):
                if (error := self._errors.get(key)) and self._is_over(error, key[1] == metering, now):
                    del self._errors[key]

    def errors(self, now: Now) -> list[ClockError]:
        """The worst first."""
        if not self._errors:
            return []
        since_s = now.steady_s - self._forget_s
        self._errors = {key: error for key, error in self._errors.items() if error.seen_s > since_s}
        return sorted(self._errors.values(), key=lambda error: -abs(error.ahead_s))

    def _is_over(self, error: ClockError, same_kind: bool, now: Now) -> bool:
        """After a clock is set back, its reports are out of order until it has passed the last one taken."""
        if error.ahead_s < 0:
            return same_kind
        return error.ahead_s > self._taken_ahead_s or now.steady_s > error.seen_s + error.ahead_s

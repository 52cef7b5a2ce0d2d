"""A telemetry message, from its bytes to the points that it speaks of. What is wrong with it is counted."""

import math
from typing import NamedTuple

import numpy as np

from sda_daemon.control.clock import Now
from sda_daemon.control.events import Doubt
from sda_daemon.control.telemetry.counts import ACCEPTED, Verdict
from sda_daemon.control.telemetry.ftus import Ftu, Presence
from sda_daemon.control.telemetry.live_state import LiveState
from sda_daemon.control.telemetry.readings import SCANNER, Stamp
from sda_daemon.grid.network import Bools, Complexes
from sda_daemon.protocol.payload import MAX_ID_CHARS, Cause, PayloadError
from sda_daemon.protocol.telemetry import Telemetry

SPARE_FTUS = 1000
"""How many FTUs are remembered beyond those that some reading came from."""

_SCANNER = "(scan)"


class Update(NamedTuple):
    """What a message changed."""

    result: str = ACCEPTED  # or a Cause; the good readings of a faulty message are still taken
    loads: bool = False  # the picture may differ
    switches: tuple[int, ...] = ()  # branches whose position, or control, is not what it was


class Intake:
    def __init__(self, live: LiveState) -> None:
        self._live, self._settings = live, live.settings
        self._room = len(live.ftus) + SPARE_FTUS
        self._scanner = Ftu(_SCANNER, SCANNER, answers=True)

    def receive(self, name: str, payload: bytes, now: Now, retained: bool = False) -> Update:
        """Take a payload from an FTU's telemetry topic."""
        try:
            message = Telemetry.decode(payload)
        except PayloadError as error:
            return Update(self._live.counts.reject(name, error.cause, str(error)))
        if len(name) > MAX_ID_CHARS:
            return Update(self._live.counts.reject(name, Cause.MALFORMED, "the FTU's id is too long"))
        live = self._live
        if not message.online:
            self._live.counts.accept()
            if (gone := live.ftus.find(name)) is None:
                return Update()
            live.ftus.lose(gone, Presence.OFFLINE)
            return Update(loads=True, switches=live.forget([gone]))
        age_s = now.epoch_s - message.ts
        if not retained:
            metering = not message.switches and message.has_measurements
            live.clocks.note(name, -age_s, metering, now)
            live.delivery.note(name, age_s, metering, now)
        if not -self._settings.max_ahead_s <= age_s <= self._settings.max_delay_s:
            cause = Cause.FUTURE if age_s < 0 else Cause.RETAINED_OLD if retained else Cause.LATE
            result = self._live.counts.reject(
                name, cause, f"{abs(age_s):.6g} s {'ahead' if age_s < 0 else 'old'}"
            )
            live.protection.note_yes(message.faults, name, now.steady_s)
            return Update(result, switches=self._dispute(message, name, message.ts))
        stamp = self._stamp(live.ftus.find(name) or self._enrol(name), message.ts, now)
        update = self._take_retained(message, stamp) if retained else self._take(message, stamp)
        live.note_heard(now, news=update.loads or bool(update.switches), accepted=update.result == ACCEPTED)
        return update

    def scan(
        self, load_kva: Complexes | None, closed: Bools | None, now: Now, doubt: Doubt | None = None
    ) -> Update:
        """Take every load, every position, or both, as of now and whoever owns them: replay's way in."""
        live, stamp, verdict = self._live, self._stamp(self._scanner, now.epoch_s, now), Verdict()
        switches = () if closed is None else live.positions.take_all(closed, stamp)
        if switches:
            live.follow(switches, stamp)
        if load_kva is not None:
            live.metering.take_all(load_kva, stamp, verdict)
            live.doubt = doubt
        live.note_heard(now, news=True, accepted=True)
        return Update(self._live.counts.record(_SCANNER, verdict), load_kva is not None, switches)

    def _take(self, message: Telemetry, stamp: Stamp) -> Update:
        """Positions come first, and at any rate; the flows beside them belong to the new switch state."""
        live, ftu, verdict = self._live, stamp.ftu, Verdict(message.unreadable)
        switches: tuple[int, ...] = ()
        if message.switches:
            if message.interrogable != ftu.answers:
                ftu.answers = live.positions.answers[live.positions.read_by([ftu])] = message.interrogable
            if message.listen_only:
                live.ftus.listening[ftu.name] = ftu
            elif live.ftus.listening:
                live.ftus.listening.pop(ftu.name, None)
            if switches := live.positions.take(message.switches, stamp, verdict):
                live.follow(switches, stamp)
            if message.lockouts or live.protection.any_lockout:
                live.protection.take_lockouts(message, live.positions, stamp)
        if message.faults:
            live.protection.take(message.faults, stamp, verdict)
        prompted = bool(switches) or (
            message.interrogable and live.interrogator.may_be_answer(stamp.steady_s)
        )
        on_change = self._settings.loads_on_change and message.has_measurements
        live.ftus.hear(ftu, stamp.ts, stamp.steady_s, prompted or on_change)
        if message.garbled:  # at one `ts`, the later message counts
            switches += self._dispute(
                message._replace(switches=()), ftu.name, math.nextafter(stamp.ts, math.inf)
            )
        loads = live.metering.take_voltages(message, stamp, verdict)
        if not live.ftus.within_rate(ftu, stamp.steady_s):
            loads |= live.metering.hold(message, stamp)
            return Update(self._live.counts.reject(ftu.name, Cause.TOO_FAST), loads, switches)
        loads |= live.metering.take(message, stamp, verdict)
        return Update(self._live.counts.record(ftu.name, verdict), loads, switches)

    def _take_retained(self, message: Telemetry, stamp: Stamp) -> Update:
        """The broker's copy may have outlived its FTU. It is no sign of life, and proves no position."""
        live, ftu, verdict = self._live, stamp.ftu, Verdict(message.unreadable)
        if message.ts <= ftu.last_ts:
            return Update(self._live.counts.reject(ftu.name, Cause.DUPLICATE))
        if switches := live.positions.assume(message.switches, stamp, verdict):
            live.follow(switches, stamp)
        switches += self._dispute(message, ftu.name, message.ts)
        stamp = stamp._replace(
            fresh_until_s=min(stamp.fresh_until_s, stamp.steady_s + live.settings.stale_after_s)
        )
        loads = live.metering.take_voltages(message, stamp, verdict)
        loads |= live.metering.take(message, stamp, verdict)
        return Update(self._live.counts.record(ftu.name, verdict), loads, switches)

    def _dispute(self, message: Telemetry, name: str, ts: float) -> tuple[int, ...]:
        return self._live.positions.dispute((*message.switches, *message.garbled), name, ts)

    def _stamp(self, ftu: Ftu, ts: float, now: Now) -> Stamp:
        settings = self._settings
        lasts_s = np.inf if settings.loads_on_change else settings.stale_after_s - max(now.epoch_s - ts, 0.0)
        return Stamp(ftu, ts, now.steady_s, now.steady_s + lasts_s, now.epoch_s + settings.max_ahead_s)

    def _enrol(self, name: str) -> Ftu:
        """There is always room for a new FTU, and a flood of made-up names displaces no real one."""
        ftus = self._live.ftus
        if len(ftus) >= self._room:
            ftus.keep_only(self._live.reporters())
            self._room = len(ftus) + SPARE_FTUS
        return ftus.enrol(name)

"""Alarms as records with a life. Each begins, changes and ends in the journal, and outlives a restart."""

from collections.abc import Container, Iterable
from dataclasses import replace
from enum import StrEnum
from typing import Any, NamedTuple

from sda_daemon.control.clock import Now
from sda_daemon.control.effects import Outbox, RecordKind
from sda_daemon.control.persistent_state import Alarm, Memory
from sda_daemon.errors import InputError


class AlarmKind(StrEnum):
    """The worst first."""

    OUTAGE = "outage"
    FAULT = "fault"
    LOOP_STANDING = "loop_standing"
    NOT_ISOLATED = "not_isolated"
    RECALL_CREW = "recall_crew"
    ENTRY_QUESTIONED = "entry_questioned"
    LIMITS = "limits"
    FOREIGN_LOOP = "foreign_loop"
    UNCOMMANDED = "uncommanded"
    MODEL_MISMATCH = "model_mismatch"
    WRONG_UNIT = "wrong_unit"
    SWITCH_FAILED = "switch_failed"
    ORPHAN_TAG = "orphan_tag"
    RIVAL = "rival"
    JOURNAL = "journal"
    TELEMETRY_LOST = "telemetry_lost"
    TELEMETRY_LATE = "telemetry_late"
    FTU_SILENT = "ftu_silent"
    BAD_METER = "bad_meter"
    FTU_CLOCK = "ftu_clock"
    POSITION_UNKNOWN = "position_unknown"
    SOLVE_FAILED = "solve_failed"
    STOPPED = "stopped"


class Condition(NamedTuple):
    """Something that holds now, and needs an operator."""

    kind: AlarmKind
    text: str
    remedy: str
    subject: str | None = None
    switches: tuple[str, ...] = ()
    buses: tuple[str, ...] = ()
    ftus: tuple[str, ...] = ()
    cause: str = ""
    customers: int = 0


class Annunciator:
    def __init__(self, outbox: Outbox, memory: Memory) -> None:
        self.active, self.raised = memory.alarms, memory.alarms_raised
        self._outbox = outbox

    def show(self, conditions: Iterable[Condition], undecided: Container[str], now: Now) -> None:
        """Take all that hold now. The alarms of a kind that cannot be judged yet stay as they are."""
        left, active = list(self.active), []
        for condition in conditions:
            if (alarm := next((each for each in left if _continues(each, condition)), None)) is None:
                active.append(self._begin(condition, now))
            elif condition.kind not in undecided:
                left.remove(alarm)
                active.append(self._follow(alarm, condition, now))
        for alarm in left:
            if alarm.kind in undecided:
                active.append(alarm)
            else:
                alarm = _counted(alarm, now)
                total = f"; {alarm.customer_minutes:.1f} customer-minutes" if alarm.customer_minutes else ""
                self._record("alarm_ended", f"over: {alarm.text}{total}", alarm)
        self.active = tuple(sorted(active, key=lambda alarm: alarm.id))

    def acknowledge(self, number: int, by: str) -> Alarm:
        """It stays so until the alarm changes. Raises InputError."""
        if (alarm := next((each for each in self.active if each.id == number), None)) is None:
            raise InputError(f"no alarm {number} is active")
        self.active = tuple(
            replace(each, acknowledged_by=by) if each is alarm else each for each in self.active
        )
        return alarm

    def _begin(self, condition: Condition, now: Now) -> Alarm:
        self.raised += 1
        fields: dict[str, Any] = {**condition._asdict(), "kind": condition.kind.value}
        alarm = Alarm(id=self.raised, since=now.epoch_s, changed=now.epoch_s, **fields)
        self._record("alarm", alarm.text, alarm)
        return alarm

    def _follow(self, alarm: Alarm, condition: Condition, now: Now) -> Alarm:
        """A figure in the text may drift without that being a change."""
        _, text, remedy, _, switches, buses, ftus, cause, customers = condition
        if (switches, buses, ftus, cause) != (alarm.switches, alarm.buses, alarm.ftus, alarm.cause):
            alarm = replace(
                _counted(alarm, now),
                switches=switches,
                buses=buses,
                ftus=ftus,
                cause=cause,
                customers=customers,
                acknowledged_by=None,
            )
            self._record("alarm_changed", f"now {text}", alarm)
        return (
            alarm
            if (text, remedy) == (alarm.text, alarm.remedy)
            else replace(alarm, text=text, remedy=remedy)
        )

    def _record(self, kind: RecordKind, text: str, alarm: Alarm) -> None:
        details = {"subject": alarm.subject, "id": alarm.id, "since": alarm.since, "remedy": alarm.remedy}
        if alarm.kind == AlarmKind.OUTAGE:
            details |= {"customers": alarm.customers, "customer_minutes": alarm.customer_minutes}
        self._outbox.record(kind, text, alarm=alarm.kind, **details)


def _counted(alarm: Alarm, now: Now) -> Alarm:
    minutes = alarm.customers * max(now.epoch_s - alarm.changed, 0.0) / 60
    return replace(alarm, changed=now.epoch_s, customer_minutes=alarm.customer_minutes + minutes)


def _continues(alarm: Alarm, condition: Condition) -> bool:
    """An alarm goes on for as long as some bus, switch or FTU of it is still concerned."""
    if (alarm.kind, alarm.subject) != (condition.kind, condition.subject):
        return False
    old, new = (each.buses or each.switches or each.ftus for each in (alarm, condition))
    return old == new or not set(old).isdisjoint(new)

"""The values of one station's points, and the telemetry that they make. No I/O and no clock."""

from collections import defaultdict
from collections.abc import Collection, Iterable
from typing import Any, TypeAlias

from sda_daemon.gateway.point_list import COMMANDS, INDICATIONS, POWERS, DataPoint, Signal
from sda_daemon.protocol.telemetry import Position, SwitchReading, Telemetry

Value: TypeAlias = float | Position | None
"""As a station gave it. An indication that is on is CLOSED. None is a value that cannot be trusted."""

Entry: TypeAlias = tuple[Signal, str]
"""One entry of a telemetry message, by its leading signal and its device."""

_LEADING = {
    Signal.LOCAL: Signal.POSITION,
    Signal.LOCKOUT: Signal.POSITION,
    **{reactive: active for active, reactive in POWERS.items()},
}
_FIELDS = {
    Signal.LOAD_KW: "loads",
    Signal.FLOW_KW: "flows",
    Signal.HEAD_KW: "heads",
    Signal.FLOW_A: "flow_currents",
    Signal.HEAD_A: "head_currents",
    Signal.VOLTAGE_PU: "voltages",
    Signal.VOLTAGE_KV: "voltages_kv",
    Signal.TAP_RATIO: "taps",
}
_INVERSE = {Position.OPEN: Position.CLOSED, Position.CLOSED: Position.OPEN}


def is_on(point: DataPoint, value: Value) -> bool:
    return value is (Position.CLOSED if point.scale > 0 else Position.OPEN)


class ProcessImage:
    def __init__(self, points: Collection[DataPoint]) -> None:
        self.points = [point for point in points if point.signal not in COMMANDS]
        self.points_at: dict[int, list[DataPoint]] = {}
        self._faults: dict[str, dict[DataPoint, Position | None]] = {}  # a branch may have several indicators
        for point in self.points:
            self.points_at.setdefault(point.address, []).append(point)
            if point.signal is Signal.FAULT:
                self._faults.setdefault(point.device, {})[point] = None
        self.entries = list(
            dict.fromkeys(e for point in self.points if point.device for e in self.entries_of(point))
        )
        self._values: dict[Entry, Value] = {(point.signal, point.device): None for point in self.points}
        self.known_by_events: set[str] = set()  # the switches whose lockout is in no interrogation
        self._reported: dict[Entry, Value] = {}

    def entries_of(self, point: DataPoint) -> list[Entry]:
        """Those that a point speaks of."""
        if point.device:
            return [(_LEADING.get(point.signal, point.signal), point.device)]
        return [entry for entry in self.entries if entry[0] is Signal.POSITION]

    def put(self, point: DataPoint, value: Value) -> bool:
        """Take a value, and say whether it is news."""
        key = point.signal, point.device
        if point.signal in INDICATIONS:
            state = value if isinstance(value, Position) else None
            state = _INVERSE.get(state, state) if state and point.scale < 0 else state
            if point.signal is Signal.FAULT:
                state = self._passage(point, state)
            changed, self._values[key] = state != self._values[key], state
            closes = changed and point.signal is Signal.POSITION and state is Position.CLOSED
            if closes and point.device in self.known_by_events:
                self._values[Signal.LOCKOUT, point.device] = None  # not every relay says when it has ended
            return changed or point.signal is Signal.POSITION  # nothing else vouches for a position
        self._values[key] = measured = (
            point.offset + point.scale * value if isinstance(value, float) else None
        )
        before = self._reported.get(key)
        if isinstance(before, float) and measured is not None:
            return abs(measured - before) >= point.deadband
        return measured is not None

    def _passage(self, point: DataPoint, state: Position | None) -> Position | None:
        """Yes if any of the branch's indicators says so, and no only if all do."""
        (states := self._faults[point.device])[point] = state
        if Position.CLOSED in states.values():
            return Position.CLOSED
        return Position.OPEN if {*states.values()} == {Position.OPEN} else None

    def switch(self, branch: str) -> SwitchReading:
        """Local control that is not known to be off counts as on."""
        state = self._values[Signal.POSITION, branch]
        local = any(
            self._values.get((Signal.LOCAL, of), Position.OPEN) != Position.OPEN for of in (branch, "")
        )
        return SwitchReading(branch, state if isinstance(state, Position) else Position.UNKNOWN, local)

    def report(self, ts: float, entries: Iterable[Entry]) -> Telemetry:
        """These entries, less the measurements that cannot be trusted. Deadbands count from here on."""
        lists: dict[str, Any] = defaultdict(list)
        for signal, device in entries:
            if signal is Signal.POSITION:
                lists["switches"].append(self.switch(device))
                if self._values.get((Signal.LOCKOUT, device)) == Position.CLOSED:
                    lists["lockouts"].append(device)
            elif signal is Signal.FAULT:
                if (state := self._values[signal, device]) in _INVERSE:
                    lists["faults"].append((device, state == Position.CLOSED))
            else:
                parts = {
                    (part, device): self._values[part, device]
                    for part in (signal, POWERS.get(signal))
                    if part
                }
                trusted = None not in parts.values()
                self._reported |= parts if trusted else dict.fromkeys(parts)
                if trusted:
                    lists[_FIELDS[signal]].append((device, *parts.values()))
        return Telemetry(ts, interrogable="switches" in lists, **lists)

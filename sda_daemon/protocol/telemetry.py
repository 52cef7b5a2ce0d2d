"""The telemetry message. It is read entry by entry, so that one bad reading does not cost the others."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from enum import StrEnum
from typing import Any, NamedTuple, TypeAlias

from pydantic_core import to_json

from sda_daemon.protocol.payload import Cause, PayloadError, read_id, read_number, read_object, read_time

WILL = b'{"online":false}'
"""What an FTU leaves with the broker, on its own telemetry topic."""

MAX_ENTRIES = 50_000
"""In one list."""

# Plain tuples: there are ten thousand of these a second.
Power: TypeAlias = tuple[str, float, float]  # bus or branch, p_kw, q_kvar
PhasePower: TypeAlias = tuple[str, Sequence[float], Sequence[float]]  # bus, three p_kw, three q_kvar
Voltage: TypeAlias = tuple[str, float]  # bus, vm_pu or u_kv
Current: TypeAlias = tuple[str, float]  # branch, i_a; without direction
Tap: TypeAlias = tuple[str, float]  # transformer, ratio
FaultPassage: TypeAlias = tuple[str, bool]  # branch, whether fault current went into it


class Position(StrEnum):
    OPEN = "open"
    CLOSED = "closed"
    TRANSIT = "transit"
    UNKNOWN = "unknown"


class SwitchReading(NamedTuple):
    branch: str
    state: Position
    local: bool = False  # in local control: it will not obey a command


class Telemetry(NamedTuple):
    """What one FTU saw at one time. With no readings it says that the FTU is alive."""

    ts: float
    loads: Sequence[Power] = ()  # drawn at a bus
    switches: Sequence[SwitchReading] = ()
    flows: Sequence[Power] = ()  # into a branch at its `from` end
    heads: Sequence[Power] = ()  # into a branch at the end nearer the source: a feeder's total
    voltages: Sequence[Voltage] = ()
    online: bool = True  # False in a will, which needs no `ts`
    unreadable: Sequence[str] = ()  # for each entry that `decode` left out: where, and why
    garbled: Sequence[SwitchReading] = ()  # of those, the switches whose id could be read, as unknown
    interrogable: bool = False  # this FTU answers an interrogation; said wherever it gives positions
    flow_currents: Sequence[Current] = ()  # the entries of `flows` that have `i_a` and no powers
    head_currents: Sequence[Current] = ()  # the same of `heads`
    voltages_kv: Sequence[Voltage] = ()  # those of `voltages` that have `u_kv`, line to line, and no `vm_pu`
    taps: Sequence[Tap] = ()
    faults: Sequence[FaultPassage] = ()
    lockouts: Sequence[str] = ()  # those of `switches` that protection has opened and will not reclose
    phase_loads: Sequence[PhasePower] = ()  # those of `loads` that came for each phase; `loads` has the sums
    listen_only: bool = False  # this FTU passes no command on; said wherever it gives positions

    @property
    def has_measurements(self) -> bool:
        return bool(self.loads or self.flows or self.heads or self.flow_currents or self.head_currents)

    @classmethod
    def decode(cls, payload: bytes) -> "Telemetry":
        """Read a payload, or raise PayloadError."""
        fields = read_object(payload)
        if fields.get("online") is False:
            return cls(0.0, online=False)
        try:
            ts = read_time(fields.get("ts"))
        except ValueError as error:
            raise PayloadError(Cause.MALFORMED, f"ts: {error}") from None
        lists: dict[str, Any] = {}
        unreadable: list[str] = []
        for key, entries in fields.items():
            if key in _READERS and entries is not None:
                _read_each(key, entries, lists, unreadable)
        if b"lockout" in payload:  # seldom so, and cheaper than a look into every entry
            lists["lockouts"] = _lockouts(fields.get("switches"), unreadable)
        garbled = tuple(_garbled(fields.get("switches"))) if unreadable else ()
        interrogable = fields.get("interrogable") is True
        lists["listen_only"] = fields.get("listen_only") is True
        return cls(ts, unreadable=tuple(unreadable), garbled=garbled, interrogable=interrogable, **lists)

    def encode(self) -> bytes:
        if not self.online:
            return WILL
        switches = [
            {"branch": branch, "state": state, **({"local": True} if local else {})}
            for branch, state, local in self.switches
        ]
        for entry in switches if self.lockouts else ():
            if entry["branch"] in self.lockouts:
                entry["lockout"] = True
        loads: Sequence[Power | PhasePower] = self.loads
        if by_phase := {reading[0]: reading for reading in self.phase_loads}:
            loads = [*(reading for reading in loads if reading[0] not in by_phase), *self.phase_loads]
        lists: dict[str, list[dict[str, Any]]] = {
            "loads": [{"bus": bus, "p_kw": p, "q_kvar": q} for bus, p, q in loads],
            "switches": switches,
            "flows": _through_branches(self.flows, self.flow_currents),
            "heads": _through_branches(self.heads, self.head_currents),
            "voltages": [{"bus": bus, "vm_pu": vm_pu} for bus, vm_pu in self.voltages]
            + [{"bus": bus, "u_kv": u_kv} for bus, u_kv in self.voltages_kv],
            "taps": [{"branch": branch, "ratio": ratio} for branch, ratio in self.taps],
            "faults": [{"branch": branch, "passed": bool(passed)} for branch, passed in self.faults],
        }
        fields = {"ts": self.ts} | {key: entries for key, entries in lists.items() if entries}
        if self.interrogable:
            fields["interrogable"] = True
        if self.listen_only:
            fields["listen_only"] = True
        return to_json(fields, fallback=float)  # numpy's scalars


def _through_branches(powers: Sequence[Power], currents: Sequence[Current]) -> list[dict[str, Any]]:
    entries = [{"branch": branch, "p_kw": p, "q_kvar": q} for branch, p, q in powers]
    return entries + [{"branch": branch, "i_a": i_a} for branch, i_a in currents]


def _read_each(key: str, entries: object, lists: dict[str, Any], unreadable: list[str]) -> None:
    """Put the entries that can be read into `lists`, under their field's name, and note the others."""
    readings: list[object] = []
    lists[key] = readings
    if not isinstance(entries, list):
        unreadable.append(f"{key}: not a list")
        return
    if len(entries) > MAX_ENTRIES:
        raise PayloadError(Cause.TOO_LARGE, f"{key}: {len(entries)} entries, over the limit of {MAX_ENTRIES}")
    read = _READERS[key]
    for entry in entries:
        try:
            try:
                readings.append(read(entry))
            except (KeyError, ValueError):
                if key == "loads" and isinstance(entry.get("p_kw"), list):
                    bus, p_kw, q_kvar = read_id(entry["bus"]), _three(entry["p_kw"]), _three(entry["q_kvar"])
                    readings.append((bus, sum(p_kw), sum(q_kvar)))
                    lists.setdefault("phase_loads", []).append((bus, p_kw, q_kvar))
                    continue
                if key not in _OTHER_UNITS or entry.get((other := _OTHER_UNITS[key]).quantity) is None:
                    raise
                reading = read_id(entry[other.element]), read_number(entry[other.quantity])
                lists.setdefault(other.field, []).append(reading)
        except KeyError as error:
            unreadable.append(f"{key}: an entry lacks {error}")
        except TypeError:
            unreadable.append(f"{key}: an entry is not an object")
        except ValueError as error:
            unreadable.append(f"{key}: a value is {error}")


def _power_at(key: str) -> Callable[[Any], Power]:
    def read(entry: Any) -> Power:
        element, p_kw, q_kvar = entry[key], entry["p_kw"], entry["q_kvar"]
        if type(element) is str and type(p_kw) is float and type(q_kvar) is float:
            return element, p_kw, q_kvar
        return read_id(element), read_number(p_kw), read_number(q_kvar)

    return read


def _three(value: object) -> list[float]:
    if not isinstance(value, list) or len(value) != 3:
        raise ValueError("not a list of three figures, one for each phase")
    return [read_number(each) for each in value]


def _switch(entry: Any) -> SwitchReading:
    if type(branch := entry["branch"]) is not str:
        branch = read_id(branch)
    try:
        position = _POSITIONS[entry["state"]]
    except (KeyError, TypeError):
        if "state" not in entry:
            raise
        raise ValueError('not "open", "closed", "transit" or "unknown"') from None
    # Anything but a plain "no" counts as local control: the safe side.
    fields = branch, position, "local" in entry and bool(entry["local"])
    return tuple.__new__(SwitchReading, fields)  # the constructor alone would double the cost of an entry


def _garbled(entries: object) -> Iterator[SwitchReading]:
    for entry in entries if isinstance(entries, list) else ():
        try:
            _switch(entry)
        except _UNREADABLE:
            with suppress(*_UNREADABLE):
                yield SwitchReading(read_id(entry["branch"]), Position.UNKNOWN)


def _voltage(entry: Any) -> Voltage:
    return read_id(entry["bus"]), read_number(entry["vm_pu"])


def _flag(value: object) -> bool:
    if value not in (True, False):  # 1 and 0 pass too
        raise ValueError("not true or false")
    return bool(value)


def _lockouts(entries: object, unreadable: list[str]) -> Sequence[str]:
    branches = []
    for entry in entries if isinstance(entries, list) else ():
        try:
            if isinstance(entry, dict) and _flag(entry.get("lockout") or False):
                branches.append(read_id(entry.get("branch")))
        except ValueError as error:
            unreadable.append(f"switches: beside a lockout, a value is {error}")
    return branches or ()


class _OtherUnit(NamedTuple):
    """What an entry may give in place of its usual quantities, and the field that takes it."""

    element: str
    quantity: str
    field: str


_OTHER_UNITS = {
    "flows": _OtherUnit("branch", "i_a", "flow_currents"),
    "heads": _OtherUnit("branch", "i_a", "head_currents"),
    "voltages": _OtherUnit("bus", "u_kv", "voltages_kv"),
}
_UNREADABLE = KeyError, TypeError, ValueError
_POSITIONS = {position.value: position for position in Position}
_READERS: dict[str, Callable[[Any], object]] = {
    "loads": _power_at("bus"),
    "switches": _switch,
    "flows": _power_at("branch"),
    "heads": _power_at("branch"),
    "voltages": _voltage,
    "taps": lambda entry: (read_id(entry["branch"]), read_number(entry["ratio"])),
    "faults": lambda entry: (read_id(entry["branch"]), _flag(entry["passed"])),
}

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
Voltage: TypeAlias = tuple[str, float]  # bus, vm_pu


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
                lists[key] = _read_each(key, entries, unreadable)
        garbled = tuple(_garbled(fields.get("switches"))) if unreadable else ()
        interrogable = fields.get("interrogable") is True
        return cls(ts, unreadable=tuple(unreadable), garbled=garbled, interrogable=interrogable, **lists)

    def encode(self) -> bytes:
        if not self.online:
            return WILL
        lists: dict[str, list[dict[str, Any]]] = {
            "loads": [{"bus": bus, "p_kw": p, "q_kvar": q} for bus, p, q in self.loads],
            "switches": [
                {"branch": branch, "state": state, **({"local": True} if local else {})}
                for branch, state, local in self.switches
            ],
            "flows": [{"branch": branch, "p_kw": p, "q_kvar": q} for branch, p, q in self.flows],
            "heads": [{"branch": branch, "p_kw": p, "q_kvar": q} for branch, p, q in self.heads],
            "voltages": [{"bus": bus, "vm_pu": vm_pu} for bus, vm_pu in self.voltages],
        }
        fields = {"ts": self.ts} | {key: entries for key, entries in lists.items() if entries}
        if self.interrogable:
            fields["interrogable"] = True
        return to_json(fields, fallback=float)  # numpy's scalars


def _read_each(key: str, entries: object, unreadable: list[str]) -> list[object]:
    """Return the entries that can be read, and note the others."""
    if not isinstance(entries, list):
        unreadable.append(f"{key}: not a list")
        return []
    if len(entries) > MAX_ENTRIES:
        raise PayloadError(Cause.TOO_LARGE, f"{key}: {len(entries)} entries, over the limit of {MAX_ENTRIES}")
    read, readings = _READERS[key], []
    for entry in entries:
        try:
            readings.append(read(entry))
        except KeyError as error:
            unreadable.append(f"{key}: an entry lacks {error}")
        except TypeError:
            unreadable.append(f"{key}: an entry is not an object")
        except ValueError as error:
            unreadable.append(f"{key}: a value is {error}")
    return readings


def _power_at(key: str) -> Callable[[Any], Power]:
    def read(entry: Any) -> Power:
        element, p_kw, q_kvar = entry[key], entry["p_kw"], entry["q_kvar"]
        if type(element) is str and type(p_kw) is float and type(q_kvar) is float:
            return element, p_kw, q_kvar
        return read_id(element), read_number(p_kw), read_number(q_kvar)

    return read


def _switch(entry: Any) -> SwitchReading:
    if type(branch := entry["branch"]) is not str:
        branch = read_id(branch)
    if type(state := entry["state"]) is not str or state not in _POSITIONS:
        raise ValueError('not "open", "closed", "transit" or "unknown"')
    # Anything but a plain "no" counts as local control: the safe side.
    fields = branch, _POSITIONS[state], bool(entry.get("local"))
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


_UNREADABLE = KeyError, TypeError, ValueError
_POSITIONS = {position.value: position for position in Position}
_READERS: dict[str, Callable[[Any], object]] = {
    "loads": _power_at("bus"),
    "switches": _switch,
    "flows": _power_at("branch"),
    "heads": _power_at("branch"),
    "voltages": _voltage,
}

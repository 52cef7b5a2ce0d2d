"""Between hat-drivers' messages and plain values: points, quality, time tags and commands."""

import math
from collections.abc import Iterator
from datetime import datetime, timedelta
from typing import Any
from zoneinfo import ZoneInfo

from hat.drivers import iec104
from hat.drivers.iec104.encoder import Encoder

from sda_daemon.gateway.point_list import INDICATIONS, DataPoint, Signal
from sda_daemon.gateway.process_image import Value
from sda_daemon.protocol.telemetry import Position

STATION_INTERROGATION = 20  # the qualifier of a general interrogation
STATES = {
    iec104.SingleValue.OFF: Position.OPEN,
    iec104.SingleValue.ON: Position.CLOSED,
    iec104.DoubleValue.OFF: Position.OPEN,
    iec104.DoubleValue.ON: Position.CLOSED,
    iec104.DoubleValue.INTERMEDIATE: Position.TRANSIT,
    iec104.DoubleValue.FAULT: Position.UNKNOWN,
}
_STATES = (iec104.SingleData, iec104.DoubleData)
_NUMBERS = (iec104.NormalizedData, iec104.ScaledData, iec104.FloatingData, iec104.StepPositionData)

_ENCODER = Encoder()
_HEADER_BYTES, _ADDRESS_BYTES, _TAG_BYTES, _SEQUENCE = 6, 3, 7, 0x80
_SHORT_TAG_BYTES = 3
_UNTAGGED = {1: 1, 3: 1, 5: 2, 7: 5, 9: 3, 11: 3, 13: 5, 20: 5, 21: 2}  # by type, the bytes of a value
_TAGGED = {30: 1, 31: 1, 32: 2, 33: 5, 34: 3, 35: 3, 36: 5, 38: 3}
_SHORT_TAGGED = {2: 30, 4: 31, 6: 32, 8: 33, 10: 34, 12: 35, 14: 36, 17: 38}  # of IEC 101, and their twins
_DOUBLE_POINT, _PROTECTION_EVENT = 31, 38
_HOUR_S = 3600


def decode(asdu: bytes) -> list[Any]:
    """The messages in an ASDU. Raises AsduTypeError for a type that is unknown, and others if it is garbled.

    Values are first put into the one form that hat-drivers reads rightly. It knows no short time tags, and
    fails on a protection event that is neither on nor off, which we take for the double point that it holds.
    """
    is_short, kind = asdu[0] in _SHORT_TAGGED, _SHORT_TAGGED.get(asdu[0], asdu[0])
    if not (size := _UNTAGGED.get(kind) or _TAGGED.get(kind)):
        return list(_ENCODER.decode(asdu))
    tag_size = _SHORT_TAG_BYTES if is_short else _TAG_BYTES if kind in _TAGGED else 0
    kind, kept = (_DOUBLE_POINT, 1) if kind == _PROTECTION_EVENT else (kind, size)
    objects = [
        address + value[:kept] + tag + bytes(is_short * (_TAG_BYTES - _SHORT_TAG_BYTES))
        for address, value, tag in _objects(asdu, size, tag_size)
    ]
    messages = _ENCODER.decode(bytes([kind, len(objects)]) + asdu[2:_HEADER_BYTES] + b"".join(objects))
    return [m._replace(time=m.time._replace(size=iec104.TimeSize.THREE)) if is_short else m for m in messages]


def _objects(asdu: bytes, size: int, tag_size: int) -> Iterator[tuple[bytes, bytes, bytes]]:
    """Each address, value and time tag. In a sequence, some stacks tag each value, and some only the last."""
    count, is_sequence, body = asdu[1] & ~_SEQUENCE, asdu[1] & _SEQUENCE, asdu[_HEADER_BYTES:]
    first, rest = (body[:_ADDRESS_BYTES], body[_ADDRESS_BYTES:]) if is_sequence else (b"", body)
    shared = rest[count * size :] if is_sequence and len(rest) == count * size + tag_size else b""
    own_address = 0 if is_sequence else _ADDRESS_BYTES
    each = own_address + size + tag_size - len(shared)
    if len(rest) != count * each + len(shared):
        raise ValueError(f"{len(body)} bytes do not fit {count} objects of type {asdu[0]}")
    for n in range(count):
        part = rest[n * each :][:each]
        address = part[:own_address] or (int.from_bytes(first, "little") + n).to_bytes(
            _ADDRESS_BYTES, "little"
        )
        yield address, part[own_address:][:size], shared or part[own_address + size :]


def fits(data: Any, point: DataPoint) -> bool:
    """Whether this type of value can be that point's."""
    if point.bit is not None:
        return point.bit < len(_bits(data))
    return isinstance(data, _STATES if point.signal in INDICATIONS else _NUMBERS)


def value_of(data: Any, bit: int | None = None) -> Value:
    """None if a quality bit is set: invalid, not topical, substituted, blocked or overflow."""
    if bit is not None:
        if bit >= len(bits := _bits(data)) or any(data.quality):
            return None
        return Position.CLOSED if bits[bit] else Position.OPEN
    if isinstance(data, _STATES):
        return None if any(data.quality) else STATES[data.value]
    if not isinstance(data, _NUMBERS) or any(data.quality or ()) or getattr(data.value, "transient", False):
        return None
    return number if math.isfinite(number := float(data.value.value)) else None


def has_changed(data: Any, bit: int | None) -> bool:
    """Whether packed points say that this one has changed since their last report, if only to and fro."""
    return isinstance(data, iec104.StatusData) and bit is not None and any(data.value.change[bit : bit + 1])


def _bits(data: Any) -> list[bool]:
    if isinstance(data, iec104.BitstringData):
        return [bool(byte >> n & 1) for byte in bytes(data.value.value) for n in range(8)]
    return list(data.value.value) if isinstance(data, iec104.StatusData) else []


# hat-drivers' own conversions go by this machine's zone, which says nothing of the station's.


def seconds_of(tag: Any, zone: ZoneInfo, now: float) -> float:
    """A time tag as seconds since the epoch; −inf if it is marked invalid, or is no time.

    A summer bit that differs from the zone's is that of a station which stays on one time all year, or of
    one that follows the zone and does not use the bit. The reading nearer to `now` tells which.
    """
    if tag.invalid:
        return -math.inf
    if tag.size is iec104.TimeSize.THREE:  # only the time within the hour
        local_s = now + (datetime.fromtimestamp(now, zone).utcoffset() or timedelta()).total_seconds()
        return now + math.remainder(60 * tag.minutes + tag.milliseconds / 1000 - local_s, _HOUR_S)
    seconds, milliseconds = divmod(tag.milliseconds, 1000)
    try:
        day = 2000 + tag.years, tag.months, tag.day_of_month
        moment = datetime(
            *day, tag.hours, tag.minutes, seconds, 1000 * milliseconds, zone, fold=not tag.summer_time
        )
    except ValueError:
        return -math.inf
    by_zone = moment.timestamp()
    by_bit = by_zone + (moment.dst() or timedelta()).total_seconds() - _HOUR_S * tag.summer_time
    return min(by_zone, by_bit, key=lambda reading: abs(reading - now))


def tag_of(epoch_s: float, zone: ZoneInfo) -> Any:
    moment = datetime.fromtimestamp(epoch_s, zone)
    return iec104.Time(
        size=iec104.TimeSize.SEVEN,
        milliseconds=1000 * moment.second + moment.microsecond // 1000,
        invalid=False,
        substituted=False,
        minutes=moment.minute,
        summer_time=bool(moment.dst()),
        hours=moment.hour,
        day_of_week=moment.isoweekday(),
        day_of_month=moment.day,
        months=moment.month,
        years=moment.year % 100,
    )


def interrogation(common_address: int) -> Any:
    activation = iec104.CommandReqCause.ACTIVATION
    return iec104.InterrogationMsg(False, 0, common_address, STATION_INTERROGATION, False, activation)


def clock_synchronisation(common_address: int, tag: Any) -> Any:
    return iec104.ClockSyncMsg(False, 0, common_address, tag, False, iec104.ClockSyncReqCause.ACTIVATION)


def command(common_address: int, point: DataPoint, close: bool, *, select: bool, tag: Any) -> Any:
    """The qualifier is 0, which leaves the length of the pulse to the station."""
    single = point.signal is Signal.SINGLE_COMMAND
    kind, values = (
        (iec104.SingleCommand, iec104.SingleValue) if single else (iec104.DoubleCommand, iec104.DoubleValue)
    )
    order = kind(values.ON if close == (point.scale > 0) else values.OFF, select, 0)
    return iec104.CommandMsg(
        False, 0, common_address, point.address, order, False, tag, iec104.CommandReqCause.ACTIVATION
    )


def unknown_to_station(answer: Any) -> str | None:
    """What a station says it does not know, with causes of transmission 44 to 47."""
    return {
        iec104.CommandResCause.UNKNOWN_TYPE: "this type of message",
        iec104.CommandResCause.UNKNOWN_CAUSE: "this cause of transmission",
        iec104.CommandResCause.UNKNOWN_ASDU_ADDRESS: "the common address",
        iec104.CommandResCause.UNKNOWN_IO_ADDRESS: "the object's address",
    }.get(answer.cause)

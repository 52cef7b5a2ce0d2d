"""Between hat-drivers' messages and plain values: points, quality, time tags and commands."""

import math
from datetime import datetime
from typing import Any
from zoneinfo import ZoneInfo

from hat.drivers import iec104
from hat.drivers.iec104.encoder import Encoder

from sda_daemon.gateway.point_list import DataPoint, Signal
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
_NUMBERS = (iec104.NormalizedData, iec104.ScaledData, iec104.FloatingData, iec104.StepPositionData)

_ENCODER = Encoder()
_HEADER_BYTES, _ADDRESS_BYTES, _TAG_BYTES, _SEQUENCE = 6, 3, 7, 0x80
_UNTAGGED = {1: 1, 3: 1, 5: 2, 9: 3, 11: 3, 13: 5, 21: 2}  # by type, the bytes of a value with its quality
_TAGGED = {30: 1, 31: 1, 32: 2, 34: 3, 35: 3, 36: 5}


def decode(asdu: bytes) -> list[Any]:
    """The messages in an ASDU. Raises AsduTypeError for a type that is unknown, and others if it is garbled.

    In a sequence of time-tagged values, hat-drivers expects one tag at the end, and does not check the
    length. Other stacks tag each value, and it would read the bytes of their tags as switch positions.
    """
    kind, count, body = asdu[0], asdu[1] & ~_SEQUENCE, asdu[_HEADER_BYTES:]
    if size := _UNTAGGED.get(kind) or _TAGGED.get(kind):
        tag = _TAG_BYTES if kind in _TAGGED else 0
        each, is_sequence = size + tag, asdu[1] & _SEQUENCE
        if is_sequence and tag and len(body) == _ADDRESS_BYTES + count * each:
            first, values = int.from_bytes(body[:_ADDRESS_BYTES], "little"), body[_ADDRESS_BYTES:]
            objects = (
                (first + n).to_bytes(_ADDRESS_BYTES, "little") + values[n * each :][:each]
                for n in range(count)
            )
            asdu = bytes([kind, count]) + asdu[2:_HEADER_BYTES] + b"".join(objects)
        elif len(body) != (
            _ADDRESS_BYTES + count * size + tag if is_sequence else count * (_ADDRESS_BYTES + each)
        ):
            raise ValueError(f"{len(body)} bytes do not fit {count} objects of type {kind}")
    return list(_ENCODER.decode(asdu))


def value_of(data: Any) -> Value:
    """None if a quality bit is set: invalid, not topical, substituted, blocked or overflow."""
    if isinstance(data, iec104.SingleData | iec104.DoubleData):
        return None if any(data.quality) else STATES[data.value]
    if not isinstance(data, _NUMBERS) or any(data.quality or ()) or getattr(data.value, "transient", False):
        return None
    return number if math.isfinite(number := float(data.value.value)) else None


# hat-drivers' own conversions go by this machine's zone, which says nothing of the station's.


def seconds_of(tag: Any, zone: ZoneInfo) -> float:
    """A CP56Time2a as seconds since the epoch, or −inf. The summer bit settles an hour that comes twice."""
    seconds, milliseconds = divmod(tag.milliseconds, 1000)
    try:
        day = 2000 + tag.years, tag.months, tag.day_of_month
        moment = datetime(
            *day, tag.hours, tag.minutes, seconds, 1000 * milliseconds, zone, fold=not tag.summer_time
        )
    except ValueError:
        return -math.inf
    return moment.timestamp()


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

"""Logs, and the loss series behind the page."""

import logging
import socket
import struct
import uuid

import pytest

from sda_daemon.control import Mode, Now
from sda_daemon.service.daemon import warn_if_exposed
from sda_daemon.service.logs import Journald, Throttle
from sda_daemon.service.loss_trend import LossTrend
from sda_daemon.service.mqtt.broker import BrokerSettings


def test_a_flood_of_warnings_is_cut_short_and_then_counted(caplog):
    clock_s = 0
    throttle = Throttle(logging.getLogger("test"), per_minute=2, clock=lambda: clock_s)
    for number in range(100):
        throttle.warning("bad %d", number)
    clock_s = 61
    throttle.warning("later")

    assert caplog.messages == [
        "bad 0",
        "bad 1 (no more of these for a minute)",
        "98 similar warnings were not shown",
        "later",
    ]


@pytest.mark.parametrize(
    ("mode", "url", "verify", "warned"),
    [
        (Mode.AUTO, "mqtt://broker.example", True, True),
        (Mode.APPROVE, "mqtts://broker.example", False, True),
        (Mode.AUTO, "mqtts://broker.example", True, False),
        (Mode.AUTO, "mqtt://[::1]", True, False),
        (Mode.AUTO, "mqtt://localhost", True, False),
        (Mode.ADVISORY, "mqtt://broker.example", True, False),
    ],
)
def test_commanding_over_an_open_link_draws_a_warning(caplog, mode, url, verify, warned):
    warn_if_exposed(BrokerSettings(url=url, verify=verify), mode)

    assert ("INSECURE" in caplog.text) is warned


def test_journald_gets_fields_that_a_message_cannot_forge():
    address = f"\0sda-test-{uuid.uuid4()}"
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as journald:
        journald.bind(address)
        handler = Journald(address, fallback=logging.NullHandler())
        record = {
            "msg": "a\nPRIORITY=0",
            "levelno": logging.WARNING,
            "name": "x",
            "fields": {"kind": "alarm"},
        }
        handler.handle(logging.makeLogRecord(record))
        handler.close()
        entry, fields = journald.recv(4096), {}

    while entry:
        name, _, entry = entry.partition(b"\n")
        (size,) = struct.unpack_from("<Q", entry)
        fields[name.decode()], entry = entry[8 : 8 + size].decode(), entry[9 + size :]
    assert (fields["MESSAGE"], fields["PRIORITY"], fields["SDA_KIND"]) == ("a\\nPRIORITY=0", "4", "alarm")


def test_the_loss_series_holds_a_day_in_bounded_room_whatever_the_clock_does():
    trend, loss_kw = LossTrend(), {"present": 3.0, "best": None, "normal": 4.0}
    for ts in range(100_000):
        trend.add(Now(ts, ts), loss_kw)
    day = trend.since(0)["ts"]
    trend.add(Now(100_000, 50_000), loss_kw)  # the clock is set back for a moment
    trend.add(Now(100_001, 100_001), loss_kw)

    assert len(day) < 2400
    assert day[-1] - day[0] >= 86_340
    assert day[-900:] == list(range(99_100, 100_000))
    assert trend.since(0)["ts"][:1000] == day[:1000]
    assert trend.since(99_998)["ts"] == [99_999, 100_000, 100_001]

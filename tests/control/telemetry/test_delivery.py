"""The alarms for telemetry that is lost or late."""

import json
import random
import socket
import time

from tests.support.broker import Mosquitto
from tests.support.control_room import ControlRoom, rings
from tests.support.daemon import INLINE, Daemon
from tests.support.relay import Relay

LATE = ("telemetry_late", None)


def test_stamps_that_fall_behind_their_habit_raise_the_alarm_until_they_catch_up():
    room = ControlRoom(rings(), "advisory")
    room.ftu_clock_error = -100  # a clock that is off is no lag
    assert LATE not in room.run(30).alarms

    for _ in range(80):
        room.run(1).ftu_clock_error -= 0.5
    assert LATE in room.alarms

    room.ftu_clock_error = -100
    assert LATE not in room.run(30).alarms


def test_meters_that_always_take_their_time_raise_none():
    room, rng = ControlRoom(rings(), "advisory", period_s=None), random.Random(1)
    for _ in range(30):
        for meter in range(20):
            room.ftu_clock_error = -rng.uniform(0, 120)
            room.report(switches=False, ftu=f"meter {meter}").run(45)

    assert not [each for each in room.effects if "lags" in getattr(each, "text", "")]


def flood(broker):
    """A function that publishes so many messages, at far more than paho's pace."""
    link, topic = socket.create_connection((broker.host, broker.port)), b"sda/ieee33/telemetry/f"
    link.sendall(b"\x10\x0d\x00\x04MQTT\x04\x02\x00\x00\x00\x01f")

    def send(count, padding=b""):
        message = {"ts": time.time(), "loads": [{"bus": "7", "p_kw": 200, "q_kvar": 100}]}
        body = bytes([0, len(topic)]) + topic + json.dumps(message).encode().ljust(128) + padding
        link.sendall((bytes([0x30, 128 + len(body) % 128, len(body) // 128]) + body) * count)
        time.sleep(0.05)

    return link, send


def test_a_real_broker_that_holds_telemetry_back_or_drops_it_raises_the_alarms_and_ordinary_load_does_not(
    tmp_path,
):
    with (
        Mosquitto(tmp_path, "max_queued_messages 1000") as broker,
        Relay(broker) as relay,
        Daemon(tmp_path, relay.url, workers=INLINE, telemetry={"max_rate_hz": 1e6}) as daemon,
    ):
        link, send = flood(broker)
        with link:
            for _ in range(40):
                send(50)
            daemon.until(lambda: daemon.metric("sda_telemetry_messages_total") == 2000)
            assert daemon.alarms() == set()

            relay.stalled = True
            for _ in range(8):  # more than the sockets and the broker's queue hold
                send(1000, b" " * 4000)
            daemon.until(lambda: daemon.alarms() == {"telemetry_late"})
            relay.stalled = False
            daemon.until(lambda: daemon.alarms() == {"telemetry_lost"})
            assert daemon.metric("sda_telemetry_messages_total") < 2000 + 8000

"""Field data on its whole way: from an FTU's connection, through Mosquitto, into a running daemon."""

import json
import math
import time

import paho.mqtt.client as paho
import pytest

from sda_daemon.formats import IEEE33
from tests.support.broker import Mosquitto
from tests.support.daemon import INLINE, Daemon
from tests.support.telemetry import flow, load

TOPIC = "sda/ieee33/telemetry/north%2F1"
NOMINAL = [load(bus["id"], bus["p_kw"], bus["q_kvar"]) for bus in json.loads(IEEE33.read_text())["buses"]]
PUBLISHED_LOSS_KW = 202.68


@pytest.fixture
def site(tmp_path):
    """The daemon, and an FTU whose readings of a day ago wait at the broker."""
    with Mosquitto(tmp_path) as broker:
        ftu = paho.Client(paho.CallbackAPIVersion.VERSION2)
        ftu.connect(broker.host, broker.port, keepalive=600)
        ftu.loop_start()

        def send(retain=False, **fields):
            payload = json.dumps({"ts": time.time()} | fields)
            ftu.publish(TOPIC, payload, qos=1, retain=retain).wait_for_publish(60)

        try:
            send(retain=True, ts=time.time() - 86400, loads=[load("18", 900)])
            with Daemon(tmp_path / "daemon", broker.url, workers=INLINE) as daemon:
                yield daemon, send
        finally:
            ftu.disconnect()
            ftu.loop_stop()


def test_bad_telemetry_is_counted_and_never_solved_and_a_feeder_total_stands_in_for_lost_loads(site):
    daemon, send = site
    ts = time.time()
    send(ts=ts, loads=NOMINAL)
    daemon.until(lambda: daemon.status()["solves"])

    send(ts=ts, loads=NOMINAL)
    send(ts=ts - 5, loads=[load("18", 900)])
    send(ts=ts + 3600, loads=[load("18", 900)])
    send(loads=[load("18", math.nan)])
    send(loads=[load(each["bus"], 1000 * each["p_kw"]) for each in NOMINAL])
    send(loads=[load("99", 900)])
    causes = [
        "retained_old",
        "duplicate",
        "out_of_order",
        "future",
        "non_finite",
        "implausible",
        "unknown_id",
    ]
    daemon.until(lambda: daemon.metric("sda_telemetry_messages_total") == 1 + len(causes))
    assert [daemon.metric("sda_telemetry_messages_total", result=cause) for cause in causes] == [1] * 7
    status = daemon.status()
    assert (status["solves"], status["telemetry"]["coverage"]) == (1, 0)  # the FTU has gone over to watts
    assert status["loss_kw"]["present"] == pytest.approx(PUBLISHED_LOSS_KW, abs=0.01)

    send(online=False)
    daemon.until(lambda: daemon.status()["telemetry"]["stale_ftus"] == ["north/1"])
    assert daemon.metric("sda_coverage_ratio") == 0

    # pandapower's figures for this grid at half its load: the feeder's total, and the loss.
    send(heads=[flow("1", 1904.57, 1181.35)])
    daemon.until(lambda: daemon.status()["solves"] == 2)
    assert daemon.status()["loss_kw"]["present"] == pytest.approx(47.07, abs=0.02)
    assert daemon.metric("sda_coverage_ratio") == pytest.approx(0.5)

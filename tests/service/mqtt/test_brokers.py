"""Brokers as they are: the daemon works on each, or says what it cannot do."""

import asyncio
import json
import time
from datetime import UTC, datetime, timedelta

import pytest
import trustme

from sda_daemon.formats import IEEE33, load_network
from sda_daemon.service.mqtt.broker import BrokerSettings
from sda_daemon.service.mqtt.connection import BrokerError, Connection, Will
from sda_simulators.broker import free_port
from sda_simulators.device import FtuSettings
from sda_simulators.testbed import Testbed
from tests.service.field import BEST_33, Field, Peer
from tests.support.broker import Mosquitto, Nats
from tests.support.daemon import INLINE, NO_WAITS, QUICK, Daemon

AUTO = {"mode": "auto", "policy": NO_WAITS, "switching": QUICK, "workers": INLINE}


def warnings(daemon):
    return " ".join(f"{each['kind']}: {each['text']}" for each in daemon.status()["warnings"])


async def test_the_whole_loop_runs_on_nats_with_dots_in_every_id(tmp_path):
    grid = json.loads(IEEE33.read_text()) | {"name": "north.11kV"}
    for branch in grid["branches"]:
        branch |= {"id": f"L.{branch['id']}", "ftu": f"rtu.{int(branch['id']) % 3}"}
    (path := tmp_path / "grid.json").write_text(json.dumps(grid))
    with Nats(tmp_path / "nats") as nats:
        settings = {"escape_dots": True, "client_id": "sda-north"}
        access = BrokerSettings(url=nats.url, **settings).load()
        testbed = Testbed(load_network(path), access, FtuSettings(ftus=2, interval_s=0.2, on_change=True))
        with Daemon(tmp_path, nats.url, path, broker=settings, **AUTO) as daemon:
            async with testbed.running():
                best = {f"L.{branch}" for branch in BEST_33}
                await asyncio.to_thread(daemon.until, lambda: set(testbed.field.now.open_branches) == best)
            assert warnings(daemon) == ""
            assert daemon.metric("sda_broker_connections_total") == 1

    summary = testbed.summary()
    assert (summary["lost_supply"], summary["operations"], round(summary["loss_kw"], 2)) == ([], 8, 139.55)


async def test_a_broker_without_retained_messages_turns_us_away_and_the_error_names_them(tmp_path):
    with (
        Mosquitto(tmp_path, "retain_available false") as broker,
        pytest.raises(BrokerError, match="has retained messages and QoS 1"),
    ):
        async with Connection(BrokerSettings(url=broker.url).load(), will=Will("sda/grid/status", b"{}")):
            pass


def test_a_message_that_the_broker_hangs_up_on_is_named(tmp_path):
    with (
        Mosquitto(tmp_path, "max_packet_size 700") as broker,
        Daemon(tmp_path, broker.url, workers=INLINE) as daemon,
        Field(broker, IEEE33, every_s=0.2, per_bus=True),
    ):
        daemon.until(lambda: "hangs up on the messages on sda/ieee33/advice" in warnings(daemon))
        daemon.until(lambda: daemon.metric("sda_warnings", kind="broker") == 1)


def test_a_payload_over_the_limit_is_refused_and_the_next_is_taken(tmp_path, broker):
    with Daemon(tmp_path, broker.url, workers=INLINE) as daemon, Peer(broker) as ftu:
        ftu.publish("sda/ieee33/telemetry/a", {"ts": time.time(), "filler": "x" * 4 * 2**20})
        ftu.publish("sda/ieee33/telemetry/a", {"ts": time.time()})
        daemon.until(lambda: daemon.metric("sda_telemetry_messages_total", result="accepted") == 1)

        assert daemon.metric("sda_telemetry_messages_total", result="too_large") == 1


def test_two_daemons_with_one_client_id_command_nothing_and_say_why(tmp_path, broker):
    settings = {**AUTO, "broker": {"client_id": "north"}}
    with Daemon(tmp_path / "a", broker.url, **settings) as a:
        assert " as north " in broker.log.read_text()
        with Daemon(tmp_path / "b", broker.url, **settings).start() as b:
            b.until(lambda: "broker.client_id" in b.log and "broker.client_id" in a.log, 280)
            with Field(broker, IEEE33, every_s=0.1) as field:
                count = a.metric("sda_broker_connections_total")
                a.until(lambda: a.metric("sda_broker_connections_total") >= count + 2)

    assert field.commands == []


def test_a_certificate_near_its_end_is_warned_of(tmp_path):
    authority, port, now = trustme.CA(), free_port(), datetime.now(UTC)
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    for name, days in (("broker", 20.5), ("client", 31)):
        issued = authority.issue_cert("127.0.0.1", not_after=now + timedelta(days=days))
        issued.private_key_and_cert_chain_pem.write_to_path(tmp_path / f"{name}.pem")
    listener = f"listener {port} 127.0.0.1\ncertfile {tmp_path}/broker.pem\nkeyfile {tmp_path}/broker.pem"
    tls = {"ca_file": "ca.pem", "cert_file": "client.pem"}
    with (
        Mosquitto(tmp_path, listener),
        Daemon(tmp_path, f"mqtts://127.0.0.1:{port}", broker=tls, workers=INLINE) as daemon,
    ):
        daemon.until(lambda: "the broker certificate expires in 20 days" in daemon.log)

        def days_left(name):
            return (
                daemon.metric("sda_certificate_expiry_timestamp_seconds", certificate=name) - time.time()
            ) / 86400

        assert [round(days_left(name), 1) for name in ("broker", "client")] == [20.5, 31]
        assert days_left("authority") > 365
        assert daemon.metric("sda_warnings", kind="certificate") == 1

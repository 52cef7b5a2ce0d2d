"""Brokers as they are: the daemon works on each, or says what it cannot do."""

import asyncio
import json
import time
from datetime import UTC, datetime, timedelta

import pytest
import trustme

from sda_daemon.formats import IEEE33, load_network
from sda_daemon.protocol.topics import Topics
from sda_daemon.service.mqtt.broker import BrokerSettings
from sda_daemon.service.mqtt.connection import Will, stay_connected
from sda_daemon.service.mqtt.limits import Refusals, loses_dots
from sda_simulators.broker import free_port
from sda_simulators.device import FtuSettings
from sda_simulators.testbed import Testbed
from tests.service.field import BEST_33, Field
from tests.support.broker import Mosquitto, Nats
from tests.support.daemon import INLINE, NO_WAITS, Daemon
from tests.support.relay import Relay

AUTO = {"mode": "auto", "policy": NO_WAITS, "workers": INLINE}


def warnings(daemon):
    return " ".join(f"{each['kind']}: {each['text']}" for each in daemon.status()["warnings"])


async def first_failure(url, will):
    failures = asyncio.Queue()
    settings = BrokerSettings(url=url).load()
    task = asyncio.create_task(stay_connected(settings, None, will=will, on_failure=failures.put_nowait))
    try:
        return str(await failures.get())
    finally:
        task.cancel()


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


async def test_a_broker_is_blamed_for_losing_dots_only_if_it_does(tmp_path, broker):
    (acl := tmp_path / "acl").write_text("topic readwrite sda/grid/status\n")
    with (
        Mosquitto(tmp_path / "strict", f"acl_file {acl}") as strict,
        Relay(broker, hangs_up_on=b"a.b") as relay,
    ):
        brokers = [BrokerSettings(url=each.url).load() for each in (broker, relay, strict)]

        assert await asyncio.gather(*map(loses_dots, brokers, map(Topics, ("one", "two", "grid")))) == [
            False,
            True,
            None,
        ]


async def test_a_dot_that_keeps_the_daemon_out_is_named(broker):
    with Relay(broker, hangs_up_on=b"a.b") as relay:
        assert "escape_dots" in await first_failure(relay.url, Will("sda/a.b/status", b"{}"))


@pytest.mark.parametrize(
    ("config", "lacks"),
    [
        ("retain_available false", "support retained messages,"),
        ("max_qos 0", "support QoS 1,"),
        ("max_qos 0\nretain_available false", "support retained messages or QoS 1,"),
    ],
)
async def test_a_broker_without_retain_or_qos_1_is_named_as_such(tmp_path, config, lacks):
    with Mosquitto(tmp_path, config) as broker:
        assert lacks in await first_failure(broker.url, Will("sda/grid/status", b"{}"))


def test_a_broker_that_takes_retained_messages_and_keeps_none_is_named(tmp_path, broker):
    def unretained(data):
        return b"\x32" + data[1:] if data[0] == 0x33 else data

    with Relay(broker, alter=unretained) as relay, Daemon(tmp_path, relay.url, workers=INLINE) as daemon:
        assert "does not keep retained messages" in daemon.until(lambda: warnings(daemon))


def test_an_advice_over_the_packet_limit_goes_out_short(tmp_path):
    with (
        Mosquitto(tmp_path, "max_packet_size 700") as broker,
        Daemon(tmp_path, broker.url, workers=INLINE) as daemon,
        Field(broker, IEEE33, every_s=0.2, per_bus=True) as field,
    ):
        advice = daemon.until(lambda: field.last("advice"))
        daemon.until(lambda: "packet limit" in daemon.log)

        assert (set(advice["open_branches"]), len(advice["steps"])) == (BEST_33, 8)
        assert "pairs" not in advice
        assert daemon.metric("sda_broker_connections_total") == 3
        assert daemon.metric("sda_warnings", kind="broker") == 1
        assert daemon.get("/readyz")["ok"]


def test_an_older_acl_costs_two_connections_at_the_start_where_the_broker_hangs_up(tmp_path, broker):
    with (
        Relay(broker, hangs_up_on=b"/interrogation") as relay,
        Daemon(tmp_path, relay.url, **AUTO) as daemon,
        Field(broker, IEEE33, every_s=0.2) as field,
    ):
        daemon.until(lambda: field.open == BEST_33)

        assert "hangs up on an interrogation" in warnings(daemon)
        assert daemon.metric("sda_broker_connections_total") == 3
        assert field.faults == []


def test_a_message_is_not_blamed_for_connections_that_end_by_chance():
    refusals = Refusals()
    for size in (1000, 1001, 1002):
        refusals.sent("advice", size)
        refusals.connection_lost()
        refusals.sent("advice", size - 5)()

    assert refusals.allow("advice", 10**6)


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

"""The testbed's IEC 104 stations, as seen through the gateway."""

import asyncio
import json
import time

import pytest

from sda_daemon.errors import InputError
from sda_daemon.formats import IEEE33, load_network
from sda_daemon.gateway.point_list import DataPoint, PointList, Signal, default_points
from sda_daemon.gateway.process import run_gateway
from sda_daemon.gateway.settings import GatewayConfig
from sda_daemon.service.mqtt.connection import Connection
from sda_simulators.broker import free_port
from sda_simulators.device import FtuSettings
from sda_simulators.iec104 import StationPort, stations_of
from sda_simulators.scenario import Fault, Scenario
from sda_simulators.testbed import Testbed

POINTS = PointList(
    [
        DataPoint("head", 1, Signal.HEAD_KW, "1", 1000.0),
        DataPoint("head", 2, Signal.HEAD_KVAR, "1", 0.1, 50.0),
        DataPoint("head", 3, Signal.VOLTAGE_KV, "18"),
        DataPoint("tie", 1, Signal.POSITION, "33", -1.0),
        DataPoint("tie", 1, Signal.COMMAND, "33", -1.0),
    ]
)


async def test_two_stations_on_one_port_measure_obey_and_come_back_from_a_fault(broker):
    address = {"host": "127.0.0.1", "port": free_port()}
    stations = [{"name": name, "common_address": n, **address} for n, name in enumerate(("head", "tie"), 1)]
    config = GatewayConfig(network=IEEE33, points="unread", broker={"url": broker.url}, stations=stations)
    scenario, heard = Scenario(), asyncio.Queue()
    testbed = Testbed(
        load_network(IEEE33),
        lambda site: stations_of(config, POINTS, site),
        FtuSettings(interval_s=0.05),
        scenario=scenario,
    )

    async def next_with(key):
        while key not in (message := await asyncio.wait_for(heard.get(), 30)):
            pass
        return message

    async with (
        Connection(config.broker.load(), lambda _, data, __: heard.put_nowait(json.loads(data))) as link,
        testbed.running(),
    ):
        await link.listen("sda/ieee33/telemetry/+", "sda/ieee33/ack/+")
        gateway = asyncio.create_task(run_gateway(config, "ieee33", POINTS, config.broker.load()))
        measured = await next_with("heads")
        (head,), (voltage,) = measured["heads"], measured["voltages"]
        assert (head["p_kw"], head["q_kvar"]) == pytest.approx((3917.7, 2435.1), abs=0.1)  # load plus loss
        assert voltage["u_kv"] == pytest.approx(0.9131 * 12.66, abs=0.001)

        scenario.faults = (Fault(kind="offline", ftu="tie", at_s=testbed.elapsed_s + 0.5, for_s=0.3),)
        await asyncio.sleep(0.4)
        assert (await next_with("online"))["online"] is False
        assert (await next_with("switches"))["switches"] == [{"branch": "33", "state": "open"}]

        command = {
            "id": "c",
            "branch": "33",
            "action": "close",
            "ts": time.time(),
            "expires": time.time() + 30,
        }
        link.send("sda/ieee33/command/33", json.dumps(command))
        while (await next_with("switches"))["switches"][0]["state"] != "closed":
            pass
        assert testbed.field.loops == 1
        gateway.cancel()
        await asyncio.wait([gateway])


def test_a_station_is_not_played_on_an_address_that_others_can_reach():
    with pytest.raises(InputError, match="loopback alone"):
        StationPort("0.0.0.0", 2404)


async def test_the_stations_of_the_default_list_send_a_lockout_and_the_way_of_the_fault_current(broker):
    stations = [{"name": "field", "common_address": 1, "host": "127.0.0.1", "port": free_port()}]
    config = GatewayConfig(network=IEEE33, points="unread", broker={"url": broker.url}, stations=stations)
    network, heard = load_network(IEEE33), asyncio.Queue()
    points = PointList(
        [  # the first three indicators go as a bitstring
            point._replace(address=9, bit=int(point.device) - 1)
            if point.signal is Signal.FAULT and int(point.device) <= 3
            else point
            for point in default_points(network).points
        ]
    )
    scenario = Scenario([Fault(kind="fault", branch="5", breaker="2")])
    testbed = Testbed(network, lambda site: stations_of(config, points, site), scenario=scenario)
    async with (
        Connection(config.broker.load(), lambda _, data, __: heard.put_nowait(json.loads(data))) as link,
        testbed.running(),
    ):
        await link.listen("sda/ieee33/telemetry/+")
        gateway = asyncio.create_task(run_gateway(config, "ieee33", points, config.broker.load()))
        while len((message := await asyncio.wait_for(heard.get(), 30)).get("faults", ())) < 37:
            pass
        gateway.cancel()
        await asyncio.wait([gateway])

    assert [each for each in message["switches"] if "lockout" in each] == [
        {"branch": "2", "state": "open", "lockout": True}
    ]
    assert [each["branch"] for each in message["faults"] if each["passed"]] == ["1", "2", "3", "4", "5"]
    assert message["heads"][0]["i_a"] == pytest.approx(abs(460 + 220j) / 12.66 / 3**0.5, rel=0.01)

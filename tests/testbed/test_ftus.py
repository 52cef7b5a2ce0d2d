"""The FTUs on a real Mosquitto, seen by a client that knows only the topics and the JSON."""

import asyncio
import contextlib
import json
import time

import pytest
import trustme

from sda_daemon.formats import IEEE33, load_network
from sda_daemon.service.mqtt.broker import BrokerSettings
from sda_daemon.service.mqtt.connection import Connection
from sda_simulators.device import FtuSettings
from sda_simulators.scenario import Fault, Scenario
from sda_simulators.testbed import Testbed
from tests.support.broker import Mosquitto

ROOT = "sda/ieee33/"


async def until(condition):
    async with asyncio.timeout(120):
        while not (found := condition()):  # noqa: ASYNC110
            await asyncio.sleep(0.005)
    return found


class Station:
    """The other end: it hears everything and sends commands."""

    def __init__(self):
        self.heard = []

    def hear(self, topic, payload, retained):
        self.heard.append((topic.removeprefix(ROOT), json.loads(payload or "null")))

    def on(self, prefix):
        return [message for topic, message in self.heard if topic.startswith(prefix)]

    def entries(self, key, **wanted):
        entries = (entry for message in self.on("telemetry/") for entry in message.get(key, []))
        return [entry for entry in entries if wanted.items() <= entry.items()]

    def states(self, branch):
        """The positions reported for a switch, without repeats."""
        states = [entry["state"] for entry in self.entries("switches", branch=branch)]
        return [state for n, state in enumerate(states) if states[n - 1 : n] != [state]]

    def command(self, branch, action, id="c1", life_s=600):
        fields = {"id": id, "branch": branch, "action": action, "ts": time.time()}
        payload = json.dumps(fields | {"expires": time.time() + life_s})
        self.link.send(f"{ROOT}command/{branch}", payload, qos=1)

    async def ack(self, branch, count=1):
        await until(lambda: len(self.on(f"ack/{branch}")) >= count)
        return self.on(f"ack/{branch}")[count - 1]

    async def further_reports(self):
        """Wait for long enough that a switch would have moved."""
        count = len(self.on("telemetry/"))
        await until(lambda: len(self.on("telemetry/")) > count + 12)


@contextlib.asynccontextmanager
async def rig(broker, *faults, security=None, **settings):
    address = BrokerSettings(**security or {"url": broker.url}).load()
    settings = FtuSettings(**{"ftus": 3, "interval_s": 0.03, "travel_s": 0.01} | settings)
    scenario = Scenario([Fault(**fault) for fault in faults])
    station = Station()
    station.testbed = Testbed(load_network(IEEE33), address, settings, scenario=scenario)
    async with Connection(address, station.hear) as station.link:
        await station.link.listen(ROOT + "#")
        async with station.testbed.running():
            await station.testbed.connected()
            yield station


async def test_the_ftus_report_every_load_and_position(broker):
    async with rig(broker) as station:
        await until(lambda: len({entry["bus"] for entry in station.entries("loads")}) == 33)
        loads = {entry["bus"]: entry["p_kw"] for entry in station.entries("loads")}
        assert sum(loads.values()) == 3715  # Baran and Wu's total
        assert {e["branch"] for e in station.entries("switches", state="open")} == set(
            map(str, range(33, 38))
        )


async def test_flows_are_reported_in_place_of_loads(broker):
    async with rig(broker, measure="flows") as station:
        head = await until(lambda: station.entries("flows", branch="1"))
        assert head[0]["p_kw"] == pytest.approx(3715 + 202.68, abs=0.01)
        assert not station.entries("loads")


async def test_a_command_is_acknowledged_and_its_move_reported(broker):
    async with rig(broker) as station:
        station.command("33", "close")
        assert await station.ack("33") == {"id": "c1", "result": "accepted"}
        await until(lambda: station.states("33") == ["open", "transit", "closed"])


async def test_a_repeat_is_ignored_even_after_the_switch_has_moved_back(broker):
    async with rig(broker) as station:
        for id, action, state in (("c1", "close", "closed"), ("c2", "open", "open")):
            station.command("33", action, id)
            await station.ack("33", int(id[1]))
            await until(lambda state=state: station.states("33")[1:][-1:] == [state])
        station.command("33", "close", "c1")
        await station.ack("33", 3)
        await station.further_reports()
        assert station.testbed.field.record.operations == 2


@pytest.mark.parametrize(
    ("faults", "life_s", "reason"),
    [
        ([], -1, "expired"),
        ([{"kind": "late", "delay_s": 0.2}], 0.1, "expired"),
        ([{"kind": "refused", "branch": "33"}], 600, "interlocked"),
        ([{"kind": "local", "branch": "33"}], 600, "in local control"),
    ],
)
async def test_a_refused_command_moves_nothing(broker, faults, life_s, reason):
    async with rig(broker, *faults) as station:
        station.command("33", "close", life_s=life_s)
        assert await station.ack("33") == {"id": "c1", "result": "refused", "reason": reason}
        await station.further_reports()
        assert station.states("33") == ["open"]
        assert bool(station.entries("switches", local=True)) == (reason == "in local control")


async def test_a_lost_command_and_a_garbled_one_get_no_answer_but_the_next_does(broker):
    async with rig(broker, {"kind": "lost", "count": 1}) as station:
        station.link.send(ROOT + "command/33", "[1]", qos=1)
        station.command("33", "close", "c1")
        station.command("33", "close", "c2")
        assert (await station.ack("33"))["id"] == "c2"


async def test_a_doubled_command_is_answered_twice_and_obeyed_once(broker):
    async with rig(broker, {"kind": "doubled"}) as station:
        station.command("33", "close")
        assert (await station.ack("33", 2))["result"] == "accepted"
        await until(lambda: station.states("33") == ["open", "transit", "closed"])


async def test_a_switch_that_will_not_open_still_closes(broker):
    async with rig(broker, {"kind": "stuck", "action": "open"}) as station:
        station.command("33", "close")
        await until(lambda: "closed" in station.states("33"))
        station.command("33", "open", "c2")
        assert (await station.ack("33", 2))["result"] == "accepted"
        await station.further_reports()
        assert station.states("33")[-1] == "closed"


@pytest.mark.parametrize(
    ("fault", "states", "conducts"),
    [
        ({"kind": "transit"}, ["open", "transit"], False),
        ({"kind": "slow", "delay_s": 600}, ["open", "transit"], False),
        ({"kind": "slow", "delay_s": 0.05}, ["open", "transit", "closed"], True),
        ({"kind": "late_confirmation", "delay_s": 600}, ["open", "transit"], True),
        ({"kind": "late_confirmation", "delay_s": 0.05}, ["open", "transit", "closed"], True),
        ({"kind": "unknown", "branch": "33"}, ["unknown"], True),
    ],
)
async def test_faults_of_a_switch_show_in_its_reports(broker, fault, states, conducts):
    async with rig(broker, fault) as station:
        station.command("33", "close")
        await station.ack("33")
        await until(lambda: station.states("33") == states and station.testbed.field.loops == conducts)
        await station.further_reports()
        assert (station.states("33"), station.testbed.field.loops) == (states, conducts)


async def test_a_trip_darkens_its_section(broker):
    async with rig(broker, {"kind": "uncommanded", "branch": "17", "action": "open"}) as station:
        await until(lambda: station.entries("voltages", bus="18", vm_pu=0))
        assert station.entries("loads", bus="18")[-1]["p_kw"] == 0
        assert station.testbed.summary()["lost_supply"] == ["18"]


async def test_an_ftu_that_goes_offline_leaves_its_will_and_comes_back(broker):
    async with rig(broker) as station:
        fault = Fault(kind="offline", ftu="ftu-2", at_s=station.testbed.elapsed_s)
        station.testbed.scenario.faults = (fault,)
        await until(lambda: {"online": False} in station.on("telemetry/ftu-2"))
        assert station.testbed.online == 2
        station.testbed.scenario.faults = ()
        await until(lambda: "loads" in station.on("telemetry/ftu-2")[-1])


async def test_a_silent_ftu_sends_nothing_and_a_confused_one_sends_watts(broker):
    async with rig(broker, {"kind": "silent", "ftu": "ftu-3"}, {"kind": "watts", "ftu": "ftu-1"}) as station:
        assert (await until(lambda: station.entries("loads", bus="2")))[0]["p_kw"] == 100_000
        await station.further_reports()
        assert not station.on("telemetry/ftu-3")


async def test_ftus_that_take_jobs_announce_their_capacity(broker):
    async with rig(broker, offload=True) as station:
        await until(lambda: len(station.on("capacity/")) == 3)
        assert all(capacity["loops"] > 0 for capacity in station.on("capacity/"))


async def test_the_ftus_come_back_after_the_broker_restarts(broker):
    address = BrokerSettings(url=broker.url).load()
    async with Testbed(
        load_network(IEEE33), address, FtuSettings(ftus=3, interval_s=0.05)
    ).running() as testbed:
        await testbed.connected()
        broker.kill()
        await until(lambda: testbed.online == 0)
        broker.start()
        await until(lambda: testbed.online == 3)


async def test_the_ftus_work_over_mutual_tls(tmp_path):
    authority, ca, pem = trustme.CA(), tmp_path / "ca.pem", tmp_path / "both.pem"
    authority.cert_pem.write_to_path(ca)
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(pem)
    with Mosquitto(
        tmp_path, f"cafile {ca}\ncertfile {pem}\nkeyfile {pem}\nrequire_certificate true"
    ) as broker:
        security = {"url": broker.url.replace("mqtt", "mqtts"), "ca_file": ca, "cert_file": pem}
        async with rig(broker, security=security) as station:
            station.command("33", "close")
            await until(lambda: "closed" in station.states("33"))


@pytest.mark.parametrize("interrogable", [True, False])
async def test_ftus_that_report_on_change_speak_again_only_when_asked(broker, interrogable):
    async with rig(
        broker, {"kind": "lost_confirmation"}, on_change=True, interrogable=interrogable
    ) as station:
        station.command("33", "close")
        await station.further_reports()
        assert [entry["state"] for entry in station.entries("switches", branch="33")] == ["open", "transit"]

        station.heard.clear()
        asked = time.time()
        station.link.send(ROOT + "interrogation", json.dumps({"ts": asked, "branches": ["33"]}), qos=1)
        await station.further_reports()
        answers = [message for message in station.on("telemetry/") if "switches" in message]

    assert len(answers) == interrogable
    assert station.states("33") == ["closed"] * interrogable
    assert all(each["interrogable"] and each["ts"] > asked and len(each["switches"]) > 1 for each in answers)


@pytest.mark.parametrize(
    ("kind", "states", "loops"),
    [("bounce", ["closed", "open", "closed", "open", "closed"], 1), ("unlatched", ["closed", "open"], 0)],
)
async def test_a_contact_bounces_and_a_tie_fails_to_latch(broker, kind, states, loops):
    async with rig(broker, {"kind": kind, "delay_s": 0.04}) as station:
        station.command("33", "close")
        await until(lambda: station.states("33") == ["open", "transit", *states])
        await station.further_reports()

        assert (len(station.states("33")), station.testbed.field.loops) == (2 + len(states), loops)


async def test_a_fault_is_reported_as_a_lockout_and_by_its_indicators(broker):
    faults = (
        {"kind": "fault", "branch": "3"},
        {"kind": "indicator_wrong", "branch": "20"},
        {"kind": "indicator_missing", "branch": "2"},
    )
    async with rig(broker, *faults) as station:
        await until(lambda: station.entries("switches", branch="1", state="open", lockout=True))
        await station.further_reports()
        assert {entry["branch"] for entry in station.entries("faults", passed=True)} == {"1", "3", "20"}
        assert station.entries("faults", branch="4") and not station.entries("faults", branch="2")

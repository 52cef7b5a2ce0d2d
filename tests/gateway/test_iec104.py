"""The gateway between a station built on c104 and a plain MQTT client."""

import asyncio
import contextlib
import json
import socket
import threading
import time
import uuid
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import c104
import pytest

from sda_daemon.formats import IEEE33, load_network
from sda_daemon.gateway.iec104 import asdus
from sda_daemon.gateway.iec104.link import Iec104Link
from sda_daemon.gateway.point_list import read_points
from sda_daemon.gateway.process import run_gateway
from sda_daemon.gateway.settings import GatewayConfig, Iec104Settings
from tests.gateway.stations import KW, C104Grid
from tests.service.field import Peer
from tests.support.daemon import wait
from tests.support.relay import Relay

ROOT = "sda/ieee33/"
ON, OFF = c104.Double.ON, c104.Double.OFF


class Master(Peer):
    """The daemon's place on the topics."""

    def __init__(self, broker):
        super().__init__(broker, ROOT + "telemetry/+", ROOT + "ack/+")

    def entries(self, key, **wanted):
        entries = (entry | {"ts": m["ts"]} for m in self.payloads("/rtu") for entry in m.get(key, []))
        return [entry for entry in entries if wanted.items() <= entry.items()]

    def states(self, branch):
        return [entry["state"] for entry in self.entries("switches", branch=str(branch))]

    def ask(self, **fields):
        """Interrogate, and return the answer."""
        self.heard.clear()
        self.publish(ROOT + "interrogation", {"ts": (asked := time.time()), **fields}, qos=1)
        return wait(
            lambda: [m for m in self.payloads("/rtu") if len(m.get("switches", ())) > 30 and m["ts"] > asked]
        )[0]

    def send(self, branch, action, life_s=30, id=None):
        fields = {"id": id or uuid.uuid4().hex, "branch": branch, "action": action, "ts": time.time()}
        self.publish(f"{ROOT}command/{branch}", fields | {"expires": time.time() + life_s}, qos=1)
        return fields["id"]

    def acks(self, id):
        acks = (json.loads(message.payload) for message in self.heard if "/ack/" in message.topic)
        return [ack.get("reason", ack["result"]).partition(":")[0] for ack in acks if ack["id"] == id]

    def command(self, *arguments, **options):
        """Command, and return "accepted" or the cause of the refusal."""
        id = self.send(*arguments, **options)
        return wait(lambda: self.acks(id))[0]


@contextlib.contextmanager
def joined(folder, broker, grid, rows="", station=(), edit=("", ""), online=True, before=(), **iec104):
    """Run the gateway in a thread. Gives the master, with the relay to the station as `.relay`."""
    (folder / "points.csv").write_text(grid.point_list().replace(*edit) + rows)
    with grid, Relay(grid) as relay, Master(broker) as master:
        stations = [
            *({"host": grid.host, "port": relay.port} | each for each in before),
            {"name": "rtu", "host": grid.host, "port": relay.port, "common_address": 7, **dict(station)},
        ]
        config = GatewayConfig(
            network=IEEE33,
            points=folder / "points.csv",
            broker={"url": broker.url},
            iec104=iec104,
            stations=stations,
        )
        points = read_points(config.points, load_network(IEEE33), {each["name"] for each in stations})
        loop, master.relay = asyncio.new_event_loop(), relay
        task = loop.create_task(run_gateway(config, "ieee33", points, config.broker.load()))
        thread = threading.Thread(target=loop.run_until_complete, args=[asyncio.wait([task])])
        thread.start()
        try:
            wait(lambda: not online or master.states(1) or task.done())
            yield master
            assert not task.done(), task.exception()
        finally:
            loop.call_soon_threadsafe(task.cancel)
            thread.join()
            loop.close()


@pytest.fixture
def grid():
    return C104Grid(IEEE33)


def test_an_interrogation_gives_every_position_and_scaled_load(tmp_path, broker, grid):
    with joined(tmp_path, broker, grid) as master:
        answer = master.ask()

    assert answer["interrogable"]
    assert {s["branch"] for s in answer["switches"] if s["state"] == "open"} == {"33", "34", "35", "36", "37"}
    totals = [sum(load[key] for load in answer["loads"]) for key in ("p_kw", "q_kvar")]
    assert totals == pytest.approx([3715, 2300])  # Baran and Wu's


def test_an_answer_comes_from_the_station_and_bears_the_time_of_asking(tmp_path, broker, grid):
    with joined(tmp_path, broker, grid) as master:
        grid.show(7, OFF, spontaneous=False)
        assert {"branch": "7", "state": "open"} in master.ask(branches=["7"])["switches"]

        count = grid.interrogations
        master.relay.stalled = True
        master.heard.clear()
        master.publish(ROOT + "interrogation", {"ts": time.time(), "branches": ["no such switch"]}, qos=1)
        time.sleep(0.4)
        assert grid.interrogations == count

        master.publish(ROOT + "interrogation", {"ts": time.time()}, qos=1)
        wait(lambda: grid.interrogations > count)
        released = time.time()
        time.sleep(0.3)
        assert master.states(7) == []
        master.relay.stalled = False
        assert wait(lambda: master.entries("switches", branch="7"))[0]["ts"] < released


def test_double_points_and_quality_bits(tmp_path, broker, grid):
    bits = [c104.Quality.Invalid, c104.Quality.NonTopical, c104.Quality.Substituted, c104.Quality.Blocked]
    with joined(tmp_path, broker, grid) as master:
        master.ask()
        master.heard.clear()
        for state in (c104.Double.INTERMEDIATE, OFF, c104.Double.INDETERMINATE, ON):
            grid.show(7, state)
        for bit in bits:
            grid.show(8, ON, bit)
        grid.set(KW + 2, c104.ShortInfo(0.5, c104.Quality.Overflow))
        wait(lambda: len(master.states(8)) == 4)

        assert master.states(7) == ["transit", "open", "unknown", "closed"]
        assert master.states(8) == ["unknown"] * 4
        assert "2" not in [load["bus"] for load in master.ask()["loads"]]


def test_a_change_within_the_deadband_waits_until_it_adds_up(tmp_path, broker, grid):
    with joined(tmp_path, broker, grid) as master:
        master.ask()
        master.heard.clear()
        for mw in (0.102, 0.104, 0.106):  # from 100 kW, with a deadband of 5
            grid.set(KW + 2, c104.ShortInfo(mw))
            time.sleep(0.15)

        assert [(round(e["p_kw"]), e["q_kvar"]) for e in wait(lambda: master.entries("loads"))] == [(106, 60)]


def test_the_other_signals_and_types(tmp_path, broker, grid):
    grid.add(1, c104.Type.M_ME_NA_1, c104.NormalizedFloat(0.5))
    grid.add(2, c104.Type.M_ME_NC_1, 12.4)
    for address in (3, 4, 5):
        grid.add(address, c104.Type.M_SP_NA_1, True)
    rows = "rtu,1,head_a,1,400\nrtu,2,voltage_kv,1\nrtu,3,lockout,7\nrtu,4,fault,7\n"
    rows += "rtu,5,local,,-1\nrtu,6,flow_a,2\n"
    with joined(tmp_path, broker, grid, rows) as master:
        answer = master.ask()
        assert answer["heads"] == [{"branch": "1", "i_a": pytest.approx(200, abs=0.02)}]
        assert answer["voltages"] == [{"bus": "1", "u_kv": pytest.approx(12.4)}]
        assert (answer["faults"], answer.get("flows")) == ([{"branch": "7", "passed": True}], None)
        assert [s for s in answer["switches"] if len(s) > 2] == [
            {"branch": "7", "state": "closed", "lockout": True}
        ]

        grid.set(5, c104.SingleInfo(False))  # the station's "remote" contact
        wait(lambda: len(master.entries("switches", local=True)) == 37)
        assert (master.command("33", "close"), grid.commands) == ("local", [])


@pytest.mark.parametrize(
    ("zone", "error_h", "believed"),
    [("UTC", 0, True), ("Asia/Tokyo", 9, True), ("UTC", 9, False), ("UTC", -0.01, False)],
)
def test_a_time_tag_is_read_in_the_stations_zone_and_an_old_event_proves_nothing(
    tmp_path, broker, grid, zone, error_h, believed
):
    with joined(tmp_path, broker, grid, station={"time_zone": zone}) as master:
        master.ask()
        time.sleep(0.35)
        master.heard.clear()
        grid.clock_error = timedelta(hours=error_h, seconds=-0.25)
        moved = time.time()
        grid.show(7, OFF)
        wait(lambda: "open" in master.states(7))

        assert master.states(7) == (["open"] if believed else ["unknown", "open"])
        if believed:
            assert master.entries("switches")[0]["ts"] == pytest.approx(moved - 0.25, abs=0.1)


def test_a_sequence_is_read_with_a_tag_for_each_value_or_one_for_all_and_no_other_way():
    head, tag = bytes.fromhex("1f82 1400 0700 050000"), bytes.fromhex("a2b33610190c1a")
    for body in (b"\x02" + tag + b"\x01" + tag, b"\x02\x01" + tag):
        read = [(each.io_address, asdus.value_of(each.data)) for each in asdus.decode(head + body)]
        assert read == [(5, "closed"), (6, "open")]
    with pytest.raises(ValueError, match="do not fit"):
        asdus.decode(head + b"\x02" + tag + b"\x01" + tag[:3])


def test_the_summer_bit_settles_the_hour_that_comes_twice():
    berlin = ZoneInfo("Europe/Berlin")
    first, second = (datetime(2025, 10, 26, hour, 30, 1, 250_000, UTC).timestamp() for hour in (0, 1))
    tags = [asdus.tag_of(moment, berlin) for moment in (first, second)]

    assert [(tag.hours, tag.milliseconds, tag.summer_time) for tag in tags] == [
        (2, 1250, True),
        (2, 1250, False),
    ]
    assert [asdus.seconds_of(tag, berlin, first) for tag in tags] == [first, second]


def test_a_command_is_selected_and_executed_once(tmp_path, broker, grid):
    with joined(tmp_path, broker, grid) as master:
        assert master.command("33", "close", id="c1") == "accepted"
        master.send("33", "close", id="c1")
        wait(lambda: len(master.acks("c1")) == 2 and master.states(33)[-1] == "closed")
        assert master.command("33", "close") == "accepted"

    assert grid.commands == [("select", "close", 33), ("execute", "close", 33)]


def test_direct_single_commands_with_time_tags(tmp_path, broker):
    grid = C104Grid(IEEE33, c104.CommandMode.DIRECT, c104.Type.C_SC_TA_1)
    with joined(
        tmp_path, broker, grid, edit=(",command", ",single_command"), select=False, command_time_tags=True
    ) as master:
        assert master.command("33", "close") == "accepted"
        assert abs(grid.station.get_point(2033).recorded_at.timestamp() - time.time()) < 30

    assert grid.commands == [("execute", "close", 33)]


def test_each_refusal_names_its_cause(tmp_path, broker, grid):
    grid.intercept = lambda branch: c104.ResponseState.FAILURE
    grid.station.get_point(2033).command_mode = c104.CommandMode.DIRECT
    with joined(tmp_path, broker, grid, edit=("rtu,2036,", "rtu,9999,")) as master:
        assert master.command("37", "close", life_s=-1) == "expired"
        assert master.command("33", "close") == "select_refused"
        assert master.command("34", "close") == "execute_refused"
        assert master.command("36", "close") == "unknown_to_station"
        master.relay.stalled = True
        unanswered = master.send("35", "close", life_s=2)
        assert master.command("37", "close") == "busy"
        assert wait(lambda: master.acks(unanswered)) == ["select_unanswered"]
        wait(lambda: grid.commands[-1] == ("cancel", "close", 35))

    assert [branch for stage, _, branch in grid.commands if stage == "execute"] == [34]
    assert grid.open == {"33", "34", "35", "36", "37"}


def test_a_dead_link_makes_the_points_unknown_and_no_command_waits_for_the_next(tmp_path, broker, grid):
    with joined(tmp_path, broker, grid, t1_s=1, t2_s=0.5, t3_s=0.3) as master:
        master.ask()
        master.relay.stalled = True  # nothing says that the link is dead
        caught = master.send("33", "close")
        wait(lambda: master.last("/rtu") == {"online": False})
        assert wait(lambda: master.acks(caught)) == ["select_unanswered"]
        assert master.command("34", "close") == "no_link"

        grid.show(7, OFF, spontaneous=False)
        master.heard.clear()
        master.relay.stalled = False
        assert wait(lambda: master.states(7)) == ["open"]
        master.ask()

    assert [stage for stage, *_ in grid.commands] == ["select"]


def test_an_execution_that_is_not_confirmed_gets_no_ack_and_costs_the_link(tmp_path, broker, grid):
    with joined(tmp_path, broker, grid) as master:
        grid.intercept = lambda branch: c104.ResponseState.NONE
        master.ask()
        id = master.send("33", "close", life_s=1.5)
        wait(lambda: {"online": False} in master.payloads("/rtu"))
        wait(lambda: master.last("/rtu").get("switches"))

        assert master.acks(id) == []


def test_a_wrong_common_address_is_named_and_reports_nothing(tmp_path, broker, grid, caplog):
    with joined(
        tmp_path, broker, grid, station={"common_address": 8}, online=False, t1_s=1, t2_s=0.5
    ) as master:
        wait(lambda: "interrogation" in caplog.text and master.heard)

        assert all(message == {"online": False} for message in master.payloads("/rtu"))


def test_after_a_lost_broker_the_station_is_read_afresh(tmp_path, broker, grid):
    with joined(tmp_path, broker, grid) as master:
        broker.kill()
        grid.show(7, OFF, spontaneous=False)
        count = grid.interrogations
        broker.start()
        wait(lambda: grid.interrogations > count)
        wait(lambda: master.publish(ROOT + "telemetry/echo", {}) and master.payloads("/echo"))

        assert {"branch": "7", "state": "open"} in master.ask()["switches"]


async def test_a_connection_ends_with_a_reset_so_that_the_kernel_delivers_nothing_later():
    with socket.create_server(("127.0.0.1", 0)) as server:
        link = Iec104Link(*server.getsockname(), Iec104Settings())
        task = asyncio.create_task(link.run({}))
        with (await asyncio.to_thread(server.accept))[0] as station:
            assert await asyncio.to_thread(station.recv, 6) == bytes.fromhex("680407000000")  # STARTDT
            station.sendall(bytes.fromhex("68040b000000"))
            await asyncio.to_thread(wait, lambda: link.connection)
            link.connection.close()
            with pytest.raises(ConnectionResetError):
                await asyncio.to_thread(station.recv, 1)
        task.cancel()

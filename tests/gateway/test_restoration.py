"""A fault on ieee33, from the files of `sda init` to the way back, against c104 as the station."""

import csv
import json
import sys
import threading
from datetime import datetime, timedelta

import c104
import networkx as nx
import numpy as np

from sda_simulators.broker import free_port
from tests.support.daemon import INLINE, Daemon
from tests.support.deployed import edit, init, mosquitto, running
from tests.support.judges import judge

TYPES = {"position": c104.Type.M_DP_TB_1, "lockout": c104.Type.M_SP_TB_1, "fault": c104.Type.M_SP_TB_1}


class Station:
    """Has the points of a deployment's list, and measures what its switches leave supplied."""

    def __init__(self, site):
        self.document = json.loads((site / "network.json").read_text())
        self.closed = {branch["id"]: branch.get("closed", True) for branch in self.document["branches"]}
        self.ever_supplied, self.points, self.port = set(), {}, free_port()
        self.server = c104.Server(ip="127.0.0.1", port=self.port, tick_rate_ms=50)
        station = self.server.add_station(common_address=1)

        def on_command(
            point: c104.Point, previous_info: c104.Information, message: c104.IncomingMessage
        ) -> c104.ResponseState:
            branch = next(key[1] for key, each in self.points.items() if each.io_address == point.io_address)
            threading.Timer(0.02, self.move, (branch, point.value == c104.Double.ON)).start()
            return c104.ResponseState.SUCCESS

        for row in csv.DictReader((site / "points.csv").read_text().splitlines()):
            address, signal = int(row["address"]), row["signal"]
            if signal == "command":
                mode = c104.CommandMode.SELECT_AND_EXECUTE
                point = station.add_point(io_address=address, type=c104.Type.C_DC_NA_1, command_mode=mode)
                point.on_receive(callable=on_command)
            else:
                point = station.add_point(io_address=address, type=TYPES.get(signal, c104.Type.M_ME_NC_1))
            self.points[signal, row["device"]] = point
        for branch, closed in self.closed.items():
            self.points["position", branch].value = c104.Double.ON if closed else c104.Double.OFF
        self.measure()

    @property
    def supplied(self):
        graph = nx.Graph((b["from"], b["to"]) for b in self.document["branches"] if self.closed[b["id"]])
        graph.add_node("1")
        return nx.node_connected_component(graph, "1")

    def send(self, signal, device, info):
        (point := self.points[signal, device]).info = info
        if self.server.is_running:
            point.transmit(cause=c104.Cot.SPONTANEOUS)

    def indicate(self, signal, branch, on, late_s=0):
        self.send(signal, branch, c104.SingleInfo(on, recorded_at=datetime.now() - timedelta(seconds=late_s)))

    def move(self, branch, close):
        self.closed[branch] = close
        state = c104.Double.ON if close else c104.Double.OFF
        self.send("position", branch, c104.DoubleInfo(state, recorded_at=datetime.now()))
        if close:
            self.indicate("lockout", branch, False)
        self.measure()

    def measure(self):
        self.ever_supplied |= (live := self.supplied)
        buses = [bus for bus in self.document["buses"] if bus["id"] in live]
        branches = [b for b in self.document["branches"] if self.closed[b["id"]] and b["from"] in live]
        for bus in self.document["buses"][1:]:
            for signal, key in (("load_kw", "p_kw"), ("load_kvar", "q_kvar")):
                self.send(signal, bus["id"], c104.ShortInfo(float(bus[key] * (bus["id"] in live))))
        if len(branches) < len(buses):  # the judge solves no loop
            flow = judge(self.document | {"buses": buses, "branches": branches}, np.ones(len(branches), bool))
            self.send("head_a", "1", c104.ShortInfo(float(flow.current_a[0][0])))


def test_a_lockout_a_located_fault_an_approved_restoration_and_the_way_back(tmp_path):
    site, port = tmp_path / "site", free_port()
    init(site, "--broker", url := f"mqtts://localhost:{port}")
    station = Station(site)
    normal = dict(station.closed)
    edit(site / "gateway.toml", "port = 2404", f"port = {station.port}")
    files = {"ca_file": "ca.crt", "cert_file": "daemon.crt", "key_file": "daemon.key"}
    tls = {key: str(site / "tls" / name) for key, name in files.items()}
    settings = {
        "mode": "approve",
        "workers": INLINE,
        "switching": {"settle_s": 0.05, "confirm_timeout_s": 2},
        "restoration": {"wait_s": 1},
    }

    def offered(kind):
        return (plan := daemon.status()["plan"]) and plan["kind"] == kind and plan

    station.server.start()
    try:
        with (
            mosquitto(site, port),
            running(
                tmp_path / "gateway.log",
                *(sys.executable, "-m", "sda_daemon", "gateway", "iec104", site / "gateway.toml"),
            ),
            Daemon(tmp_path, url, site / "network.json", broker=tls, **settings) as daemon,
        ):
            daemon.until(lambda: offered("loss"))
            for branch in range(1, 9):
                station.indicate("fault", str(branch), True)
            for on in (True, False):  # the last one before the fault pulses, and its clock is off
                station.indicate("fault", "9", on, late_s=6)
            station.move("2", False)
            station.indicate("lockout", "2", True)
            station.ever_supplied.clear()

            daemon.until(lambda: offered("restore"))
            assert daemon.status()["restoration"]["unserved_buses"] == ["9", "10"]
            assert daemon.post("locate", breaker="2", branch="9")[0] == 200
            daemon.until(lambda: "9" not in daemon.status()["restoration"].get("unserved_buses", "9"))
            dark = set(daemon.status()["restoration"]["unserved_buses"])
            assert daemon.post("approve", plan=daemon.until(lambda: offered("restore"))["id"])[0] == 200
            daemon.until(
                lambda: len(station.supplied) == 33 - len(dark) and daemon.status()["phase"] == "idle"
            )
            assert not station.closed["9"] and dark <= {"10"} and not dark & station.ever_supplied

            assert daemon.post("repaired", branch="2")[0] == 200
            assert daemon.post("approve", plan=daemon.until(lambda: offered("return"))["id"])[0] == 200
            daemon.until(lambda: station.closed == normal and not daemon.status()["restoration"])
            assert [(each["kind"], each["subject"]) for each in daemon.status()["alarms"]] == [
                ("uncommanded", "2")
            ]
    finally:
        station.server.stop()

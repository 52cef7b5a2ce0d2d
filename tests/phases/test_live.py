"""The daemon on three phases."""

import asyncio
import json

import numpy as np
import pytest

from benchmarks.unbalanced_grids import OpenDss
from sda_daemon import NoSolutionError, load_network
from sda_daemon.control import Controller, Now, Settings, effects, events
from sda_daemon.grid import power_flow
from sda_daemon.protocol.telemetry import Telemetry
from sda_daemon.service.mqtt.broker import BrokerSettings
from sda_daemon.solver import Solver
from sda_simulators.device import FtuSettings
from sda_simulators.field import Field
from sda_simulators.testbed import Testbed
from tests.support.daemon import INLINE, NO_WAITS, Daemon
from tests.support.needs import ROOT
from tests.support.scripts import IEEE33_UNBALANCED, RING, network_of, shared_script

ANY_SAVING = {"operation_cost": 0, "min_saving_kw": 0}


@pytest.fixture(scope="module")
def ring(tmp_path_factory):
    return network_of(tmp_path_factory.mktemp("ring"), RING)


class Room:
    """A controller whose one FTU obeys, but for the commands that are `stuck`."""

    def __init__(self, network, stuck=(), **sections):
        self.field, self.stuck, self.time, self.commands = Field(network), set(stuck), 0.0, []
        self.lockouts = set()
        self.controller = Controller(network, Settings.model_validate({"policy": NO_WAITS, **sections}))
        self.tell(events.BrokerConnection(up=True))

    @property
    def now(self):
        return Now(self.time, 1.8e9 + self.time)

    def tell(self, event):
        for effect in self.controller.handle(event, self.now):
            if isinstance(effect, effects.Solve):
                try:
                    self.tell(events.Solved(effect.answer(Solver())))
                except NoSolutionError as error:
                    self.tell(events.SolveFailed(str(error)))
            elif isinstance(effect, effects.PlanRestoration):
                self.tell(effect.job())
            elif isinstance(effect, effects.Prepare):
                self.tell(events.Prepared(effect.command_id, True))
            elif isinstance(effect, effects.Send):
                self.commands.append(step := (effect.command.action, effect.command.branch))
                if step not in self.stuck:
                    k = self.field.network.branch_index[effect.command.branch]
                    self.field.operate(k, step[0] == "close", commanded=True)

    def report(self, **lists):
        self.time += 1
        network = self.field.network
        states = zip(network.branch_ids, np.where(self.field.closed, "closed", "open").tolist(), strict=True)
        switches = [{"branch": id_, "state": state, "lockout": id_ in self.lockouts} for id_, state in states]
        payload = json.dumps({"ts": self.now.epoch_s, "switches": switches, **lists}).encode()
        self.tell(events.TelemetryReceived("ftu", payload))
        self.tell(events.Tick())

    @property
    def loss_kw(self):
        return power_flow(self.controller.present(self.now).network).loss_kw


def test_loads_by_phase_travel_as_lists_and_a_balanced_daemon_gets_their_sum():
    entry = {"bus": "a", "p_kw": [1, 2, 3], "q_kvar": [0, 1, 0]}
    message = Telemetry.decode(json.dumps({"ts": 1, "loads": [entry, entry | {"p_kw": [1, 2]}]}).encode())
    assert (message.loads, len(message.unreadable)) == ([("a", 6, 1)], 1)
    assert json.loads(message.encode())["loads"] == [entry]


def test_a_load_counts_by_phase_if_so_reported_and_a_total_is_shared_as_in_the_model(ring):
    room = Room(ring)
    room.report(loads=[{"bus": "b", "p_kw": [0, 0, 500], "q_kvar": [0, 0, 90]}])
    assert room.loss_kw == pytest.approx(OpenDss(RING + "Load.b.bus1=b.3 kW=500 kvar=90").loss_kw(), rel=1e-4)
    room.report(loads=[{"bus": "b", "p_kw": 500, "q_kvar": 90}])
    assert room.loss_kw == pytest.approx(OpenDss(RING + "Load.b.kW=500 kvar=90").loss_kw())


def test_what_cannot_be_used_is_refused_by_name(ring):
    room = Room(ring)
    before_kw = room.loss_kw
    room.report(loads=[{"bus": "e", "p_kw": [50, 250, 0], "q_kvar": [0, 50, 0]}])  # it has phase 2 alone
    assert room.controller.live.counts.last_rejection["cause"] == "implausible"
    room.report(taps=[{"branch": "sa", "ratio": 1.02}], voltages=[{"bus": "s", "vm_pu": 1.05}])
    assert "taps are not followed on three phases" in room.controller.live.counts.last_rejection["detail"]
    assert room.loss_kw == before_kw


def test_a_section_left_on_one_phase_by_another_hand_is_an_outage(ring):
    room = Room(ring)
    room.field.operate(ring.branch_index["ed"], True, commanded=False)
    room.field.operate(ring.branch_index["cd"], False, commanded=False)
    for _ in range(10):
        room.report()
    assert room.field.record.lost_supply == {"d"}
    assert "outage" in {alarm["kind"] for alarm in room.controller.view(room.now)["alarms"]}


def test_a_single_phase_loop_is_never_ended_by_a_three_phase_switch(ring):
    start = ring.at(closed=~np.isin(ring.branch_ids, ["bc", "ed"]))
    room = Room(start, stuck=[("open", "be"), ("open", "ed")], mode="auto", policy=NO_WAITS | ANY_SAVING)
    loads = [
        {"bus": bus, "p_kw": kva.real, "q_kvar": kva.imag}
        for bus, kva in zip(ring.bus_ids, ring.load_kva, strict=True)
    ]
    for _ in range(200):
        room.report(loads=loads)
    assert set(room.commands) == {("close", "ed"), ("open", "be"), ("open", "ed")}
    assert room.field.record.safe


def test_after_a_lockout_supply_comes_back_on_every_phase(ring):
    room = Room(
        ring, mode="auto", policy={"operation_cost": 0, "min_saving_kw": 1e6}, restoration={"mode": "auto"}
    )
    loads = [
        {"bus": bus, "p_kw": s.real, "q_kvar": s.imag}
        for bus, s in zip(ring.bus_ids, ring.load_kva, strict=True)
    ]
    for _ in range(10):
        room.report(loads=loads)
    room.field.trip(ring.branch_index["sa"])
    room.lockouts.add("sa")
    for _ in range(100):
        room.report(faults=[{"branch": id_, "passed": id_ == "sa"} for id_ in ring.branch_ids])
    assert room.commands == [("open", "ab"), ("close", "ds")]
    assert room.field.supplied.tolist() == [bus != "a" for bus in ring.bus_ids]


async def test_the_daemon_takes_the_unbalanced_33_bus_grid_to_its_best_state(tmp_path, broker):
    path = shared_script(IEEE33_UNBALANCED)
    settings = FtuSettings(measure="phases", ftus=4, interval_s=0.2)
    testbed = Testbed(load_network(path), BrokerSettings(url=broker.url).load(), settings)
    with Daemon(tmp_path, broker.url, path, mode="auto", policy=NO_WAITS, workers=INLINE) as daemon:
        async with testbed.running():

            def is_best():
                return testbed.field.now.open_branches == ["7", "9", "14", "28", "32"]

            await asyncio.to_thread(daemon.until, lambda: is_best() and daemon.status()["plan"] is None)
            assert daemon.status()["loss_kw"]["present"] == pytest.approx(192.39, abs=0.01)
    assert testbed.field.record.safe
    assert (testbed.field.record.most_loops, testbed.field.record.lost_supply) == (1, set())


@pytest.mark.parametrize(("operation_cost", "moves"), [(1, True), (1e4, False)])
def test_on_three_phases_too_it_switches_only_where_that_pays(operation_cost, moves, tmp_path):
    script = (
        (ROOT / "tests/formats/inputs/fuse.dss").read_text().replace("RatedCurrent=40", "RatedCurrent=400")
    )
    network = network_of(tmp_path, script)
    room = Room(network, mode="auto", policy=NO_WAITS | {"operation_cost": operation_cost})
    loads = zip(network.bus_ids, network.load_kva, strict=True)
    loads = [{"bus": bus, "p_kw": kva.real, "q_kvar": kva.imag} for bus, kva in loads]
    for _ in range(40):
        room.report(loads=loads)
    assert bool(room.commands) == moves

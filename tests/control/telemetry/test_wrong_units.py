"""Readings in a wrong unit are not believed, and nothing that a real grid does is taken for one."""

import json
import random
import re

import numpy as np
import pytest

from benchmarks.estimation import amperes
from sda_daemon.control import effects, events
from sda_daemon.grid import power_flow
from sda_daemon.grid.phases.loads import phase_loads_kva
from tests.simulation.timeline import EPOCH
from tests.support.control_room import ControlRoom, ieee33, rings
from tests.support.scripts import RING, network_of
from tests.support.telemetry import Field

MEGA, WATTS = 1e-3, 1e3
A = ["a1", "a2", "a3", "a4"]


class Room(ControlRoom):
    """`ftu_of` names the FTU of a bus or a branch, and `unit` has a factor for those that err."""

    def __init__(self, grid=None, ftu_of=str, unit=(), meters=(), loads=True, mode="auto", **options):
        self.ftu_of, self.unit, self.meters, self.measures_loads = ftu_of, dict(unit), dict(meters), loads
        self.noise_kw = 0.0
        super().__init__(grid or rings("ab"), mode, **options)

    @property
    def truth(self):
        network, supplied = self.network, self.wiring.supplied()
        load_kva = [self.loads[bus] * (bus in supplied) for bus in network.bus_ids]
        closed = [k in self.wiring.closed for k in network.branch_ids]
        return power_flow(network.at(load_kva=load_kva, closed=closed))

    @property
    def used_kw(self):
        return dict(zip(self.network.bus_ids, self.controller.grid_view(self.now)["p_kw"], strict=True))

    @property
    def found(self):
        """The likely unit, with the FTUs that are named for it."""
        alarms = [alarm for alarm in self.view["alarms"] if alarm["kind"] == "wrong_unit"]
        return {re.search("look like (.*):", alarm["text"])[1]: set(alarm["ftus"]) for alarm in alarms}

    def scale(self, factor, buses=A):
        self.loads |= dict.fromkeys(buses, factor * (400 + 100j))
        return self

    def report(self, loads=True, switches=True, ftu="ftu"):
        super().report(False, switches)
        messages, supplied, truth = {}, self.wiring.supplied(), self.meters and self.truth

        def add(kind, element, **values):
            values = {name: float(value) * self.unit.get(element, 1) for name, value in values.items()}
            entry = {"bus" if kind == "loads" else "branch": element, **values}
            messages.setdefault(self.ftu_of(element), {}).setdefault(kind, []).append(entry)

        for bus, kva in self.loads.items() if loads and self.measures_loads else ():
            kva = kva if bus in supplied else self.noise_kw * (1 + 0.25j)
            add("loads", bus, p_kw=kva.real, q_kvar=kva.imag)
        for branch, kind in self.meters.items() if loads else ():
            k = self.network.branch_index[branch]
            if kind == "currents":
                add("flows", branch, i_a=amperes(truth)[k] + self.noise_kw / 20)
            else:
                add(kind, branch, p_kw=truth.from_kva[k].real + self.noise_kw, q_kvar=truth.from_kva[k].imag)
        for name, message in messages.items():
            payload = json.dumps({"ts": EPOCH + self.time, **message}).encode()
            self.tell(events.TelemetryReceived(name, payload))
        return self


def by_feeder(element):
    return element[0]


def one_for_all(_):
    return "scada"


def moved(room):
    return {step.split()[1][0] for step in room.steps}


@pytest.mark.parametrize("level", [1, 0.1])
@pytest.mark.parametrize("ftu_of", [str, by_feeder, one_for_all])
@pytest.mark.parametrize(("factor", "likely"), [(MEGA, "MW for kW"), (WATTS, "W for kW")])
def test_a_feeder_in_a_wrong_unit_is_named_and_left_alone_and_the_other_is_switched(
    factor, likely, ftu_of, level
):
    room = Room(ftu_of=ftu_of, unit=dict.fromkeys(A, factor)).scale(level).run(30)

    assert (moved(room), room.found) == ({"b"}, {likely: set(map(ftu_of, A))})
    assert [room.used_kw[bus] for bus in A] == [400] * 4
    assert room.view["telemetry"]["feeder_coverage"]["a01"] == 0

    room.unit = {}
    room.scale(1).run(30)
    assert (moved(room), room.found) == ({"a", "b"}, {})


@pytest.mark.parametrize("factor", [MEGA, WATTS])
@pytest.mark.parametrize("wrong", [A, ["a3"]])
def test_a_unit_that_changes_later_leaves_the_last_believed_loads(factor, wrong):
    room = Room(mode="approve").scale(1.3).run(10)
    for bus in wrong:  # one FTU after another gets new firmware
        room.unit[bus] = factor
        room.run(2)
    room.scale(0.6, wrong).run(5)

    assert list(room.found.values()) == [set(wrong)]
    assert [room.used_kw[bus] for bus in A] == pytest.approx([520] * 4)
    room.tell(events.SetMode("auto", "ann"))
    assert moved(room.run(30)) == {"b"}


@pytest.mark.parametrize("later", [False, True])
@pytest.mark.parametrize("loads", [False, True])
@pytest.mark.parametrize(
    ("kind", "factor", "likely"),
    [
        ("heads", MEGA, "MW for kW"),
        ("flows", WATTS, "W for kW"),
        ("currents", MEGA, "kA for A"),
        ("currents", WATTS, "mA for A"),
    ],
)
def test_a_meter_on_a_branch_in_a_wrong_unit_moves_no_load(kind, factor, likely, loads, later):
    room = Room(meters=dict.fromkeys(["a01", "b01"], kind), loads=loads, mode="advisory").run(5 * later)
    room.unit["a01"] = factor
    room.run(5).tell(events.SetMode("auto", "ann"))

    assert (room.run(20).found, "a" in moved(room)) == ({likely: {"a01"}}, False)
    assert [room.used_kw[bus] for bus in A] == pytest.approx([400] * 4, rel=0.02)


@pytest.mark.parametrize("wrong", [range(19, 23), range(26, 34), range(2, 34), [24]], ids=str)
def test_part_of_ieee33_in_megawatts_starts_no_switching(wrong):
    room = Room(ieee33(), unit=dict.fromkeys(map(str, wrong), MEGA)).run(20)

    assert (room.steps, room.found) == ([], {"MW for kW": set(map(str, wrong))})


@pytest.mark.parametrize("later", [False, True])
def test_a_restoration_reckons_with_the_loads_that_there_are(later):
    def restored(factor):
        grid = rings()
        grid["branches"] = [each | {"r_ohm": 3, "closed": each["id"] != "a23"} for each in grid["branches"]]
        room = Room(grid, mode="approve", policy={"grid_budget": 0}).run(5 * later)
        room.unit = dict.fromkeys(A, factor)
        room.run(10).lockouts.add("a01")
        room.indicators = {k: k in ("a01", "a12") for k in room.wiring.switches}
        room.move("open", "a01").run(10)
        advice = room.of(effects.AdviseRestoration)[-1].fields
        return advice["steps"], advice["v_min_pu"]

    steps, v_min_pu = restored(1)
    assert v_min_pu < 0.97
    assert restored(MEGA) == restored(WATTS) == (steps, pytest.approx(v_min_pu))


def test_a_grid_without_nominal_loads_tells_megawatts_from_kilowatts():
    grid = rings("ab")
    grid["buses"] = [{"id": bus["id"]} for bus in grid["buses"]]
    room = Room(grid, unit=dict.fromkeys(A, MEGA)).scale(0.5, [*A, "b1", "b2", "b3", "b4"]).run(20)

    assert (room.found, moved(room)) == ({"MW for kW": set(A)}, {"b"})


def test_one_load_among_generators_gives_away_their_unit():
    grid = rings("ab")
    for bus in grid["buses"][2:5]:
        bus |= {"p_kw": -300, "q_kvar": 0}
    room = Room(grid, unit=dict.fromkeys(A, MEGA))
    room.loads["a1"] = 100 + 80j

    assert (room.run(20).found, moved(room)) == ({"MW for kW": set(A)}, {"b"})


def test_generators_alone_give_it_away_when_it_changes():
    grid = rings()
    for bus in grid["buses"][1:]:
        bus |= {"p_kw": -300, "q_kvar": 0}
    room = Room(grid, mode="advisory").scale(-0.5).run(5)
    room.unit = dict.fromkeys(A, MEGA)
    room.run(2).scale(-0.1)

    assert (room.run(5).found, room.used_kw["a2"]) == ({"MW for kW": set(A)}, -200)


@pytest.mark.parametrize("factor", [MEGA, WATTS])
def test_ftus_that_report_only_once_are_named_too(factor):
    room = Room(unit=dict.fromkeys(A, factor), period_s=None, answers=True).report().run(30)

    assert (list(room.found.values()), moved(room)) == ([set(A)], {"b"})


def test_one_message_in_a_wrong_unit_raises_no_alarm():
    room = Room(mode="advisory").run(5)
    room.unit = dict.fromkeys(A, MEGA)
    room.report().unit = {}

    assert [each for each in room.run(10).of(effects.Record) if each.kind == "alarm"] == []


def test_a_voltage_in_volts_is_named():
    room = Room()
    for _ in range(5):
        message = {"ts": EPOCH + room.time, "voltages": [{"bus": "a2", "u_kv": 9800}]}
        room.tell(events.TelemetryReceived("vt", json.dumps(message).encode()))
        room.run(1)

    assert (room.found, "a" in moved(room)) == ({"V for kV, or kV for per unit": {"vt"}}, False)


METERED = {"a01": "heads", "a12": "currents", "a34": "flows"}
WAYS = [{}, {"ftu_of": by_feeder}, {"meters": METERED}, {"meters": METERED, "loads": False}]
each_way = pytest.mark.parametrize("way", WAYS, ids=["by bus", "by feeder", "with meters", "meters alone"])


@each_way
@pytest.mark.parametrize(
    "levels",
    [[0.01], [1, 0.02], [0], [1, 0, 1], [-0.8], [1, 0.3, 0.04, 0.003, -0.002, -0.05, -1], [4]],
    ids=["night", "sudden night", "zero", "zero between", "generation", "through zero", "peak"],
)
def test_no_real_load_is_taken_for_a_wrong_unit(levels, way):
    room = Room(mode="advisory", **way)
    for level in levels:
        assert room.scale(level).run(5).found == {}
        if way.get("loads", True):
            assert room.used_kw["a2"] == pytest.approx(400 * level, rel=0.02, abs=0.2)


@each_way
def test_nor_is_the_noise_on_a_dark_feeder_even_if_it_comes_before_the_trip(way):
    room = Room(mode="advisory", **way).run(5)
    room.noise_kw = 0.3
    room.wiring.closed.discard("a01")
    room.report(switches=False)

    assert room.run(20).found == {}
    room.period_s = None  # the readings from the dark are the last for long
    assert room.move("close", "a01").run(20).found == {}


def test_nor_are_idle_customers_or_generators_at_dawn():
    grid = rings("ab")
    for bus in grid["buses"][5:]:
        bus |= {"p_kw": -400, "q_kvar": -100}
    for ftu_of, idle_kva in [(by_feeder, 0.4 + 0.1j), (str, 0.3 + 0.9j), (str, 0.01)]:
        room = Room(grid, ftu_of, mode="advisory").scale(-0.001, ["b1", "b2", "b3", "b4"])
        room.loads["a2"] = idle_kva

        assert (room.run(10).found, room.view["telemetry"]["coverage"]) == ({}, 1)


def test_nor_are_loads_that_wander_for_a_day():
    rng, room = random.Random(0), Room(ieee33(), mode="off", period_s=None)
    nominal = dict(room.loads)
    for hour in np.arange(0, 24, 0.5):
        level, sun = 0.55 - 0.45 * np.cos(hour * np.pi / 12), max(-np.cos(hour * np.pi / 12), 0)
        room.loads = {
            bus: kva * level * rng.lognormvariate(0, 0.7) - 1.5 * sun * kva.real * (int(bus) % 2)
            for bus, kva in nominal.items()
        }
        assert room.report().run(5).found == {}


@pytest.mark.parametrize(("factor", "likely"), [(MEGA, "MW for kW"), (WATTS, "W for kW"), (0.1, None)])
def test_loads_by_phase_are_judged_too(tmp_path, factor, likely):
    network = network_of(tmp_path, RING)
    field, by_phase = Field(network), factor * phase_loads_kva(network)
    loads = [
        {"bus": bus, "p_kw": kva.real.tolist(), "q_kvar": kva.imag.tolist()}
        for bus, kva in zip(network.bus_ids, by_phase, strict=True)
        if kva.any()
    ]
    for _ in range(5):
        field.send(loads=loads)

    assert [each.likely for each in field.live.metering.units.findings()] == [likely] * bool(likely)
    assert field.kw("a") == pytest.approx([600 if likely else 60])

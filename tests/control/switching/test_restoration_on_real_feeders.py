"""Restoration with amperes alone, generation, few indicators and crews. The true grid is the judge."""

import json

import pytest

from sda_daemon.control import events
from tests.control.switching.test_restoration import FaultRoom
from tests.simulation.timeline import EPOCH
from tests.support.control_room import IEEE33_NORMAL, ieee33, rings
from tests.support.measured_grid import MeteredRoom


class AmpereRoom(MeteredRoom, FaultRoom):
    measures_loads, true_network = False, None  # the first reports come before the meters are there

    def __init__(self, grid, currents=("a01",), **options):
        super().__init__(grid, currents=currents, loads=False, **options)
        self.run(60)

    def report_meters(self):
        return super().report_meters() if self.true_network else self

    def short_circuit(self, *arguments, **options):
        loads = self.loads
        super().short_circuit(*arguments, **options).loads = loads
        return self


def rated(tie_a, **bus):
    """Each bus draws 24 A."""
    grid = rings()
    grid["branches"][4]["rating_a"] = tie_a
    for each in grid["buses"][1:]:
        each |= bus
    return grid


@pytest.mark.parametrize("early_s", [0.3, 4])
def test_a_current_that_falls_before_the_breakers_report_is_not_the_load_to_pick_up(early_s):
    room = AmpereRoom(rated(65))
    room.gain = {"a01": 0.04}
    room.report().run(early_s).gain = {}
    room.short_circuit("a1").run(60)
    assert room.view["outage"]["unserved_kw"] > 750
    assert (0.3 < room.truth.max_loading < 1, "a4" in room.dark) == (True, False)


def test_generation_that_has_tripped_is_not_counted_on():
    room = FaultRoom(rated(55, p_kw=100, generation_kw=300)).short_circuit("a1").run(60)
    assert room.dark == {"a1", "a2"}


def test_a_bus_that_fed_in_is_not_taken_to_carry_its_neighbours():
    grid = rated(40)
    grid["buses"][4]["p_kw"] = -400
    assert FaultRoom(grid).short_circuit("a1").run(60).dark == {"a1", "a2"}


def test_an_estimated_load_is_picked_up_with_a_margin():
    truth = rated(56)
    for bus, kw in zip(truth["buses"][1:], (320, 320, 480, 480), strict=True):
        bus["p_kw"] = kw
    room = AmpereRoom(rated(56))
    room.loads = {bus["id"]: complex(bus.get("p_kw", 0), bus.get("q_kvar", 0)) for bus in truth["buses"]}
    room.run(60).short_circuit("a1").run(60)
    assert ("a4" in room.dark, room.truth.max_loading < 1) == (False, True)


def two_ties():
    """Either tie carries the night's load, and only the longer one the peak."""
    grid = rated(40)
    grid["branches"].append({"id": "long", "from": "s", "to": "a3", "r_ohm": 3, "x_ohm": 3, "closed": False})
    return grid


@pytest.mark.parametrize(
    ("grid", "tie", "holds"), [(two_ties, "long", True), (lambda: rated(40), "a45", False)]
)
def test_a_state_that_holds_through_the_peak_is_preferred_or_else_its_end_is_told(grid, tie, holds):
    room = FaultRoom(grid(), restoration="approve")
    room.loads = {bus: kva / 4 for bus, kva in room.loads.items()}
    room.run(120).short_circuit("a1").run(10)
    assert [step["branch"] for step in room.advice["steps"] if step["action"] == "close"] == [tie]
    assert (room.advice.get("holds_note") is None) == holds


def test_an_indicator_that_pulses_and_resets_before_the_lockout_says_yes():
    room = FaultRoom()
    room.indicators = {k: k in ("a01", "a12", "a23") for k in room.wiring.switches}
    room.report().run(1).short_circuit("a3", {k: k in ("a01", "a12") for k in room.wiring.switches}).run(30)
    assert (room.closed_onto, room.dark) == (0, {"a3"})


@pytest.mark.parametrize("age_s", [6, 400])
def test_a_yes_that_is_rejected_for_its_time_stamp_leaves_no_no_to_rely_on(age_s):
    room = FaultRoom().short_circuit("a3", {k: k in ("a01", "a12") for k in rings_switches()})
    late = {"ts": EPOCH + room.time - age_s, "faults": [{"branch": "a23", "passed": True}]}
    room.tell(events.TelemetryReceived("ftu", json.dumps(late).encode()))
    assert (room.run(30).closed_onto, room.dark) == (0, {"a2", "a3"})


def rings_switches():
    return [branch["id"] for branch in rings()["branches"]]


def test_with_no_indicators_nothing_is_opened_until_a_crew_has_found_the_fault():
    room = FaultRoom(ieee33()).short_circuit("10", {}).run(60)
    assert (room.commands, room.advice["steps"]) == ([], [])
    first = room.view["restoration"]["faults"][0]["look_first"]
    assert f'"{first}"' in room.view["waiting"]["text"]
    room.fault = None  # it lies on a line, which the rig's buses cannot show
    assert not room.tell(events.Locate("2", "9", "ann")).ok
    assert room.tell(events.Locate("1", "9", "ann")).ok
    assert room.run(10).commands == []
    assert room.approve().ok
    assert (room.run(60).dark, "9" in room.open) == (set(), True)
    assert room.tell(events.Repaired("1", "ann")).ok
    assert room.run(10).approve().ok
    assert room.run(60).open == IEEE33_NORMAL


def test_a_finding_against_the_indicators_keeps_both_places_dark_until_it_is_repeated():
    room = FaultRoom(restoration="approve").short_circuit("a1").run(10)
    assert "point elsewhere" in room.tell(events.Locate("a01", "a34", "ann")).text
    assert room.run(5).view["restoration"]["faults"][0]["buses"] == ["a1"]
    assert "a1" in room.advice["unserved_buses"]
    room.tell(events.Locate("a01", "a34", "ann"))
    assert room.run(5).advice["unserved_buses"] == []


def test_a_fault_just_after_a_loop_gives_no_useless_opens():
    room = FaultRoom().move("close", "a45").run(3).move("open", "a45").run(1).short_circuit("a2").run(30)
    assert (room.commands, room.advice["steps"]) == ([], [])
    assert "must be located" in room.view["waiting"]["text"]


def test_under_the_default_config_a_restoration_can_be_approved():
    class Default(FaultRoom):
        def restart(self):
            self.settings = type(self.settings).model_validate({"mode": "approve"})
            super().restart()

    room = Default().short_circuit("a2").run(30)
    assert (room.commands, room.view["plan"]["kind"]) == ([], "restore")
    assert room.approve().ok
    assert room.run(30).dark == {"a2"}


def test_after_a_second_trip_on_the_way_back_supply_is_restored_and_led_back_again():
    room = FaultRoom(restoration="approve").short_circuit("a2").run(10)
    room.approve()
    room.run(700).tell(events.Repaired("a01", "ann"))
    room.run(10).approve()
    assert room.run(30).closed_onto == 1
    assert room.approve().ok
    assert (room.run(700).dark, room.closed_onto) == ({"a2"}, 1)
    room.fault = None
    for breaker in {fault["breaker"] for fault in room.view["restoration"]["faults"]}:
        room.tell(events.Repaired(breaker, "ann"))
    assert room.run(10).approve().ok
    assert (room.run(60).open, room.view["restoration"]) == ({"a45"}, None)


def test_the_margin_is_kept_with_the_generation_off():
    """As estimated, the two far buses draw 48 A without their generation, and half of that with it."""
    room = AmpereRoom(rated(51, p_kw=200, generation_kw=200)).short_circuit("a1").run(60)
    assert room.dark == {"a1", "a2", "a3"}

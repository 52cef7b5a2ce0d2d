"""Kinds of fault that once cut supply or moved switches for nothing, each under default settings."""

import json

import pytest

from sda_daemon.control import events
from sda_daemon.control.effects import Record
from sda_daemon.errors import InputError
from sda_daemon.formats.build import build
from sda_daemon.formats.schema import Document
from tests.control.switching.test_restoration import FaultRoom
from tests.simulation.timeline import EPOCH
from tests.support.control_room import ControlRoom, ieee33, rings
from tests.support.measured_grid import MeteredRoom


def renamed(grid, buses=(), branches=()):
    buses, branches, grid = dict(buses), dict(branches), json.loads(json.dumps(grid))
    for bus in grid["buses"]:
        bus["id"] = buses.get(str(bus["id"]), bus["id"])
    for branch in grid["branches"]:
        branch["id"] = branches.get(str(branch["id"]), branch["id"])
        branch.update({end: buses.get(str(branch[end]), branch[end]) for end in ("from", "to")})
    return build(Document.model_validate(grid))


class UnlatchingRoom(ControlRoom):
    """A tie drops open 40 ms after it has reported closed, and that report is lost."""

    def obey(self, command):
        super().obey(command)
        if command.action == "close":
            self.time += 0.04
            self.wiring.closed.discard(command.branch)


@pytest.mark.parametrize("ftu", [{"period_s": None}, {"period_s": 30}, {"period_s": None, "answers": True}])
def test_no_open_follows_a_tie_that_dropped_open_unheard(ftu):
    room = UnlatchingRoom(ieee33(), policy={}, **ftu).report().run(1700)
    assert [step for step in room.steps if step.startswith("open")] == []
    assert bool(room.commands) == any(ftu.values())


@pytest.mark.parametrize("ftu", [{"period_s": None}, {"period_s": 400}])
def test_no_tie_closes_onto_a_section_that_was_opened_by_hand_unheard(ftu):
    room = ControlRoom(rings(), policy={}, **ftu).report().run(100)
    room.wiring.closed.discard("a34")
    assert room.run(1500).commands == []


def test_an_ftu_that_can_prove_nothing_holds_up_its_own_feeders_only():
    room = ControlRoom(rings("ab"))
    message = {"ts": EPOCH, "switches": [{"branch": "a01", "state": "closed"}]}
    room.mute = {"a01"}
    room.tell(events.TelemetryReceived("on change", json.dumps(message).encode()))
    assert room.run(60).open == {"a45", "b23"}
    assert "neither answers" in room.view["waiting"]["text"]


@pytest.mark.parametrize("how", ["will", "silence", "transit"])
def test_nothing_is_isolated_beside_an_open_tie_whose_position_is_not_proved(how):
    room = FaultRoom(rings())
    room.mute = {"a45"}
    for _ in range(5):
        message = {"ts": EPOCH + room.time, "switches": [{"branch": "a45", "state": "open"}]}
        room.run(1).tell(
            events.TelemetryReceived("tie", json.dumps(message | {"ts": EPOCH + room.time}).encode())
        )
    if how == "will":
        room.tell(events.TelemetryReceived("tie", b'{"online": false}'))
    elif how == "transit":
        room.mute, room.shown = set(), {"a45": "transit"}
    assert room.short_circuit("a2").run(200).commands == []
    assert "a45" in room.view["restoration"]["waiting"]["text"]


def test_once_the_position_of_a_dead_tie_is_entered_the_fault_is_isolated():
    room = FaultRoom(rings())
    room.mute = {"a45"}
    assert room.run(30).short_circuit("a2").run(30).commands == []
    assert room.tell(events.SetPosition("a45", False, "ann")).ok
    assert room.run(30).dark == {"a2", "a3", "a4"}


@pytest.mark.parametrize("bus", ["18", "25", "30"])
@pytest.mark.parametrize(
    ("period_s", "policy"), [(1, {}), (900, {}), (1, {"sustain_s": 0, "min_saving_kw": 80})]
)
def test_one_reading_of_ten_times_a_load_moves_no_switch(bus, period_s, policy):
    room = ControlRoom(
        ieee33(),
        policy=policy | {"operation_cost": 0, "min_saving_kw": 80, "secure": False},
        period_s=period_s,
        answers=True,
    )
    right = room.run(3.5 * period_s).loads[bus]
    room.loads[bus] = 10 * right
    room.run(period_s).loads[bus] = right
    assert room.run(3 * period_s + 20).commands == []
    assert "limits" in {each.details.get("alarm") for each in room.of(Record)}, "the reading was believed"


def test_one_wrong_busbar_voltage_moves_no_switch():
    room = MeteredRoom(ieee33(), policy={"operation_cost": 0, "min_saving_kw": 80}).run(10)
    for vm_pu in (1.0, 1.0, 1.0, 0.96, 1.0):
        room.extra = {"voltages": [{"bus": "1", "vm_pu": vm_pu}]}
        room.run(1)
    assert (room.run(60).commands, "limits" in room.ever_raised) == ([], True)


def test_relief_stops_at_its_next_safe_point_when_the_violation_is_over():
    room = ControlRoom(rings("ab", v_min_pu=0.97), policy={})
    room.run(60, until=lambda: room.commands).loads = dict.fromkeys(room.loads, 150 + 40j) | {"s": 0}
    assert [command.action for command in room.run(200).commands] == ["close", "open"]


def test_relief_leaves_the_feeders_alone_that_have_no_violation():
    grid = rings("ab")
    grid["branches"][0]["rating_a"] = 30  # ring a is overloaded, and ring b saves far more loss
    room = ControlRoom(grid, policy={})
    room.loads |= {f"a{n}": 200 + 50j for n in range(1, 5)}
    assert room.run(100).steps == ["close a45", "open a23"]


@pytest.mark.parametrize(
    ("branches", "renames"),
    [
        ({"7": "LS-7"}, {"7": "17"}),
        ({"7": "LS-7"}, {"7": "8"}),
        ({}, {"7": "17"}),
        ({"7": "x", "17": "y"}, {"7": "y"}),
    ],
)
def test_a_rename_map_cannot_move_a_tag_to_another_switch(branches, renames):
    room = ControlRoom(ieee33())
    room.tell(events.Tag("7", "crew", "cable work"))
    with pytest.raises(InputError, match="another switch"):
        room.controller.successor(renamed(ieee33(), branches=branches), renames)


def test_a_tag_follows_its_switch_when_the_stations_are_renamed_too():
    room = ControlRoom(ieee33())
    room.tell(events.Tag("7", "crew", "cable work"))
    successor = room.controller.successor(renamed(ieee33(), {"7": "G", "8": "H"}, {"7": "GH"}), {"7": "GH"})
    assert [(tag.branch, tag.ends) for tag in successor.memory.tags] == [("GH", ("G", "H"))]


@pytest.mark.parametrize(
    ("buses", "branches", "zone"),
    [
        ({"25": "Mill"}, {}, "10"),
        ({"10": "Mill"}, {}, "Mill"),
        ({"10": "20", "20": "10"}, {}, "20"),
        ({}, {"24": "x"}, "10"),
    ],
)
def test_a_standing_fault_keeps_its_place_through_a_restart_on_other_ids(buses, branches, zone):
    room = FaultRoom(ieee33()).short_circuit("10").run(700)
    room.network, room.indicators, sent = renamed(ieee33(), buses, branches), {}, len(room.commands)
    room.restart()
    (fault,) = room.run(60).view["restoration"]["faults"]
    assert (fault["buses"], fault["repaired"], len(room.commands)) == ([zone], False, sent)


def test_a_fault_whose_part_of_the_grid_is_wired_otherwise_holds_all_switching_until_it_is_repaired():
    room = FaultRoom(rings("ab")).short_circuit("a2").run(700)
    room.network = renamed(rings("ab"), branches={"a12": "a34", "a34": "a12"})
    room.restart()
    assert "model has changed" in room.run(30).view["waiting"]["text"]
    assert ("fault", "a01") in room.alarms
    assert room.tell(events.Repaired("a01", "ann")).ok
    assert ("fault", "a01") not in room.run(1).alarms


def chatter(room, switch, every_s, until):
    began = room.time
    while not until() and room.time < began + 60:
        room.shown[switch] = "closed" if room.shown.get(switch) == "open" else "open"
        room.report(loads=False).run(every_s)
    return room.time - began


@pytest.mark.parametrize("every_s", [0.1, 0.7])
@pytest.mark.parametrize("switch", ["b01", "b23", "b45"])
def test_a_chattering_contact_on_another_feeder_does_not_delay_a_restoration(switch, every_s):
    quiet, room = (FaultRoom(rings("ab"), answers=True).short_circuit("a2") for _ in range(2))
    began = quiet.time
    quiet.run(60, until=lambda: quiet.dark == {"a2"})
    assert chatter(room, switch, every_s, lambda: room.dark == {"a2"}) < quiet.time - began + 1


@pytest.mark.parametrize("every_s", [0.1, 0.7])
def test_nor_does_it_hold_up_a_plan_for_loss(every_s):
    room = ControlRoom(rings("ab"), policy={"sustain_s": 10}, answers=True).run(1)
    assert chatter(room, "b23", every_s, lambda: "a23" in room.open) < 20

"""The life of an alarm, and actions that say what they were based on."""

import pytest

from sda_daemon.control import Mode, events
from sda_daemon.control.effects import Advise, Record
from tests.support.control_room import ASKED, ControlRoom, rings


def entries(room):
    return [(each.kind, each.details["alarm"]) for each in room.of(Record) if each.kind.startswith("alarm")]


def alarm(room, kind):
    return next(each for each in room.view["alarms"] if each["kind"] == kind)


def report_one_by_one(room, gap_s):
    for switch in room.wiring.switches:
        room.mute = set(room.wiring.switches) - {switch}
        room.report().run(gap_s)


@pytest.mark.parametrize("gap_s", [0.01, 1, 20])
@pytest.mark.parametrize("order", [1, -1])
def test_a_start_on_a_grid_that_was_switched_shows_no_outage_and_no_loop(gap_s, order):
    room = ControlRoom(rings(), mode="advisory", period_s=None)
    room.wiring.closed ^= {"a23", "a45"}
    room.wiring.switches = room.wiring.switches[::order]
    report_one_by_one(room, gap_s)
    assert entries(room.run(1000)) == []


def test_an_outage_beside_a_tie_that_never_reports_is_raised_at_once_by_a_trip_or_else_in_time():
    tripped, found = (ControlRoom(rings(), mode="advisory") for _ in range(2))
    tripped.mute = found.mute = {"a45"}
    assert tripped.run(5).move("open", "a23").run(1).alarms == {("outage", None)}
    assert found.move("open", "a23").run(902).alarms == {("outage", None)}


def test_alarms_keep_their_beginning_over_a_restart_and_are_not_journalled_again():
    room = ControlRoom(rings("abc", v_min_pu=0.97), policy={"grid_budget": 0}).run(5)
    room.move("open", "a34").move("close", "b45").run(5).tell(events.Stop("ann"))
    before, journalled = room.run(5).view["alarms"], entries(room)
    assert {each["kind"] for each in before} == {"outage", "foreign_loop", "uncommanded", "limits", "stopped"}
    room.restart()
    room.period_s = None
    report_one_by_one(room.run(30), 0.3)
    assert (room.run(30).view["alarms"], entries(room)) == (before, journalled)


def test_an_alarm_whose_cause_ended_during_a_restart_ends_then():
    room = ControlRoom(rings(), mode="advisory").run(2).move("open", "a34").run(2)
    room.wiring.closed.add("a34")
    room.restart()
    assert entries(room.run(2)) == [("alarm", "outage"), ("alarm_ended", "outage")]


def test_a_second_trip_during_an_outage_is_an_entry_of_its_own():
    room = ControlRoom(rings("ab"), mode="advisory").run(2)
    room.move("open", "a34").run(10).move("open", "b23").run(10).move("open", "a12").run(10)
    outages = room.view["alarms"]
    assert [each["buses"] for each in outages] == [["a4"], ["b3", "b4"], ["a2", "a3"]]
    assert [each["since"] - outages[0]["since"] for each in outages] == pytest.approx([0, 10, 20], abs=0.1)
    assert entries(room) == [("alarm", "outage")] * 3


def test_an_alarm_that_grows_is_journalled_as_changed_and_keeps_its_beginning():
    room = ControlRoom(rings(), mode="advisory").run(2)
    room.shown["a12"] = "unknown"
    first = alarm(room.run(10), "position_unknown")
    room.shown["a23"] = "unknown"
    grown = alarm(room.run(10), "position_unknown")
    assert (grown["id"], grown["since"], grown["switches"]) == (first["id"], first["since"], ["a12", "a23"])
    assert grown["changed"] == pytest.approx(first["since"] + 10, abs=0.1)
    assert [kind for kind, _ in entries(room)] == ["alarm", "alarm_changed"]
    assert grown["remedy"]


@pytest.mark.parametrize("stopped_before", [False, True])
def test_a_mode_chosen_before_an_emergency_stop_does_not_release_it(stopped_before):
    room = ControlRoom(rings(), mode="advisory")
    if stopped_before:
        room.tell(events.Stop("ann"))
    seen = room.run(2).view["basis"]["mode"]
    room.tell(events.Stop("bo"))
    reply = room.tell(events.SetMode(Mode.AUTO, "ann", seen))
    assert (reply.ok, "emergency stop" in reply.text, room.view["stopped"]) == (False, True, True)
    assert room.tell(events.SetMode(Mode.AUTO, "ann", room.view["basis"]["mode"])).ok


@pytest.mark.parametrize("branch", ["a34", None])
def test_a_clear_does_not_clear_a_newer_trip(branch):
    room = ControlRoom(rings(), policy={"grid_budget": 0}).run(2).move("open", "a34").run(2)

    def basis():
        return alarm(room, "uncommanded")["basis"] if branch else room.view["basis"]["clear"]

    seen = basis()
    room.move("close", "a34").run(2).move("open", "a34").run(2)
    assert not room.tell(events.Clear(branch, "ann", seen)).ok
    assert room.tell(events.Clear(branch, "ann", basis())).ok


def test_a_clear_of_a_failed_tie_is_not_refused_because_its_pair_has_ended_meanwhile():
    room = ControlRoom(rings(), **ASKED)
    room.deaf = set(room.wiring.switches)
    room.report()
    while not room.run(1).view["failed"]:
        assert room.time < 100
    seen, phase = alarm(room, "switch_failed"), room.view["phase"]
    room.tell(events.Stop("ann"))
    room.run(30).report().run(1).report().run(2)
    assert (phase != "idle", room.view["phase"]) == (True, "idle")
    assert room.tell(events.Clear(seen["subject"], "ann", seen["basis"])).ok


def test_a_tag_records_who_acted_and_a_newer_one_is_not_lifted_unseen():
    room = ControlRoom(rings(), mode="advisory")
    assert room.tell(events.Tag("a45", "crew", "trees", by="ann")).text.startswith("ann tagged")
    seen = room.view["tags"][0]["basis"]
    room.tell(events.Tag("a45", "crew", "cable"))
    assert not room.tell(events.Untag("a45", "crew", "bo", seen)).ok
    assert room.tell(events.Untag("a45", "crew", "bo")).text == 'bo untagged switch "a45" for crew'
    assert [(each.details["by"], each.details["owner"]) for each in room.of(Record)][-1] == ("bo", "crew")


def test_a_switch_is_tagged_by_its_name_and_spoken_of_by_it():
    grid = rings()
    grid["branches"][4]["name"] = "Mill Lane tie"
    room = ControlRoom(grid)
    assert room.tell(events.Tag("Mill Lane tie", "ann", "trees")).text == "ann tagged Mill Lane tie: trees"
    assert (room.view["tags"][0]["branch"], room.run(30).commands) == ("a45", [])


def with_a_manual_switch():
    grid = rings()
    grid["branches"][1]["remote"] = False
    room = ControlRoom(grid)
    room.mute = {"a12"}
    return room


@pytest.mark.parametrize("entry", [events.SetPosition("a12", True, "ann"), events.ConfirmNormal("ann")])
def test_a_switch_without_telemetry_is_relied_on_once_an_operator_has_entered_its_position(entry):
    room = with_a_manual_switch()
    assert (room.run(30).commands, room.alarms) == ([], {("position_unknown", None)})
    assert room.tell(entry).ok
    room.restart()
    assert (room.run(30).open, room.alarms) == ({"a23"}, set())
    assert room.controller.grid_view(room.now)["quality"][1] == "manual"


def test_an_entered_position_counts_for_supply_until_the_switch_reports_one():
    room = with_a_manual_switch().run(10)
    assert not room.tell(events.SetPosition("a23", False, "ann")).ok, "it has telemetry"
    room.tell(events.SetPosition("a12", False, "ann"))
    assert (room.run(10).commands, room.alarms) == ([], {("outage", None)})
    room.mute = set()
    assert room.run(3).view["manual_positions"] == []
    assert ("outage", None) not in room.alarms


def test_a_stream_of_advice_holds_no_alarm_back_for_long():
    room = ControlRoom(rings(), mode="advisory").run(10)
    room.tell(events.Rival("another daemon commands"))
    began = room.time
    while ("rival", None) not in room.alarms:
        assert room.time - began < 0.025
        room.loads = {bus: 1.02 * load for bus, load in room.loads.items()}
        room.report(switches=False).tell(events.Tick())
    assert len(room.of(Advise)) > 10

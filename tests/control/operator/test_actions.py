"""Modes, approvals, the emergency stop and tags."""

import pytest

from sda_daemon.control import Memory, Mode, events
from sda_daemon.control.effects import Record, Remember, Reply
from sda_daemon.errors import InputError
from tests.support.control_room import IEEE33_BEST, ControlRoom, ieee33, rings


def test_approve_mode_waits_for_an_approval_which_overrides_the_waits():
    room = ControlRoom(ieee33(), mode="approve", policy={}).run(20)
    plan = room.view["plan"]
    assert (room.commands, room.waiting, plan["approvable"]) == ([], "approval", True)
    assert room.tell(events.Approve(plan["id"], "ann")).ok
    assert room.run(10).steps == [f"{step['action']} {step['branch']}" for step in plan["steps"]]
    assert room.open == IEEE33_BEST
    assert not room.tell(events.Approve(plan["id"], "ann")).ok


def test_a_plan_keeps_its_name_through_small_drift_and_loses_it_when_it_goes_stale():
    room = ControlRoom(rings(), mode="approve").run(5)
    name = room.view["plan"]["id"]
    room.loads["a1"] = 450
    assert room.run(5).view["plan"]["id"] == name
    room.loads = {"a1": 3000, "a2": 800, "a3": 10, "a4": 10}
    reply = room.run(5).tell(events.Approve(name, "ann"))
    assert not reply.ok
    assert room.view["plan"]["id"] in reply.text
    assert not room.run(5).commands


def test_an_approval_lapses_if_the_loads_have_changed_by_the_time_it_would_start():
    room = ControlRoom(rings(), mode="approve").run(5)
    room.loads = {"a1": 3000, "a2": 800, "a3": 10, "a4": 10}
    assert room.report().tell(events.Approve(room.view["plan"]["id"], "ann")).ok
    assert not room.run(30).commands
    assert any("lapsed" in record.text for record in room.of(Record))


def test_an_approval_is_refused_in_another_mode():
    room = ControlRoom(rings(), mode="advisory").run(5)
    assert not room.tell(events.Approve(room.view["plan"]["id"], "ann")).ok


@pytest.mark.parametrize("event", [events.Stop("ann"), events.SetMode(Mode.OFF, "ann"), events.Shutdown()])
def test_the_pair_in_progress_is_finished_and_no_other_begun(event):
    room = ControlRoom(rings("ab"))
    room.run(5, until=lambda: room.commands).tell(event)
    assert not room.controller.idle
    assert [command.action for command in room.run(60).commands] == ["close", "open"]
    assert room.controller.idle


def test_an_emergency_stop_holds_through_a_restart_until_a_mode_is_set():
    room = ControlRoom(rings())
    room.tell(events.Stop("ann"))
    room.restart()
    assert (room.run(60).commands, room.alarms) == ([], {("stopped", None)})
    room.tell(events.SetMode(Mode.AUTO, "ann"))
    assert (room.run(5).open, room.alarms) == ({"a23"}, set())


def test_an_operators_mode_stands_until_the_config_file_changes_its_own():
    room = ControlRoom(rings())
    room.tell(events.SetMode(Mode.APPROVE, "ann"))
    room.restart()
    assert room.controller.mode == "approve"
    room.settings = room.settings.model_copy(update={"mode": Mode.ADVISORY})
    room.restart()
    assert room.controller.mode == "advisory"


def test_tags_stack_and_survive_a_restart():
    room = ControlRoom(rings())
    room.tell(events.Tag("a45", "ann", "tree work"))
    room.tell(events.Tag("a45", "bo", "inspection"))
    room.restart()
    assert not room.tell(events.Untag("a45", "cy")).ok
    assert "still tagged by bo" in room.tell(events.Untag("a45", "ann")).text
    assert not room.run(30).commands
    assert [(tag["owner"], tag["reason"]) for tag in room.view["tags"]] == [("bo", "inspection")]
    room.tell(events.Untag("a45", "bo"))
    assert room.run(5).open == {"a23"}


def test_an_action_is_stored_before_it_is_answered():
    room = ControlRoom(rings())
    room.tell(events.Tag("a45", "ann", "work"))
    assert [type(effect) for effect in room.effects] == [Record, Remember, Reply]


@pytest.mark.parametrize("by", ["tag", "local control"])
def test_the_best_state_that_leaves_held_switches_alone_is_reached(by):
    room = ControlRoom(ieee33())
    for branch in ("7", "9"):
        room.tell(events.Tag(branch, "ann", "work")) if by == "tag" else room.local.add(branch)
    assert room.run(30).open == {"11", "28", "32", "33", "34"}  # by enumeration
    assert len(room.commands) == 6


def test_no_load_is_moved_to_hang_on_a_tagged_switch():
    room = ControlRoom(rings("ab"))
    room.tell(events.Tag("a34", "ann", "work"))  # a3 would be fed through it if a23 opened
    assert "open a23" not in room.run(30).steps
    assert "b23" in room.open


def test_a_tag_in_the_middle_of_a_pair_undoes_it():
    room = ControlRoom(rings()).run_to("close a45")
    room.tell(events.Tag("a23", "ann", "work"))
    assert room.run(12.5).steps[:2] == ["close a45", "open a45"]


@pytest.mark.parametrize(
    "action",
    [
        events.Tag("nowhere", "ann", "work"),
        events.Tag("a45", " ", "work"),
        events.Tag("a45", "ann", "x" * 501),
        events.Untag("a45", "ann"),
        events.Clear("a45", "ann"),
        events.Clear("nowhere", "ann"),
        events.Clear(None, "ann"),
    ],
)
def test_an_action_that_makes_no_sense_is_refused_and_changes_nothing(action):
    room = ControlRoom(rings())
    assert not room.tell(action).ok
    assert room.controller.memory == Memory()


@pytest.mark.parametrize("stored", [b"", b"[]", b'{"format": 2}', b'{"tags": [{"branch": 1}]}'])
def test_a_memory_that_cannot_be_read_is_an_input_error(stored):
    with pytest.raises(InputError, match="remembered state"):
        Memory.decode(stored)


def test_a_tag_on_a_switch_that_the_network_no_longer_has_stops_switching_until_it_is_lifted():
    old = ControlRoom(rings("b"))
    old.deaf = {"b23"}
    old.tell(events.Tag("b01", "ann", "work"))
    old.run(15)
    room = ControlRoom(rings("a"))
    room.disk = old.disk
    room.restart()
    assert (room.run(30).commands, room.alarms) == ([], {("orphan_tag", "b01")})
    assert room.tell(events.Untag("b01", "ann")).ok
    assert (room.run(10).open, room.alarms) == ({"a23"}, set())

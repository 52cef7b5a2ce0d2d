"""Commands that fail, and what others do to the grid. The rig objects to any command that changes supply."""

import pytest

from sda_daemon.control import events
from sda_daemon.control.effects import Advise, CommandEnded
from sda_daemon.protocol.messages import Ack
from tests.support.control_room import ASKED, ControlRoom, rings

ONCE = {"sustain_s": 0, "min_interval_s": 3600}


@pytest.mark.parametrize(
    "ftu",
    [{}, {"period_s": None, "answers": True}],
    ids=["repeats", "answers"],
)
@pytest.mark.parametrize(("fault", "result"), [("deaf", "timeout"), ("refusing", "refused")])
def test_a_branch_that_will_not_open_is_given_up_only_after_its_command_has_expired(fault, result, ftu):
    room = ControlRoom(rings(), policy=ONCE, **ftu)
    getattr(room, fault).add("a23")
    assert room.report().run(40).steps == ["close a45", "open a23", "open a45"]
    assert room.commands[2].ts > room.commands[1].expires
    assert [outcome.result for outcome in room.of(CommandEnded)] == ["confirmed", result, "confirmed"]
    assert room.alarms == {("switch_failed", "a23")}


def test_a_failed_switch_is_left_out_through_a_restart_until_it_is_cleared():
    room = ControlRoom(rings())
    room.deaf = {"a23"}
    room.run(60).restart()
    room.deaf = set()
    assert room.run(60).open in ({"a12"}, {"a34"})  # the second best, and its mirror image
    assert room.tell(events.Clear("a23", "ann")).ok
    assert (room.run(30).open, room.alarms) == ({"a23"}, set())


def test_a_tie_that_will_not_close_leaves_the_rest_to_be_planned_without_it():
    room = ControlRoom(rings("ab"))
    room.deaf = {"a45"}
    assert (room.run(60).open, room.alarms) == ({"a45", "b23"}, {("switch_failed", "a45")})
    assert room.steps.count("close a45") == 1


def test_if_the_tie_will_not_open_either_the_next_best_branch_ends_the_loop():
    room = ControlRoom(rings(), policy=ONCE).run_to("close a45")
    room.deaf = {"a23", "a45"}
    assert room.run(60).steps[:3] == ["close a45", "open a23", "open a45"]
    assert room.open in ({"a12"}, {"a34"})  # mirror images


@pytest.mark.parametrize("fault", ["deaf", "refusing"])
def test_an_open_obeyed_at_its_last_moment_is_not_joined_by_a_second(fault):
    room = ControlRoom(rings())
    getattr(room, fault).add("a23")
    command = room.run_to("open a23").commands[-1]
    room.run(19.9).obey(command)  # a copy is taken at 10 s, and the switch is slow to move
    assert room.run(60).steps == ["close a45", "open a23"]


@pytest.mark.parametrize("fault", ["deaf", "refusing"])
def test_a_close_obeyed_at_its_last_moment_has_its_loop_ended(fault):
    room = ControlRoom(rings(), policy=ONCE)
    getattr(room, fault).add("a45")
    command = room.run_to("close a45").commands[-1]
    getattr(room.run(19.9), fault).clear()
    room.obey(command)
    assert len(room.run(60).open) == 1


def test_an_open_that_was_obeyed_unseen_is_waited_for_under_an_alarm():
    room = ControlRoom(rings(), policy={"sustain_s": 5}).run_to("close a45")
    room.deaf = {"a23"}
    room.run_to("open a23").mute = {"a23"}
    room.wiring.closed.remove("a23")
    assert room.run(600).steps == ["close a45", "open a23"]
    assert ("loop_standing", "a45") in room.alarms
    room.mute = set()
    assert room.run(3).alarms == {("switch_failed", "a23")}


def test_silence_is_no_proof():
    room = ControlRoom(rings(), policy=ONCE, **ASKED)
    room.deaf = {"a23"}
    room.report().run_to("open a23").hears_nothing = True
    assert room.run(600).steps == ["close a45", "open a23"]
    room.hears_nothing = False
    assert room.run(62).steps[2] == "open a45"


@pytest.mark.parametrize("shown", ["transit", "closed"])
def test_one_report_of_the_old_position_may_be_a_bounce_and_proves_no_stay(shown):
    room = ControlRoom(rings(), **ASKED)
    room.deaf = {"a23"}
    room.report().run_to("open a23").shown["a23"] = shown
    room.hears_nothing = True
    room.report().run(40)
    room.wiring.closed.remove("a23")
    room.shown["a23"] = "closed"  # the reports before and after this one are lost
    assert room.report().run(600).steps == ["close a45", "open a23"]
    room.shown, room.hears_nothing = {}, False
    assert (room.report().run(5).open, room.view["phase"]) == ({"a23"}, "idle")


def test_a_switch_stuck_in_transit_stops_everything_until_an_operator_takes_the_loop_over():
    room = ControlRoom(rings("ab"))
    room.deaf = {"a23"}
    room.run_to("open a23").shown["a23"] = "transit"
    sent = len(room.commands)
    room.run(15).tell(events.Clear("a23", "ann"))
    assert not room.tell(events.Clear("a45", "ann")).ok  # too early
    assert len(room.run(100).commands) == sent
    assert room.tell(events.Clear("a45", "ann")).ok
    assert room.run(30).open == {"b23"}
    assert {kind for kind, _ in room.alarms} == {"foreign_loop", "position_unknown"}


@pytest.mark.parametrize(("late_s", "ends_open"), [(15, "a23"), (100, "a45")])
def test_a_close_confirmed_after_its_timeout_still_has_its_loop_ended(late_s, ends_open):
    room = ControlRoom(rings())
    room.deaf = {"a45"}
    room.run_to("close a45").run(late_s).deaf.clear()
    room.obey(room.commands[0])
    assert (room.run(30).open, room.alarms) == ({ends_open}, {("switch_failed", "a45")})


def test_an_acknowledgement_confirms_nothing():
    room = ControlRoom(rings())
    room.deaf = {"a45"}
    command = room.run_to("close a45").commands[0]
    room.tell(events.Acknowledged("a45", Ack(id=command.id, result="accepted")))
    room.tell(events.Acknowledged("a45", Ack(id="another", result="refused")))
    assert room.run(9).view["phase"] == "closing"
    assert room.run(60).steps == ["close a45"]


def test_a_pair_is_checked_again_on_the_newest_loads_before_its_open():
    grid = rings()
    grid["branches"][4]["rating_a"] = 60  # about 1,040 kVA
    room = ControlRoom(grid, policy=ONCE).run_to("close a45")
    room.loads |= {"a1": 0, "a2": 0, "a3": 800}  # with a23 open the tie would carry 1,200 kW
    assert room.report().run(30).steps == ["close a45", "open a45"]


@pytest.mark.parametrize("state", ["unknown", "transit"])
def test_a_switch_of_unknown_position_is_neither_operated_nor_relied_on(state):
    room = ControlRoom(rings("ab"))
    room.shown["a12"] = state
    assert (room.run(60).open, room.alarms) == ({"a45", "b23"}, {("position_unknown", None)})


def test_an_uncommanded_move_aborts_the_plan_and_freezes_its_feeders_until_cleared():
    room = ControlRoom(rings("abc"))
    room.run(5, until=lambda: room.commands)
    other = "b" if room.steps != ["close b45"] else "a"
    room.move("close", f"{other}45").run(0.01).move("open", f"{other}34").run(60)
    assert room.open == {f"{x}23" for x in "abc" if x != other} | {f"{other}34"}
    assert room.view["plans_started"] == 2
    assert room.view["frozen_feeders"] == [f"{other}01", f"{other}45"]
    assert room.alarms == {("uncommanded", f"{other}45"), ("uncommanded", f"{other}34")}
    room.tell(events.Clear(None, "ann"))
    assert room.run(5).open == {"a23", "b23", "c23"}


def test_in_advisory_mode_an_operator_may_switch_by_hand_and_the_advice_follows():
    room = ControlRoom(rings(), mode="advisory").run(2).move("close", "a45").run(2)
    assert room.alarms == {("foreign_loop", "a01")}
    assert not room.move("open", "a34").run(2).alarms
    assert room.of(Advise)[-1].result.steps == [("close", "a34"), ("open", "a23")]


@pytest.mark.parametrize(
    ("move", "alarm", "left_open"),
    [(("close", "a45"), "foreign_loop", set()), (("open", "a34"), "outage", {"a34", "a45"})],
)
def test_a_loop_or_an_outage_found_at_the_start_is_reported_and_left_alone(move, alarm, left_open):
    room = ControlRoom(rings("ab")).move(*move).run(60)
    assert room.open == left_open | {"b23"}
    assert [kind for kind, _ in room.alarms] == [alarm]


def test_a_command_lost_with_the_broker_is_repeated_and_no_switch_is_blamed():
    room = ControlRoom(rings())
    room.deaf = {"a23"}
    room.run_to("open a23").tell(events.BrokerConnection(False))
    room.deaf, room.period_s = set(), None
    assert len(room.run(30).commands) == 2
    room.tell(events.BrokerConnection(True))
    room.period_s = 1.0
    assert room.run(5).steps == ["close a45", "open a23", "open a23"]
    assert not room.alarms


def test_a_daemon_with_a_rival_advises_and_sends_nothing():
    room = ControlRoom(rings())
    room.tell(events.Rival("another daemon commands this grid"))
    assert (room.run(60).commands, room.waiting, room.alarms) == ([], "rival", {("rival", None)})
    assert room.of(Advise)
    room.tell(events.Rival(None))
    assert room.run(2).open == {"a23"}

"""Orders with steps for crews. The manual switches have no telemetry, and the heads have ammeters."""

import pytest

from sda_daemon.control import events
from sda_daemon.service.http.orders import planned_outage
from tests.support.control_room import ASKED, rings
from tests.support.measured_grid import MeteredRoom

ONLY_BY_APPROVAL = {"min_saving_kw": 1e6}


class CrewRoom(MeteredRoom):
    def __init__(
        self, manual=("a12", "a23", "a34"), names="a", policy=ONLY_BY_APPROVAL, grid=None, **options
    ):
        grid = grid or rings(names)
        for branch in grid["branches"]:
            branch["remote"] = branch["id"] not in manual
        heads = [f"{x}{ends}" for x in names for ends in ("01", "45")]
        super().__init__(
            grid, currents=heads, policy=policy, **({"mode": "approve", "answers": True} | options)
        )
        self.mute = set(manual)
        self.tell(events.ConfirmNormal("ann"))
        self.run(10)

    @property
    def dark(self):
        return self.loads.keys() - self.wiring.supplied() - {"s"}

    @property
    def order(self):
        return next(each for each in self.view["orders"] if each["id"] == self.id)

    @property
    def turn(self):
        return next((step for step in self.order["steps"] if step["state"] == "waiting"), None)

    def obey(self, command):
        self.move(command.action, command.branch)

    def propose(self, *branches):
        planned = planned_outage(self.controller.present(self.now), self.view, *branches)
        self.id = self.tell(events.ProposeOutage(planned, branches, "ann")).order_id
        return self

    def start(self):
        reply = self.tell(events.Approve(self.id, "ann"))
        assert reply.ok, reply.text
        return self.run(10)

    def crew(self, does=True, says=True):
        step = self.turn
        if does:
            self.move(step["action"], step["branch"]).run(20)
        if says:
            assert self.tell(events.StepDone(self.id, step["step"], "ann")).ok
        return self.run(10)

    def finish(self):
        while self.turn:
            self.crew()
        return self


def test_an_outage_is_isolated_by_crews_held_under_tags_and_led_back():
    room = CrewRoom().propose("a23")
    assert (room.order["state"], room.commands) == ("proposed", [])
    assert (room.start().finish().order["state"], room.open, room.dark) == ("in_force", {"a23"}, set())
    assert [tag["branch"] for tag in room.view["tags"]] == ["a23"]
    assert not room.tell(events.Untag("a23", room.view["tags"][0]["owner"])).ok
    assert {each["kind"] for each in room.view["off_normal"]} == {"outage", "position", "entry", "tag"}
    room.restart()
    assert room.run(30).order["state"] == "in_force"
    assert room.tell(events.Release(room.id, "ann")).ok
    assert room.order["state"] == "proposed"
    assert (room.start().finish().order["state"], room.open, room.view["tags"]) == ("done", {"a45"}, [])
    assert room.ever_raised == set()


def test_a_section_that_is_dark_by_plan_raises_no_alarm_and_the_rest_is_optimised():
    grid = rings("ab")
    grid["branches"][2]["switchable"] = False
    room = CrewRoom(("a12", "a34"), "ab", grid=grid).propose("a23")
    assert room.order["dark_buses"] == ["a2", "a3"]
    assert (room.start().finish().order["state"], room.dark) == ("in_force", {"a2", "a3"})
    room.tell(
        events.Reload(
            room.settings.policy.model_copy(update={"min_saving_kw": 1, "sustain_s": 0, "operation_cost": 0})
        )
    )
    room.tell(events.SetMode("auto", "ann"))
    assert (room.run(60).open, room.dark) == ({"a12", "a34", "b23"}, {"a2", "a3"})
    room.tell(events.Release(room.id, "ann"))
    assert (room.start().finish().open, room.dark, room.ever_raised) == ({"a45", "b23"}, set(), set())


@pytest.mark.parametrize("manual", [("a23",), ("a45",), ("a23", "a45")])
@pytest.mark.parametrize("field", [{}, ASKED | {"period_s": 5}])
def test_an_order_that_waits_for_a_crew_outlives_a_restart_at_each_turn(manual, field):
    room = CrewRoom(manual, **field).propose("a23").start()
    while step := room.turn:
        room.restart()
        assert room.run(60).turn == step
        room.crew().run(40)
    assert (room.order["state"], room.open) == ("in_force", {"a23"})
    assert room.ever_raised == set()


def test_a_loop_that_waits_for_a_crew_is_shown_and_timed():
    room = CrewRoom(switching={"crew_loop_s": 100}).propose("a23").start().run(80)
    assert (room.open, room.view["loop"]["tie"], room.alarms) == (set(), "a45", set())
    assert room.run(20).alarms == {("loop_standing", "a45")}
    assert (room.crew().open, room.alarms) == ({"a23"}, set())


def test_an_entry_that_the_meters_contradict_is_questioned_before_the_next_command():
    room = CrewRoom(("a45",)).propose("a23").start().crew(does=False).run(120)
    assert (room.commands, room.dark, room.kinds) == ([], set(), {"entry_questioned"})
    assert room.tell(events.SetPosition("a45", False, "ann")).ok
    assert (room.run(10).order["state"], room.commands, room.alarms) == ("aborted", [], set())
    assert "did not close" in room.order["reason"]


def test_a_step_out_of_turn_is_refused():
    room = CrewRoom(("a23", "a45")).propose("a23").start()
    assert "step 1 is" in room.tell(events.StepDone(room.id, 2, "ann")).text
    assert not room.tell(events.StepDone(room.id, 3, "ann")).ok
    assert not room.tell(events.StepDone("other", 1, "ann")).ok


def test_telemetry_shows_a_crews_step_with_no_entry():
    room = CrewRoom()
    room.mute = set()
    room.run(5).propose("a23").start().crew(says=False)
    assert (room.order["state"], room.ever_raised) == ("in_force", set())


def test_a_cancelled_order_leaves_its_loop_to_the_crew_that_is_cleared_to_end_it():
    room = CrewRoom().propose("a23").start()
    assert "loop is ended first" in room.tell(events.Cancel(room.id, "ann")).text
    assert room.run(60).commands[-1].action == "close"
    assert room.tell(events.SetPosition("a23", True, "ann")).ok
    assert (room.run(30).open, room.order["state"]) == ({"a45"}, "cancelled")


def test_a_crew_is_called_back_when_its_step_would_cut_off_customers():
    room = CrewRoom().propose("a23").start().move("open", "a45").run(5)
    assert (room.turn, "recall_crew" in room.kinds) == (None, True)


def test_what_crews_could_add_to_the_saving_is_an_order_too():
    room = CrewRoom(policy={"operation_cost": 0})
    room.id = room.view["crew_advice"]["id"]
    assert (room.start().finish().open, room.order["state"], room.ever_raised) == ({"a23"}, "done", set())


def test_an_acknowledgement_holds_until_its_alarm_changes():
    room = CrewRoom(()).move("open", "a23").run(5)
    outage = next(alarm["id"] for alarm in room.view["alarms"] if alarm["kind"] == "outage")

    def seen_by():
        return next(alarm["acknowledged_by"] for alarm in room.view["alarms"] if alarm["id"] == outage)

    assert room.tell(events.AcknowledgeAlarm(outage, "ann")).ok
    room.restart()
    room.run(30)
    assert seen_by() == "ann"
    room.move("open", "a34").run(5)
    assert seen_by() is None
    assert not room.tell(events.AcknowledgeAlarm(99, "ann")).ok


def test_a_disconnector_moves_only_while_it_is_dead():
    class Room(CrewRoom):
        def move(self, action, branch):
            assert branch != "a23" or self.dark >= {"a2", "a3"}
            return super().move(action, branch)

    grid = rings()
    grid["branches"][2]["load_break"] = False
    room = Room(("a23",), grid=grid).propose("a23")
    assert (room.start().finish().run(60).order["state"], room.open, room.dark) == (
        "in_force",
        {"a23"},
        set(),
    )
    room.tell(events.Release(room.id, "ann"))
    assert (room.start().finish().run(60).order["state"], room.open, room.ever_raised) == (
        "done",
        {"a45"},
        set(),
    )


@pytest.mark.parametrize("does", [True, False])
def test_a_tie_that_carries_nothing_in_its_loop_is_checked_again_once_it_has_taken_load(does):
    grid = rings()
    grid["branches"][2]["closed"], grid["branches"][4]["closed"] = False, True
    room = CrewRoom(("a23",), grid=grid).propose("a01").start().crew(does).run(10)
    assert (room.steps, room.order["state"]) == (["open a01"], "in_force" if does else "aborted")
    assert (("entry_questioned", "a23") in room.alarms) != does
    if not does:
        room.tell(events.SetPosition("a23", False, "ann"))
        assert (room.run(5).kinds, room.order["state"]) == ({"outage"}, "aborted")


@pytest.mark.parametrize("does", [True, False])
def test_an_open_that_takes_an_eighth_off_its_feeder_is_missed_if_it_was_not_made(does):
    grid = rings()
    grid["buses"][4] |= {"p_kw": 170, "q_kvar": 42}
    grid["branches"][4]["switchable"] = False
    room = CrewRoom(("a34",), grid=grid, loads=False).propose("a34").start().crew(does).run(60)
    assert (room.order["state"] == "in_force", "entry_questioned" in room.kinds) == (does, not does)

"""The daemon does not act on what it has reason to think is no longer so."""

import json

import pytest

from sda_daemon.control import Mode, events
from tests.support.control_room import ASKED, ControlRoom, rings

PATIENT = {"sustain_s": 60, "min_interval_s": 0}


def hear(room, retained=False, **message):
    room.tell(
        events.TelemetryReceived("ftu", json.dumps({"ts": room.now.epoch_s} | message).encode(), retained)
    )


def blink(room):
    room.tell(events.BrokerConnection(False))
    room.run(3).tell(events.BrokerConnection(True))


def test_after_a_lost_link_no_plan_starts_until_the_switches_have_reported_again():
    room = ControlRoom(rings(), policy=PATIENT, **ASKED).report().run(5)
    room.hears_nothing = True
    blink(room)
    room.report(switches=False).run(200)
    assert (room.commands, room.alarms) == ([], {("position_unknown", None)})
    assert room.view["plan"]["steps"], "the advice goes on"
    room.hears_nothing = False
    assert (room.report().run(70).open, room.alarms) == ({"a23"}, set())


def positions(room):
    return [room.position(k) for k in room.wiring.switches]


@pytest.mark.parametrize("restarts", [False, True])
def test_a_retained_report_proves_no_position_and_a_live_one_does(restarts):
    room = ControlRoom(rings(), policy=PATIENT, **ASKED).report()
    room.hears_nothing = True
    ts, retained = room.now.epoch_s, positions(room)
    room.restart() if restarts else blink(room.run(5))
    hear(room, retained=True, ts=ts, switches=retained)
    room.report(switches=False)
    assert (room.run(200).commands, room.alarms) == ([], {("position_unknown", None)})
    assert set(room.controller.grid_view(room.now)["position"]) == {"unknown"}
    room.hears_nothing = False
    assert room.report().run(70).open == {"a23"}


def test_a_retained_report_is_a_better_guess_for_the_advice_than_the_file():
    room = ControlRoom(rings(), mode="advisory", period_s=None)
    room.wiring.closed ^= {"a34", "a45"}
    hear(room, retained=True, switches=positions(room))
    assert room.run(10).view["plan"]["steps"][0]["branch"] == "a34"


@pytest.mark.parametrize("down_s", [1, 30, 1000])
def test_a_restarted_daemon_asks_for_the_positions_and_ends_its_loop(down_s):
    room = ControlRoom(rings(), period_s=None, answers=True).report().run_to("close a45")
    room.time += down_s
    room.restart()
    assert room.run(30).steps == ["close a45", "open a23"]


def test_an_open_that_never_left_is_sent_again_at_once_and_counted_once():
    room = ControlRoom(rings())
    room.deaf = {"a23"}
    room.tell(events.Unsent(room.run_to("open a23").commands[-1].id))
    room.deaf = set()
    assert (room.run(0.1).open, room.view["operations_24h"]) == ({"a23"}, 2)


def test_a_close_after_a_lost_link_is_not_taken_for_a_late_one():
    room = ControlRoom(rings(), policy={"sustain_s": 0}, **ASKED).report()
    room.deaf = {"a45"}
    room.run_to("close a45").run(40).deaf.clear()
    room.hears_nothing = True
    blink(room)
    room.wiring.closed ^= {"a34", "a45"}  # a trip that nobody heard of, and a crew's remedy
    hear(room.run(1), switches=[{"branch": "a45", "state": "closed"}])
    assert room.run(60).steps == ["close a45"]


@pytest.mark.parametrize("ftu", [{}, ASKED])
def test_a_lost_link_does_not_keep_it_from_ending_its_own_loop(ftu):
    room = ControlRoom(rings(), **ftu).report().run_to("close a45")
    room.slow_disk = True
    room.run(5, until=lambda: room.preparing).tell(events.BrokerConnection(False))
    room.written().slow_disk = False
    room.run(3).tell(events.BrokerConnection(True))
    assert room.run(5).steps == ["close a45", "open a23"]


def test_an_ftu_that_repeated_itself_and_has_fallen_silent_is_not_relied_on():
    room = ControlRoom(rings(), policy=PATIENT).run(15)
    room.period_s = None
    assert (room.run(200).commands, room.alarms) == ([], {("position_unknown", None), ("ftu_silent", None)})
    assert not room.report(switches=False).run(10).commands
    room.period_s = 1.0
    assert (room.run(70).open, room.alarms) == ({"a23"}, set())


def test_an_ftu_that_reports_only_on_change_and_cannot_be_asked_gets_advice_and_no_command():
    room = ControlRoom(rings(), policy=PATIENT, period_s=None)
    for _ in range(5):  # a burst is no rhythm
        room.report()
    view = room.run(200).view
    assert (room.commands, room.alarms, len(view["plan"]["steps"])) == ([], set(), 2)
    assert "neither answers" in view["waiting"]["text"]


@pytest.mark.parametrize("entry", [{"state": "tripped"}, {"state": None}, {"state": ["open"]}, {}])
@pytest.mark.parametrize("later_s", [0, 5])
def test_a_state_that_cannot_be_read_makes_the_position_unknown(entry, later_s):
    room = ControlRoom(rings(), policy=PATIENT, period_s=None).report().run(later_s)
    hear(room, switches=[{"branch": "a34", **entry}])
    assert (room.run(200).commands, room.alarms) == ([], {("position_unknown", None)})
    assert room.view["telemetry"]["messages"]["malformed"] == 1


def test_a_dead_source_freezes_all_its_feeders():
    grid = rings()
    grid["buses"].append({"id": "t"})
    grid["sources"].append({"bus": "t"})
    grid["branches"][4]["to"] = "t"
    room = ControlRoom(grid, policy=PATIENT).run(5)
    hear(room, voltages=[{"bus": "s", "vm_pu": 0}])
    assert (room.run(200).commands, room.view["frozen_feeders"]) == ([], ["a01"])


@pytest.mark.parametrize(
    "hold", [events.Tag("a45", "ann", "work"), events.Stop("ann"), events.SetMode(Mode.OFF, "ann"), None]
)
def test_a_crews_close_of_a_failed_tie_is_not_taken_for_a_late_one(hold):
    room = ControlRoom(rings())
    room.deaf = {"a45"}
    room.run_to("close a45").run(30).deaf.clear()
    room.tell(hold) if hold else room.local.add("a45")
    assert room.run(5).move("close", "a45").run(60).steps == ["close a45"]
    assert ("foreign_loop", "a01") in room.alarms


@pytest.mark.parametrize(
    ("step", "news", "allowed"),
    [
        ("close a45", lambda room: room.report(), True),
        ("close a45", lambda room: room.move("open", "a34"), False),
        ("close a45", lambda room: room.tell(events.Tag("a45", "ann", "work")), False),
        ("close a45", lambda room: room.tell(events.Stop("ann")), False),
        ("open a23", lambda room: room.tell(events.Stop("ann")), True),
        ("open a23", lambda room: room.move("open", "a45"), False),
        ("open a23", lambda room: room.move("open", "a12"), False),
        ("open a23", lambda room: room.tell(events.Tag("a23", "ann", "work")), False),
        ("open a23", lambda room: room.tell(events.Tag("a34", "ann", "work")), False),
    ],
)
def test_a_command_that_has_not_left_yet_is_held_back_by_news_against_it(step, news, allowed):
    room = ControlRoom(rings())
    if step.startswith("open"):
        room.run_to("close a45")
    room.slow_disk = True
    news(room.run(5, until=lambda: room.preparing))
    assert (step in room.written().steps) == allowed


class PolledRoom(ControlRoom):
    """Its FTU tells of a move only with its next periodic report."""

    def move(self, action, branch):
        (self.wiring.closed.add if action == "close" else self.wiring.closed.discard)(branch)
        self._supplied = set(self.wiring.supplied())
        assert self.open, "both rings are looped"


@pytest.mark.parametrize("period_s", [40, 60, 300, 900])
@pytest.mark.parametrize("in_time", [False, True])
def test_an_ftu_that_tells_of_moves_only_at_its_own_slow_pace_is_waited_for(period_s, in_time):
    policy = {"sustain_s": period_s - 5 if in_time else 0, "min_interval_s": 0}
    room = PolledRoom(rings("ab"), policy=policy, period_s=period_s)
    room.run(40 * period_s)
    assert room.commands
    assert len(room.open) == 2 or ("foreign_loop" in {kind for kind, _ in room.alarms} and period_s > 300)


@pytest.mark.parametrize("release", ["answer", "clear"])
def test_a_close_that_meets_only_silence_holds_up_the_next_plan(release):
    room = ControlRoom(rings("ab"), **ASKED)
    room.deaf = {"a45", "b45"}
    tie = room.report().run(5, until=lambda: room.commands).commands[0].branch
    room.mute = {tie}
    assert (len(room.run(600).commands), room.view["phase"]) == (1, "close_in_doubt")
    room.deaf = set()
    if release == "answer":
        room.mute = set()
    else:
        assert room.tell(events.Clear(tie, "ann")).ok  # its failure,
        assert "took over" in room.tell(events.Clear(tie, "ann")).text  # and then its loop
    assert room.run(65).open & {"a23", "b23"}


def test_the_alarm_of_a_loop_in_doubt_names_the_switch_whose_report_would_end_it():
    room = ControlRoom(rings(), **ASKED)
    room.deaf = {"a23"}
    room.report().run_to("open a23").mute = {"a23"}
    texts = {alarm["kind"]: alarm["text"] for alarm in room.run(100).view["alarms"]}
    assert texts["loop_standing"].endswith('until switch "a23" reports its position')


@pytest.mark.parametrize("restarts", [False, True])
def test_no_step_relies_on_a_switch_that_a_hand_has_moved_back_while_a_copy_of_its_command_may_act(restarts):
    room = ControlRoom(rings(), answers=True).run_to("open a23").run(1)
    room.move("close", "a23").move("open", "a34").run(1).tell(events.Clear(None, "ann"))
    room.loads = {"a1": 3000, "a2": 800, "a3": 10, "a4": 10}  # best open at a12
    if restarts:
        room.restart()
    assert room.run_to("close a34").commands[2].ts > room.commands[1].expires + 10

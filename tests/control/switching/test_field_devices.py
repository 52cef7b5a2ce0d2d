"""Switches and FTUs as they really are, with every safeguard at its default."""

import pytest

from sda_daemon.control import events
from sda_daemon.control.effects import Interrogate
from tests.support.control_room import ASKED, ControlRoom, rings

ONCE = {"sustain_s": 0, "min_interval_s": 3600}


def remedy_and_text(room, kind):
    (alarm,) = (alarm for alarm in room.view["alarms"] if alarm["kind"] == kind)
    return alarm["remedy"] + alarm["text"]


@pytest.mark.parametrize("hears", [True, False])
def test_an_open_whose_only_report_is_lost_is_not_joined_by_a_second(hears):
    room = ControlRoom(rings(), **ASKED).report()
    room.deaf = {"a23"}
    room.run_to("open a23").wiring.closed.discard("a23")
    room.hears_nothing = not hears
    assert (room.run(3600).steps, room.controller.idle) == (["close a45", "open a23"], hears)
    assert not hears or not room.alarms, "it was asked before its timeout, and is not blamed"


@pytest.mark.parametrize(
    ("ftu", "reported"),
    [(ASKED, True), (ASKED, False), ({"period_s": 3}, False)],
)
def test_a_tie_that_drops_open_again_is_not_followed_by_the_open(ftu, reported):
    room = ControlRoom(rings(), policy=ONCE | {"sustain_s": 30}, **ftu).report().run_to("close a45").run(0.04)
    room.move("open", "a45") if reported else room.wiring.closed.discard("a45")
    assert room.run(600).steps == ["close a45"]


def test_a_switch_whose_ftu_has_left_its_will_is_not_blamed_for_a_timeout():
    room = ControlRoom(rings(), **ASKED).report()
    room.deaf = {"a23"}
    room.run_to("open a23").hears_nothing = True
    room.tell(events.TelemetryReceived("ftu", b'{"online": false}'))
    assert room.run(30).view["failed"] == []


def test_contacts_that_bounce_have_moved_once():
    room = ControlRoom(rings(), **ASKED).report()
    for step in ("close a45", "open a23"):
        action, branch = step.split()
        room.run_to(step).run(0.02).shown[branch] = "open" if action == "close" else "closed"
        room.report().run(0.03).shown.clear()
        room.report()
    assert (room.run(60).open, room.alarms, room.view["plans_started"]) == ({"a23"}, set(), 1)


def report_of_then(room, time, branch, state):
    """A report that was made at this time arrives only now."""
    room.ftu_clock_error, room.shown = time - room.time - 1e-3, {branch: state}
    room.report(loads=False).shown = {}
    room.ftu_clock_error = 0.0
    return room


@pytest.mark.parametrize("age_s", [0.2, 8])
def test_a_report_from_before_a_command_does_not_confirm_it(age_s):
    room = ControlRoom(rings(), policy=ONCE | {"sustain_s": 30}, **ASKED).report()
    room.deaf = {"a45"}
    room.run_to("close a45").hears_nothing = True
    assert report_of_then(room, room.time - age_s, "a45", "closed").run(600).steps == ["close a45"]
    room.hears_nothing = False
    room.run(62)
    assert (room.steps, room.controller.idle) == (["close a45"], True)


@pytest.mark.parametrize("restarted", [False, True])
def test_a_bounce_that_arrives_after_its_move_has_settled_proves_no_position(restarted):
    room = ControlRoom(rings(), policy=ONCE, **ASKED).report().run_to("open a23")
    opened = room.time
    room.run(0.1).hears_nothing = True
    if restarted:
        room.restart()
    report_of_then(room, opened + 0.02, "a23", "closed").run(60)
    assert ("position_unknown", None) in room.alarms
    room.hears_nothing = False
    assert (
        room.run(120).alarms - {("uncommanded", "a23"), ("switch_failed", "a23")},
        len(room.commands),
    ) == (set(), 2)


@pytest.mark.parametrize("ftu", [ASKED, {"period_s": 0.7}])
def test_an_ftu_whose_clock_ticks_in_whole_seconds_is_commanded_as_any_other(ftu):
    class CoarseRoom(ControlRoom):
        def report(self, *arguments, **options):
            self.ftu_clock_error = -((self.time + 1e-3) % 1)
            return super().report(*arguments, **options)

    room = CoarseRoom(rings("ab"), **ftu).report().run(40)
    assert (room.open, len(room.commands), room.alarms) == ({"a23", "b23"}, 4, set())


def test_a_switch_that_never_settles_is_unknown():
    room = ControlRoom(rings(), policy={"sustain_s": 30}, period_s=None).report().run(5)
    for turn in range(200):
        room.shown["a12"] = "open" if turn % 2 else "closed"
        room.report().run(0.2)
    assert (room.commands, room.alarms) == ([], {("position_unknown", None)})


def test_a_trip_whose_report_was_lost_is_found_before_the_tie_closes_onto_it():
    room = ControlRoom(rings(), policy={"sustain_s": 30}, period_s=None, answers=True).report().run(10)
    room.wiring.closed.discard("a34")
    assert (room.run(60).commands, room.alarms) == ([], {("outage", None), ("uncommanded", "a34")})


def test_a_trip_whose_report_was_lost_is_found_within_five_minutes():
    room = ControlRoom(rings(), mode="advisory", period_s=None, answers=True).report().run(10)
    room.wiring.closed.discard("a34")
    assert room.run(300).alarms == {("outage", None)}


def test_ftus_that_ignore_the_request_are_asked_ever_less_often():
    room = ControlRoom(rings(), period_s=None).run(3600)
    assert 60 <= len(room.of(Interrogate)) <= 70


def test_a_commands_time_runs_from_when_it_is_sent():
    room = ControlRoom(rings())
    room.slow_disk = True
    for _ in range(2):
        room.run(5, until=lambda: room.preparing).run(12).written()
        assert room.commands[-1].expires == pytest.approx(room.now.epoch_s + 10, abs=0.01)
    assert (room.run(5).open, room.alarms) == ({"a23"}, set())


def test_a_command_that_waited_longer_than_the_journal_allows_for_is_not_sent():
    room = ControlRoom(rings(), policy=ONCE)
    room.slow_disk = True
    assert not room.run(5, until=lambda: room.preparing).run(26).written().commands


def test_ftus_that_fall_silent_raise_an_alarm_and_stop_plans_and_savings():
    room = ControlRoom(rings("ab"), mode="approve")
    room.wiring.closed ^= {"a23", "a45"}
    plan = room.run(10).view["plan"]
    room.period_s = None
    saved_kwh = room.run(25).view["energy_saved_kwh"]
    assert saved_kwh > 0
    assert ("ftu_silent", None) in room.alarms
    assert not room.tell(events.Approve(plan["id"], "ann")).ok
    view = room.run(600).view
    assert (view["energy_saved_kwh"], view["telemetry"]["coverage"], view["plan"]) == (saved_kwh, 0, None)
    room.period_s = 1.0
    assert (room.run(5).alarms, room.view["energy_saved_kwh"] > saved_kwh) == (set(), True)


def test_meters_that_fall_silent_stop_plans_though_the_positions_hold():
    room = ControlRoom(rings(), mode="approve", period_s=None).report(loads=False)
    for _ in range(10):
        room.report(switches=False, ftu="meter").run(1)
    plan = room.view["plan"]
    assert room.run(30).alarms == {("ftu_silent", None)}
    assert "stopped reporting" in room.tell(events.Approve(plan["id"], "ann")).text


@pytest.mark.parametrize(
    ("error_s", "setting"), [(20, "confirm_timeout_s"), (120, "max_ahead_s"), (-900, "max_delay_s")]
)
def test_an_ftu_whose_clock_is_off_is_named_with_the_setting_and_no_switch_is_blamed(error_s, setting):
    room = ControlRoom(rings())
    room.ftu_clock_error = error_s
    text = remedy_and_text(room.run(60), "ftu_clock")
    assert all(words in text for words in ('FTU "ftu"', f"{abs(error_s)} s", setting))
    assert (room.commands, room.view["failed"]) == ([], [])
    room.ftu_clock_error = 0
    assert (room.run(250).open, room.alarms) == ({"a23"}, set())


def test_loads_stamped_at_the_start_of_their_interval_are_named_though_the_positions_are_timely():
    room = ControlRoom(rings(), period_s=None)
    for _ in range(3):
        room.ftu_clock_error = -900
        room.report(switches=False).ftu_clock_error = 0
        assert "start of its interval" in remedy_and_text(room.report(loads=False).run(900), "ftu_clock")


def test_a_slow_switch_is_named_with_the_setting_and_the_next_gets_as_long():
    room = ControlRoom(rings())
    room.deaf = {"a45", "a23"}
    room.run_to("close a45").run(15).obey(room.commands[0])
    assert "after 16 s, and switching.confirm_timeout_s is 10" in remedy_and_text(
        room.run(2), "switch_failed"
    )
    room.run(25).obey(room.commands[1])
    assert room.run(5).steps == ["close a45", "open a23"]


@pytest.mark.parametrize(("on_change", "coverage"), [(True, 1), (False, 0)])
def test_a_load_that_is_sent_only_on_change_holds_while_its_ftu_is_alive(on_change, coverage):
    room = ControlRoom(rings(), mode="advisory", period_s=None, telemetry={"loads_on_change": on_change})
    room.report()
    for _ in range(10):
        room.run(600).report(loads=False)
    assert room.view["telemetry"]["coverage"] == coverage
    assert room.run(1801).view["telemetry"]["coverage"] == 0


def test_when_every_switch_of_the_loop_has_failed_they_are_tried_again():
    room = ControlRoom(rings(), policy=ONCE).run_to("close a45")
    room.deaf = set(room.wiring.switches)
    assert len(room.run(115).view["failed"]) == 5
    room.deaf = set()
    assert room.run(120).open == {"a23"}


def test_only_remote_switches_are_commanded():
    grid = rings()
    grid["branches"][2]["remote"] = False
    assert ControlRoom(grid).run(30).open in ({"a12"}, {"a34"})  # mirror images

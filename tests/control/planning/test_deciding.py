"""From readings to advice: when the controller solves, and what it makes of the result."""

import json

import pytest

from sda_daemon.control import Mode, events
from sda_daemon.control.effects import Advise, Record, SearchDeeper, Solve
from tests.support.control_room import ASKED, IEEE33_BEST, IEEE33_NORMAL, ControlRoom, ieee33, rings
from tests.support.needs import case


def test_auto_takes_ieee33_to_its_optimum_in_eight_commands():
    room = ControlRoom(ieee33()).run(60)
    assert room.open == IEEE33_BEST
    assert [command.action for command in room.commands] == ["close", "open"] * 4
    assert room.view["loss_kw"] == pytest.approx(
        {"present": 139.55, "best": 139.55, "normal": 202.68}, abs=0.01
    )
    assert not room.alarms


def test_auto_leads_ieee119_from_below_its_voltage_limit_to_the_best_known_state():
    room = ControlRoom(json.loads(case("ieee119").read_text()))
    normal = room.open
    room.run(30)
    assert room.view["loss_kw"]["present"] == pytest.approx(853.58, abs=0.01)
    assert room.view["v_min_pu"] > 0.9
    assert len(room.commands) == len(normal ^ room.open)


def test_one_message_from_an_ftu_that_answers_is_enough():
    assert ControlRoom(ieee33(), **ASKED).report().run(10).open == IEEE33_BEST


def test_the_switches_follow_a_shift_of_load_once_the_last_commands_have_expired():
    room = ControlRoom(rings()).run(6)
    room.loads |= {"a1": 10, "a2": 10, "a3": 700, "a4": 1500}
    assert room.run(3).waiting == "recent_command"
    assert room.run(20).open == {"a34"}
    assert room.commands[2].ts > room.commands[1].expires


@pytest.mark.parametrize("switches", [True, False])
def test_advisory_advises_with_or_without_positions_and_never_commands(switches):
    room = ControlRoom(ieee33(), mode="advisory", period_s=None).report(switches=switches).run(1000)
    assert [set(advice.result.open_branches) for advice in room.of(Advise)] == [IEEE33_BEST]
    assert not room.commands
    assert not room.alarms


def test_off_solves_nothing_and_still_shows_the_loss():
    room = ControlRoom(ieee33(), mode="off").run(10)
    assert not room.of(Solve)
    assert room.view["loss_kw"]["present"] == pytest.approx(202.68, abs=0.01)
    room.tell(events.SetMode(Mode.AUTO, "ann"))
    assert room.run(10).open == IEEE33_BEST


def test_nothing_is_solved_before_the_first_reading():
    room = ControlRoom(ieee33(), period_s=None).run(100)
    assert (room.of(Solve), room.waiting, room.view["ready"]) == ([], "telemetry", False)


def test_no_drift_means_no_solve():
    assert len(ControlRoom(ieee33(), mode="advisory").run(100).of(Solve)) == 1


def test_each_result_is_offered_to_a_deeper_search_whose_gain_leads_to_a_solve():
    assert not ControlRoom(ieee33(), mode="advisory").run(10).of(SearchDeeper)
    room = ControlRoom(ieee33(), mode="advisory", effort=3).run(10)
    assert [(offer.advised, offer.effort) for offer in room.of(SearchDeeper)] == [
        (room.of(Advise)[0].result, 3)
    ]
    room.tell(events.DeeperStateFound())
    assert len(room.run(10).of(Solve)) == len(room.of(Advise)) == 2


def test_a_burst_during_a_solve_leads_to_one_more_on_the_newest_loads():
    room = ControlRoom(rings(), mode="advisory", period_s=None)
    room.solves_at_once = False
    room.report().run(0.1)
    first_of_burst = room.time
    for load in range(500, 600, 10):
        room.loads["a1"] = load
        room.report().run(0.01)
    assert len(room.of(Solve)) == 1
    room.answer()
    assert [asked.network.load_kva[1] for asked in room.asked] == [590]
    room.answer()
    assert room.of(Advise)[-1].cause_s == pytest.approx(first_of_burst, abs=0.002)
    assert len(room.run(10).of(Solve)) == 2


def test_steady_drift_cannot_starve_a_decision():
    room = ControlRoom(rings(), period_s=None)
    room.solves_at_once = False
    for turn in range(10):
        room.loads["a1"] = 400 + 30 * (turn % 2)
        room.report().run(0.2)
        if room.asked:
            room.loads["a1"] += 60
            room.report().answer()
    assert room.open == {"a23"}


def test_a_result_overtaken_by_a_switch_is_dropped():
    room = ControlRoom(rings(), mode="advisory", period_s=None)
    room.solves_at_once = False
    room.report().run(1).move("close", "a45").move("open", "a34").run(1).answer()
    assert (room.of(Advise), room.view["solves_dropped"]) == ([], 1)
    room.answer()
    assert room.of(Advise)[0].result.steps == [("close", "a34"), ("open", "a23")]


def test_a_failed_solve_raises_an_alarm_and_is_tried_again():
    room = ControlRoom(rings())
    room.solves_at_once = False
    room.run(1).asked.clear()
    room.tell(events.SolveFailed("the workers are gone"))
    room.solves_at_once = True
    assert room.run(5).alarms == {("solve_failed", None)}
    assert (room.run(10).alarms, room.open) == (set(), {"a23"})


def test_no_plan_is_made_while_the_ftus_are_still_reporting_in():
    room = ControlRoom(rings(), **ASKED)
    room.loads |= {"a1": 100, "a2": 300, "a4": 2000}  # with a4 at its nominal load, a23 would open
    room.report(loads=["a1", "a2"]).run(3).report(loads=["a3"]).run(3).report(loads=["a4"]).run(60)
    assert room.steps == ["close a45", "open a34"]


def test_auto_holds_on_a_feeder_that_is_hardly_measured_and_goes_on_elsewhere():
    room = ControlRoom(rings("ab"), **ASKED).report(loads=["a1", "a2", "a3", "b1"]).run(60)
    assert room.open == {"a23", "b45"}
    assert "measured" in room.view["waiting"]["text"]


def test_auto_without_positions_advises_and_says_why_it_holds():
    room = ControlRoom(ieee33(), period_s=None).report(switches=False).run(60)
    assert set(room.of(Advise)[-1].result.open_branches) == IEEE33_BEST
    assert (room.open, room.waiting, room.alarms) == (
        IEEE33_NORMAL,
        "restricted",
        {("position_unknown", None)},
    )


def test_energy_saved_is_the_difference_in_loss_over_time_and_survives_a_restart():
    room = ControlRoom(ieee33(), period_s=600, answers=True).run(2 * 3600)
    assert room.view["energy_saved_kwh"] == pytest.approx(2 * (202.68 - 139.55), rel=1e-3)
    room.tell(events.Shutdown())
    room.restart()
    assert room.view["energy_saved_kwh"] == pytest.approx(2 * (202.68 - 139.55), rel=1e-3)


def test_a_plan_is_journalled_with_its_inputs():
    room = ControlRoom(rings()).run(5)
    started = next(record for record in room.of(Record) if record.kind == "plan").details
    assert started["pairs"] == [{"close": "a45", "open": "a23"}]
    assert (started["open_branches"], started["p_kw"]) == (["a45"], [0, 400, 400, 400, 400])


def test_a_grid_whose_power_flow_fails_is_shown_and_not_switched():
    room = ControlRoom(rings())
    room.loads = dict.fromkeys(["a1", "a2", "a3", "a4"], 4000 + 1000j)
    room.run(30)
    assert (room.commands, room.view["loss_kw"]["present"]) == ([], None)
    assert ("limits", None) in room.alarms
    assert set(room.controller.grid_view(room.now)["voltage_pu"]) == {None}

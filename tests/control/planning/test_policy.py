"""No chatter: least saving, sustain time, interval and budgets, and what may override them."""

import itertools
import math
import random

import pytest

from sda_daemon.control import Policy, events
from sda_daemon.control.effects import Advise
from tests.support.control_room import ASKED, IEEE33_BEST, NO_WAITS, ControlRoom, ieee33, rings

DAY_S = 86_400
TOWARDS_A4 = {"a1": 10, "a2": 10, "a3": 700, "a4": 1500}  # best open at a34
EVEN = dict.fromkeys(TOWARDS_A4, 400 + 100j)
FREE = {"operation_cost": 0}  # so that min_saving_kw decides


def test_a_saving_below_the_least_starts_nothing():
    room = ControlRoom(ieee33(), policy=NO_WAITS | FREE | {"min_saving_kw": 63.2}).run(
        10
    )  # it saves 63.13 kW
    assert (room.commands, room.waiting) == ([], "saving")
    room.tell(events.Reload(Policy(**NO_WAITS, **FREE, min_saving_kw=63.0)))
    assert room.run(10).open == IEEE33_BEST


def test_a_saving_must_last_and_a_break_starts_the_wait_again():
    room = ControlRoom(rings(), policy=FREE, period_s=10).run(200)
    assert room.view["waiting"]["until"] == pytest.approx(room.now.epoch_s + 100, abs=1)
    room.loads = dict.fromkeys(EVEN, 10)
    room.run(20).loads = EVEN
    assert not room.run(290).commands
    assert room.run(30).open == {"a23"}


def test_a_different_plan_has_to_be_sustained_itself():
    room = ControlRoom(rings(), policy={}, period_s=10).run(280)
    room.loads = {"a1": 3000, "a2": 800, "a3": 10, "a4": 10}
    assert not room.run(280).commands
    assert room.run(40).open == {"a12"}


def test_noise_that_changes_the_best_plan_does_not_keep_a_large_saving_waiting():
    room, rng = ControlRoom(ieee33(), policy={}, **ASKED), random.Random(1)
    nominal = room.loads
    for _ in range(32):
        room.loads = {bus: load * rng.uniform(0.8, 1.2) for bus, load in nominal.items()}
        room.report().run(10)
    assert len({tuple(advice.result.open_branches) for advice in room.of(Advise)[:30]}) > 1
    assert room.view["plans_started"] == 1


@pytest.mark.parametrize("jump_s", [0, 2000, -2000])
def test_plans_keep_their_interval_through_a_restart_and_a_jump_of_the_clock(jump_s):
    room = ControlRoom(rings(), policy={"sustain_s": 0}, period_s=10, answers=True).run(5)
    room.restart()
    room.run(35).clock_error, room.loads = jump_s, TOWARDS_A4
    room.ftu_clock_error = jump_s
    assert (room.run(850).waiting, room.open) == ("interval", {"a23"})
    assert len(room.run(20).commands) > 2


def test_a_switch_rests_when_its_budget_is_used_up_until_a_day_has_passed():
    room = ControlRoom(rings(), policy=NO_WAITS | {"switch_budget": 1}, period_s=900, answers=True).run(10)
    room.loads = TOWARDS_A4
    assert room.run(DAY_S - 100).open == {"a23"}
    assert "budget" in room.view["waiting"]["text"]
    assert room.run(200).open == {"a34"}


@pytest.mark.parametrize(("budget", "commands"), [(0, 0), (1, 0), (2, 2), (5, 4)])
def test_the_grids_budget_cuts_a_plan_short_at_a_whole_pair(budget, commands):
    room = ControlRoom(ieee33(), policy=NO_WAITS | {"grid_budget": budget}).run(30)
    assert (len(room.commands), room.waiting) == (commands, "budget")
    assert room.view["loss_kw"]["present"] < (160 if commands else 203)
    assert room.view["loss_kw"]["best"] == pytest.approx(139.55, abs=0.01)


def test_relief_overrides_the_saving_and_the_waits_for_only_as_many_pairs_as_it_needs():
    room = ControlRoom(ieee33(v_min_pu=0.92), policy=FREE | {"min_saving_kw": 1000}).run(
        10
    )  # it starts at 0.913
    assert (room.commands, room.waiting) == ([], "sustain")
    room.run(10)
    assert len(room.commands) == 2
    assert room.view["v_min_pu"] > 0.92


def test_no_plan_adds_loss_for_too_little_relief():
    room = ControlRoom(ieee33(), policy=NO_WAITS | {"switch_budget": 1}).run(20)
    room.loads = {bus: kva * (2 if int(bus) >= 23 else 0.5) for bus, kva in room.loads.items()}
    assert room.run(10).view["waiting"]["text"].startswith("no better state")


def test_relief_does_not_override_a_tag():
    room = ControlRoom(rings(v_min_pu=0.97))
    room.tell(events.Tag("a45", "ann", "work"))
    assert (room.run(30).commands, room.alarms) == ([], {("limits", None)})


def test_a_tie_with_too_much_voltage_across_it_stays_open_and_the_view_says_why():
    room = ControlRoom(rings(), switching={"max_tie_voltage_pu": 0.01}).run(30)
    assert not room.commands
    assert 'across "a45"' in room.view["waiting"]["text"]


def hover(policy, hours):
    """Bus a3 may hang on either side. The two break even where 4·a2 + a3 = 2·a4."""
    room, rng = (
        ControlRoom(rings(), policy=policy, **ASKED, telemetry={"loads_on_change": True}),
        random.Random(1),
    )
    for minute in range(0, hours * 60, 2):
        swing = 0.06 * math.sin(minute / 40) + rng.gauss(0, 0.03)
        room.loads = {"a1": 0, "a2": 300 * (1 + swing), "a3": 300, "a4": 750 * (1 - swing)}
        room.report().run(120)
    best = [advice.result.open_branches for advice in room.of(Advise)]
    return room.view["plans_started"], sum(a != b for a, b in itertools.pairwise(best))


def test_loads_that_hover_around_a_break_even_point_for_a_day_cause_at_most_one_plan():
    plans, changes_of_the_best_state = hover(FREE, hours=24)
    assert changes_of_the_best_state > 50
    assert plans == 1 == hover({}, hours=24)[0]


def test_without_the_policy_the_same_loads_would_chatter():
    careless = NO_WAITS | FREE | {"min_saving_kw": 0, "switch_budget": 999}
    assert hover(careless, hours=4)[0] > 10

"""With a cost on operations, the daemon switches only where it expects to earn it back."""

import pytest

from sda_daemon.control import effects, events
from sda_daemon.control.settings import Policy
from tests.support.control_room import IEEE33_BEST, IEEE33_NORMAL, NO_WAITS, ControlRoom, ieee33, rings
from tests.support.judges import judge

HOUR_S = 3600
SLOW = {"period_s": 300, "telemetry": {"stale_after_s": 1000}, "answers": True}


def ring_saves_kw():
    kw = judge(rings(), [[k != n for k in range(5)] for n in (4, 2)]).loss_kw
    return kw[0] - kw[1]


def ring_room(hours_to_earn, **options):
    """Its one pair costs what the best state saves in so many hours."""
    cost = ring_saves_kw() * 0.1 * hours_to_earn / 2
    return ControlRoom(rings(), policy=NO_WAITS | {"operation_cost": cost}, **SLOW | options)


def test_a_plan_that_pays_within_hours_runs_at_once_and_its_wear_is_booked():
    room = ControlRoom(ieee33(), policy=NO_WAITS | {"operation_cost": 0.5, "min_saving_kw": 1000}).run(30)
    assert room.open == IEEE33_BEST
    view = room.view
    assert (view["wear_cost"], view["money_saved"]) == pytest.approx((4, 0.1 * view["energy_saved_kwh"] - 4))


def test_a_dear_plan_waits_until_its_saving_has_lasted_and_says_why_in_money():
    room = ring_room(60).run(20 * HOUR_S)
    view, cost = room.view, 6 * ring_saves_kw()
    assert (room.steps, view["plan"], room.waiting) == ([], None, "saving")
    assert f"operations cost {cost:.2f}, and must earn {1.5 * cost:.2f}" in view["waiting"]["text"]
    assert view["loss_kw"]["present"] - view["loss_kw"]["best"] == pytest.approx(ring_saves_kw())
    assert not any(advice.result.steps for advice in room.of(effects.Advise))
    assert room.run(20 * HOUR_S).steps == ["close a45", "open a23"]


def test_what_it_has_learned_survives_a_restart():
    room = ring_room(60).run(20 * HOUR_S)
    room.restart()
    assert room.run(20 * HOUR_S).open == {"a23"}
    forgetful = ring_room(60).run(20 * HOUR_S)
    forgetful.disk = None
    forgetful.restart()
    assert forgetful.run(20 * HOUR_S).steps == []


def test_a_known_state_that_a_new_tie_would_leave_looped_is_forgotten():
    room, grid = ring_room(60).run(20 * HOUR_S), rings()
    grid["branches"].append({"id": "new", "from": "a1", "to": "a3", "r_ohm": 9, "x_ohm": 9, "closed": False})
    changed = ControlRoom(grid, policy=room.settings.policy, **SLOW)
    changed.disk, changed.time = room.disk, room.time
    changed.restart()
    states = changed.run(60).controller.memory.experience.states
    assert states and all(len(state.open) == 2 for state in states)


def test_loads_that_nobody_reports_teach_nothing():
    room = ring_room(60).run(HOUR_S)
    room.period_s = None
    room.run(100 * HOUR_S).period_s = 300
    assert room.run(HOUR_S).steps == []


def test_a_limit_is_relieved_whatever_it_costs_and_by_few_operations():
    room = ControlRoom(ieee33(v_min_pu=0.92), policy={"operation_cost": 1e6}).run(600)  # it starts at 0.913
    assert len(room.steps) == 2 and room.view["v_min_pu"] >= 0.92


def test_a_new_cost_takes_effect_at_once():
    room = ControlRoom(ieee33(), "approve", NO_WAITS).run(10)
    assert room.view["plan"]
    room.tell(events.Reload(Policy(**NO_WAITS, operation_cost=1e4)))
    assert room.run(2).view["plan"] is None
    room.tell(events.Reload(Policy(**NO_WAITS)))
    assert len(room.run(2).view["plan"]["steps"]) == 8


def test_a_known_state_is_not_sought_through_a_tag():
    room = ring_room(60).run(20 * HOUR_S)
    room.tell(events.Tag("a23", "works", "crew"))
    assert "a23" not in room.run(60 * HOUR_S).open


def test_what_crews_could_add_is_advice_and_never_commanded():
    grid, remote = ieee33(), {"6", "11", "28", "33", "35", "37"}
    for branch in grid["branches"]:
        branch["remote"] = branch["id"] in remote
    room = ControlRoom(grid).run(60)
    advice = room.view["crew_advice"]
    assert {command.branch for command in room.commands} <= remote and room.open != IEEE33_NORMAL
    assert room.open ^ {step["branch"] for step in advice["steps"]} == IEEE33_BEST
    assert advice["saving_kw"] == pytest.approx(room.view["loss_kw"]["best"] - 139.551, abs=1e-3)
    assert ControlRoom(ieee33()).run(60).view["crew_advice"] is None

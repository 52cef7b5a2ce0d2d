"""The daemon ranks states as every study does, and keeps to its voltage levels."""

import json

import pytest

from sda_daemon import InputError
from sda_daemon.control import effects, events
from sda_daemon.control.settings import Policy
from tests.support.control_room import NO_WAITS, ControlRoom, rings
from tests.support.grids import line
from tests.support.needs import ROOT


def with_a_spur(at, rating_a):
    """200 kW draw about 11.6 A, and more as the voltage falls."""
    grid = rings()
    grid["buses"].append({"id": "spur", "p_kw": 200, "q_kvar": 0})
    grid["branches"].append(line("spur", (at, "spur"), rating_a=rating_a, switchable=False))
    return grid


def test_it_gives_up_no_loss_for_a_trifle_of_a_standing_overload():
    room = ControlRoom(json.loads((ROOT / "tests/solver/inputs/standing-overload.json").read_text())).run(120)
    assert room.steps == ["close L5", "open L3"]


def test_a_curable_violation_is_relieved_beside_a_far_greater_one_that_is_not():
    grid = with_a_spur("s", rating_a=3)
    grid["branches"][0]["rating_a"] = 95  # of about 100 A
    room = ControlRoom(grid, policy={"operation_cost": 1e6}).run(60)
    assert len(room.steps) == 2


def test_a_trifle_is_no_relief_and_waits_as_a_saving_does():
    grid = with_a_spur("a1", rating_a=11.4)
    grid["branches"][0] |= {"r_ohm": 0.5, "x_ohm": 0.5}  # the plan takes the spur from 102.7% to 102.1%
    room = ControlRoom(grid, policy={}).run(60)
    assert (room.steps, room.view["plan"]["relief"]) == ([], False)


def below_a_mesh(levels_kv):
    grid = rings(sources=[{"bus": "S"}])
    grid["buses"] += [{"id": bus, "base_kv": 110} for bus in "SPQ"]
    grid["branches"] += [line(ends, ends) for ends in ("SP", "SQ", "PQ")]
    grid["branches"] += [line("t", "Ps", 0.01, 0.2, transformer={}, switchable=False)]
    return ControlRoom(grid, "approve", NO_WAITS | {"levels_kv": levels_kv})


def test_a_meshed_level_above_neither_moves_nor_freezes_the_feeders_below():
    room = below_a_mesh([]).run(20)
    assert [step["branch"] for step in room.view["plan"]["steps"]] == ["a45", "a23"]
    assert room.view["plan"]["approvable"] and not room.view["alarms"]
    room.tell(events.Reload(Policy(**NO_WAITS, levels_kv=[110])))
    assert room.run(5).view["plan"] is None and not room.of(effects.Send)


def test_a_level_that_the_grid_lacks_is_refused():
    with pytest.raises(InputError, match="no level of 33 kV"):
        below_a_mesh([33])

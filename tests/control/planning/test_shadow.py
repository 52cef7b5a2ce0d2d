"""What following the advice would have saved. The 33-bus grid's published losses are 202.68 and 139.55 kW."""

import pytest

from sda_daemon.control import Mode, events
from tests.support.control_room import ControlRoom, ieee33, rings

SAVING_KW = 202.68 - 139.55


def advising(grid, **policy):
    return ControlRoom(grid, "advisory", policy, period_s=60, answers=True)


def test_an_hour_of_advice_misses_the_published_saving_and_that_outlasts_a_restart():
    room = advising(ieee33(), operation_cost=0, price_per_kwh=0.2).run(3600)
    assert room.view["energy_missed_kwh"] == pytest.approx(SAVING_KW, rel=0.01)
    assert room.view["money_missed"] == pytest.approx(0.2 * SAVING_KW, rel=0.01)

    room.tell(events.Shutdown())
    room.restart()
    assert room.run(3600).view["energy_missed_kwh"] == pytest.approx(2 * SAVING_KW, rel=0.02)
    assert (room.view["energy_saved_kwh"], room.commands) == (0, [])


@pytest.mark.parametrize("mode", [Mode.AUTO, Mode.OFF])
def test_nothing_more_is_missed_once_the_advice_is_followed_or_there_is_none(mode):
    room = advising(ieee33(), operation_cost=0, sustain_s=0).run(600)
    room.tell(events.SetMode(mode, "anna"))
    missed_kwh = room.run(120).view["energy_missed_kwh"]

    assert room.run(1800).view["energy_missed_kwh"] == missed_kwh == pytest.approx(SAVING_KW / 6, rel=0.05)


def test_advice_that_comes_and_goes_is_charged_with_the_operations_there_and_back():
    room = advising(rings(), operation_cost=0.01).run(3600)
    room.loads |= {"a1": 4000, "a2": 0, "a3": 0, "a4": 0}  # the open point no longer matters
    room.run(600).loads |= {"a1": 0, "a2": 2000, "a3": 0, "a4": -2000}  # and now the file's is best
    view = room.run(4 * 3600).view

    assert view["money_missed"] == pytest.approx(0.1 * view["energy_missed_kwh"] - 4 * 0.01)


def test_advice_that_only_crews_can_follow_is_missed_too():
    grid = ieee33()
    for branch in grid["branches"]:
        branch["remote"] = False

    assert advising(grid).run(3600).view["energy_missed_kwh"] == pytest.approx(SAVING_KW, rel=0.01)

"""The daemon studies the contingencies of the state that it has chosen, and of no other."""

import pytest

from sda_daemon import solve
from sda_daemon.control.effects import Advise, Solve
from tests.support.control_room import ControlRoom, rings
from tests.support.grids import network_of
from tests.support.restorations import insecure_optimum

AT_ONCE = {"sustain_s": 0, "min_interval_s": 0}


def studies(room):
    return [asked for asked in room.of(Solve) if asked.chosen]


def drift(room, factor):
    room.loads = {bus: load * factor for bus, load in room.loads.items()}
    return room.run(10)


def test_by_default_neither_advice_nor_commands_lead_to_the_insecure_state():
    network = network_of(insecure_optimum())
    secure, least_loss = solve(network, secure=True).open_branches, solve(network).open_branches
    room = ControlRoom(insecure_optimum(), policy=AT_ONCE | {"operation_cost": 0}).run(60)
    assert room.open == set(secure) and len(room.steps) == len(set(secure) ^ set(network.open_branches))
    assert least_loss not in [advice.result.open_branches for advice in room.of(Advise)]
    assert len(studies(room)) == 1 and "keep the contingencies" in room.view["waiting"]["text"]
    free = ControlRoom(insecure_optimum(), policy=AT_ONCE | {"secure": False}).run(60)
    assert free.open == set(least_loss) and not studies(free)


def test_a_verdict_serves_until_the_load_has_risen():
    room = ControlRoom(rings(), mode="advisory", policy={}).run(10)
    assert len(studies(drift(drift(room, 0.8), 1.3))) == 1 and len(room.of(Advise)) == 3
    assert len(studies(drift(room, 1.2))) == 2


def test_a_light_load_does_not_let_a_state_pass_that_the_peak_would_not():
    room = ControlRoom(insecure_optimum(), policy=AT_ONCE | {"operation_cost": 0, "min_saving_kw": 0})
    assert drift(room, 0.3).run(60).steps
    assert room.open != set(solve(network_of(insecure_optimum())).open_branches)


def test_load_that_is_dark_already_does_not_rule_out_every_state():
    room = ControlRoom(rings("ab"), policy=AT_ONCE).move("open", "a34")
    assert "b23" in room.run(600).open and studies(room)


def test_a_passing_spike_is_not_kept_as_the_peak():
    room = drift(drift(ControlRoom(rings(), mode="advisory", policy={}).run(10), 3), 1 / 3).run(600)
    assert studies(room)[-1].normal.load_kva.real.sum() == pytest.approx(1600) and len(studies(room)) > 1

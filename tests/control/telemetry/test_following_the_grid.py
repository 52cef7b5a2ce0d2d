"""Amperes, kilovolts and taps, from the message to the alarm and the command."""

import pytest
from pytest import approx

from sda_daemon.control import Controller, Now, Settings, effects, events
from sda_daemon.formats.build import build
from sda_daemon.formats.schema import Document
from sda_daemon.protocol.telemetry import Telemetry
from tests.support.control_room import IEEE33_BEST, ieee33, rings
from tests.support.measured_grid import MeteredRoom
from tests.support.telemetry import Field

SOME = ("1", "3", "6", "8", "12", "18", "22", "25", "28")
EVERY = tuple(str(k) for k in range(1, 38))


def with_source(grid, vm_pu):
    return grid | {"sources": [grid["sources"][0] | {"vm_pu": vm_pu}]}


def substation(ratio=1.0, units=("T",)):
    grid = rings(v_min_pu=0.95)
    transformers = [
        {"id": name, "from": "hv", "to": "s", "r_ohm": 0.02, "x_ohm": 0.4, "switchable": False}
        | {"transformer": {"ratio": ratio}}
        for name in units
    ]
    return grid | {
        "sources": [{"bus": "hv"}],
        "buses": [{"id": "hv", "base_kv": 110}, *grid["buses"]],
        "branches": transformers + grid["branches"],
    }


def test_a_low_source_lowers_every_voltage_and_raises_limits():
    grid = ieee33()
    source = grid["sources"][0]["bus"]
    room = MeteredRoom(grid, voltages=[source], truth=with_source(grid, 0.96), mode="advisory").run(10)
    assert room.view["v_min_pu"] == approx(0.8688, abs=0.002)  # by pandapower
    assert min(room.controller.grid_view(room.now)["voltage_pu"]) == approx(0.8688, abs=0.002)
    assert room.kinds == {"limits"}
    assert room.of(effects.Advise)[-1].result.initial_v_min_pu == approx(0.8688, abs=0.002)


def test_a_source_that_wavers_starts_no_solve():
    room = MeteredRoom(ieee33(), mode="advisory")
    for vm_pu in (0.98, 0.9805, 0.9791, 0.981, 0.97):
        room.extra = {"voltages": [{"bus": room.network.bus_ids[0], "vm_pu": vm_pu}]}
        room.run(3)
    solved = [
        round(abs(each.network.circuit.v_source[0]), 4) for each in room.of(effects.Solve) if not each.chosen
    ]
    assert solved == [0.98, 0.97]


def test_the_heads_current_alone_gives_the_loss_within_two_percent():
    room = MeteredRoom(ieee33(), currents=["1"], loads=False, mode="advisory")
    room.scale_loads(0.6)
    assert room.run(10).view["loss_kw"]["present"] == approx(room.truth.loss_kw, rel=0.02)
    state = room.controller.grid_view(room.now)
    assert state["i_a"][0] == approx(room.truth.current_a[0], rel=1e-3)
    assert state["current_measured"][:2] == [True, False] and state["current_age_s"][1] is None
    assert state["p_kw"][1] == approx(60, rel=0.02) and state["load_age_s"][1] is None
    assert not room.kinds


@pytest.mark.parametrize("units", [("T",), ("T", "U")])
@pytest.mark.parametrize("told_by", ["tap", "busbar"])
def test_a_moved_tap_is_followed(told_by, units):
    voltages = ["s"] if told_by == "busbar" else []
    room = MeteredRoom(
        substation(1, units), voltages=voltages, truth=substation(1.08, units), mode="advisory"
    )
    if told_by == "tap":
        room.extra = {"taps": [{"branch": name, "ratio": 1.08} for name in units]}
    assert room.run(10).view["v_min_pu"] == approx(room.truth.v_min_pu, abs=0.002)
    assert room.kinds == {"limits"}


def test_a_current_at_the_transformer_scales_all_its_feeders():
    room = MeteredRoom(substation(), currents=["T"], loads=False, mode="advisory")
    room.scale_loads(0.5)
    assert room.run(10).view["loss_kw"]["present"] == approx(room.truth.loss_kw, rel=0.02)


def test_a_bad_meter_is_named_left_out_and_taken_back_when_mended():
    room = MeteredRoom(ieee33(), currents=SOME, mode="advisory")
    room.gain["6"] = 1.3
    assert room.run(10).alarms == {("bad_meter", "6")}
    assert room.view["telemetry"]["left_out_meters"] == ['the current at branch "6"']
    assert room.view["loss_kw"]["present"] == approx(202.68, rel=0.005)
    room.gain.clear()
    assert not room.run(3).alarms


@pytest.mark.parametrize("gain", [0, 0.7, 1.3, 10])
def test_a_bad_meter_does_not_keep_the_grid_from_its_best_state(gain):
    room = MeteredRoom(ieee33(), currents=SOME)
    room.gain["3"] = gain
    assert room.run(60).open == IEEE33_BEST
    assert room.ever_raised == {"bad_meter"}


@pytest.mark.parametrize(("currents", "loads"), [(SOME, True), (EVERY, True), (EVERY, False)])
def test_switches_that_are_not_where_they_are_said_to_be_stop_the_feeder(currents, loads):
    room = MeteredRoom(ieee33(), currents=currents, loads=loads)
    room.wiring.closed ^= {"7", "33"}
    room.shown = {"7": "closed", "33": "open"}
    assert room.run(60).alarms == {("model_mismatch", "1")}
    assert room.view["telemetry"]["mismatching_feeders"] == ["1"]
    assert not room.commands
    room.shown = {}
    assert "model_mismatch" not in room.run(5).kinds


def test_load_on_the_wrong_feeder_is_not_blamed_on_the_meters_at_their_heads():
    room = MeteredRoom(rings(), currents=["a01", "a45"])
    room.wiring.closed ^= {"a45", "a23"}
    room.shown = {"a45": "closed", "a23": "closed", "a34": "open"}
    assert room.run(30).kinds == {"model_mismatch"}
    assert not room.commands


def test_a_mismatch_leaves_the_other_feeders_free():
    room = MeteredRoom(rings("ab"), currents=["a01", "a12", "a23", "b01"])
    room.gain = {"a01": 1.4, "a23": 0.5}
    assert room.run(60).steps == ["close b45", "open b23"]


def test_a_step_of_load_between_slow_and_quick_meters_raises_nothing():
    room = MeteredRoom(ieee33(), currents=SOME, mode="advisory", period_s=None).report()
    room.run(8).scale_loads(0.5)
    for _ in range(90):
        room.run(10).report_meters()
    assert room.view["loss_kw"]["present"] == approx(room.truth.loss_kw, rel=0.1)
    assert not room.report().run(10).ever_raised & {"bad_meter", "model_mismatch"}


@pytest.mark.parametrize("loads", [True, False])
def test_a_whole_plan_raises_nothing(loads):
    room = MeteredRoom(ieee33(), currents=EVERY, voltages=["18", "33"], loads=loads).run(60)
    assert room.open == IEEE33_BEST
    assert not room.ever_raised


def test_a_measured_value_outside_its_limits_raises_limits_whatever_the_model_says():
    grid = rings()
    grid["branches"][1]["rating_a"] = 100
    room = MeteredRoom(grid, currents=["a01", "a12", "a23"], mode="advisory")
    room.gain["a12"] = 1.5
    assert room.run(10).kinds == {"limits", "bad_meter"}
    assert room.view["max_loading"] < 0.8


def test_a_tie_is_not_filled_to_its_rating_with_loads_that_nobody_measures():
    grid = rings()
    grid["branches"][4]["rating_a"] = 52  # two nominal loads draw 48 A
    seen, blind = MeteredRoom(grid), MeteredRoom(grid, currents=["a01"], loads=False)
    assert seen.run(30).open == {"a23"}
    blind.loads |= {"a1": 300 + 75j, "a2": 300 + 75j, "a3": 500 + 125j, "a4": 500 + 125j}
    assert not blind.run(30).commands and not blind.ever_raised
    grid["branches"][4]["rating_a"] = 90
    assert MeteredRoom(grid, currents=["a01"], loads=False).run(30).open == {"a23"}


def test_a_saving_that_the_estimates_errors_could_undo_is_not_switched_for():
    grid = rings(v_min_pu=0.8)
    grid["branches"][4]["r_ohm"] = 14
    policy = {"sustain_s": 0, "operation_cost": 0, "min_saving_kw": 0.1}
    assert MeteredRoom(grid, policy=policy).run(30).commands
    blind = MeteredRoom(grid, currents=["a01"], loads=False, policy=policy).run(30)
    assert not blind.commands
    assert "unfavourable" in blind.view["waiting"]["text"]


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"flows": [{"branch": "a", "i_a": -1}]}, "implausible"),
        ({"heads": [{"branch": "a", "i_a": 26_000}]}, "implausible"),
        ({"heads": [{"branch": "a", "i_a": float("nan")}]}, "non_finite"),
        ({"voltages": [{"bus": "1", "u_kv": 10_000}]}, "implausible"),
        ({"taps": [{"branch": "a", "ratio": 1}]}, "unknown_id"),
    ],
)
def test_a_value_that_cannot_be_is_rejected(fields, cause):
    field = Field()
    assert field.send(**fields).result == cause
    assert field.kw("123") == [100, 200, 100]


def test_a_sign_of_presence_is_no_measurement_of_the_voltage():
    room = MeteredRoom(ieee33())
    room.extra = {"voltages": [{"bus": "18", "vm_pu": 1}]}
    assert room.run(30).open == IEEE33_BEST
    assert not room.ever_raised


def test_after_a_large_estimate_a_reading_waits_and_is_then_taken_up(monkeypatch):
    monkeypatch.setattr("sda_daemon.control.telemetry.state_estimation.FREE_CELLS", -1_000_000)
    room = MeteredRoom(ieee33(), currents=["1"], loads=False, mode="advisory", period_s=None).report()
    room.run(0.1).scale_loads(0.6)
    assert room.report_meters().run(0.1).view["loss_kw"]["present"] == approx(202.68, rel=0.02)
    assert room.run(1).view["loss_kw"]["present"] == approx(room.truth.loss_kw, rel=0.02)


def test_a_grid_of_one_bus_follows_its_source():
    grid = rings() | {"buses": [{"id": "s", "p_kw": 10}], "branches": []}
    controller, now = Controller(build(Document.model_validate(grid)), Settings()), Now(0, 0)
    controller.handle(events.TelemetryReceived("ftu", Telemetry(0, voltages_kv=[("s", 8.5)]).encode()), now)
    assert controller.grid_view(now)["voltage_pu"] == [0.85]

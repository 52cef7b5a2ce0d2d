import json
import math
import random

import numpy as np
import pytest

from sda_daemon.control.clock import Now
from sda_daemon.control.telemetry.ftus import BURST_S
from sda_daemon.control.telemetry.intake import SPARE_FTUS
from tests.support.telemetry import EPOCH_S, NOMINAL_KW, Field, flow, load, small_grid, switch


@pytest.mark.parametrize(
    ("cause", "fields"),
    [
        ("out_of_order", {"ts": EPOCH_S - 1, "loads": [load("1", 7)]}),
        ("duplicate", {"ts": EPOCH_S, "loads": [load("1", 120)]}),
        ("future", {"ts": EPOCH_S + 120, "loads": [load("1", 7)]}),
        ("future", {"ts": EPOCH_S * 1000, "loads": [load("1", 7)]}),
        ("late", {"ts": EPOCH_S - 600, "loads": [load("2", 7)]}),
        ("retained_old", {"ts": EPOCH_S - 600, "loads": [load("2", 7)], "retained": True}),
        ("non_finite", {"loads": [load("1", math.nan)]}),
        ("non_finite", {"loads": [load("1", 7, -math.inf)]}),
        ("non_finite", {"loads": [load("1", 10**400, 0)]}),
        ("implausible", {"loads": [load("1", 120_000)]}),
        ("implausible", {"loads": [load("1", -120_000)]}),
        ("implausible", {"flows": [flow("c", 100_000)]}),
        ("implausible", {"voltages": [{"bus": "1", "vm_pu": 10_000}]}),
        ("unknown_id", {"loads": [load("nowhere", 7)]}),
        ("malformed", {"loads": {"1": 7}}),
    ],
)
def test_a_bad_reading_is_counted_by_its_cause_and_changes_no_load(cause, fields):
    field = Field()
    field.send(ts=EPOCH_S, loads=[load("1", 120)])
    update = field.send(**fields)
    assert (update.result, update.loads) == (cause, False)
    assert field.kw("123") == [120, 200, 100]
    assert {result: n for result, n in field.view["messages"].items() if n} == {"accepted": 1, cause: 1}
    assert field.view["last_rejection"]["cause"] == cause


def test_one_bad_reading_costs_no_other():
    field = Field()
    update = field.send(loads=[load("1", 1e6), load(2, 250)], switches=[switch("t", "closed")])
    assert update.result == "implausible"
    assert (field.kw("12"), field.position("t")) == ([100, 250], "closed")
    assert (field.view["readings"]["accepted"], field.view["readings"]["implausible"]) == (2, 1)


def test_a_message_in_watts_loses_its_small_loads_too():
    field = Field()
    field.send(loads=[load("1", 90_000), load("2", 210_000), load("3", 800), load("6", 0)])
    assert field.kw("123") == [100, 200, 100]


@pytest.mark.parametrize(("bus", "p_kw"), [("1", 1000), ("1", -2000), ("1", 0), ("6", 900), ("6", -900)])
def test_a_load_may_grow_tenfold_reverse_or_appear_where_there_was_none(bus, p_kw):
    field = Field()
    assert field.send(loads=[load(bus, p_kw)]).result == "accepted"
    assert field.kw(bus) == [p_kw]


def test_a_grid_without_nominal_loads_still_tells_kilowatts_from_watts():
    field = Field(small_grid(nominal_kw=dict.fromkeys(NOMINAL_KW, 0)))
    assert field.send(loads=[load("1", 400)]).result == "accepted"
    assert field.send(loads=[load("1", 400_000)]).result == "implausible"


def test_distinct_messages_may_share_a_time():
    field = Field()
    lists = [{"loads": [load("1", 1)]}, {"loads": [load("2", 2)]}, {"switches": [switch("t", "open")]}]
    for fields in [*lists, {"loads": [load("1", 3)]}]:
        assert field.send(ts=EPOCH_S, **fields).result == "accepted"
    assert field.kw("12") == [3, 2]


def test_a_recent_retained_message_is_taken():
    field = Field()
    assert field.send(ts=EPOCH_S - 60, retained=True, loads=[load("1", 7)]).result == "accepted"


def test_readings_are_taken_again_at_once_when_the_clocks_are_set_back():
    field = Field()
    field.send(loads=[load("1", 1)])
    field.now = Now(field.now.steady_s, field.now.epoch_s - 3600)
    field.send(loads=[load("1", 2)])
    assert field.kw("1") == [2]


def test_one_ftu_cannot_speak_for_another():
    field = Field(small_grid(owners={"1": "north", "t": "north"}))
    update = field.send(
        "south",
        loads=[load("1", 1), load("2", 2)],
        switches=[switch("t", "closed")],
        flows=[flow("t", 1)],
        voltages=[{"bus": "1", "vm_pu": 0}],
    )
    assert (update.result, field.view["readings"]["wrong_ftu"]) == ("wrong_ftu", 4)
    assert (field.kw("12"), field.position("t"), field.live.voltages.dead.any()) == (
        [100, 2],
        "unknown",
        False,
    )
    assert field.view["stale_ftus"] == ["north"]
    assert field.send("north", loads=[load("1", 1)]).result == "accepted"


def test_a_stale_load_keeps_its_last_good_value_as_an_estimate():
    field = Field(stale_after_s=60)
    field.send(ts=EPOCH_S - 20, loads=[load("1", 150)])
    field.wait(39)
    assert "1" not in field.view["estimated_buses"]
    field.wait(2)
    assert "1" in field.view["estimated_buses"]
    assert field.kw("1") == [150]


def test_a_will_marks_its_own_ftus_points_stale_and_no_others():
    field = Field()
    field.send("north", loads=[load("1", 1)], switches=[switch("a", "closed")])
    field.send("south", loads=[load("4", 4)], switches=[switch("d", "closed")])
    update = field.intake.receive("north", b'{"online": false}', field.now)
    assert update.switches == (field.branch("a"),)
    assert (field.position("a"), field.position("d")) == ("unknown", "closed")
    assert (field.view["stale_ftus"], field.view["estimated_buses"]) == (["north"], ["1", "2", "3", "5"])


def test_a_flood_is_thinned_to_its_newest_loads_and_loses_no_position():
    field = Field(max_rate_hz=1)
    for n in range(1, 1001):
        state = "open" if n % 2 else "closed"
        update = field.send(ts=EPOCH_S + n / 1000, loads=[load("1", n)], switches=[switch("t", state)])
        assert (field.position("t"), update.switches) == (state, (field.branch("t"),))
    assert field.view["messages"]["too_fast"] == 1000 - BURST_S
    assert field.kw("1") == [1000]
    assert field.send("another", loads=[load("2", 2)]).result == "accepted"


def test_made_up_ftus_neither_fill_the_memory_nor_displace_a_real_one():
    field = Field()
    field.send("real", switches=[switch("t", "open")])
    for n in range(5 * SPARE_FTUS):
        field.send(f"ftu{n}", ts=EPOCH_S, loads=[load("1", n % 100)])
    assert len(field.live.ftus) <= SPARE_FTUS + 2
    assert field.view["ftus"] == 2
    field.send("real", online=False)
    assert field.position("t") == "unknown"


def test_an_ftu_that_was_replaced_is_no_longer_missed():
    field = Field()
    field.send("old", loads=[load("1", 1)])
    field.send("old", online=False)
    assert field.view["stale_ftus"] == ["old"]
    field.send("new", loads=[load("1", 1)])
    assert field.view["stale_ftus"] == []


def test_a_scan_is_the_same_as_a_message_with_everything_in_it():
    one, other = Field(), Field()
    load_kva = one.network.load_kva * 1.5
    load_kva[2], load_kva[3] = math.nan, 1e9
    closed = ~np.isin(one.network.branch_ids, ["c"])
    one.intake.scan(load_kva, closed, one.now)
    other.send(
        loads=[load(bus, s.real, s.imag) for bus, s in zip(one.network.bus_ids, load_kva, strict=True)],
        switches=[switch(name, "open" if name == "c" else "closed") for name in "abcdet"],
    )
    assert one.kw("12345") == other.kw("12345") == [150, 200, 100, 450, 150]
    assert one.live.positions.closed.tolist() == other.live.positions.closed.tolist() == closed.tolist()
    one.wait(0)
    assert not one.belief.unsure.any()
    assert one.view["feeder_coverage"] == other.view["feeder_coverage"]


def test_no_mangled_message_raises_or_spoils_a_load():
    rng, field = random.Random(1), Field(small_grid(r_ohm=1.0))
    junk = [None, True, -1, 0, 1e308, -1e308, 10**30, math.nan, "", "t", "open", "closed", [], {}, [[]]]

    def mangled(value):
        if rng.random() < 0.05:
            return rng.choice(junk)
        if isinstance(value, dict):
            return {key: mangled(each) for key, each in value.items() if rng.random() > 0.05}
        return [mangled(each) for each in value] if isinstance(value, list) else value

    for _ in range(1000):
        field.wait(rng.choice([0, 1, 400]))
        fields = {
            "ts": field.now.epoch_s,
            "online": rng.random() > 0.05,
            "loads": [load(rng.choice("S123456"), rng.uniform(-500, 500))],
            "switches": [switch(rng.choice("abcdeft"), rng.choice(["open", "closed", "closed", "transit"]))],
            rng.choice(["flows", "heads"]): [flow(rng.choice("abcdeft"), rng.uniform(-900, 900))],
            "voltages": [{"bus": "1", "vm_pu": rng.random()}],
        }
        field.intake.receive(rng.choice("xyz"), json.dumps(mangled(fields)).encode(), field.now)
        assert np.isfinite(field.take_loads()).all()
    assert sum(field.view["messages"].values()) == 1000

import pytest

from tests.support.telemetry import EPOCH_S, Field, load, switch


def test_before_any_report_only_the_fixed_branches_are_known():
    field = Field()
    assert field.live.positions.closed.tolist() == field.network.closed.tolist()
    assert [field.quality(name) for name in "aft"] == ["assumed", "good", "assumed"]
    assert not field.live.positions.reported.any()


def test_only_a_change_is_announced():
    field = Field()
    t = field.branch("t")
    announced = [field.send(switches=[switch("t", state)]).switches for state in ("open", "open", "closed")]
    assert announced == [(t,), (), (t,)]
    assert field.live.positions.repeats[t] == 1


def test_a_switch_in_transit_is_not_known_and_keeps_its_last_definite_position():
    field = Field()
    field.send(switches=[switch("t", "closed")])
    field.send(switches=[switch("t", "transit")])
    t = field.branch("t")
    assert (field.position("t"), field.quality("t"), field.live.positions.closed[t]) == (
        "transit",
        "unknown",
        True,
    )


def test_a_position_reported_once_holds_while_its_ftu_says_anything():
    field = Field()
    field.send(switches=[switch("t", "open")])
    for _ in range(96):
        field.wait(900)
        field.send(loads=[load("1", 100)])
    assert field.position("t") == "open"


def test_a_silent_ftus_positions_are_unknown_until_it_reports_them_again():
    field = Field(stale_after_s=60)
    field.send(ts=EPOCH_S, switches=[switch("t", "open")])
    field.wait(59)
    assert field.quality("t") == "good"
    field.wait(1)
    assert field.quality("t") == "unknown"
    field.send(loads=[load("1", 100)])
    assert field.position("t") == "unknown"
    field.send(switches=[switch("t", "open")])
    assert field.position("t") == "open"


def test_an_overtaken_or_doubled_position_changes_nothing():
    field = Field()
    field.send(ts=EPOCH_S, switches=[switch("t", "closed")])
    field.wait(5)
    assert field.send(ts=EPOCH_S - 1, switches=[switch("t", "open")]).result == "out_of_order"
    assert field.send(ts=EPOCH_S, switches=[switch("t", "closed")]).result == "duplicate"
    assert (field.position("t"), field.live.positions.heard_s[field.branch("t")]) == ("closed", 0)


def test_changes_within_one_tick_of_a_coarse_clock_count_in_order_but_a_way_back_is_doubted():
    field = Field()
    seen = []
    for state in ("open", "transit", "closed", "open"):
        field.send(ts=EPOCH_S, switches=[switch("t", state)])
        seen.append(field.position("t"))
    assert seen == ["open", "transit", "closed", "unknown"]
    field.send(switches=[switch("t", "closed")])
    assert field.position("t") == "closed"


@pytest.mark.parametrize("offset_s", [-400, 400])
def test_an_untimely_message_sets_no_position_but_puts_in_doubt_those_it_contradicts(offset_s):
    field = Field()
    field.send(switches=[switch("a", "closed"), switch("b", "closed")])
    field.wait(1000)
    update = field.send(
        ts=field.now.epoch_s + offset_s, switches=[switch("a", "closed"), switch("b", "open")]
    )
    assert update.switches == (field.branch("b"),)
    assert (field.position("a"), field.position("b")) == ("closed", "unknown")
    assert field.live.positions.closed.tolist() == field.network.closed.tolist()
    field.send(switches=[switch("b", "open")])
    assert (field.position("b"), field.live.positions.disputed.any()) == ("open", False)


def test_an_old_retained_position_says_nothing_against_a_newer_one():
    field = Field()
    field.send(switches=[switch("b", "closed")])
    field.send(ts=EPOCH_S - 3600, retained=True, switches=[switch("b", "open")])
    assert field.position("b") == "closed"


def test_a_forgotten_position_is_not_restored_by_its_retained_message():
    field = Field()
    field.send(ts=EPOCH_S, switches=[switch("t", "open")])
    field.send(online=False)
    assert field.position("t") == "unknown"
    field.send(ts=EPOCH_S, retained=True, switches=[switch("t", "open")])
    assert field.quality("t") == "unknown"


def test_local_control_lasts_until_a_report_without_it():
    field = Field()
    t = field.branch("t")
    field.send(switches=[switch("t", "open", local=True)])
    assert field.live.positions.local[t]
    assert field.send(switches=[switch("t", "open")]).switches == (t,)
    assert not field.live.positions.local[t]


def test_a_bus_without_voltage_is_dead_until_it_is_seen_alive():
    field = Field()
    dead = []
    for message in (0.87, 0.01, None, 1):
        field.send(online=False) if message is None else field.send(voltages=[{"bus": "2", "vm_pu": message}])
        dead.append(field.live.voltages.dead.nonzero()[0].tolist())
    assert dead == [[], [2], [2], []]

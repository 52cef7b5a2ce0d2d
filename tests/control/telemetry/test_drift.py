from pytest import approx

from tests.support.telemetry import Field, load


def solved_once(**settings):
    field = Field(**settings)
    assert field.drifted()
    field.take_loads()
    return field


def test_the_same_loads_again_are_no_drift():
    field = solved_once()
    field.send(loads=[load("1", 100), load("2", 200.5)])
    assert not field.drifted()


def test_slow_creep_adds_up():
    field = solved_once(drift_threshold=0.05)
    drifted = []
    for p_kw in range(103, 125, 3):
        field.send(loads=[load("1", p_kw)])
        drifted.append(field.drifted())
    assert drifted == [False] * 6 + [True] * 2  # 5% of the region's 400 kW is passed at 121


def test_load_that_moves_within_a_region_is_drift():
    field = solved_once()
    field.send(loads=[load("1", 150), load("3", 50)])
    assert field.live.drift.of(field.picture.load_kva) == approx([0, 0.25, 0])


def test_only_the_regions_that_drifted_get_new_loads():
    field = solved_once()
    field.send(loads=[load("1", 200), load("4", 302)])
    assert field.take_loads().real.tolist() == [0, 200, 200, 100, 300, 100, 0]
    assert not field.drifted()
    assert (field.view["regions_recomputed"], field.view["regions_reused"]) == (3 + 1, 2)
    field.send(loads=[load("4", 305)])
    assert field.drifted()


def test_noise_on_an_empty_region_is_no_drift_but_a_real_load_is():
    field = solved_once()
    field.send(loads=[load("S", 0.01)])
    assert not field.drifted()
    field.send(loads=[load("S", 10)])
    assert field.drifted()

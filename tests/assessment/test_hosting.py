"""Hosting capacity: pandapower is within limits just below each figure, and outside them just above."""

import math

import numpy as np
import pytest

from sda_daemon import assess
from tests.support.faults import net_with_fault_data
from tests.support.grids import line, network_of, small_grid
from tests.support.hosting import fits
from tests.support.judges import random_grid, to_pandapower


def assert_is_the_edge(net, bus, kw):
    assert (fits(net, bus, 0.99 * kw), fits(net, bus, 1.01 * kw)) == (True, False), bus


@pytest.mark.parametrize("name", ["mv_oberrhein", "rural"])
def test_the_capacity_is_pandapowers_at_thirty_buses(name):
    net = net_with_fault_data(name)
    hosting_kw = np.array(assess(net).buses["hosting_kw"])
    for n in np.random.default_rng(0).choice(np.flatnonzero(np.isfinite(hosting_kw)), 30, replace=False):
        assert_is_the_edge(net, net.bus.index[n], hosting_kw[n])


@pytest.mark.parametrize("seed", range(3))
def test_with_loops_closed_and_only_voltages_to_bind(seed):
    document = random_grid(seed, (6, 8), limits=False) | {"v_min_pu": 0.9, "v_max_pu": 1.1}
    for branch in document["branches"]:
        branch |= {"closed": True, "r_ohm": branch["r_ohm"] + 0.1, "x_ohm": branch["x_ohm"] + 0.1}
    net = to_pandapower(document)
    for bus, kw in enumerate(assess(network_of(document)).buses["hosting_kw"]):
        if bus in net.ext_grid.bus.array:
            assert kw == math.inf
        else:
            assert_is_the_edge(net, bus, kw)


def hosting_kw(loads_kw, *branches, **more):
    buses = assess(network_of(small_grid(loads_kw, *branches, **more))).buses
    return dict(zip(buses["id"], buses["hosting_kw"], strict=True))


def test_a_voltage_that_is_too_high_leaves_no_room_on_its_own_feeder():
    found = hosting_kw({"a": -9000, "b": 0, "c": 0}, line("1", "sa"), line("2", "ab"), line("3", "sc", 1, 0))
    assert found == {"s": math.inf, "a": 0, "b": 0, "c": pytest.approx(1.1 * 0.1 * 1e5, rel=0.002)}


def test_a_line_that_load_overloads_has_room_for_generation():
    """It may carry as much the other way as it does now: 1,118 kVA, and a hundredth of its rating."""
    found = hosting_kw({"a": 1000}, line("1", "sa", 1e-3, 1e-3, rating_a=50))
    assert found["a"] == pytest.approx(1000 + math.sqrt((1118 + 8.7) ** 2 - 500**2), rel=0.003)


def test_without_limits_a_line_carries_what_it_can_and_a_coupler_anything():
    found = hosting_kw({"a": 0, "b": 0}, line("1", "sa", 0, 10), line("2", "sb", 0, 0), v_min_pu=0)
    assert 0.9 < found["a"] / (1e5 / 10 / 2) <= 1  # the sweep gives up a little short of the collapse
    assert found["b"] == math.inf

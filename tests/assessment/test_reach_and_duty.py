"""The reach and the duty of protective devices, against currents worked out by hand and by pandapower."""

import math

import numpy as np
import pytest

from sda_daemon import from_pandapower
from sda_daemon.grid.protection import Protection
from tests.support.faults import net_with_fault_data, pandapower_ka
from tests.support.grids import line, network_of, small_grid


def passed(network, *opened):
    closed = np.array([id_ not in opened for id_ in network.branch_ids])
    protection = Protection.of(network)
    found = protection.violations(protection.excess(closed), protection.excess(network.closed))
    return {(each["kind"], each["id"]): pytest.approx(each["value"], rel=1e-3) for each in found}


def ring(**settings):
    """Each line has 1 ohm of reactance, and so has the source at its weakest."""
    lines = (
        line(e, e, 0, 1, closed=e != "bc", **settings.get(e, {})) for e in ("sa", "ab", "bc", "cd", "ds")
    )
    source = {"bus": "s", "fault_mva": 220, "fault_mva_min": 100, "rx": 0}
    return network_of(small_grid(dict.fromkeys("abcd", 10), *lines, sources=[source]))


def test_a_grid_without_settings_has_no_limits():
    assert Protection.of(ring(sa={"protective": True})) is None


def test_a_feeder_that_grows_leaves_the_reach_of_its_breaker():
    network = ring(sa={"min_fault_a": 1300})
    assert passed(network, "bc") == passed(network) == {}
    assert passed(network, "cd") == {("reach", "sa"): 5000 / 4}
    said = Protection.of(network).breach(np.array([1, 1, 1, 0, 1], bool), np.zeros(1))
    assert said == 'a fault at bus "c" may draw only 1250 A, and branch "sa" needs 1300 A to trip'


def test_a_device_protects_only_as_far_as_the_next():
    network = ring(sa={"min_fault_a": 1300}, bc={"min_fault_a": 1100})
    assert passed(network, "cd") == {}
    assert passed(network, "ds") == {("reach", "bc"): 1000}


def test_a_feeders_breaker_need_not_see_a_fault_at_low_voltage():
    unit = line("ab", "ab", 0.002, 0.01, transformer={})
    document = small_grid(
        {"a": 1, "c": 1, "b": 1}, line("sa", "sa", min_fault_a=1700), line("ac", "ac"), unit
    )
    document["buses"][3]["base_kv"] = 0.4
    assert passed(network_of(document)) == {}


def test_a_closed_loop_raises_the_duty():
    network = ring(bc={"breaking_ka": 3})
    assert passed(network, "bc") == {}
    assert passed(network) == {("breaking", "bc"): 11 / math.sqrt(3) / (0.5 + 6 / 5)}


def test_two_substations_in_parallel_pass_a_breakers_rating():
    net = net_with_fault_data("mv_oberrhein")
    breakers = net.switch.index[net.switch.type == "CB"]
    radial_ka = dict(zip(net.bus.index, pandapower_ka(net)[0], strict=True))
    net.switch.loc[breakers, "breaking_ka"] = [1.01 * radial_ka[bus] for bus in net.switch.bus[breakers]]
    network = from_pandapower(net)
    assert passed(network, *network.open_branches) == {}
    net.switch["closed"] = True
    meshed_ka = dict(zip(net.bus.index, pandapower_ka(net)[0], strict=True))
    assert passed(network) == {("breaking", str(k)): meshed_ka[net.switch.bus[k]] for k in breakers}


def test_a_pairs_loop_passes_no_standing_violation_on_to_the_other_breaker():
    for near, far in (("sa", "ds"), ("ds", "sa")):
        assert passed(ring(**{near: {"min_fault_a": 2600}, far: {"min_fault_a": 2400}})) == {}


def test_a_ring_without_a_switch_is_judged_as_it_stands():
    fixed = {"switchable": False}
    lines = line("1", "sa", 0, 4, min_fault_a=3000, **fixed), line("2", "sa", 0, 4, min_fault_a=2600, **fixed)
    assert passed(network_of(small_grid({"a": 10}, *lines))) == {("reach", "1"): 2500}

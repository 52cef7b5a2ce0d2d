"""No state, and none on the way to it, feeds a bus backwards through a lower voltage level."""

import numpy as np
import pytest

from sda_daemon import solve
from sda_daemon.grid import power_flow
from sda_daemon.solver import TieLimits, check_pair
from tests.support.grids import assert_never_fed_backwards, line, two_levels


@pytest.mark.parametrize(
    "options", [{}, {"method": "paper"}, {"max_pairs": 1}, {"objective": "voltage"}], ids=str
)
@pytest.mark.parametrize("tie_closed", [False, True])
def test_a_low_voltage_tie_takes_over_low_voltage_load_alone(tie_closed, options):
    network = two_levels(60, tie_closed=tie_closed)
    result = solve(network, **options)
    backwards = power_flow(network.at(closed=np.array(network.branch_ids) != "qm"))
    assert backwards.loss_kw < result.loss_kw
    assert result.open_branches == ["cb"]
    assert_never_fed_backwards(result)


@pytest.mark.parametrize(("max_pairs", "pairs"), [(None, 2), (1, 1)])
def test_both_levels_are_reconfigured_and_the_greater_gain_goes_first(max_pairs, pairs):
    network = two_levels(200, line("pq", "pq", 0.3, 0.15, closed=False))
    result = solve(network, max_pairs=max_pairs)
    assert len(result.order.steps) == pairs and "sq" in result.open_branches
    assert_never_fed_backwards(result)


def test_a_pair_across_levels_is_unsafe():
    network = two_levels(60)
    close, opened = network.branch_index["ab"], network.branch_index["qm"]
    assert "backwards" in check_pair(network, close, opened, TieLimits())

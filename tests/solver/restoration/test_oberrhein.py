"""Orders on a real grid, each state of which pandapower judges."""

import numpy as np
import pandapower as pp
import pandapower.networks
import pytest

from sda_daemon import from_pandapower, outage, restore, solve
from sda_daemon.solver import contingency_note
from tests.support.restorations import replay_in_pandapower

pytestmark = pytest.mark.filterwarnings("ignore:tap_dependency_table")


@pytest.fixture(scope="module")
def net():
    return pp.networks.mv_oberrhein()


def test_orders_keep_within_limits_and_leave_the_isolated_part_dead(net):
    network = from_pandapower(net)
    for line in np.random.default_rng(0).choice(net.line.index, 5, replace=False).tolist():
        replay_in_pandapower(net, line, restore(network, [f"line {line}"]))
        replay_in_pandapower(net, line, outage(network, [f"line {line}"]))


def test_the_state_of_least_loss_is_noted_to_make_the_worst_fault_worse(net):
    network = from_pandapower(net)
    assert "a loading of 239%" in contingency_note(network, solve(network).after.network)

"""Orders on real grids, each state of which pandapower judges. `benchmarks.restoration` tries every fault."""

import numpy as np
import pandapower as pp
import pandapower.networks
import pytest

from sda_daemon import from_pandapower, load_network, outage, restore, solve
from sda_daemon.formats import convert
from sda_daemon.solver import contingency_note
from tests.support.grid_files import simbench_net
from tests.support.restorations import replay_in_pandapower

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")


@pytest.fixture(scope="module")
def semiurban():
    return simbench_net("semiurb")


@pytest.mark.parametrize(("scenario", "lines"), [("load", 2), ("generation", 1)])
def test_orders_keep_within_limits_and_leave_the_isolated_part_dead(scenario, lines):
    network = from_pandapower(net := pp.networks.mv_oberrhein(scenario))
    for line in np.random.default_rng(lines).choice(net.line.index, lines, replace=False).tolist():
        replay_in_pandapower(net, f"line {line}", restore(network, [f"line {line}"]))
        replay_in_pandapower(net, f"line {line}", outage(network, [f"line {line}"]))


@pytest.mark.parametrize("line", ["line 182", "line 187"])
def test_room_is_made_by_transfers_of_which_none_gains_by_itself(line):
    """A transformer is full, and the other's feeders are too. Without transfers, over 2 MW stay dark."""
    result = restore(from_pandapower(net := pp.networks.mv_oberrhein()), [line])
    assert (result.unserved_kw, result.feasible) == (0, True)
    replay_in_pandapower(net, line, result)


def test_where_the_best_state_has_no_safe_order_the_best_is_found_that_needs_no_transfer(semiurban):
    """From the state of least loss, more could be supplied only with live load fed through dark buses."""
    network = from_pandapower(semiurban)
    result = restore(network.at(closed=solve(network).closed), ["line 77"])
    assert (result.unserved_kw, result.operations) == (pytest.approx(409), 4)


def test_a_parallel_transformer_is_cut_out_by_its_own_breakers_and_nobody_goes_dark(semiurban, tmp_path):
    pp.to_json(semiurban, str(tmp_path / "net.json"))
    convert(tmp_path / "net.json", tmp_path / "grid.csv")
    for network, planned in (
        (from_pandapower(semiurban), outage),
        (load_network(tmp_path / "grid.csv"), restore),
    ):
        result = planned(network, ["trafo 0"])
        assert (result.unserved_kw, result.lost_sources, result.to_dict().get("return_blocked")) == (
            0,
            [],
            None,
        )
        replay_in_pandapower(semiurban, "trafo 0", result)
    assert restore(network, ["trafo 0"], locked=["1"]).lost_sources == [0]


def test_a_line_is_restored_without_the_generation_behind_it(semiurban):
    replay_in_pandapower(semiurban, "line 0", restore(from_pandapower(semiurban), ["line 0"]))


def test_the_note_on_contingencies_is_given_on_the_semiurban_grid_and_not_on_oberrhein(semiurban):
    """By `sda contingency`, the least loss leaves a fifth more dark on the first, and less on the second."""
    networks = map(from_pandapower, (semiurban, pp.networks.mv_oberrhein()))
    assert [bool(contingency_note(each, solve(each).after.network)) for each in networks] == [True, False]


def test_an_outage_that_holds_only_without_the_generation_says_so():
    result = outage(from_pandapower(net := simbench_net("rural")), ["line 0"])
    assert "p.u." in result.when_generation_returns
    replay_in_pandapower(net, "line 0", result)


def test_a_way_back_that_ends_below_a_limit_goes_no_further_below_it_on_the_way():
    """Until their generators are back, some buses of the normal state are at 0.963 p.u."""
    result = outage(from_pandapower(net := simbench_net("urban")), ["trafo 1"])
    assert result.way_back.blocked is None
    replay_in_pandapower(net, "trafo 1", result)

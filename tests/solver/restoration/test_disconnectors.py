"""A disconnector is never part of a pair, and moves only while both its sides are dead."""

import networkx as nx
import numpy as np
import pytest

from sda_daemon import InputError, outage, restore, solve
from sda_daemon.solver import TieLimits, check_open, check_pair, plan_restoration, plan_return
from tests.support.grids import network_of
from tests.support.restorations import ring, tight_grid

DISCONNECTOR = {"load_break": False}


def replayed(document, steps):
    """Assert that no disconnector moves live. Return the buses that have supply after each step."""
    branches, supplied = {branch["id"]: dict(branch) for branch in document["branches"]}, []

    def live():
        graph = nx.Graph([(b["from"], b["to"]) for b in branches.values() if b.get("closed", True)])
        graph.add_edges_from(("grid", source["bus"]) for source in document["sources"])
        return nx.node_connected_component(graph, "grid")

    for action, name in steps:
        branch = branches[name]
        assert branch.get("closed", True) == (action == "open")
        assert branch.get("load_break", True) or not {branch["from"], branch["to"]} & live(), name
        branch["closed"] = action == "close"
        supplied.append(live())
    return supplied


def test_no_pair_has_one():
    network = network_of(ring(bc=DISCONNECTOR, cd=DISCONNECTOR))
    tie, line = network.branch_index["cd"], network.branch_index["bc"]
    assert solve(network_of(ring())).steps and not solve(network, allow_interruption=True).steps
    assert "disconnector" in check_pair(network, tie, 0, TieLimits())
    assert "disconnector" in check_open(network.at(closed=np.ones(5, bool)), line)


def test_the_breaker_before_it_opens_first_and_closes_again():
    result = restore(network_of(ring(bc=DISCONNECTOR)), ["bc"])
    assert result.steps == [("open", "ab"), ("open", "bc"), ("close", "ab"), ("close", "cd")]
    assert (result.unserved_kw, result.operations) == (0, 3)


def test_after_a_trip_it_is_dead_already_but_the_way_back_cannot_be_made_live():
    normal = network_of(ring(bc=DISCONNECTOR))
    result = plan_restoration(normal.at(closed=normal.closed & (np.arange(5) != 0)), [2])
    assert result.steps == [("open", "bc"), ("close", "cd"), ("close", "sa")]
    assert "disconnector" in plan_return(result.after.network, normal.closed).blocked


def test_one_bounds_what_is_restored_but_none_closes_from_a_live_bus():
    result = restore(network_of(ring(rating_a=15, bc=DISCONNECTOR)), ["sa"])
    assert result.steps == [("open", "sa"), ("open", "bc"), ("close", "cd")]
    assert restore(network_of(ring(cd=DISCONNECTOR)), ["sa"]).unserved_buses == ["a", "b", "c"]


def test_one_that_nothing_can_make_dead_is_no_switch():
    network = network_of(ring(sa=DISCONNECTOR))
    assert restore(network, ["sa"]).to_dict()["lost_sources"] == ["s"]
    with pytest.raises(InputError, match="no switch that may move"):
        outage(network, ["sa"])


@pytest.mark.parametrize("seed", range(12))
def test_on_random_grids_none_moves_live_and_nobody_goes_dark_unannounced(seed):
    document, rng = tight_grid(seed), np.random.default_rng(seed)
    sources, buses = {each["bus"] for each in document["sources"]}, {bus["id"] for bus in document["buses"]}
    for branch in document["branches"]:
        branch["load_break"] = bool({branch["from"], branch["to"]} & sources or rng.random() < 0.5)
    network = network_of(document)
    for name in [branch["id"] for branch in document["branches"] if branch["closed"]]:
        result = restore(network, [name])
        assert buses - replayed(document, result.steps)[-1] == set(result.unserved_buses)
        planned = outage(network, [name])
        announced = {*planned.unserved_buses, *planned.interrupted_buses}
        assert all(
            buses - live <= announced for live in replayed(document, planned.steps + planned.return_steps)
        )

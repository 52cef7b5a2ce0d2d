"""Reach and breaking capacity as limits of a solve and of a restoration, against nodal analysis."""

import math

import networkx as nx
import numpy as np
import pytest

from sda_daemon import contingencies, plan, restore, solve
from tests.support.grids import line, network_of, small_grid
from tests.support.judges import enumerate_states, random_grid
from tests.support.utility_grids import Judged

SOURCE = {"bus": "b0", "fault_mva": 250, "fault_mva_min": 150, "rx": 0}


def impedances(document, closed, source_ohm):
    index = {bus["id"]: n for n, bus in enumerate(document["buses"])}
    y = np.zeros((len(index), len(index)), complex)
    y[index["b0"], index["b0"]] = 1 / (1j * source_ohm)
    for branch in (b for b, on in zip(document["branches"], closed, strict=True) if on):
        ends = np.ix_(*[[index[branch["from"]], index[branch["to"]]]] * 2)
        y[ends] += np.array([[1, -1], [-1, 1]]) / complex(branch["r_ohm"], branch["x_ohm"])
    return dict(zip(index, np.abs(np.linalg.inv(y).diagonal()), strict=True))


def duties_ka(document, closed):
    ohm = impedances(document, closed, 1.1 * 11**2 / SOURCE["fault_mva"])
    at_ends = [min(ohm[branch["from"]], ohm[branch["to"]]) for branch in document["branches"]]
    return closed * 1.1 * 11 / math.sqrt(3) / np.array(at_ends)


def least_a(document, closed):
    """By branch at the source: the least current of a fault between two phases on its feeder."""
    ohm, branches = impedances(document, closed, 11**2 / SOURCE["fault_mva_min"]), document["branches"]
    graph = nx.Graph((b["from"], b["to"]) for b, on in zip(branches, closed, strict=True) if on)
    graph.remove_node("b0")
    found = np.full(len(branches), np.inf)
    for k, branch in enumerate(branches):
        if closed[k] and "b0" in (ends := {branch["from"], branch["to"]}):
            found[k] = (
                11_000 / 2 / max(map(ohm.get, nx.node_connected_component(graph, (ends - {"b0"}).pop())))
            )
    return found


def protected_grid(seed):
    """Its settings lie close to the currents of the file's state, and some beyond them."""
    document, rng = random_grid(seed, (8, 12), (2, 3), limits=False), np.random.default_rng(seed)
    if len(document["sources"]) > 1:
        return None
    document["sources"] = [SOURCE]
    for bus in document["buses"]:
        bus |= {"p_kw": abs(bus["p_kw"]) / 5, "q_kvar": bus["q_kvar"] / 5}
    for branch in document["branches"]:
        branch |= {"r_ohm": branch["r_ohm"] + 0.05, "x_ohm": branch["x_ohm"] + 0.05}
    start = np.array([branch["closed"] for branch in document["branches"]])
    currents = least_a(document, start), duties_ka(document, start)
    for branch, least, duty_ka in zip(document["branches"], *currents, strict=True):
        if least < np.inf:
            branch["min_fault_a"] = least * rng.choice([0.5, 0.9, 0.98, 1.1])
        elif duty_ka and rng.random() < 0.15:
            branch["breaking_ka"] = duty_ka * rng.uniform(1.02, 1.3)
    return document


def enumerated(document):
    states = enumerate_states(document)
    rows = np.argsort(states.pairs, kind="stable")
    closed, (setting_a, rating_ka) = (
        states.closed[rows],
        (
            np.array([branch.get(key, default) for branch in document["branches"]])
            for key, default in (("min_fault_a", 1e-9), ("breaking_ka", np.inf))
        ),
    )
    excess = np.array(
        [
            [*(1 - least_a(document, row) / setting_a), *(duties_ka(document, row) / rating_ka - 1)]
            for row in closed
        ]
    ).clip(0)
    allowed = (excess <= excess[0] + 0.01 * (excess[0] > 0)).all(axis=1)
    apart, ways = (closed[:, None] != closed).sum(axis=2), nx.DiGraph([(0, 0)])
    for one, other in np.argwhere((apart == 2) & (apart[0] == apart[:, :1] + 2) & allowed).tolist():
        if (duties_ka(document, closed[one] | closed[other]) <= rating_ka).all():
            ways.add_edge(one, other)
    reachable = np.isin(range(len(closed)), [0, *nx.descendants(ways, 0)])
    return Judged(closed, states.loss_kw[rows], excess, np.full(excess.shape[1], 0.01), reachable)


def test_the_answer_is_the_best_enumerated_state_that_keeps_protection_all_the_way():
    by_reach = by_duty = cured = 0
    for document in filter(None, map(protected_grid, range(80))):
        states, result = enumerated(document), solve(network_of(document))
        best, of_all = states.best(states.reachable), states.best(np.ones_like(states.reachable))
        assert result.loss_kw == pytest.approx(states.loss_kw[best], rel=1e-6), document["name"]
        assert (
            len(result.violations) == np.count_nonzero(states.excess[best]) and result.order.blocked is None
        )
        by_reach += states.loss_kw[of_all] > states.loss_kw.min() + 1e-6
        by_duty, cured = (
            by_duty + (best != of_all),
            cured + (states.excess[best].sum() < states.excess[0].sum()),
        )
    assert by_reach > 8 and by_duty > 2 and cured > 2


def ring(**settings):
    """Each line has 1 ohm of reactance, as has the source: a fault n lines away draws 5000 / (n + 1) A."""
    ends = ("sa", "ab", "bc", "cd", "ds")
    lines = (line(e, e, 0.1, 1, closed=e != "bc", **settings.get(e, {})) for e in ends)
    loads = {"a": 10, "b": 10, "c": 500, "d": 500}
    return network_of(small_grid(loads, *lines, sources=[{"bus": "s", "fault_mva": 100, "rx": 0}]))


def test_a_plan_keeps_every_bus_within_reach():
    assert plan(ring(), secure=False).open_branches == ["cd"]
    assert plan(ring(sa={"min_fault_a": 1300}), secure=False).open_branches == ["bc"]


def test_a_restoration_supplies_no_further_than_the_breaker_reaches():
    assert restore(ring(), ["ds"]).unserved_buses == []
    network = ring(sa={"min_fault_a": 1100})
    result = restore(network, ["ds"])
    assert (result.unserved_buses, result.feasible) == (["d"], True)
    assert 'branch "sa" needs 1100 A to trip' in result.binding_limit
    assert {case["branch"]: case["unserved_kw"] for case in contingencies(network)}["ds"] == 500

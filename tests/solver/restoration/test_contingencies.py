import numpy as np
import pytest

from sda_daemon import contingencies, load_network, restore, solve
from sda_daemon.solver import contingency_note
from sda_daemon.solver.restoration.contingency import ContingencyStudy, branches_at_risk
from sda_daemon.solver.restoration.isolated_grid import Terms
from tests.support.grids import network_of
from tests.support.judges import enumerate_states
from tests.support.needs import case as published
from tests.support.restorations import enumerated, plain_grid, ring, tight_grid


def dark_kw(document, closed):
    branches = [branch | {"closed": bool(c)} for branch, c in zip(document["branches"], closed, strict=True)]
    return sum(enumerated(document | {"branches": branches}, b["id"])[0] for b in branches if b["closed"])


def test_every_live_branch_is_listed_worst_first():
    found = contingencies(network_of(ring(rating_a=15)))
    figures = [(case["branch"], case["unserved_kw"], case["operations"]) for case in found]
    assert figures == [("sa", 200, 2), ("ab", 100, 2), ("bc", 0, 1), ("sd", 0, 1)]


@pytest.mark.parametrize("workers", ["pool", "dask"])
def test_workers_give_the_same_list_and_report_their_progress(workers):
    network, told = network_of(ring(rating_a=15)), []
    found = contingencies(network, workers=workers, progress=lambda *counts: told.append(counts))
    assert found == contingencies(network)
    assert told == [(2, 4), (3, 4), (4, 4)]


def test_a_secure_solve_gives_the_best_enumerated_state_that_is_no_worse_and_a_plain_one_is_noted():
    bound = 0
    for seed in range(5, 9):
        network = network_of(document := plain_grid(seed))
        states, most_kw = enumerate_states(document), dark_kw(document, network.closed) + 1e-6
        rows = (row for row in np.argsort(states.loss_kw) if states.feasible[row])
        best = next(row for row in rows if dark_kw(document, states.closed[row]) <= most_kw)
        assert solve(network, secure=True).loss_kw == pytest.approx(states.loss_kw[best], abs=1e-4)
        worse = states.best_kw() < states.loss_kw[best] - 1e-6
        assert bool(contingency_note(network, solve(network).after.network)) == worse
        bound += worse
    assert bound


def test_a_state_is_not_taken_for_less_secure_because_it_cures_a_violation():
    """The file's state is at 0.87 p.u., and so may its restorations be. The least loss is 853.58 kW."""
    result = solve(load_network(published("ieee119")), secure=True)
    assert result.feasible
    assert result.loss_kw < 860


@pytest.mark.parametrize("seed", range(6))
def test_each_contingency_is_what_a_restoration_of_that_branch_gives(seed):
    document = tight_grid(seed)
    for n, bus in enumerate(document["buses"][1:]):
        bus |= {"generation_kw": 2 * bus["p_kw"], "p_kw": -bus["p_kw"]} if n % 4 == seed % 5 else {}
        bus |= {"p_kw": 0, "q_kvar": 0} if n == 5 else {"customers": n}
    for n, branch in enumerate(document["branches"]):
        branch |= {"load_break": n % 7 != seed, "switchable": n % 5 != seed or not branch["closed"]}
    network = network_of(document)
    dark_only = ContingencyStudy(network, Terms(cold_load=1.1, cure=False)).cases(branches_at_risk(network))
    dark_kw = {case["branch"]: case["unserved_kw"] for case in dark_only}
    for case in contingencies(network, cold_load=1.1):
        assert case["unserved_kw"] == pytest.approx(dark_kw[case["branch"]])
        expected = restore(network, [case["branch"]], cold_load=1.1).to_dict()
        figures = {name: expected[name] for name in case if name in expected}
        assert case | {"unserved_kw": pytest.approx(case["unserved_kw"])} == case | figures

import numpy as np
import pytest

from sda_daemon import contingencies, solve
from sda_daemon.solver import contingency_note
from tests.support.grids import network_of
from tests.support.judges import enumerate_states
from tests.support.restorations import enumerated, plain_grid, ring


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

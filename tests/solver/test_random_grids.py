"""The solver against enumeration, on seeded grids with every quirk and with limits that bind."""

import numpy as np
import pytest

from sda_daemon import solve
from sda_daemon.solver import Solver, search
from tests.support.grids import network_of
from tests.support.judges import enumerate_states, random_grid


@pytest.fixture(scope="module")
def grids():
    return [(network_of(document), enumerate_states(document)) for document in map(random_grid, range(300))]


@pytest.mark.parametrize("enumerating", [True, False])
@pytest.mark.parametrize("max_pairs", [None, 2])
def test_the_result_is_radial_feasible_and_nearly_always_optimal(grids, max_pairs, enumerating, monkeypatch):
    if not enumerating:  # as on a grid that is too large for it
        monkeypatch.setattr(search, "enumerate_all", lambda *_: False)
    optimal = []
    for network, states in grids:
        result = Solver().best(network, max_pairs)
        row, best_kw = states.row_of(result.closed), states.best_kw(max_pairs or np.inf)
        assert row is not None, network.name
        assert result.feasible == states.feasible[row] == (best_kw is not None), network.name
        assert result.loss_kw == pytest.approx(states.loss_kw[row], rel=1e-6)
        assert len(result.steps) == 2 * states.pairs[row]
        if best_kw is not None:
            optimal.append(result.loss_kw <= best_kw * (1 + 1e-6))
    assert len(optimal) > 200 and np.mean(optimal) >= 0.99


@pytest.mark.parametrize("enumerating", [True, False])
@pytest.mark.parametrize("max_pairs", [0, 1])
def test_a_loop_that_is_closed_at_the_start_is_ended_in_the_best_place(max_pairs, enumerating, monkeypatch):
    if not enumerating:
        monkeypatch.setattr(search, "enumerate_all", lambda *_: False)
    optimal = []
    for document in map(random_grid, range(100)):
        for tie in [b for b in document["branches"] if not b["closed"] and b.get("switchable", True)][:1]:
            tie["closed"] = True
        states = enumerate_states(document)
        result = Solver().best(network_of(document), max_pairs)
        assert result.stays_meshed or states.pairs[states.row_of(result.closed)] <= max_pairs
        if (best_kw := states.best_kw(max_pairs)) is not None:
            optimal.append(
                result.feasible and not result.stays_meshed and result.loss_kw <= best_kw * (1 + 1e-6)
            )
    assert len(optimal) > 30 and np.mean(optimal) >= (1 if enumerating else 0.95)


def test_every_state_on_the_way_is_radial_and_the_safe_ones_are_within_limits(grids):
    for network, states in grids:
        result, closed = solve(network), network.closed.copy()
        for n, pair in enumerate(result.order.steps):
            closed[[pair.close, pair.open]] = True, False
            row = states.row_of(closed)
            assert row is not None, network.name
            if result.initial_feasible and n < result.order.safe:
                assert states.feasible[row], network.name
                assert pair.loss_kw == pytest.approx(states.loss_kw[row], rel=1e-6)
        assert np.array_equal(closed, result.closed)

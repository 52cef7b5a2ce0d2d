"""The one ranking of states, and the search under each kind of cost, against enumeration."""

import numpy as np
import pytest

from sda_daemon import InputError, load_network, solve
from sda_daemon.grid import power_flow
from sda_daemon.solver import LOSS, Objective, Rank, Solver, search
from tests.support.grids import line, network_of, small_grid
from tests.support.judges import enumerate_states, random_grid
from tests.support.needs import case


def test_in_a_search_violation_goes_before_cost_and_loss_and_operations_break_ties():
    best_first = [Rank(0, 1, 5, 4), Rank(0, 1, 6, 0), Rank(0, 1, 6, 2), Rank(0, 2, 0, 0), Rank(1e-6, 0, 0, 0)]
    assert sorted(best_first[3:] + best_first[2::-1]) == best_first
    assert max(best_first) == best_first[-1]


def test_rounding_decides_nothing():
    assert Rank(1e-13, 1 + 1e-12, 5) < Rank(0, 1, 6)


def test_unserved_load_costs_by_its_priority_and_operations_by_their_price():
    network = network_of(small_grid({"a": 100, "b": 30}, line("1", "sa"), line("2", "sb")))
    objective = Objective(per_unserved_kw=np.array([0, 1, 4]), per_operation=np.array([0.5, 0.25]))
    shed_a, shed_b = (power_flow(network.at(closed=closed)) for closed in ([False, True], [True, False]))
    assert objective.rank(shed_a, network.closed).cost == 100.5
    assert objective.rank(shed_b, network.closed).cost == 120.25
    assert LOSS.rank(shed_a).cost == shed_a.loss_kw


@pytest.fixture(scope="module")
def grids():
    return [(network_of(document), enumerate_states(document)) for document in map(random_grid, range(100))]


@pytest.mark.parametrize("enumerating", [True, False])
@pytest.mark.parametrize("per_loss_kw", [0, 1])
def test_the_search_weighs_operations_against_loss(grids, per_loss_kw, enumerating, monkeypatch):
    if not enumerating:  # as on a grid that is too large for it
        monkeypatch.setattr(search, "enumerate_all", lambda *_: False)
    rng, optimal = np.random.default_rng(0), []
    for network, states in grids:
        prices = rng.choice([0.002, 0.05], len(network.closed)) * np.nanmin(states.loss_kw)
        costs = per_loss_kw * states.loss_kw + (states.closed != network.closed) @ prices
        if states.feasible.any():
            objective = Objective(per_loss_kw=per_loss_kw, per_operation=prices)
            row = states.row_of(Solver(objective=objective).best(network).closed)
            assert states.feasible[row], network.name
            optimal.append(costs[row] <= costs[states.feasible].min() + 1e-6)
    assert len(optimal) > 70 and np.mean(optimal) >= (1 if enumerating else 0.97)


def test_the_highest_lowest_voltage_of_the_33_bus_grid():
    result = solve(load_network(case("ieee33")), objective="voltage")
    assert result.v_min_pu == pytest.approx(0.94129, abs=5e-6)  # by enumeration


@pytest.mark.parametrize("max_pairs", [None, 1])
@pytest.mark.parametrize("objective", ["voltage", "loading"])
def test_the_worst_voltage_or_loading_is_the_best_there_is_and_loss_breaks_ties(objective, max_pairs):
    checked = 0
    for seed in range(60):
        document, rng = random_grid(seed, loops=(2, 4)), np.random.default_rng(seed)
        ratings = [branch.setdefault("rating_a", rng.uniform(300, 600)) for branch in document["branches"]]
        states = enumerate_states(document)
        allowed = states.feasible & (states.pairs <= (max_pairs or np.inf))
        worst = (
            -states.voltage_pu.min(axis=1)
            if objective == "voltage"
            else (states.current_a / ratings).max(axis=1)
        )
        if allowed.any():
            row = states.row_of(
                solve(
                    network_of(document), objective=objective, max_pairs=max_pairs, allow_interruption=True
                ).closed
            )
            assert allowed[row] and worst[row] <= worst[allowed].min() + 1e-6, seed
            equals = allowed & (worst <= worst[row] + 1e-11)
            assert states.loss_kw[row] <= states.loss_kw[equals].min() * (1 + 1e-6), seed
            checked += 1
    assert checked > 30


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"objective": "money"}, 'must be "loss", "voltage", "loading" or "reliability"'),
        ({"objective": "loading"}, "no branch has a rating"),
        ({"objective": "voltage", "method": "paper"}, "no objective but loss"),
    ],
)
def test_an_objective_that_cannot_be_sought_is_refused(options, said):
    with pytest.raises(InputError, match=said):
        solve(load_network(case("ieee33")), **options)

import random

import numpy as np
import pytest

from sda_daemon import load_network, solve
from sda_daemon.solver import Solver
from tests.support.grids import document_of, network_of, shuffle, with_exporters
from tests.support.judges import judge
from tests.support.needs import CASE_NAMES, case, expected


@pytest.mark.parametrize("name", CASE_NAMES)
def test_every_case_reaches_its_best_known_loss(name):
    result, known = solve(load_network(case(name))), expected(name)
    assert result.initial_loss_kw == pytest.approx(known["initial_kw"], abs=1e-3)
    assert result.loss_kw <= known["best_kw"] * (1 + 1e-5)
    assert result.feasible and result.blocked is None


@pytest.mark.parametrize("name", ["rosado417", "synthetic10000"])
def test_more_effort_keeps_the_best_known_loss(name):
    assert solve(load_network(case(name)), effort=2).loss_kw <= expected(name)["best_kw"] * (1 + 1e-5)


def test_the_bundled_grid_reaches_the_published_optimum():
    result = solve(load_network(case("ieee33")))
    assert (result.initial_loss_kw, result.loss_kw) == pytest.approx((202.68, 139.55), abs=0.005)
    assert result.open_branches == ["7", "9", "14", "32", "37"]


def test_a_voltage_limit_that_binds_is_kept():
    result = solve(network_of(document_of("ieee33") | {"v_min_pu": 0.94}))
    assert result.feasible and result.open_branches == ["7", "9", "14", "28", "32"]
    assert result.loss_kw == pytest.approx(139.978, abs=1e-3)


def test_a_limit_that_no_state_meets_gives_the_least_bad_one():
    result = solve(network_of(document_of("ieee33") | {"v_min_pu": 0.95}))
    assert not result.feasible and 0 < result.violation < result.initial_violation


def test_switches_that_may_not_move_stay():
    document = document_of("ieee33")
    for branch in document["branches"]:
        branch["switchable"] = branch["id"] not in ("7", "9")
    result = solve(network_of(document))
    assert result.open_branches == ["11", "28", "32", "33", "34"]
    assert result.loss_kw == pytest.approx(143.711, abs=1e-3)


@pytest.mark.parametrize(("pairs", "loss_kw"), [(0, 202.677), (1, 153.493), (2, 144.537), (9, 139.551)])
def test_the_best_state_within_a_number_of_pairs(pairs, loss_kw):
    result = solve(load_network(case("ieee33")), max_pairs=pairs)
    assert result.loss_kw == pytest.approx(loss_kw, abs=1e-3)
    assert len(result.steps) == 2 * min(pairs, 4)


@pytest.mark.parametrize("name", ["ieee69", "mantovani136", "rosado417", "synthetic10000"])
def test_the_order_of_rows_and_of_ends_does_not_matter(name):
    document, rng = document_of(name), random.Random(1)
    for bus in document["buses"]:  # loads on which the search does not end at one obvious optimum
        bus["p_kw"] *= rng.uniform(0.3, 1.5)
    plain = solve(network_of(document))
    shuffle(document, rng)
    shuffled = solve(network_of(document))
    assert shuffled.loss_kw == pytest.approx(plain.loss_kw, rel=1e-12)


class Silent:
    """Workers whose every equivalent network finds nothing."""

    def __init__(self, trusted):
        self.trusted = trusted

    def solve(self, job):
        return [()] * len(job.loops)


def test_the_equivalent_networks_find_what_the_correction_alone_cannot():
    network, best_kw = load_network(case("mantovani136")), expected("mantovani136")["best_kw"]
    assert solve(network, workers=Silent(trusted=True)).loss_kw > best_kw + 0.01
    assert solve(network, workers=Silent(trusted=False)).loss_kw == pytest.approx(best_kw, abs=1e-3)


def test_after_a_drift_only_the_loops_near_it_are_solved_again():
    solver, network = Solver(), load_network(case("synthetic10000"))
    first = solver.solve(network)
    assert solver.solve(network).loops_solved == 0
    on_feeder = first.after.feeder == first.after.feeder[5000]
    drifted = network.at(load_kva=network.load_kva * np.where(on_feeder, 1.1, 1))
    again = solver.solve(drifted)
    assert 0 < again.loops_solved < again.loops_reused
    assert again.loss_kw <= solve(drifted).loss_kw * (1 + 3e-4)


def test_a_warm_solver_heeds_a_switch_that_is_locked_later():
    solver, network = Solver(), load_network(case("ieee33"))
    solver.solve(network)
    locked = network.at(switchable=~np.isin(network.branch_ids, ["7", "9"]))
    assert solver.solve(locked).loss_kw == pytest.approx(143.711, abs=1e-3)
    assert solver.solve(network).loss_kw == pytest.approx(139.551, abs=1e-3)


@pytest.mark.parametrize(
    ("name", "seed", "known"),
    [
        ("taiwan84", 49, "4 11 17 27 32 37 43 56 73 79 84 90 95"),
        ("ieee119", 47, "21 24 31 36 39 41 43 55 62 65 73 76 114 130 132"),
        ("ieee119", 54, "21 26 31 39 42 50 60 67 77 79 95 96 102 121 126"),
        ("mantovani136", 23, "35 51 54 73 81 89 92 94 106 118 126 131 135 137 141 144 146 147 149 151 155"),
    ],
)
def test_exporting_buses_do_not_hide_a_known_state(name, seed, known):
    """Each lies 0.5 to 3.5% below a state from which no loop's own exchanges lead on."""
    document = with_exporters(document_of(name), seed)
    witness = np.array([branch["id"] not in known.split() for branch in document["branches"]])
    states = judge(document, [solve(network_of(document)).closed, witness])
    assert states.feasible.all() and states.loss_kw[0] <= states.loss_kw[1] * (1 + 1e-6)

"""Limits that bind on grids too large to enumerate."""

import random

import numpy as np
import pytest

from sda_daemon import solve
from sda_daemon.solver import Solver
from sda_daemon.workers import WorkersSettings, open_workers
from tests.support.crews import until
from tests.support.grids import document_of, network_of, shuffle, tightened
from tests.support.judges import judge


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("name", ["taiwan84", "ieee119", "mantovani136"])
def test_tight_limits_are_met_with_no_more_loss_than_a_known_state(name, seed):
    document, known_kw = tightened(document_of(name), seed)
    assert not judge(document, solve(network_of(document_of(name))).closed).feasible[0]
    result = solve(network_of(document), allow_interruption=True)
    judged = judge(document, result.closed)
    assert result.feasible and judged.feasible[0]
    assert judged.loss_kw[0] <= known_kw * (1 + 1e-6)


@pytest.mark.parametrize("seed", range(2))
def test_more_effort_never_ends_in_a_worse_state(seed):
    network = network_of(tightened(document_of("mantovani136"), seed)[0])
    less, more = solve(network), solve(network, effort=2)
    assert more.feasible and more.loss_kw <= less.loss_kw * (1 + 1e-9)


@pytest.fixture(scope="module")
def pool():
    with open_workers(WorkersSettings(kind="pool", processes=1)) as workers:
        workers.wait_ready(280)
        yield workers


@pytest.mark.parametrize("name", ["ieee119", "mantovani136", "rosado417"])
def test_rows_ends_and_workers_do_not_matter_at_a_limit(name, pool, monkeypatch):
    monkeypatch.setattr("sda_daemon.workers.pool.WORTH_SHARING_S", 0)
    document, rng = tightened(document_of(name), 0)[0], random.Random(1)
    plain = solve(network_of(document))
    shuffle(document, rng)
    before = pool.stats().loops["pool"]

    def same_answer():
        assert solve(network_of(document), workers=pool).loss_kw == pytest.approx(plain.loss_kw, rel=1e-9)

    until(lambda: pool.stats().loops["pool"] > before, same_answer)  # a slow process is not waited for


def test_a_re_solve_leads_a_grid_back_within_its_limits():
    document, known_kw = tightened(document_of("ieee119"), 1)
    solver, network = Solver(), network_of(document)
    light = solver.best(network.at(load_kva=network.load_kva * 0.3))
    assert not judge(document, light.closed).feasible[0]
    judged = judge(document, solver.best(network.at(closed=light.closed)).closed)
    assert judged.feasible[0] and judged.loss_kw[0] <= known_kw * 1.01


def test_a_re_solve_of_a_large_grid_gets_back_within_a_rating_in_a_few_safe_pairs():
    document, solver = document_of("synthetic10000"), Solver()
    free = solve(network_of(document)).after
    head = int(free.current_a.argmax())
    document["branches"][head]["rating_a"] = rating_a = float(free.current_a[head]) * 1.01
    network = network_of(document).at(closed=free.network.closed)
    solver.solve(network)
    result = solver.solve(network.at(load_kva=network.load_kva * np.where(free.feeder == head, 1.1, 1)))
    assert result.before.current_a[head] > rating_a >= result.after.current_a[head]
    assert result.safe().feasible and len(result.order.steps) < 40 and "annealing" not in result.stage_s


def test_an_abandoned_solver_searches_no_more():
    document = tightened(document_of("rosado417"), 0)[0]
    solver = Solver().deeper(3)
    solver.abandon()
    result = solver.solve(network_of(document))
    assert not result.steps and "solve" not in result.stage_s


@pytest.mark.parametrize(
    ("v_min_pu", "max_pairs", "ran"),
    [
        (0.9, None, set()),
        (0.94, None, {"annealing"}),
        (0.95, None, {"annealing", "enumeration", "standing violations"}),
        (0.9, 2, {"beam search", "annealing"}),
    ],
)
def test_the_trace_names_each_search_that_ran(v_min_pu, max_pairs, ran):
    result = solve(network_of(document_of("ieee33") | {"v_min_pu": v_min_pu}), max_pairs=max_pairs)
    assert set(result.stage_s) - {"partition", "compress", "solve", "merge", "correct", "plan"} == ran

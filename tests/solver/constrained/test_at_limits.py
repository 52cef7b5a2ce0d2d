"""Limits that bind on grids too large to enumerate, and the sketch on which they are annealed."""

import random

import networkx as nx
import numba
import numpy as np
import pytest

from sda_daemon import solve
from sda_daemon.grid import power_flow
from sda_daemon.solver import Solver
from sda_daemon.solver.constrained import linear_flow as kernels
from sda_daemon.solver.state import new_state
from sda_daemon.workers import WorkersSettings, open_workers
from tests.support.grids import document_of, network_of, shuffle, tightened
from tests.support.judges import judge, random_grid


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("name", ["taiwan84", "ieee119", "mantovani136"])
def test_tight_limits_are_met_with_no_more_loss_than_a_known_state(name, seed):
    document, known_kw = tightened(document_of(name), seed)
    assert not judge(document, solve(network_of(document_of(name))).closed).feasible[0]
    result = solve(network_of(document))
    judged = judge(document, result.closed)
    assert result.feasible and judged.feasible[0]
    assert judged.loss_kw[0] <= known_kw * (1 + 1e-6)


@pytest.mark.parametrize("seed", range(2))
def test_more_effort_never_ends_in_a_worse_state(seed):
    network = network_of(tightened(document_of("mantovani136"), seed)[0])
    less, more = solve(network), solve(network, effort=2)
    assert more.feasible and more.loss_kw <= less.loss_kw * (1 + 1e-9)


@pytest.mark.parametrize("name", ["ieee119", "mantovani136", "rosado417"])
def test_rows_ends_and_workers_do_not_matter_at_a_limit(name):
    document, rng = tightened(document_of(name), 0)[0], random.Random(1)
    plain = solve(network_of(document))
    shuffle(document, rng)
    with open_workers(WorkersSettings(kind="pool", processes=1)) as pool:
        assert solve(network_of(document), workers=pool).loss_kw == pytest.approx(plain.loss_kw, rel=1e-9)


def test_a_re_solve_leads_a_grid_back_within_its_limits():
    document, known_kw = tightened(document_of("ieee119"), 1)
    solver, network = Solver(), network_of(document)
    light = solver.best(network.at(load_kva=network.load_kva * 0.3))
    assert not judge(document, light.closed).feasible[0]
    judged = judge(document, solver.best(network.at(closed=light.closed)).closed)
    assert judged.feasible[0] and judged.loss_kw[0] <= known_kw * 1.01


# The product's own copies can be called from compiled code alone.
draw, is_closed, open_at, trace, violation_with = (
    numba.njit(kernel.py_func)
    for kernel in (kernels.draw, kernels.is_closed, kernels.open_at, kernels.trace, kernels.violation_with)
)


def worst_excesses(document, closed):
    """The violation as a sketch counts it, from the independent power flow."""
    state, branches = judge(document, closed), document["branches"]
    voltage = {bus["id"]: v for bus, v in zip(document["buses"], state.voltage_pu[0], strict=True)}
    tree = nx.Graph((b["from"], b["to"]) for b, shut in zip(branches, closed, strict=True) if shut)
    tree.remove_nodes_from(source["bus"] for source in document["sources"])
    total = sum(max(a / b["rating_a"] - 1, 0) for b, a in zip(branches, state.current_a[0], strict=True))
    for feeder in nx.connected_components(tree):
        levels = [voltage[bus] for bus in feeder]
        total += max(document["v_min_pu"] - min(levels), 0) + max(max(levels) - document["v_max_pu"], 0)
    return total


@pytest.mark.parametrize("limits", [(0.9998, 1.00005, 1e9), (0.5, 1.5, 0.3)], ids=["voltage", "rating"])
def test_a_sketch_foresees_the_violation_of_each_exchange_along_a_walk(limits):
    violations = []
    for seed in range(25):
        document, rng = random_grid(seed), random.Random(seed)
        document["v_min_pu"], document["v_max_pu"], rating_a = limits
        for bus in document["buses"]:  # so light that currents hardly depend on the voltage
            bus["p_kw"], bus["q_kvar"] = bus["p_kw"] / 100, bus["q_kvar"] / 100
        for source in document["sources"]:
            source["vm_pu"] = 1.0
        for branch in document["branches"]:
            branch["rating_a"] = rating_a
        network = network_of(document)
        solution = new_state(power_flow(network), network.switchable, network.closed).solution
        sketch = kernels.new_sketch(network.circuit, np.flatnonzero(solution.feeder >= 0))
        closed = network.closed.copy()
        foreseen = draw(sketch, solution, np.flatnonzero(~closed))
        for _ in range(12):
            tie = rng.choice(np.flatnonzero(~closed))
            row = rng.randrange(trace(sketch, tie))
            foreseen += violation_with(sketch, row) - violation_with(sketch, sketch.loop[0]["tie"])
            open_at(sketch, row)
            closed[tie], closed[sketch.rows[row]["branch"]] = True, False
            assert [is_closed(sketch, k) for k in range(len(closed))] == closed.tolist()
            violations.append(worst_excesses(document, closed))
            assert foreseen == pytest.approx(violations[-1], rel=0.02, abs=1e-6 if rating_a > 1 else 1e-2)
    assert np.count_nonzero(violations) > len(violations) / 2

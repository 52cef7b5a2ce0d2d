"""The linear flow that annealing walks on, against an independent power flow."""

import random

import networkx as nx
import numba
import numpy as np
import pytest

from sda_daemon.grid import power_flow
from sda_daemon.solver.constrained import linear_flow as kernels
from sda_daemon.solver.state import new_state
from tests.support.grids import network_of
from tests.support.judges import judge, random_grid

# The product's own copies can be called from compiled code alone.
linearise, open_at, trace, violation_with = (
    numba.njit(kernel.py_func)
    for kernel in (kernels.linearise, kernels.open_at, kernels.trace, kernels.violation_with)
)


def worst_excesses(document, closed):
    """The violation as a linear flow counts it, from the independent power flow."""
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
def test_a_linear_flow_foresees_the_violation_of_each_exchange_along_a_walk(limits):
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
        linear = kernels.new_linear_flow(
            network.circuit, network.line_of, np.flatnonzero(solution.feeder >= 0)
        )
        closed = network.closed.copy()
        foreseen = linearise(linear, solution, np.flatnonzero(~closed))
        for _ in range(12):
            tie = rng.choice(np.flatnonzero(~closed))
            row = rng.randrange(trace(linear, tie))
            foreseen += violation_with(linear, row) - violation_with(linear, linear.loop[0]["tie"])
            open_at(linear, row)
            closed[tie], closed[linear.rows[row]["branch"]] = True, False
            assert set(linear.buses["via"]) - {-1} == set(np.flatnonzero(closed))
            violations.append(worst_excesses(document, closed))
            assert foreseen == pytest.approx(violations[-1], rel=0.02, abs=1e-6 if rating_a > 1 else 1e-2)
    assert np.count_nonzero(violations) > len(violations) / 2

"""Compile the kernels, or load them from the cache, before they are needed."""

from dataclasses import replace

import numpy as np

from sda_daemon.grid.fixed_currents import drawn_currents, losses_kw, tree_of
from sda_daemon.grid.network import Circuit
from sda_daemon.grid.protection import Protection
from sda_daemon.solver.constrained.annealing import anneal
from sda_daemon.solver.method import solve
from sda_daemon.solver.paper.partition import bare_network
from sda_daemon.solver.restoration.planning import plan_restoration
from sda_daemon.solver.restoration.security import Security
from sda_daemon.solver.schedule import add_cost_to_go
from sda_daemon.solver.state import new_state


def warm_up() -> None:
    """Pass through the kernels that a daemon needs, on a ring that is open in the wrong place."""
    ones, ends = np.ones(3, complex), np.arange(3)
    circuit = Circuit(
        from_bus=ends,
        to_bus=np.roll(ends, -1),
        z=np.full(3, 0.01, complex),
        ratio=ones,
        y_half=ones * 0,
        i_max=np.full(3, np.inf),
        y_bus=ones * 0,
        v_min=np.full(3, 0.9),
        v_max=np.full(3, 1.1),
        v_source=ones * (ends == 0),
        sources=np.array([0]),
        first=np.array([0, 2, 4, 6]),
        incident=np.array([0, 2, 0, 1, 1, 2]),
        from_weight=np.ones(3),
    )
    result = solve(bare_network(circuit, ones * 100, ends < 2, ends < 3))
    assert result.trace.first_round is not None
    job, answers = result.trace.first_round
    job.accepts(job.loops[0], answers[0])
    anneal(new_state(result.after, ends < 3, result.closed), np.flatnonzero(~result.closed), 1, 1)
    losses_kw(
        result.network, tree_of(result.network, result.closed)[None], drawn_currents(result.after)[None]
    )
    add_cost_to_go(np.zeros((2, 2)), np.zeros((2, 2)))
    plan_restoration(result.network, [0])
    Security(result.network).holds(result.closed)
    equipment = replace(result.network.equipment, min_fault_a=ones.real, breaking_ka=ones.real)
    Protection(replace(result.network, equipment=equipment)).excess(result.closed)

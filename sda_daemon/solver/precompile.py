"""Compile the kernels, or load them from the cache, before they are needed."""

from dataclasses import replace

import numpy as np

from sda_daemon.grid.fixed_currents import drawn_currents, losses_kw, tree_of
from sda_daemon.grid.network import Circuit
from sda_daemon.grid.protection import Protection
from sda_daemon.grid.topology import feeder_heads, loop_of
from sda_daemon.solver.constrained.annealing import anneal
from sda_daemon.solver.method import solve
from sda_daemon.solver.paper.partition import bare_network
from sda_daemon.solver.restoration.planning import plan_restoration
from sda_daemon.solver.restoration.security import Security
from sda_daemon.solver.schedule import add_cost_to_go
from sda_daemon.solver.state import new_state
from sda_daemon.solver.tuning import RESTORATION


def warm_up() -> None:
    """Pass through the kernels that a daemon needs, on a ring that is open in the wrong place.

    It is too long to be fed from one end, so a restoration is annealed.
    """
    size = RESTORATION.few_buses + 1
    ones, ends = np.ones(size, complex), np.arange(size)
    circuit = Circuit(
        from_bus=ends,
        to_bus=np.roll(ends, -1),
        z=ones * 2 / size**2,
        ratio=ones,
        y_half=ones * 0,
        i_max=np.full(size, np.inf),
        y_bus=ones * 0,
        v_min=np.full(size, 0.92),
        v_max=np.full(size, 1.1),
        v_source=ones * (ends == 0),
        sources=np.array([0]),
        first=2 * np.arange(size + 1),
        incident=np.column_stack([np.roll(ends, 1), ends]).ravel(),
        from_weight=np.ones(size),
    )
    result = solve(bare_network(circuit, ones * 100, ends != size // 3, ends < size))
    assert result.trace.first_round is not None
    job, answers = result.trace.first_round
    job.accepts(job.loops[0], answers[0])
    anneal(new_state(result.after, ends < size, result.closed), np.flatnonzero(~result.closed), 1, 1)
    losses_kw(
        result.network, tree_of(result.network, result.closed)[None], drawn_currents(result.after)[None]
    )
    add_cost_to_go(np.zeros((2, 2)), np.zeros((2, 2)))
    plan_restoration(result.network, [0])
    feeder_heads(result.network, result.network.substation)
    loop_of(result.network, size // 3)
    Security(result.network).holds(result.closed)
    equipment = replace(result.network.equipment, min_fault_a=ones.real, breaking_ka=ones.real)
    Protection(replace(result.network, equipment=equipment)).excess(result.closed)

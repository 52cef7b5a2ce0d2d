"""Compile the kernels, or load them from the cache, before they are needed."""

import numpy as np

from sda_daemon.grid import Network
from sda_daemon.grid.network import Circuit, frozen
from sda_daemon.solver.constrained.annealing import anneal
from sda_daemon.solver.method import solve
from sda_daemon.solver.state import new_state


def warm_up() -> None:
    """Solve the smallest grid that passes through every kernel."""
    result = solve(_ring())
    first_round, closed = result.trace.first_round, result.closed
    assert first_round is not None
    job, answers = first_round
    job.accepts(job.loops[0], answers[0])
    anneal(new_state(result.after, result.network.switchable, closed), np.flatnonzero(~closed), 1, 1)


def _ring() -> Network:
    """A source and two loads in a ring that is open in the wrong place."""
    zeros, ones, no = np.zeros(3, complex), np.ones(3, complex), frozen(np.zeros(3, bool))
    circuit = Circuit(
        from_bus=np.array([0, 1, 2]),
        to_bus=np.array([1, 2, 0]),
        z=np.full(3, 0.01, complex),
        ratio=ones,
        y_half=zeros,
        i_max=np.full(3, np.inf),
        y_bus=zeros,
        v_min=np.full(3, 0.9),
        v_max=np.full(3, 1.1),
        v_source=np.array([1 + 0j, 0, 0]),
        sources=np.array([0]),
        first=np.array([0, 2, 4, 6]),
        incident=np.array([0, 2, 0, 1, 1, 2]),
        from_weight=np.ones(3),
    )
    ids, nobody = ("a", "b", "c"), (None, None, None)
    index = {name: n for n, name in enumerate(ids)}
    return Network(
        name="ring",
        bus_ids=ids,
        branch_ids=ids,
        bus_index=index,
        branch_index=index,
        circuit=Circuit._make(map(frozen, circuit)),
        load_kva=frozen(ones * 100),
        closed=frozen(np.array([True, True, False])),
        switchable=frozen(~no),
        base_kv=np.ones(3),
        phase_deg=np.zeros(3),
        out_of_phase=no,
        transformer=no,
        internal=no,
        xy=np.zeros((3, 2)),
        bus_ftu=nobody,
        branch_ftu=nobody,
        bus_profile=nobody,
    )

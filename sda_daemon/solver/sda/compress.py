"""Lossless compression of the chains, at the currents of the last AC power flow.

With the buses' currents held fixed, switching elsewhere can only add one current x to all of a chain.
That changes its loss by exactly R·|x|² + 2·Re(conj(x)·D), where R = Σ r and D = Σ r·I. Opening a switch
that carries I sets x = −I. So R, D and the current at each switch are all that a chain needs to keep.
R is the paper's equation 16. D stands in place of its equivalent load (20, 21), which is not exact.
"""

from typing import NamedTuple

import numpy as np

from sda_daemon.grid.arithmetic import inverse, scaled
from sda_daemon.grid.compiled import inner
from sda_daemon.grid.network import Complexes, Ints
from sda_daemon.grid.numba_extensions import by_reference
from sda_daemon.grid.topology import across
from sda_daemon.solver.sda.partition import Partition
from sda_daemon.solver.state import RadialState


@by_reference
class Currents(NamedTuple):
    """The loads and the switch state of the compressed grid. Currents run along their chain."""

    drop: Complexes  # by chain: D
    open_at: Ints  # by chain: its open switch, or -1
    at_switch: Complexes
    by_phase: Complexes = np.empty(0, np.complex128)  # see `three_phase`; none for a balanced grid


@inner
def compress(loops: Partition, state: RadialState, current: Complexes, into: Currents) -> None:
    """Round to single precision, which halves a job and gives every kind of worker the same figures."""
    members = loops.members
    for chain in range(len(into.drop)):
        total, switch, into.open_at[chain] = 0j, loops.chains.first[chain], -1
        for n in range(members.first[chain], members.first[chain + 1]):
            k = members.branch[n]
            along = scaled(current[k], float(members.sign[n]))
            total += scaled(along, state.circuit.z[k].real)
            if loops.movable[k]:
                into.at_switch[switch] = np.complex64(along)
                if not state.closed[k]:
                    into.open_at[chain] = switch
                switch += 1
        into.drop[chain] = np.complex64(total)


@inner
def add_rises(state: RadialState, current: Complexes) -> None:
    """Make the branch currents *marginal*: a price then has the loads' answer to the change of voltage.

    A bus at a low voltage draws more, and also lowers the others, which then draw more too. The true
    currents have the first effect alone. The second is about as large, so each load gets its rise again.
    """
    circuit, solution = state.circuit, state.solution
    places = state.sweep.places  # borrowed: `v` is the fall from the source, and `j` the rise at and below
    sources = count = len(circuit.sources)
    for n in range(sources):
        places[n].bus, places[n].v = circuit.sources[n], 0
    at = 0
    while at < count:
        bus = places[at].bus
        for slot in range(circuit.first[bus], circuit.first[bus + 1]):
            k = circuit.incident[slot]
            child = across(circuit, k, bus)
            if solution.parent_branch[child] == k and child != bus:
                p, fall, per_volt = places[count], circuit.z[k] * current[k], inverse(solution.voltage[child])
                p.bus, p.branch, p.up, count = child, k, at, count + 1
                p.v = places[at].v + (fall if circuit.to_bus[k] == child else -fall)
                p.j = (state.loads.power_pu[0, child] * p.v * per_volt * per_volt).conjugate()
        at += 1
    for at in range(count - 1, sources - 1, -1):
        p = places[at]
        current[p.branch] += p.j if circuit.to_bus[p.branch] == p.bus else -p.j
        places[p.up].j += p.j

"""Lossless compression of the chains, at the currents of the last AC power flow.

With the buses' currents held fixed, switching elsewhere can only add one current x to all of a chain.
That changes its loss by exactly R·|x|² + 2·Re(conj(x)·D), where R = Σ r and D = Σ r·I. Opening a switch
that carries I sets x = −I. So R, D and the current at each switch are all that a chain needs to keep.
R is the paper's equation 16. D stands in place of its equivalent load (20, 21), which is not exact.
"""

from typing import NamedTuple

import numpy as np

from sda_daemon.grid.arithmetic import inverse
from sda_daemon.grid.compiled import compiled
from sda_daemon.grid.network import Bools, Circuit, Complexes, Ints
from sda_daemon.grid.numba_extensions import by_reference
from sda_daemon.grid.solution import Solution
from sda_daemon.grid.topology import across
from sda_daemon.solver.sda.partition import Chains, Members


@by_reference
class Currents(NamedTuple):
    """The loads and the switch state of the compressed grid. Currents run along their chain."""

    drop: Complexes  # by chain: D
    open_at: Ints  # by chain: its open switch, or -1
    at_switch: Complexes
    by_phase: Complexes = np.empty(0, np.complex128)  # see `three_phase`; none for a balanced grid


@compiled
def compress(
    chains: Chains, members: Members, movable: Bools, z: Complexes, closed: Bools, current: Complexes
) -> Currents:
    """Round to single precision, which halves a job and gives every kind of worker the same figures."""
    count = len(chains.start)
    drop, open_at = np.empty(count, np.complex128), np.full(count, -1)
    at_switch = np.empty(chains.first[count], np.complex128)
    for chain in range(count):
        total, switch = 0j, chains.first[chain]
        for n in range(members.first[chain], members.first[chain + 1]):
            k = members.branch[n]
            along = current[k] * members.sign[n]
            total += z[k].real * along
            if movable[k]:
                at_switch[switch] = np.complex64(along)
                if not closed[k]:
                    open_at[chain] = switch
                switch += 1
        drop[chain] = np.complex64(total)
    return Currents(drop, open_at, at_switch, np.empty(0, np.complex128))


def marginal_currents(circuit: Circuit, solution: Solution, power_pu: Complexes) -> Complexes:
    """The branch currents at which a price also has the loads' answer to the change of voltage.

    A bus at a low voltage draws more, and also lowers the others, which then draw more too. The true
    currents have the first effect alone. The second is about as large, so each load gets its rise again.
    """
    current, buses = solution.current.copy(), len(power_pu)
    _add_rises(circuit, solution, power_pu, np.empty(buses, np.int64), np.zeros((2, buses), complex), current)
    return current


@compiled
def _add_rises(
    circuit: Circuit,
    solution: Solution,
    power_pu: Complexes,
    order: Ints,
    sums: Complexes,
    current: Complexes,
) -> None:
    """`sums` is room for each bus's fall of voltage, and for the rise of the currents at and below it."""
    sources = count = len(circuit.sources)
    for n in range(sources):
        order[n] = circuit.sources[n]
    visited = 0
    while visited < count:
        bus, visited = order[visited], visited + 1
        for slot in range(circuit.first[bus], circuit.first[bus + 1]):
            k = circuit.incident[slot]
            child = across(circuit, k, bus)
            if solution.parent_branch[child] == k and child != bus:
                fall, per_volt = circuit.z[k] * current[k], inverse(solution.voltage[child])
                sums[0, child] = sums[0, bus] + (fall if circuit.to_bus[k] == child else -fall)
                sums[1, child] = (power_pu[child] * sums[0, child] * per_volt * per_volt).conjugate()
                order[count], count = child, count + 1
    for n in range(count - 1, sources - 1, -1):
        bus = order[n]
        k = solution.parent_branch[bus]
        current[k] += sums[1, bus] if circuit.to_bus[k] == bus else -sums[1, bus]
        sums[1, across(circuit, k, bus)] += sums[1, bus]

"""Lossless compression of the chains, at the currents of the last AC power flow.

With the buses' currents held fixed, switching elsewhere can only add one current x to all of a chain.
That changes its loss by exactly R·|x|² + 2·Re(conj(x)·D), where R = Σ r and D = Σ r·I. Opening a switch
that carries I sets x = −I. So R, D and the current at each switch are all that a chain needs to keep.
R is the paper's equation 16. D stands in place of its equivalent load (20, 21), which is not exact.
"""

from typing import NamedTuple

import numpy as np

from sda_daemon.grid.compiled import compiled
from sda_daemon.grid.network import Bools, Complexes, Ints
from sda_daemon.grid.numba_extensions import by_reference
from sda_daemon.solver.sda.partition import Chains, Members


@by_reference
class Currents(NamedTuple):
    """The loads and the switch state of the compressed grid. Currents run along their chain."""

    drop: Complexes  # by chain: D
    open_at: Ints  # by chain: its open switch, or -1
    at_switch: Complexes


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
    return Currents(drop, open_at, at_switch)

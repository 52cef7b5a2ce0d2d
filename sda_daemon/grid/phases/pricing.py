"""The price of an exchange on three phases.

With the currents held fixed, opening a switch that carries the vector I changes the loss by
Re(conj(I)·R·I) − 2·Re(conj(I)·D). R is the 3 × 3 resistance round the loop, and D = Σ r·I.

Going down a tree, phases only end and never begin. So an exchange keeps every phase supplied
just if the switch that opens passes as many phases as the tie.
"""

import numpy as np

from sda_daemon.grid.compiled import compiled
from sda_daemon.grid.network import Circuit, Floats, Ints
from sda_daemon.grid.phases.tables import ROW, unpacked
from sda_daemon.grid.solution import Solution


@compiled
def price_exchanges(
    circuit: Circuit, solution: Solution, tie: int, top: int, loop: Ints, open_price: Floats, price: Floats
) -> float:
    """Price each row of branch and sign of the loop that turns at `top`. One that drops a phase costs inf."""
    branches, sums = unpacked(circuit.phases).branches, np.empty((3, 4), np.complex128)  # R, and then D
    for p in range(3):
        for q in range(4):
            sums[p, q] = branches[tie].resistance[p, q] if q < 3 else 0.0
    for bus, upward in ((circuit.from_bus[tie], -1), (circuit.to_bus[tie], 1)):
        while bus != top and solution.feeder[bus] >= 0:
            k = solution.parent_branch[bus]
            sign = upward if circuit.from_bus[k] == bus else -upward
            for p in range(3):
                for q in range(3):
                    sums[p, q] += branches[k].resistance[p, q]
                    sums[p, 3] += branches[k].resistance[p, q] * sign * solution.phases[ROW * k + q]
            bus = circuit.from_bus[k] + circuit.to_bus[k] - bus
    for n in range(len(loop)):
        k = loop[n, 0]
        price[n] = open_price[k] - open_price[tie] if branches[k].width == branches[tie].width else np.inf
        for p in range(3):
            drop = -2 * loop[n, 1] * sums[p, 3]
            for q in range(3):
                drop += sums[p, q] * solution.phases[ROW * k + q]
            price[n] += (np.conj(solution.phases[ROW * k + p]) * drop).real
    return 0.0

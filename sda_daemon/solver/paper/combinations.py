"""The best of all ways to take one open switch from each loop's set: equations 30 to 33."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sda_daemon.grid import Network, power_flow
from sda_daemon.grid.compiled import compiled, inner
from sda_daemon.grid.flow import WITHIN_LIMITS, sweep_for
from sda_daemon.grid.network import BASE_KVA, Bools, Circuit, Complexes, Ints
from sda_daemon.grid.solution import Solution
from sda_daemon.grid.sweep import Sweep, solve_all
from sda_daemon.solver.paper.branch_exchange import with_open
from sda_daemon.solver.paper.partition import Loop

Sets = tuple[tuple[int, ...], ...]
"""For each loop, some of its switches."""


class Candidate(NamedTuple):
    """A radial state. Less is better: violation first, then loss."""

    violation: float
    loss_pu: float
    opened: tuple[int, ...]


class _Choices(NamedTuple):
    switches: Ints  # a row for each loop
    counts: Ints
    on_loops: Ints  # for each branch, a bit for every loop that it lies on


def best_combination(network: Network, loops: Sequence[Loop], sets: Sets) -> Candidate:
    """The argmin of equations 31 and 33, by a power flow of every radial combination. One must be radial."""
    counts = np.array([len(switches) for switches in sets])
    choices = _Choices(np.zeros((len(sets), counts.max()), np.int64), counts, _on_loops(network, loops))
    for y, switches in enumerate(sets):
        choices.switches[y, : len(switches)] = switches
    meshed = with_open(network, loops, ()).closed.copy()
    load, room = network.load_kva / BASE_KVA, power_flow(network).solution
    violation, loss_pu, opened = _best(network.circuit, load, meshed, choices, sweep_for(network), room)
    return Candidate(violation, loss_pu, tuple(opened.tolist()))


def _on_loops(network: Network, loops: Sequence[Loop]) -> Ints:
    bits = np.zeros(len(network.closed), np.int64)
    for y, loop in enumerate(loops):
        bits[list(loop)] |= 1 << y
    return bits


@inner
def _reduced(bits: int, basis: Ints, count: int) -> int:
    """Take the basis out of a branch's loops, modulo 2. If nothing is left, opening it cuts buses off.

    That is equations 10 to 13: a state is radial when the bits of its open branches are independent.
    """
    for n in range(count):
        bits = min(bits, bits ^ basis[n])
    return bits


@compiled
def _best(
    circuit: Circuit, load: Complexes, closed: Bools, choices: _Choices, sweep: Sweep, room: Solution
) -> tuple[float, float, Ints]:
    """Go through the combinations depth first, and drop a partial one as soon as it cannot be radial."""
    loops = len(choices.counts)
    tried, basis, opened, best = np.full(loops, 0), np.full(loops, 0), np.full(loops, 0), np.full(loops, 0)
    least_violation, least_loss, y = np.inf, np.inf, 0
    while y >= 0:
        if tried[y] == choices.counts[y]:
            tried[y] = 0
            y -= 1
            continue
        opened[y] = choices.switches[y, tried[y]]
        tried[y] += 1
        basis[y] = _reduced(choices.on_loops[opened[y]], basis, y)
        if basis[y] and y < loops - 1:
            y += 1
        elif basis[y]:
            for branch in opened:
                closed[branch] = False
            room.scores.fill(0.0)  # or feeders of the last state would count again
            score = solve_all(circuit, load, closed, sweep, room)
            violation = score.violation if score.violation > WITHIN_LIMITS else 0.0
            better = violation < least_violation or (violation == least_violation and score.loss < least_loss)
            for n, branch in enumerate(opened):
                closed[branch] = True
                if better:
                    least_violation, least_loss, best[n] = violation, score.loss, branch
    return least_violation, least_loss, best

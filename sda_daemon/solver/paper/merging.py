"""The merging model and its correction, equations 24 to 33. Switches are those of the original network."""

from collections.abc import Sequence
from typing import NamedTuple

from sda_daemon.grid import Flow, Network, power_flow
from sda_daemon.solver.constrained.enumeration import best_combination
from sda_daemon.solver.objective import LOSS
from sda_daemon.solver.paper.branch_exchange import from_low_side, rise_pu, with_open
from sda_daemon.solver.paper.partition import Equivalent, Loop
from sda_daemon.solver.sda.partition import movable_branches
from sda_daemon.solver.state import new_state

Sets = tuple[tuple[int, ...], ...]
"""For each loop, some of its switches."""
Matrix = tuple[Sets, ...]
"""Entry [m][y] holds the switches of which E_m would open one in loop y."""


class Candidate(NamedTuple):
    opened: list[int]  # by loop
    flow: Flow


def solution_matrix(
    network: Network, equivalents: Sequence[Equivalent], answers: Sequence[Sequence[int]]
) -> Matrix:
    """Equation 26."""
    return tuple(
        tuple(_switches(network, equivalent.chains[branch]) for branch in answer)
        for equivalent, answer in zip(equivalents, answers, strict=True)
    )


def diagonal(matrix: Matrix) -> tuple[int, ...]:
    """Equation 27: each loop's solution from the network that holds it whole. It need not be radial."""
    return tuple(row[m][0] for m, row in enumerate(matrix))


def consistency(matrix: Matrix) -> tuple[bool, ...]:
    """Equations 24 and 25: each loop's flag.

    Sets that differ only in how far they are compressed count as equal, as in the paper's own example.
    """
    return tuple(all(own in row[m] for row in matrix) for m, own in enumerate(diagonal(matrix)))


def feasible_switches(
    network: Network, loops: Sequence[Loop], equivalent: Equivalent, matrix: Matrix, m: int
) -> Sets:
    """Equations 28 and 29: the switches that E_m's solution proposes for each loop."""
    sets = _beside_the_ties(network, loops, equivalent, matrix[m])
    if not consistency(matrix)[m]:
        sets[m] = _for_an_inconsistent_loop(network, loops[m], matrix, m)
    return tuple(sets)


def _for_an_inconsistent_loop(network: Network, loop: Loop, matrix: Matrix, m: int) -> tuple[int, ...]:
    """The first two cases of equation 28. B′ includes the loop's own solution, or it could be empty."""
    tie = loop[0]
    if matrix[m][m] == (tie,):
        return _switches(network, loop)
    return tuple(sorted({switch for row in matrix for switch in row[m]} - {tie}))


def _beside_the_ties(
    network: Network, loops: Sequence[Loop], equivalent: Equivalent, row: Sets
) -> list[tuple[int, ...]]:
    """Equation 29, and the last two cases of 28: the tie, and b₁ or b₂ by the solved E_m's voltages."""
    opened = [equivalent.branch_of[switches[0]] for switches in row]
    flow = power_flow(with_open(equivalent.network, [equivalent.image(loop) for loop in loops], opened))
    sets = []
    for loop, switches, branch in zip(loops, row, opened, strict=True):
        if switches == (loop[0],):
            nearest = _switches(network, from_low_side(loop, rise_pu(flow, branch)))[:1]
        else:
            nearest = switches[:1] if rise_pu(flow, branch) > 0 else switches[-1:]
        sets.append((*nearest, loop[0]))
    return sets


def preliminary_correction(start: Flow, sets: Sequence[Sets]) -> list[Candidate]:
    """Equations 30 and 31: the improved solution of each equivalent network."""
    best = {proposal: argmin(start, proposal) for proposal in set(sets)}
    return [best[proposal] for proposal in sets]


def final_correction(start: Flow, improved: Sequence[Candidate]) -> Candidate:
    """Equations 32 and 33: combine Z₁, the best improved solution, with Z₂, their diagonal."""
    z_2 = [candidate.opened[m] for m, candidate in enumerate(improved)]
    return argmin(start, tuple(tuple({*pair}) for pair in zip(best_of(improved).opened, z_2, strict=True)))


def argmin(start: Flow, sets: Sets) -> Candidate:
    """Of equations 31 and 33, by a power flow of every radial combination."""
    state = new_state(start, movable_branches(start.network, start.supplied), start.network.closed)
    return Candidate(best_combination(state, sets).tolist(), start.at(state.closed))


def best_of(candidates: Sequence[Candidate]) -> Candidate:
    return min(candidates, key=lambda candidate: LOSS.rank(candidate.flow))


def _switches(network: Network, branches: Sequence[int]) -> tuple[int, ...]:
    return tuple(k for k in branches if network.switchable[k])

"""Try every radial state, where there are few enough. Then nothing better or within limits is missed."""

from collections.abc import Sequence

import numpy as np

from sda_daemon.grid.compiled import compiled
from sda_daemon.grid.network import Floats, Ints
from sda_daemon.solver.objective import better
from sda_daemon.solver.state import RadialState, exchanges, list_moves, move, ranks

MAX_LOOPS = 16


def enumerate_all(state: RadialState, switches: Ints, most_work: float, most_pairs: int) -> bool:
    """Move to the best state if states × buses × steps is within `most_work`, and say whether it was."""
    ties = switches[~state.closed[switches]]
    size, work = len(ties), state.loads.power_pu.size
    if not 0 < size <= MAX_LOOPS or 2.0**size * work > most_work:
        return False
    loops = _loop_matrix(state, ties)
    if np.linalg.det(loops @ loops.T) * work > most_work:  # counts the states, as each minor is 0 or ±1
        return False
    ends = len(switches) - size + 1 + np.arange(size)
    _take_best(state, ties, switches, _bits(loops)[switches], np.zeros_like(ends), ends, most_pairs)
    return True


def best_combination(state: RadialState, sets: Sequence[Sequence[int]]) -> Ints:
    """Move to the best radial state that opens one switch of each set, and return those. One must exist."""
    ties = np.flatnonzero(state.movable & ~state.closed)
    switches, bounds = np.concatenate(sets), np.cumsum([0, *map(len, sets)])
    on_loops = _bits(_loop_matrix(state, ties))[switches]
    _take_best(state, ties, switches, on_loops, bounds[:-1], bounds[1:], MAX_LOOPS)
    return ties


def _loop_matrix(state: RadialState, ties: Ints) -> Floats:
    """For each tie, the direction of every movable branch round its loop."""
    rows, loops = exchanges(state, ties)[0], np.zeros((len(ties), len(state.closed)))
    loops[rows[:, 0], rows[:, 1]] = rows[:, 2]
    loops[np.arange(len(ties)), ties] = 1
    return loops


def _bits(loops: Floats) -> Ints:
    return np.asarray(2 ** np.arange(len(loops)) @ (loops != 0))


@compiled
def _take_best(
    state: RadialState, ties: Ints, switches: Ints, on_loops: Ints, begins: Ints, ends: Ints, most_pairs: int
) -> None:
    """Open the y-th loop at each of switches[begins[y]:ends[y]], in rising order. Leave the best in `ties`.

    A state is radial when the sets of loops that its open switches lie on are independent modulo 2.
    """
    picked, basis, opened = np.full(len(ties), -1), np.full(len(ties), 0), np.full(len(ties), 0)
    y, found = 0, False
    while y >= 0 and not state.abandoned[0]:
        picked[y] += 1
        if picked[y] >= ends[y]:
            y -= 1
            continue
        opened[y], basis[y], pairs = switches[picked[y]], on_loops[picked[y]], 0
        for n in range(y):
            basis[y], pairs = min(basis[y], basis[y] ^ basis[n]), pairs + state.start[opened[n]]
        if not basis[y] or pairs + state.start[opened[y]] > most_pairs:
            continue
        if y + 1 < len(ties):
            picked[y + 1], y = max(picked[y], begins[y + 1] - 1), y + 1
            continue
        count = list_moves(state, ties, opened)
        before, after = ranks(state, count, False)
        if not found or better(after, before):
            move(state, count, True)
            for n, k in enumerate(opened):
                ties[n], found = k, True

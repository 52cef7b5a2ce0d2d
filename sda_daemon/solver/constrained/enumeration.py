"""Try every radial state, where there are few enough. Then nothing better or within limits is missed."""

import numpy as np

from sda_daemon.grid.compiled import compiled
from sda_daemon.grid.network import Ints
from sda_daemon.solver.sda.merge import jump, rate
from sda_daemon.solver.state import RadialState, exchanges

_MOST_LOOPS = 16


def exhaust(state: RadialState, ties: Ints, most_work: float, most_pairs: int | None = None) -> bool:
    """Move to the best state if states × buses is within `most_work`, and say whether it was."""
    if not 0 < len(ties) <= _MOST_LOOPS or 2.0 ** len(ties) * len(state.load) > most_work:
        return False
    rows, _ = exchanges(state, ties)
    others, column = np.unique(rows[:, 1], return_inverse=True)
    loops = np.hstack([np.eye(len(ties)), np.zeros((len(ties), len(others)))])
    loops[rows[:, 0], len(ties) + column] = rows[:, 2]
    count = round(np.linalg.det(loops @ loops.T))  # by Cauchy and Binet, as each minor is 0 or ±1
    if count * len(state.load) > most_work:
        return False
    masks = (2 ** np.arange(len(ties))) @ (loops != 0)
    opened = np.concatenate([ties, others])[_open_sets(masks, len(ties), count)]
    if most_pairs is not None:
        opened = opened[np.count_nonzero(state.start[opened], axis=1) <= most_pairs]
    moves = np.hstack([opened, np.broadcast_to(ties, opened.shape)])
    differs = np.hstack([state.closed[opened], (opened[:, :, None] != ties).all(axis=1)])
    branches, bounds = moves[differs], np.concatenate([[0], differs.sum(axis=1).cumsum()])
    gains = rate(state, branches, bounds)
    best = np.lexsort((gains[:, 1], gains[:, 0]))[0]
    if gains[best, 2] < 0:
        jump(state, branches[bounds[best] : bounds[best + 1]])
    return True


@compiled
def _open_sets(masks: Ints, size: int, count: int) -> Ints:
    """Choose `size` switches in every way that opens all loops: their sets of loops are independent mod 2."""
    found, chosen = np.empty((count, size), np.int64), np.full(size, -1)
    left = np.empty((size + 1, len(masks)), np.int64)  # the masks, less the span of those chosen before
    for n, mask in enumerate(masks):
        left[0, n] = mask
    depth = total = 0
    while depth >= 0:
        pick = chosen[depth] = chosen[depth] + 1
        if pick > len(masks) - size + depth:
            depth -= 1
        elif left[depth, pick] and depth + 1 < size:
            mask = left[depth, pick]
            for n in range(pick + 1, len(masks)):
                left[depth + 1, n] = (
                    left[depth, n] ^ mask if left[depth, n] & mask & -mask else left[depth, n]
                )
            depth += 1
            chosen[depth] = pick
        elif left[depth, pick] and total < count:
            for n in range(size):
                found[total, n] = chosen[n]
            total += 1
    return found[:total]

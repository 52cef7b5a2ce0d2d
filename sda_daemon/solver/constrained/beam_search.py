"""The best state within a number of pairs of the start, by beam search.

The best pair is seldom the first of the best two, so several states are kept at each distance.
"""

from collections.abc import Iterable
from typing import TypeAlias

import numpy as np

from sda_daemon.grid.network import Ints
from sda_daemon.solver.sda.merge import jump, rate
from sda_daemon.solver.state import RadialState, exchanges, score_of

_Moved: TypeAlias = frozenset[int]  # the branches that differ from the start


def best_nearby(
    state: RadialState, switches: Ints, leads: Iterable[_Moved], most_pairs: int, width: int
) -> None:
    """Move the state from the start to the best one found. `leads` are states known to be good."""
    ranks: list[dict[_Moved, tuple[float, float]]] = [{} for _ in range(most_pairs + 1)]
    for lead in (frozenset[int](), *leads):
        ranks[len(lead) // 2][lead] = _visit(state, lead)
    expanded: set[_Moved] = set()
    for at_distance in ranks:
        while fresh := [
            s for s in sorted(at_distance, key=at_distance.__getitem__)[:width] if s not in expanded
        ]:
            expanded.add(fresh[0])
            for moved, rank in _neighbours(state, switches, fresh[0], most_pairs, 4 * width):
                ranks[len(moved) // 2].setdefault(moved, rank)
    everything = {moved: rank for at_distance in ranks for moved, rank in at_distance.items()}
    _visit(state, min(everything, key=everything.__getitem__))


def _rank(violation: float, loss: float) -> tuple[float, float]:
    """Rounded, so that of two equal states the first wins, which is the nearer."""
    return round(violation, 9), round(loss, 12)


def _visit(state: RadialState, moved: _Moved) -> tuple[float, float]:
    now = np.flatnonzero(state.closed != state.start).tolist()
    jump(state, np.array(sorted(moved.symmetric_difference(now)), np.int64))
    score = score_of(state.circuit, state.solution)
    return _rank(score.violation, score.loss)


def _neighbours(
    state: RadialState, switches: Ints, moved: _Moved, most_pairs: int, count: int
) -> Iterable[tuple[_Moved, tuple[float, float]]]:
    """Rate the `count` exchanges of least price that go no further, and as many that do if there is room."""
    violation, loss = _visit(state, moved)
    ties = switches[~state.closed[switches]]
    rows, price = exchanges(state, ties)
    pairs = np.column_stack([ties[rows[:, 0]], rows[:, 1]])[np.argsort(price, kind="stable")]
    further = ~state.start[pairs[:, 0]] & state.start[pairs[:, 1]]
    count *= 8 if violation else 1  # prices say little about what relieves a limit
    pairs = np.vstack(
        [pairs[~further][:count], pairs[further][: count if len(moved) < 2 * most_pairs else 0]]
    )
    gains = rate(state, pairs.ravel(), np.arange(0, pairs.size + 1, 2))
    for pair, (more_violation, more_loss, _) in zip(pairs.tolist(), gains.tolist(), strict=True):
        yield moved.symmetric_difference(pair), _rank(violation + more_violation, loss + more_loss)

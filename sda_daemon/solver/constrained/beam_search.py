"""The best state within a number of pairs of the start, by beam search.

The best pair is seldom the first of the best two, so several states are kept at each distance.
"""

from collections.abc import Iterable
from heapq import nsmallest
from typing import TypeAlias

import numpy as np

from sda_daemon.grid.compiled import compiled
from sda_daemon.grid.flow import WITHIN_LIMITS
from sda_daemon.grid.network import BASE_KVA, Bools, Floats, Ints
from sda_daemon.solver.objective import Rank
from sda_daemon.solver.state import RadialState, exchanges, move, ranks, score_of
from sda_daemon.solver.tuning import TUNING

_Moved: TypeAlias = frozenset[int]  # the branches that differ from where the search began


def beam_search(
    state: RadialState, switches: Ints, leads: Iterable[_Moved], most_pairs: int, width: int
) -> None:
    """Move the state to the best one found. `leads` are states known to be good."""
    score, began = score_of(state.circuit, state.solution), state.closed.copy()
    loss_kw = score.loss * BASE_KVA
    first = np.array(Rank(score.violation, state.per_loss_kw * loss_kw, loss_kw))

    def visit(moved: _Moved) -> None:
        now = np.flatnonzero(state.closed != began).tolist()
        try_changes(state, np.array([sorted(moved.symmetric_difference(now))], np.int64), True)

    beams: list[dict[_Moved, Rank]] = [{} for _ in range(most_pairs + 1)]
    for lead in (frozenset[int](), *leads):
        change = try_changes(state, np.array([sorted(lead)], np.int64), False)[0]
        beams[len(lead) // 2][lead] = Rank(*(first + change).tolist())
    expanded: set[_Moved] = set()
    for beam in beams:
        while fresh := [moved for moved in _narrowed(beam, width) if moved not in expanded]:
            origin, rank = fresh[0], beam[fresh[0]]
            expanded.add(origin)
            visit(origin)
            count = (
                width * TUNING.beam_exchanges * (TUNING.beam_outside if rank.violation > WITHIN_LIMITS else 1)
            )
            pairs = _cheapest(state, switches, began, count, count if len(origin) < 2 * most_pairs else 0)
            for pair, reached in zip(
                pairs.tolist(), (try_changes(state, pairs, False) + rank).tolist(), strict=True
            ):
                moved = origin.symmetric_difference(pair)
                beams[len(moved) // 2].setdefault(moved, Rank(*reached))
    visit(min((entry for beam in beams for entry in beam.items()), key=lambda entry: entry[1])[0])


def _narrowed(beam: dict[_Moved, Rank], width: int) -> list[_Moved]:
    """Keep only the best states, and list them from the best down."""
    best = nsmallest(width, beam, key=beam.__getitem__)
    for moved in beam.keys() - best:
        del beam[moved]
    return best


def _cheapest(state: RadialState, switches: Ints, began: Bools, no_further: int, further: int) -> Ints:
    """So many exchanges of least price that go no further from where it began, and so many that do."""
    ties = switches[~state.closed[switches]]
    rows, price = exchanges(state, ties)
    pairs = np.column_stack([ties[rows[:, 0]], rows[:, 1]])[np.argsort(price, kind="stable")]
    goes_on = ~began[pairs[:, 0]] & began[pairs[:, 1]]
    return np.vstack([pairs[~goes_on][:no_further], pairs[goes_on][:further]])


@compiled
def try_changes(state: RadialState, changes: Ints, keep: bool) -> Floats:
    """Move each row of branches, or only find by how much that would change the fields of the rank."""
    found = np.empty((len(changes), 4))
    for n, branches in enumerate(changes):
        for m, k in enumerate(branches):
            state.moved[m] = k
        if keep:
            move(state, len(branches), True)
            continue
        before, after = ranks(state, len(branches), False)
        for field in range(4):
            found[n, field] = after[field] - before[field]
    return found

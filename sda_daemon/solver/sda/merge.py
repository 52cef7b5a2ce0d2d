"""Merge the equivalent networks' answers: from the best down, take each that still gains.

The paper takes the solution matrix's diagonal (27), and mends it where the rows disagree (24, 25).
Here a row that clashes with a better one is no longer radial or no longer gains, and so is left out.
That is first judged on the compressed grid, with one AC power flow for the outcome. Where the AC power flow
does not bear that out, it judges each row.
"""

from collections.abc import Sequence
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from sda_daemon.grid.compiled import compiled, inner
from sda_daemon.grid.network import Ints
from sda_daemon.grid.numba_extensions import by_reference
from sda_daemon.solver.jobs import Answer
from sda_daemon.solver.objective import better
from sda_daemon.solver.sda.branch_exchange import NO_CHANGE, Model, best_exchange, exchange, keep, trace, undo
from sda_daemon.solver.sda.job import priced
from sda_daemon.solver.sda.partition import Partition
from sda_daemon.solver.state import RadialState, is_spent, move, ranks
from sda_daemon.solver.tuning import TUNING


@by_reference
class _Changes(NamedTuple):
    """Change n moves moved[bounds[n]:bounds[n + 1]]: it closes those that are open at first."""

    moved: Ints
    bounds: Ints
    opens: Ints


def merge(
    state: RadialState, loops: Partition, model: Model | None, answers: Sequence[Answer], most_work: float
) -> bool:
    """Say whether the answers were taken at once, so that their close calls are still to be tried.

    The `model` is that of the answers' job, and is used up. Without one, each state is judged by itself.
    """
    ranked = sorted(state for answer in answers for state in priced(answer))
    if not ranked:
        return False
    distinct = {frozenset(switches): switches for _, switches in ranked}.values()
    switches = np.array([switch for change in distinct for switch in change], np.int64)
    bounds, branches = np.array([0, *accumulate(map(len, distinct))]), loops.switch_branch[switches]
    opens = state.closed[branches].astype(np.int64)
    if model is not None and ranked[0][0] <= 0:
        was_open_at = model.chains["open_at"].copy()
        _combine(model, _Changes(switches, bounds, opens), loops.switch_chain)
        ends = np.stack([was_open_at, model.chains["open_at"]])[:, was_open_at != model.chains["open_at"]]
        moved, bound_at = loops.switch_branch[ends[ends >= 0]], state.bound_at.copy()
        whole = _Changes(moved, np.array([0, len(moved)]), state.closed[moved].astype(np.int64))
        if len(moved) and _take_better(state, whole, most_work):
            return True
        state.bound_at[:] = bound_at  # it does not tell at which feeders a limit binds
    _take_better(state, _Changes(branches, bounds, opens), most_work)
    return False


@compiled
def _combine(model: Model, changes: _Changes, chain_of: Ints) -> None:
    """Make each change that gains at fixed currents, and then let every loop settle."""
    for change in range(len(changes.bounds) - 1):
        if _made(model, changes, change, chain_of) and model.tally[0].change < -NO_CHANGE:
            keep(model)
        undo(model)
    for _ in range(TUNING.merge_passes):
        for tie in range(len(model.chains)):
            if model.chains[tie].open_at >= 0:
                row, switch = best_exchange(model, tie)
                if row >= 0:
                    exchange(model, row, switch)
        if not model.tally[0].touched:
            break
        keep(model)


@inner
def _made(model: Model, changes: _Changes, change: int, chain_of: Ints) -> bool:
    """Close each of its ties that is still open. That fails if the loop has none of its switches to open."""
    first, last = changes.bounds[change], changes.bounds[change + 1]
    for n in range(first, last):
        tie = chain_of[changes.moved[n]]
        if not changes.opens[n] and model.chains[tie].open_at == changes.moved[n]:
            trace(model, tie)
            row, switch = _opened_on_loop(model, changes, first, last, chain_of)
            if row < 0:
                return False
            exchange(model, row, switch)
    return True


@inner
def _opened_on_loop(
    model: Model, changes: _Changes, first: int, last: int, chain_of: Ints
) -> tuple[int, int]:
    for row in range(model.tally[0].length):
        for n in range(first, last):
            on_loop = changes.opens[n] and chain_of[changes.moved[n]] == model.loop[row, 0]
            if on_loop and model.at_switch[changes.moved[n]].real < np.inf:  # or else it has other phases
                return row, changes.moved[n]
    return -1, -1


@compiled
def _take_better(state: RadialState, changes: _Changes, most_work: float) -> bool:
    """Try each change in turn by the AC power flow, and say whether any was taken."""
    taken = False
    for change in range(len(changes.bounds) - 1):
        # An earlier change may have made some of this one's moves already.
        count = balance = 0
        for n in range(changes.bounds[change], changes.bounds[change + 1]):
            if state.closed[changes.moved[n]] == changes.opens[n]:
                state.moved[count] = changes.moved[n]
                count, balance = count + 1, balance + 2 * changes.opens[n] - 1
        if count and not balance and not is_spent(state, most_work):
            before, after = ranks(state, count)
            if better(after, before):
                move(state, count, True)
                taken = True
    return taken

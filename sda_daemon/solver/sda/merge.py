"""Merge the equivalent networks' answers: from the best down, take each that the AC power flow bears out.

The paper takes the solution matrix's diagonal (27), and mends it where the rows disagree (24, 25).
Here a row that clashes with a better one is no longer radial or no longer gains, and so is left out.
"""

from collections.abc import Sequence
from itertools import accumulate

import numpy as np

from sda_daemon.grid.compiled import compiled
from sda_daemon.grid.network import Ints
from sda_daemon.solver.jobs import Answer
from sda_daemon.solver.objective import better
from sda_daemon.solver.sda.job import priced
from sda_daemon.solver.state import RadialState, last_change, move, ranks


def merge(state: RadialState, answers: Sequence[Answer], ties: Ints, branch_of: Ints) -> None:
    """Each answer is for one of the `ties`. `branch_of` turns its switches into branches.

    A close call is priced as a rise. It keeps its tie, and is tried only while that loop's currents stand.
    """
    ranked = sorted(
        (price, switches, tie if price > 0 else -1)
        for answer, tie in zip(answers, ties.tolist(), strict=True)
        for price, switches in priced(answer)
    )
    if distinct := {frozenset(switches): (switches, tie) for _, switches, tie in ranked}:
        changes, close_call_of = zip(*distinct.values(), strict=True)
        branches = branch_of[[switch for change in changes for switch in change]]
        bounds = np.array([0, *accumulate(map(len, changes))])
        _take_better(state, branches, bounds, np.array(close_call_of))


@compiled
def _take_better(state: RadialState, branches: Ints, bounds: Ints, close_call_of: Ints) -> None:
    """Try each change, branches[bounds[n]:bounds[n + 1]], in turn."""
    wanted, began = np.full(len(branches), 0), state.sweep.stamp[0]
    for n, k in enumerate(branches):
        wanted[n] = not state.closed[k]
    for change, tie in enumerate(close_call_of):
        if tie >= 0 and last_change(state, tie) > began:
            continue  # that loop is due again, and will be priced with fresh currents
        # An earlier change may have made some of this one's moves already.
        count = balance = 0
        for n in range(bounds[change], bounds[change + 1]):
            if state.closed[branches[n]] != wanted[n]:
                state.moved[count] = branches[n]
                count, balance = count + 1, balance + 2 * wanted[n] - 1
        if not balance:
            before, after = ranks(state, count)
            if better(after, before):
                move(state, count, True)

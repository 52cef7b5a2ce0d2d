"""Merge the equivalent networks' answers: from the best down, take each that the AC power flow bears out."""

from collections.abc import Sequence
from enum import IntEnum
from itertools import accumulate

import numpy as np

from sda_daemon.grid.compiled import compiled
from sda_daemon.grid.network import Floats, Ints
from sda_daemon.solver.jobs import Answer
from sda_daemon.solver.sda.job import priced
from sda_daemon.solver.state import RadialState, compare, last_change, move


class _Take(IntEnum):
    NONE = 0
    BETTER = 1
    ALL = 2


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
        _visit(state, branches, bounds, np.array(close_call_of), _Take.BETTER.value)


def rate(state: RadialState, branches: Ints, bounds: Ints) -> Floats:
    """Try each change, branches[bounds[n]:bounds[n + 1]], alone.

    Return rows of the change of violation, that of loss, and their `compare`; inf where it is not radial.
    """
    return _visit(state, branches, bounds, np.full(len(bounds) - 1, -1), _Take.NONE.value)


def jump(state: RadialState, branches: Ints) -> None:
    """Move these branches, for better or worse. They must lead to a radial state."""
    _visit(state, branches, np.array([0, len(branches)]), np.array([-1]), _Take.ALL.value)


@compiled
def _visit(state: RadialState, branches: Ints, bounds: Ints, close_call_of: Ints, take: int) -> Floats:
    gains, began = np.full((len(bounds) - 1, 3), np.inf), state.sweep.stamp[0]
    wanted = np.full(len(branches), 0)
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
        if balance:
            continue
        before, after = move(state, count, take == _Take.ALL.value)
        if after.buses == before.buses:
            verdict = compare(after, before)
            gains[change, 0] = np.round(after.violation - before.violation, 10)
            gains[change, 1], gains[change, 2] = after.loss - before.loss, verdict
            if take == _Take.BETTER.value and verdict < 0:
                move(state, count, True)
    return gains

"""The correction: branch exchange judged by the AC power flow.

The paper tries the switches beside each open point (28 to 33); this tries those of least price.
Fixed currents misjudge close calls and know nothing of limits. Here they only say what to try first.
"""

from sda_daemon.grid.compiled import compiled, inner, spliced
from sda_daemon.grid.flow import WITHIN_LIMITS
from sda_daemon.grid.network import Ints
from sda_daemon.solver.objective import Rank, better
from sda_daemon.solver.state import (
    RadialState,
    head_at,
    last_change,
    list_exchange,
    move,
    price_loop,
    ranks,
    take_cheapest,
)
from sda_daemon.solver.tuning import TUNING


@inner
def _at_a_limit(state: RadialState, tie: int) -> bool:
    for side in range(2):
        head = head_at(state, tie, side)
        if state.solution.scores[head, 1] > WITHIN_LIMITS or state.bound_at[head] >= state.changed_at[head]:
            return True
    return False


@spliced
def _best_exchange(state: RadialState, tie: int) -> int:
    """The branch to open in place of a tie; the tie itself if none is better."""
    count, chosen, failures, best = price_loop(state, tie), tie, 0, Rank(0.0, 0.0, 0.0, 0.0)
    period = len(state.loads.share) > 1  # the prices know its first step alone
    while failures < (TUNING.tries_at_a_limit if period or _at_a_limit(state, tie) else TUNING.tries):
        branch, _ = take_cheapest(state, count)
        if branch < 0:
            break
        before, after = ranks(state, list_exchange(state, tie, branch))
        if better(after, before if chosen == tie else best):
            chosen, best, failures = branch, after, 0
        else:
            failures += 1
    return chosen


@compiled
def correct(state: RadialState, ties: Ints, tried_at: Ints) -> bool:
    """Exchange the open `ties` until none gains, and say whether a limit binds there.

    A loop is tried again only after a change to one of its feeders.
    """
    moving = True
    while moving:
        moving = bound = False
        for m, tie in enumerate(ties):
            if last_change(state, tie) > tried_at[tie]:
                ties[m] = _best_exchange(state, tie)
                if ties[m] != tie:
                    move(state, list_exchange(state, tie, ties[m]), True)
                    moving = True
                tried_at[ties[m]] = state.sweep.stamp[0]
            bound |= _at_a_limit(state, ties[m])
    return bound

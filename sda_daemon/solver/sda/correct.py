"""The correction: branch exchange judged by the AC power flow.

Fixed currents misjudge close calls and know nothing of limits. Here they only say what to try first.
"""

from sda_daemon.grid.compiled import compiled, inner, spliced
from sda_daemon.grid.flow import WITHIN_LIMITS
from sda_daemon.grid.network import Ints
from sda_daemon.grid.solution import nothing
from sda_daemon.solver.state import (
    RadialState,
    compare,
    head_at,
    last_change,
    price_loop,
    swap,
    take_cheapest,
)

_TRIES = 2  # in a row without gain, on one loop
_TRIES_AT_A_LIMIT = 8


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
    count = price_loop(state, tie)
    for n in range(count):
        if not state.start[state.loop[n, 0]]:
            state.price[n] -= 1e-12
    chosen, failures, best = tie, 0, nothing()
    while failures < (_TRIES_AT_A_LIMIT if _at_a_limit(state, tie) else _TRIES):
        branch, _ = take_cheapest(state, count)
        if branch < 0:
            break
        before, after = swap(state, tie, branch, False)
        verdict = compare(after, before if chosen == tie else best)
        if verdict < 0 or (verdict == 0 and state.start[chosen] and not state.start[branch]):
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
                    swap(state, tie, ties[m], True)
                    moving = True
                tried_at[ties[m]] = state.sweep.stamp[0]
            bound |= _at_a_limit(state, ties[m])
    return bound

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
    is_spent,
    last_change,
    list_exchange,
    move,
    price_loop,
    ranks,
    take_cheapest,
)
from sda_daemon.solver.tuning import TUNING


@inner
def _is_outside(state: RadialState, tie: int) -> bool:
    scores = state.solution.scores
    outside: bool = scores[head_at(state, tie, 0), 1] + scores[head_at(state, tie, 1), 1] > WITHIN_LIMITS
    return outside


@inner
def _is_bound(state: RadialState, tie: int) -> bool:
    for side in range(2):
        head = head_at(state, tie, side)
        if state.bound_at[head] >= state.changed_at[head]:
            return True
    return False


@spliced
def _best_exchange(state: RadialState, tie: int) -> int:
    """The branch to open in place of a tie; the tie itself if none is better."""
    count, chosen, failures, best = price_loop(state, tie), tie, 0, Rank(0.0, 0.0, 0.0, 0.0)
    # The prices know nothing of relief, and only the first step of a period.
    blind = len(state.loads.share) > 1 or _is_outside(state, tie)
    while failures < TUNING.tries_at_a_limit:
        branch, price = take_cheapest(state, count)
        if branch < 0 or (
            failures >= TUNING.tries and not blind and not (price < 0 and _is_bound(state, tie))
        ):
            break
        before, after = ranks(state, list_exchange(state, tie, branch), False)
        if better(after, before if chosen == tie else best):
            chosen, best, failures = branch, after, 0
        else:
            failures += 1
    return chosen


@compiled
def correct(state: RadialState, ties: Ints, tried_at: Ints, most_work: float, most_outside: float) -> bool:
    """Exchange the open `ties` until none gains, and say whether a limit binds there.

    A loop is tried again only after a change to one of its feeders, and only until the state has had
    `most_work`; or `most_outside`, for a loop that is outside its limits.
    """
    moving = True
    while moving:
        moving = bound = False
        for m in range(len(ties)):
            tie = ties[m]
            due = last_change(state, tie) > tried_at[tie]
            if due and not is_spent(state, most_outside if _is_outside(state, tie) else most_work):
                ties[m] = _best_exchange(state, tie)
                if ties[m] != tie:
                    move(state, list_exchange(state, tie, ties[m]), True)
                    moving = True
                tried_at[ties[m]] = state.sweep.stamp[0]
            bound |= _is_outside(state, ties[m]) or _is_bound(state, ties[m])
    return bound

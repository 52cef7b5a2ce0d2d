"""Annealing on three phases, where the linear flow of one phase would mislead: the AC flow judges each step.

It has the heat and the penalties of `annealing`. Its steps are far fewer, so the prices propose them.
"""

import numpy as np

from sda_daemon.grid.flow import WITHIN_LIMITS
from sda_daemon.grid.network import BASE_KVA, Ints
from sda_daemon.solver.constrained.beam_search import try_changes
from sda_daemon.solver.objective import Rank
from sda_daemon.solver.state import RadialState, exchanges, score_of
from sda_daemon.solver.tuning import TUNING


def anneal_phases(
    state: RadialState, ties: Ints, steps: int, most_work: int, most_moved: int | None = None
) -> bool:
    """As `anneal`."""
    if not len(ties):
        return False
    score, began, ties = score_of(state.circuit, state.solution), state.closed.copy(), ties.copy()
    loss_kw, moved = score.loss * BASE_KVA, int(state.start[ties].sum())
    now = np.array(Rank(score.violation, state.per_loss_kw * loss_kw, loss_kw))
    best, best_closed, most_moved = Rank(*now), began, len(ties) if most_moved is None else most_moved
    unit = (score.loss + np.abs(state.open_price[ties]).sum()) / len(ties) + 1e-12
    steps = min(steps * len(ties) // TUNING.phase_work, most_work // (len(began) + TUNING.phase_step_work))
    rng, adaption, limit_penalty, pair_penalty = (
        np.random.default_rng(steps),
        1 + 1 / len(ties),
        1.0,
        TUNING.hot,
    )
    for step in range(steps):
        limit_penalty = _adapted(limit_penalty, adaption, now[0] > WITHIN_LIMITS)
        if limit_penalty * now[0] > TUNING.trapped:
            limit_penalty *= TUNING.release
        pair_penalty = min(_adapted(pair_penalty, adaption, moved > most_moved), TUNING.most_pair_penalty)
        heat = TUNING.hot * (TUNING.cold / TUNING.hot) ** (step / steps * TUNING.coolings % 1)
        heat = max(heat, TUNING.least_heat * limit_penalty * now[0])

        m = int(rng.integers(len(ties)))
        rows, price = exchanges(state, ties[m : m + 1])
        if not np.isfinite(price).any():
            continue
        ranked = np.argsort(price, kind="stable")[: np.count_nonzero(np.isfinite(price))]
        k = int(rows[ranked[(rng.geometric(TUNING.phase_nearest) - 1) % len(ranked)], 1])
        pair, then_moved = np.array([[ties[m], k]]), moved + int(state.start[k]) - int(state.start[ties[m]])
        change = try_changes(state, pair, False)[0]
        rise = (change[2] / BASE_KVA + state.open_price[k] - state.open_price[ties[m]]) / unit
        rise += limit_penalty * change[0] + pair_penalty * (
            max(then_moved, most_moved) - max(moved, most_moved)
        )
        gains = then_moved <= most_moved and Rank(*(now + change)) < best
        if gains or rise < heat * rng.exponential():
            try_changes(state, pair, True)
            ties[m], moved, now = k, then_moved, now + change
            now[0] = score_of(
                state.circuit, state.solution
            ).violation  # a sum would keep a collapse's rounding
            if gains:
                best, best_closed = Rank(*now), state.closed.copy()
    try_changes(state, np.flatnonzero(state.closed != best_closed)[None], True)
    return not np.array_equal(best_closed, began)


def _adapted(penalty: float, adaption: float, outside: bool) -> float:
    return penalty * adaption if outside else max(penalty / adaption, TUNING.least_penalty)

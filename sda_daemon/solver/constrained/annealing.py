"""Simulated annealing over branch exchanges, for when a limit, a number of pairs or their price binds.

Good states then lie apart, with forbidden ones between them. So the walk may pass a bound for a penalty,
which rises while it is outside and falls while it is inside. That keeps it near the bound.
It walks on a linear flow, and only a state that the AC power flow has judged can be its answer.

The linear flow is off by up to a percent, so a state that barely meets its limits can seem to miss many.
Two coolings of three therefore walk within wider limits. A rating that stays exceeded gains weight, so that
the walk tries to break another instead.
"""

from typing import NamedTuple

import numpy as np

from sda_daemon.grid.arithmetic import greater, lesser
from sda_daemon.grid.compiled import compiled, inlined, inner
from sda_daemon.grid.flow import WITHIN_LIMITS
from sda_daemon.grid.network import BASE_KVA, Ints, frozen
from sda_daemon.grid.numba_extensions import by_reference
from sda_daemon.grid.solution import total_score
from sda_daemon.grid.topology import SOURCE
from sda_daemon.solver.constrained.linear_flow import (
    LinearFlow,
    linearise,
    new_linear_flow,
    open_at,
    reweigh,
    trace,
    violation_with,
)
from sda_daemon.solver.objective import Rank, better
from sda_daemon.solver.random_draws import below, seeded
from sda_daemon.solver.state import RadialState, list_moves, move
from sda_daemon.solver.tuning import TUNING

_FINE = 1 << 20


@by_reference
class _Walk(NamedTuple):
    ties: Ints  # where it stands
    solved: Ints  # where the AC power flow stands
    best: Ints
    unit: float  # the loss per loop, and an operation's worth of it
    most_moved: int
    until_within: bool
    by_worst: bool


def anneal(
    state: RadialState,
    ties: Ints,
    steps: int,
    most_work: int,
    most_moved: int | None = None,
    until_within: bool = False,
    by_worst: bool = False,
) -> bool:
    """Walk these open ties for `steps` steps each, end in the best state met, and say if that is a new one.

    No more than `most_moved` of the ties may then be branches that are closed at the start.
    With `until_within`, it ends at the first state within limits. `by_worst` says that the worst
    excess counts, and not their sum, and that loss hardly does.
    """
    feeder = state.solution.feeder
    heads = np.setdiff1d(feeder[[state.circuit.from_bus[ties], state.circuit.to_bus[ties]]], [SOURCE])
    if not len(heads):
        return False
    linear = new_linear_flow(
        state.circuit, frozen(np.arange(len(state.closed))), np.flatnonzero(np.isin(feeder, heads))
    )
    unit = float(state.solution.scores[heads, 0].sum() + np.abs(state.open_price[ties]).sum()) / len(ties)
    unit /= TUNING.probe_loss if by_worst else 1
    most_moved = len(ties) if most_moved is None else most_moved
    walk = _Walk(ties.copy(), ties.copy(), ties.copy(), unit + 1e-12, most_moved, until_within, by_worst)
    _walk(state, linear, walk, steps * min(len(ties), TUNING.few_loops) // TUNING.few_loops, most_work)
    return not np.array_equal(walk.best, ties)


@compiled
def _walk(state: RadialState, linear: LinearFlow, walk: _Walk, sweeps: int, most_work: int) -> None:
    ties, steps = walk.ties, sweeps * len(walk.ties)
    # Ranks by the linear flow: that of the present state, and the best that the AC power flow bore out.
    best, now, converged = _ranks_here(state, linear, walk)
    record = now if converged else Rank(1e300, 0.0, 0.0, 0.0)
    moved, first_work, rows, linearised_at = best.operations, state.work[0], 0, 0
    warmth, coolings, adaption = _schedule(linear, ties, sweeps, most_work)
    chance, limit_penalty, pair_penalty, slack = seeded(steps), 1.0, TUNING.hot, 0.0
    for step in range(steps):
        progress = max(step / steps, (state.work[0] - first_work + rows / TUNING.rows_per_bus) / most_work)
        if progress >= 1 or state.abandoned[0]:
            break
        outside = now.violation > WITHIN_LIMITS
        limit_penalty = _adapted(limit_penalty, adaption, outside)
        if limit_penalty * now.violation > TUNING.trapped:
            limit_penalty *= TUNING.release
        heat = TUNING.hot * (TUNING.cold / TUNING.hot) ** (progress * coolings % 1)
        heat = warmth * max(heat, TUNING.least_heat * limit_penalty * now.violation)
        pair_penalty = _adapted(pair_penalty, 1 + 1 / len(ties), moved > walk.most_moved)
        pair_penalty = min(pair_penalty, TUNING.most_pair_penalty)

        m, chance = below(chance, len(ties))
        others = moved - state.start[ties[m]]
        rows += trace(linear, ties[m])
        reweigh(linear, TUNING.weight_rise, TUNING.weight_decay)
        before = violation_with(linear, linear.loop[0].tie) if outside else 0.0
        pair_price = pair_penalty * (others >= walk.most_moved)
        row, after, chance = _choose(state, linear, walk, before, heat, limit_penalty, pair_price, chance)
        if row == linear.loop[0].tie:
            continue
        open_at(linear, row)
        k = linear.rows[row].branch
        cost = now.cost + linear.rows[row].price + state.open_price[k] - state.open_price[ties[m]]
        ties[m], moved, now = k, others + state.start[k], Rank(now.violation + after - before, cost, 0.0, 0.0)

        # With slack, or in a cold walk, too many states seem to be records for the AC flow to judge all.
        allowed, walked = moved <= walk.most_moved, (rows - linearised_at) / len(linear.covered)
        pause = TUNING.slack_rows if slack else (1 - warmth) * TUNING.cold_rows
        if (allowed and better(now, record) and walked >= pause) or walked > TUNING.relinearise_rows:
            move(state, list_moves(state, walk.solved, ties), True)
            slack = TUNING.slack * (int(progress * coolings) % 3) * (warmth == 1 and not walk.by_worst)
            linear.loop[0].slack, linear.loop[0].slack_pu = slack, slack * TUNING.slack_pu
            rank, now, converged = _ranks_here(state, linear, walk)
            rows = linearised_at = rows + len(linear.covered)
            within = rank.violation <= WITHIN_LIMITS
            if allowed and converged and better(now, record) and (within or not slack):
                record = now
            if allowed and better(rank, best):
                best = rank
                for n in range(len(ties)):
                    walk.best[n] = ties[n]
                if walk.until_within and within:
                    break
    move(state, list_moves(state, walk.solved, walk.best), True)


@inner
def _schedule(linear: LinearFlow, ties: Ints, sweeps: int, most_work: int) -> tuple[float, float, float]:
    """The share of the heat that can be cooled down again, the coolings, and the factor of the penalty.

    All follow from the steps that each loop gets: a short walk has to be cold, and quick to adapt.
    """
    rows = 0
    for n in range(len(ties)):
        rows += trace(linear, ties[n])
    affordable = most_work * TUNING.rows_per_bus / rows
    expected = lesser(affordable, float(sweeps))
    pace = lesser(greater(TUNING.adapting_sweeps / expected, TUNING.least_pace), 1.0)
    coolings = greater(expected // TUNING.cooling_sweeps, float(TUNING.coolings))
    return lesser(affordable / TUNING.warm_sweeps, 1.0), coolings, 1 + pace / len(ties)


@inlined
def _adapted(penalty: float, adaption: float, outside: bool) -> float:
    return penalty * adaption if outside else max(penalty / adaption, TUNING.least_penalty)


@inlined
def _choose(
    state: RadialState,
    linear: LinearFlow,
    walk: _Walk,
    violation: float,
    heat: float,
    limit_penalty: float,
    pair_price: float,
    chance: int,
) -> tuple[int, float, int]:
    """Draw the row at which to open the traced loop, and return it with the violation that it leaves.

    The least of the costs, each with Gumbel noise, has Boltzmann's odds. A row whose cost is too high
    even with no violation needs no look at the limits.
    """
    loop = linear.loop[0]
    chosen, tie = loop.tie, linear.rows[loop.tie].branch
    noise, chance = _gumbel(chance)
    least = limit_penalty * (violation + loop.weighted) + pair_price * state.start[tie] + heat * noise
    for n in range(loop.rows):
        k = linear.rows[n].branch
        price = linear.rows[n].price + state.open_price[k] - state.open_price[tie]
        cost = price / walk.unit + pair_price * state.start[k]
        if n != loop.tie and state.movable[k] and cost < least + TUNING.out_of_reach * heat:
            noise, chance = _gumbel(chance)
            cost += heat * noise
            left = violation_with(linear, n) if cost < least else np.inf
            cost += limit_penalty * (left + loop.weighted)
            if cost < least:
                chosen, violation, least = n, left, cost
    return chosen, violation, chance


@inner
def _gumbel(chance: int) -> tuple[float, int]:
    drawn, chance = below(chance, _FINE)
    return np.log(-np.log((drawn + 0.5) / _FINE)), chance


@inner
def _ranks_here(state: RadialState, linear: LinearFlow, walk: _Walk) -> tuple[Rank, Rank, bool]:
    """With the AC power flow where the walk stands, rank that state by it and by a new linear flow."""
    score, spent, as_loss, moved = total_score(state.circuit, state.solution), 0.0, 0.0, 0.0
    for m, k in enumerate(walk.ties):
        walk.solved[m], as_loss, moved = k, as_loss + state.open_price[k], moved + state.start[k]
        spent += state.per_operation[k] if state.start[k] else -state.per_operation[k]
    loss_kw, worst = score.loss * BASE_KVA, score.under + score.over + score.overload
    return (
        Rank(
            worst if walk.by_worst and not score.diverged else score.violation,
            state.per_loss_kw * loss_kw + spent,
            loss_kw,
            moved,
        ),
        Rank(linearise(linear, state.solution, walk.ties), score.loss + as_loss, 0.0, 0.0),
        score.diverged == 0,
    )

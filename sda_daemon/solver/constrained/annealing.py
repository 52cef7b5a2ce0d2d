"""Simulated annealing over branch exchanges, for when a limit or a number of pairs binds.

Good states then lie apart, with forbidden ones between them. So the walk may pass a bound for a penalty,
which rises while it is outside and falls while it is inside. That keeps it near the bound.
It walks on a `sketch`, and only a state that the AC power flow has judged can be its answer.
"""

from typing import NamedTuple

import numpy as np

from sda_daemon.grid.compiled import compiled, inlined, inner
from sda_daemon.grid.flow import WITHIN_LIMITS
from sda_daemon.grid.network import Ints
from sda_daemon.grid.solution import total_score
from sda_daemon.grid.topology import SOURCE
from sda_daemon.solver.constrained.linear_flow import (
    Sketch,
    draw,
    is_closed,
    new_sketch,
    open_at,
    trace,
    violation_with,
)
from sda_daemon.solver.random_draws import below, seeded
from sda_daemon.solver.sda.merge import jump
from sda_daemon.solver.state import RadialState, compare, move

# Heat and penalties are shares of the loss per loop, so they suit a grid of any size.
_HOT, _COLD = 0.3, 0.003
_COOLINGS = 4
_LEAST_PENALTY, _MOST_PAIR_PENALTY = 1e-3, 1e3
_TRAPPED, _RELEASE = 30.0, 1e-4  # a violation that costs this much and stays is let go, to try another way
_FEVER = 0.05  # the least heat, as a share of the penalty: the way out may lead through states of high loss
_OUT_OF_REACH = 12.0  # times the heat: an exchange this much dearer than another is never drawn
_ROWS_PER_BUS = 3  # the rows that the sketch walks in the time that the power flow solves one bus
_DRIFT = 20  # the rows to each of its buses after which the sketch is drawn anew
_FINE = 1 << 20


class _Walk(NamedTuple):
    ties: Ints  # where it stands
    solved: Ints  # where the AC power flow stands
    best: Ints
    unit: float  # the loss per loop
    most_moved: int


def anneal(state: RadialState, ties: Ints, steps: int, most_work: int, most_moved: int | None = None) -> bool:
    """Walk these open ties for `steps` steps each, end in the best state met, and say if that is a new one.

    No more than `most_moved` of the ties may then be branches that are closed at the start.
    """
    feeder = state.solution.feeder
    heads = np.setdiff1d(feeder[[state.circuit.from_bus[ties], state.circuit.to_bus[ties]]], [SOURCE])
    if not len(heads):
        return False
    sketch = new_sketch(state.circuit, np.flatnonzero(np.isin(feeder, heads)))
    unit = float(state.solution.scores[heads, 0].sum()) / len(ties) + 1e-12
    walk = _Walk(ties.copy(), ties.copy(), ties.copy(), unit, len(ties) if most_moved is None else most_moved)
    _walk(state, sketch, walk, steps * len(ties), most_work)
    jump(state, np.setxor1d(walk.best, walk.solved))
    return not np.array_equal(walk.best, ties)


@compiled
def _walk(state: RadialState, sketch: Sketch, walk: _Walk, steps: int, most_work: int) -> None:
    ties, best = walk.ties, total_score(state.circuit, state.solution)
    # Violation and loss by the sketch: those of the present state, and the least that a power flow bore out.
    now = draw(sketch, state.solution, ties), best.loss
    record = (np.inf, np.inf) if best.diverged else now
    moved = 0
    for tie in ties:
        moved += state.start[tie]
    first_work, rows, drawn_at = state.work[0], 0, 0
    chance, adaption, limit_penalty, pair_penalty = seeded(steps), 1 + 1 / len(ties), 1.0, _HOT
    for step in range(steps):
        progress = max(step / steps, (state.work[0] - first_work + rows / _ROWS_PER_BUS) / most_work)
        if progress >= 1:
            break
        outside = now[0] > WITHIN_LIMITS
        limit_penalty = _adapted(limit_penalty, adaption, outside)
        if limit_penalty * now[0] > _TRAPPED:
            limit_penalty *= _RELEASE
        heat = max(_HOT * (_COLD / _HOT) ** (progress * _COOLINGS % 1), _FEVER * limit_penalty * now[0])
        pair_penalty = min(_adapted(pair_penalty, adaption, moved > walk.most_moved), _MOST_PAIR_PENALTY)

        m, chance = below(chance, len(ties))
        others = moved - state.start[ties[m]]
        rows += trace(sketch, ties[m])
        before = violation_with(sketch, sketch.loop[0].tie) if outside else 0.0
        pair_price = pair_penalty * (others >= walk.most_moved)
        row, after, chance = _choose(state, sketch, walk, before, heat, limit_penalty, pair_price, chance)
        if row == sketch.loop[0].tie:
            continue
        open_at(sketch, row)
        ties[m] = sketch.rows[row].branch
        moved, now = others + state.start[ties[m]], (now[0] + after - before, now[1] + sketch.rows[row].price)

        allowed = moved <= walk.most_moved
        if (allowed and _beats(now, record)) or rows - drawn_at > _DRIFT * len(sketch.drawn):
            _catch_up(state, sketch, walk)
            score = total_score(state.circuit, state.solution)
            now = draw(sketch, state.solution, ties), score.loss
            rows = drawn_at = rows + len(sketch.drawn)
            if allowed and not score.diverged and _beats(now, record):
                record = now
            if allowed and compare(score, best) < 0:
                best = score
                for n, k in enumerate(ties):
                    walk.best[n] = k


@inlined
def _adapted(penalty: float, adaption: float, outside: bool) -> float:
    return penalty * adaption if outside else max(penalty / adaption, _LEAST_PENALTY)


@inlined
def _beats(one: tuple[float, float], other: tuple[float, float]) -> bool:
    """By violation first and loss second, and by more than rounding."""
    if one[0] < other[0] - 100 * WITHIN_LIMITS:
        return True
    return one[0] < other[0] + WITHIN_LIMITS and one[1] < other[1] * (1 - 1e-6)


@inlined
def _choose(
    state: RadialState,
    sketch: Sketch,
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
    loop = sketch.loop[0]
    chosen = loop.tie
    noise, chance = _gumbel(chance)
    least = limit_penalty * violation + pair_price * state.start[sketch.rows[chosen].branch] + heat * noise
    for n in range(loop.rows):
        k = sketch.rows[n].branch
        cost = sketch.rows[n].price / walk.unit + pair_price * state.start[k]
        if n != loop.tie and state.movable[k] and cost < least + _OUT_OF_REACH * heat:
            noise, chance = _gumbel(chance)
            cost += heat * noise
            left = violation_with(sketch, n) if cost < least else np.inf
            if cost + limit_penalty * left < least:
                chosen, violation, least = n, left, cost + limit_penalty * left
    return chosen, violation, chance


@inner
def _gumbel(chance: int) -> tuple[float, int]:
    drawn, chance = below(chance, _FINE)
    return np.log(-np.log((drawn + 0.5) / _FINE)), chance


@inlined
def _catch_up(state: RadialState, sketch: Sketch, walk: _Walk) -> None:
    """Bring the AC power flow to where the walk stands."""
    count = 0
    for m, tie in enumerate(walk.ties):
        if state.closed[tie]:
            state.moved[count], count = tie, count + 1
        if is_closed(sketch, walk.solved[m]):
            state.moved[count], count = walk.solved[m], count + 1
        walk.solved[m] = tie
    move(state, count, True)

"""Solve equivalent networks. E_m opens loop m on each of its chains in turn, and lets the others settle.

That minimises equation 22. The limits of equation 23 are left to the merge, which has the voltages.
"""

import numpy as np

from sda_daemon.grid.arithmetic import squared
from sda_daemon.grid.compiled import compiled, inner
from sda_daemon.grid.network import BASE_KVA, Floats, Ints
from sda_daemon.solver.random_draws import below, seeded
from sda_daemon.solver.sda.branch_exchange import Model, enqueue, exchange, nearest, settle, trace, undo
from sda_daemon.solver.tuning import TUNING, Depth

CANDIDATES = 3
"""The states in one answer. Fixed currents can misjudge close ones, so the merge gets a choice."""
MOST_CHANGES = 96
"""The switches that one state may move."""
_WATTS = BASE_KVA * 1000
_MOST_WATTS = 2.0**31 - 1


@compiled
def solve_loops(model: Model, ties: Ints, depth: Depth) -> tuple[Ints, Ints]:
    """For each tie, list the best states other than the present one. Return them, and where each tie's end.

    A state is a count, the change of loss in watts, and that many switches to move. The best comes first.
    """
    found, changes = np.empty((CANDIDATES, MOST_CHANGES + 2), np.int64), np.empty(CANDIDATES)
    numbers, ends, total = np.full(len(ties) * found.size, 0), np.full(len(ties), 0), 0
    tally = model.tally[0]
    for m, tie in enumerate(ties):
        trace(model, tie)
        rows, chance, loss = tally.length, seeded(model.chains[tie].open_at), _loss_on_loop(model)
        for n in range(CANDIDATES):
            found[n, 0], changes[n] = -2, TUNING.close_call * loss  # a row of no length
        for attempt in range(-1, rows + depth.kicks):
            trace(model, tie)
            held = -1
            if attempt < 0:
                enqueue(model, tie)
            elif attempt >= rows:
                held, chance = _kick(model, chance)
            elif _steps_from_tie(model, attempt) <= depth.reach:
                held = _move(model, attempt)
            if held >= 0:
                settle(model, held)
                if tally.change > -TUNING.clear_gain * loss:
                    _remember(model, found, changes)
                enqueue(model, held)
            settle(model, -1)
            _remember(model, found, changes)
            clear_gain = tally.change < -TUNING.clear_gain * loss
            undo(model)
            if clear_gain:
                break
        for _ in range(CANDIDATES):
            best = changes.argmin()
            for number in found[best, : found[best, 0] + 2]:
                numbers[total], total = number, total + 1
            changes[best], ends[m] = np.inf, total
    return numbers[:total], ends


@inner
def _loss_on_loop(model: Model) -> float:
    loss = 0.0
    for row in range(model.tally[0].length):
        chain = model.chains[model.loop[row, 0]]
        if chain.resistance > 0:
            loss += squared(chain.drop) / chain.resistance
    return loss


@inner
def _move(model: Model, row: int) -> int:
    """Open the traced loop at the best switch of one chain; return that chain, or -1 if it has no switch."""
    switch, _ = nearest(model, row, np.inf)
    if switch < 0:
        return -1
    chain: int = model.loop[row, 0]
    exchange(model, row, switch)
    return chain


@inner
def _kick(model: Model, chance: int) -> tuple[int, int]:
    """Move the traced loop, and then up to three of the loops that this disturbs, to chains at random."""
    tally, held = model.tally[0], -1
    moves, chance = below(chance, 3)
    for _ in range(moves + 2):
        row, chance = below(chance, tally.length)
        other, chance = below(chance, tally.length)
        # Of two draws, take the one nearer to the open point: far moves cost most and seldom pay.
        if other and (not row or _steps_from_tie(model, other) < _steps_from_tie(model, row)):
            row = other
        held = _move(model, row)
        if tally.queued == tally.taken:
            break
        place, chance = below(chance, tally.queued - tally.taken)
        tie = model.queue[(tally.taken + place) & (len(model.queue) - 1)]
        if held >= 0:
            enqueue(model, held)
        if model.chains[tie].open_at < 0:
            break
        trace(model, tie)
    return held, chance


@inner
def _steps_from_tie(model: Model, row: int) -> int:
    turn: int = model.tally[0].turn
    return row if row < turn else row - turn + 1


@inner
def _remember(model: Model, found: Ints, changes: Floats) -> None:
    """Put the present state in place of the worst one found, if it is better and its loss is new."""
    tally, worst = model.tally[0], 0
    for n in range(len(changes)):
        if abs(tally.change - changes[n]) < 1e-13:
            return
        if changes[n] > changes[worst]:
            worst = n
    if tally.change >= changes[worst] or abs(tally.change) < 1e-13:
        return
    for writing in (False, True):
        count = 0
        for n in range(tally.touched):
            chain = model.chains[model.touched[n]]
            for switch in (chain.was_open_at, chain.open_at):
                if chain.open_at != chain.was_open_at and switch >= 0:
                    count += 1
                    if writing:
                        found[worst, 1 + count] = switch
        if not 0 < count <= MOST_CHANGES:
            return
    found[worst, 0], changes[worst] = count, tally.change
    found[worst, 1] = round(min(max(tally.change * _WATTS, -_MOST_WATTS), _MOST_WATTS))

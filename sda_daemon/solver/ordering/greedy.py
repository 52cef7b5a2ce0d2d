"""Order pairs greedily, in compiled code: the greatest gain first, of those that are safe (see `safety`)."""

import numpy as np

from sda_daemon.grid.arithmetic import squared
from sda_daemon.grid.compiled import compiled, inner, spliced
from sda_daemon.grid.flow import WITHIN_LIMITS
from sda_daemon.grid.network import Bools, Floats, Ints
from sda_daemon.grid.solution import Score, total_score
from sda_daemon.solver.ordering.safety import TieLimits
from sda_daemon.solver.random_draws import below, seeded
from sda_daemon.solver.state import RadialState, head_at, list_exchange, move, price_loop, take_cheapest

_NEVER_AGAIN = 2**62


@inner
def _no_worse(part: Score, violation: float, start: Score) -> bool:
    return (
        part.diverged == 0
        and max(violation - start.violation, part.overload - start.overload) <= WITHIN_LIMITS
        and max(part.under - start.under, part.over - start.over) <= WITHIN_LIMITS
    )


@spliced
def _may_close(state: RadialState, tie: int, limits: TieLimits, start: Score, violation: float) -> bool:
    voltage = state.solution.voltage
    a, b = voltage[state.circuit.from_bus[tie]], voltage[state.circuit.to_bus[tie]]
    turn = a * np.conj(b)
    if abs(np.sqrt(squared(a)) - np.sqrt(squared(b))) > limits.max_voltage_pu:
        return False
    if abs(np.degrees(np.arctan2(turn.imag, turn.real))) > limits.max_angle_deg:
        return False
    state.moved[0] = tie
    before, looped = move(state, 1, False)
    return _no_worse(looped, violation + looped.violation - before.violation, start)


@inner
def _choice(state: RadialState, tie: int, target: Bools, refused: int) -> tuple[int, float]:
    """The cheapest branch on the tie's loop that the target has open, but for the first `refused`."""
    count = price_loop(state, tie)
    for n in range(count):
        if target[state.loop[n, 0]]:
            state.price[n] = np.inf
    for _ in range(refused):
        take_cheapest(state, count)
    return take_cheapest(state, count)


@compiled
def order(
    state: RadialState,
    ties: Ints,
    target: Bools,
    limits: TieLimits,
    checked: bool,
    shuffle: int,
    pairs: Floats,
) -> int:
    """Walk the state toward the target, and return how many pairs were found.

    Each fills a row of `pairs`: close, open, and the loss, violation, inverse_v and diverged after it.
    A `shuffle` other than 0 seeds a random order, for when the greedy one runs into a dead end.
    """
    start = total = total_score(state.circuit, state.solution)
    choice, refused, priced_at = np.full(len(ties), 0), np.full(len(ties), 0), np.full(len(ties), -1)
    price, done, chance = np.full(len(ties), np.inf), 0, seeded(shuffle)
    # The heads at each tie's ends when it was priced. Looking them up anew would cost most of a long plan.
    heads = np.full((len(ties), 2), 0)
    for m, tie in enumerate(ties):
        if state.closed[tie]:
            choice[m], priced_at[m] = -1, _NEVER_AGAIN
    while True:
        best = -1
        for m, tie in enumerate(ties):
            if max(state.changed_at[heads[m, 0]], state.changed_at[heads[m, 1]]) > priced_at[m]:
                refused[m], priced_at[m] = 0, state.sweep.stamp[0]
                heads[m, 0], heads[m, 1] = head_at(state, tie, 0), head_at(state, tie, 1)
                choice[m], price[m] = _choice(state, tie, target, refused[m])
                if shuffle:
                    price[m], chance = below(chance, 1000)
            if choice[m] >= 0 and (best < 0 or price[m] < price[best]):
                best = m
        if best < 0:
            return done
        tie, branch = ties[best], choice[best]
        if checked and not _may_close(state, tie, limits, start, total.violation):
            choice[best] = -1
            continue
        a, b = heads[best, 0], heads[best, 1]
        times = state.changed_at[a], state.changed_at[b]
        before, after = move(state, list_exchange(state, tie, branch), True)
        if checked and not _no_worse(after, total.violation + after.violation - before.violation, start):
            move(state, list_exchange(state, branch, tie), True)
            state.changed_at[a], state.changed_at[b] = times
            refused[best] += 1
            choice[best], price[best] = _choice(state, tie, target, refused[best])
            continue
        choice[best], priced_at[best] = -1, _NEVER_AGAIN
        total, row = total_score(state.circuit, state.solution), pairs[done]
        row[0], row[1], row[2], row[3] = tie, branch, total.loss, total.violation
        row[4], row[5], done = total.inverse_v, total.diverged, done + 1

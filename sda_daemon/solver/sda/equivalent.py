"""Solve equivalent networks. E_m opens loop m on each of its chains in turn, and lets the others settle.

That minimises equation 22. The limits of equation 23 are left to the merge, which has the voltages.
"""

from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from sda_daemon.grid.arithmetic import greater, lesser, scaled, squared
from sda_daemon.grid.compiled import compiled, inner
from sda_daemon.grid.network import BASE_KVA, Floats, Ints
from sda_daemon.grid.numba_extensions import by_reference
from sda_daemon.solver.jobs import Answer
from sda_daemon.solver.random_draws import below, seeded
from sda_daemon.solver.sda.branch_exchange import (
    NO_CHANGE,
    Model,
    aim_at,
    exchange,
    may_reach,
    nearest,
    trace,
    undo,
)
from sda_daemon.solver.sda.settling import exchange_and_disturb, release, settle
from sda_daemon.solver.tuning import TUNING

CANDIDATES = 12
"""The most states in one answer. Fixed currents can misjudge close ones, so the merge gets a choice."""
MOST_CHANGES = 96
"""The switches that one state may move."""
_WATTS = BASE_KVA * 1000
_MOST_WATTS = 2.0**31 - 1
_FINE = 1 << 20


@by_reference
class Findings(NamedTuple):
    states: Ints  # a row for each candidate of the loop in hand
    standing: Floats  # of each: its gain, below 0; or else its rise as a share of the doubt about it
    distance: Floats  # by row of the loop: from D/R to its best switch
    ties: Ints  # those that wander
    numbers: Ints  # the answers so far,
    ends: Ints  # and where each ends

    def answers(self, count: int) -> list[Answer]:
        ends = self.ends[: count + 1].tolist()
        numbers = self.numbers[: ends[-1]].tolist()
        return [tuple(numbers[first:last]) for first, last in pairwise(ends)]

    def enter(self, answers: Sequence[Answer]) -> None:
        """Take the answers of workers as if they had been found here."""
        numbers = [number for answer in answers for number in answer]
        self.numbers[: len(numbers)] = numbers
        self.ends[1 : len(answers) + 1] = list(accumulate(map(len, answers)))


def new_findings(model: Model, loops: int) -> Findings:
    states = np.empty((CANDIDATES, MOST_CHANGES + 2), np.int64)
    return Findings(
        states,
        np.empty(CANDIDATES),
        np.empty(len(model.loop)),
        np.empty(TUNING.wandering_ties, np.int64),
        np.empty(loops * states.size, np.int64),
        np.zeros(loops + 1, np.int64),
    )


@compiled
def solve_loops(model: Model, ties: Ints, reach: int, sweeps: int, found: Findings) -> None:
    """For each tie, list the best states other than the present one.

    A state is a count, the change of loss in watts, and that many switches to move. Gains come first.
    """
    total, candidates = 0, CANDIDATES if sweeps else TUNING.candidates
    for m in range(len(ties)):
        for n in range(CANDIDATES):  # a row of no length; and one that nothing replaces
            found.states[n, 0], found.standing[n] = -2, 1.0 if n < candidates else -np.inf
        trace(model, ties[m])
        loss, drop = _loss_and_drop(model)
        if not _try_chains(model, ties[m], reach, loss, drop * TUNING.doubt, found) and sweeps:
            _wander(model, ties[m], sweeps, loss, drop * TUNING.wander_doubt, found)
        for _ in range(candidates):
            best = _least(found.standing, candidates)
            for n in range(found.states[best, 0] + 2):
                found.numbers[total], total = found.states[best, n], total + 1
            found.standing[best] = np.inf
        found.ends[m + 1] = total


@inner
def _try_chains(model: Model, tie: int, reach: int, loss: float, doubt: float, found: Findings) -> bool:
    """Open the traced loop on its cheapest chains in turn. Say whether that has ended early, with a gain."""
    tally = model.tally[0]
    rows, home = tally.length, model.chains[tie].open_at
    for row in range(rows):
        found.distance[row] = nearest(model, row, np.inf)[1]
    for attempt in range(2 * reach + 1):
        row = _least(found.distance, rows)
        if found.distance[row] == np.inf:
            break
        if attempt:
            trace(model, tie)
        held, found.distance[row] = model.loop[row, 0], np.inf
        exchange_and_disturb(model, row, nearest(model, row, np.inf)[0])
        unsettled = tally.change < -NO_CHANGE  # the merge settles the rest, and the loop is due again
        traces = TUNING.traces_after_a_gain if unsettled else TUNING.traces
        settle(model, held, -1, traces)
        if tally.change > -TUNING.clear_gain * loss:
            _remember(model, doubt, found)
        release(model, held)
        settle(model, -1, home, traces)
        _remember(model, doubt, found)
        ended = unsettled or tally.change < -TUNING.clear_gain * loss
        undo(model)
        if ended:
            return True
    return False


@inner
def _wander(model: Model, tie: int, sweeps: int, loss: float, doubt: float, found: Findings) -> None:
    """Anneal a loop and its nearest neighbours.

    Where buses export, the current passes through zero at several places of a loop, and even of a chain.
    Good states then lie many exchanges apart, with nothing that leads from one to the next.
    """
    tally, chance, count = model.tally[0], seeded(model.chains[tie].open_at + sweeps), 0
    release(model, tie)
    while count < tally.disturbed and count < len(found.ties):
        found.ties[count] = model.disturbed[count]
        trace(model, found.ties[count])
        exchange_and_disturb(model, 0, model.chains[found.ties[count]].open_at)  # which moves nothing
        count += 1
    heat = 0.0
    for sweep in range(sweeps):
        heat = heat * TUNING.wander_cooling if sweep % TUNING.wander_sweeps else TUNING.wander_heat * loss
        for n in range(count):
            trace(model, found.ties[n])
            row, switch, chance = _draw(model, heat, chance)
            if switch >= 0:
                found.ties[n] = model.loop[row, 0]
                exchange(model, row, switch)
        _remember(model, doubt, found)
    for n in range(count):
        release(model, found.ties[n])
    settle(model, -1, -1, 2 * count)
    _remember(model, doubt, found)
    undo(model)


@inner
def _draw(model: Model, heat: float, chance: int) -> tuple[int, int, int]:
    """Any other switch of the traced loop whose rise is below a random allowance; -1 if there is none."""
    tally, (drawn, chance) = model.tally[0], below(chance, _FINE)
    within = squared(tally.target) - heat * np.log((drawn + 0.5) / _FINE) / tally.resistance
    met, chosen_row, chosen = 0, 0, -1
    for row in range(tally.length):
        chain, aim = model.chains[model.loop[row, 0]], aim_at(model, row)
        if may_reach(chain, aim, within):
            for switch in range(chain.first, chain.last):
                if squared(model.at_switch[switch] - aim) < within and switch != chain.open_at:
                    met += 1
                    drawn, chance = below(chance, met)
                    if not drawn:
                        chosen_row, chosen = row, switch
    return chosen_row, chosen, chance


@inner
def _least(figures: Floats, count: int) -> int:
    least = 0
    for n in range(count):
        if figures[n] < figures[least]:
            least = n
    return least


@inner
def _loss_and_drop(model: Model) -> tuple[float, float]:
    """Roughly the loss on the traced loop, and the fall of voltage down each of its sides."""
    loss = drop = 0.0
    for row in range(model.tally[0].length):
        chain = model.chains[model.loop[row, 0]]
        if chain.resistance > 0:
            loss, drop = (
                loss + squared(chain.drop) / chain.resistance,
                drop + np.sqrt(squared(chain.drop)) / 2,
            )
    return loss, drop


@inner
def _loss_moved(model: Model) -> float:
    """The loss that the present state moves about. A price is off by a share of it, like the drop."""
    moved = NO_CHANGE
    for n in range(model.tally[0].touched):
        chain = model.chains[model.touched[n]]
        moved += np.sqrt(
            squared(chain.added) * squared(chain.drop + scaled(chain.added, chain.resistance / 2))
        )
    return moved


@inner
def _remember(model: Model, doubt: float, found: Findings) -> None:
    """Put the present state in place of the worst one found, if it stands better and is new."""
    tally, worst = model.tally[0], 0
    if abs(tally.change) < 10 * NO_CHANGE:
        return
    standing = tally.change if tally.change < 0 else tally.change / (doubt * _loss_moved(model))
    for n in range(len(found.standing)):
        if abs(standing - found.standing[n]) < 1e-6 * abs(standing):
            return
        if found.standing[n] > found.standing[worst]:
            worst = n
    if standing >= found.standing[worst]:
        return
    for writing in (False, True):
        count = 0
        for n in range(tally.touched):
            chain = model.chains[model.touched[n]]
            for switch in (chain.was_open_at, chain.open_at):
                if chain.open_at != chain.was_open_at and switch >= 0:
                    count += 1
                    if writing:
                        found.states[worst, 1 + count] = switch
        if not 0 < count <= MOST_CHANGES:
            return
    found.states[worst, 0], found.standing[worst] = count, standing
    found.states[worst, 1] = round(lesser(greater(tally.change * _WATTS, -_MOST_WATTS), _MOST_WATTS))

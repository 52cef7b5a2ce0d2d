"""Merge the equivalent networks' answers: from the best down, take each that still gains.

The paper takes the solution matrix's diagonal (27), and mends it where the rows disagree (24, 25).
Here a row that clashes with a better one is no longer radial or no longer gains, and so is left out.
That is first judged on the compressed grid, with one AC power flow for the outcome. Where the AC power flow
does not bear that out, it judges each row.
"""

import math
from typing import NamedTuple

from sda_daemon.grid.compiled import inner, spliced
from sda_daemon.grid.network import Ints
from sda_daemon.grid.numba_extensions import by_reference
from sda_daemon.solver.objective import better
from sda_daemon.solver.random_draws import seeded
from sda_daemon.solver.sda.branch_exchange import NO_CHANGE, Model, best_exchange, exchange, keep, trace, undo
from sda_daemon.solver.sda.partition import Partition
from sda_daemon.solver.state import RadialState, is_spent, move, ranks
from sda_daemon.solver.tuning import TUNING


@by_reference
class Rows(NamedTuple):
    """The states in the answers to one job."""

    loops: Partition
    was_open_at: Ints  # by chain, in the job
    numbers: Ints
    places: Ints  # where each state begins among those
    keys: Ints  # its change of loss, and then a hash of its switches
    times: Ints  # room for the state's `changed_at` and `bound_at`


@spliced
def merge(state: RadialState, model: Model, rows: Rows, length: int, at_once: bool, most_work: float) -> bool:
    """Say whether the answers were taken `at_once`, so that their close calls are still to be tried.

    The `model` is that of the answers' job, and is used up.
    """
    count = _ranked(rows, length)
    if at_once and count and rows.numbers[rows.places[0] + 1] <= 0 and not is_spent(state, most_work):
        _combine(model, rows, count)
        if _take_whole(state, model, rows):
            return True
    for n in range(count):
        moved = _list_row(state, rows, rows.places[n])
        if moved and not is_spent(state, most_work):
            before, after = ranks(state, moved, False)
            if better(after, before):
                move(state, moved, True)
    return False


@inner
def _ranked(rows: Rows, length: int) -> int:
    """List the distinct states among so many numbers, the greatest gain first, and count them."""
    numbers, places, keys, count, at = rows.numbers, rows.places, rows.keys, 0, 0
    while at < length:
        places[count], keys[count] = at, numbers[at + 1] << 32
        for n in range(at + 2, at + 2 + numbers[at]):
            keys[count] += (seeded(numbers[n]) ** 2 >> 20) % 2**25
        count, at = count + 1, at + 2 + numbers[at]
    gap = count
    while gap > 1:  # Shell's sort. numpy's take numba seconds to compile
        gap = gap // 3 + 1
        for n in range(gap, count):
            while n >= gap and keys[n] < keys[n - gap]:
                keys[n], keys[n - gap] = keys[n - gap], keys[n]
                places[n], places[n - gap], n = places[n - gap], places[n], n - gap
    distinct = 0
    for n in range(count):
        places[distinct] = places[n]
        distinct += n == 0 or keys[n] != keys[n - 1]
    return distinct


@inner
def _opens(rows: Rows, switch: int) -> bool:
    opens: bool = rows.was_open_at[rows.loops.switch_chain[switch]] != switch
    return opens


@inner
def _combine(model: Model, rows: Rows, count: int) -> None:
    """Make each change that gains at fixed currents, and then let every loop settle."""
    for n in range(count):
        if _made(model, rows, rows.places[n]) and model.tally[0].change < -NO_CHANGE:
            keep(model)
        undo(model)
    for _ in range(TUNING.merge_passes):
        for tie in range(len(model.chains)):
            if model.chains[tie].open_at >= 0:
                row, switch = best_exchange(model, tie)
                if row >= 0:
                    exchange(model, row, switch)
        if not model.tally[0].touched:
            break
        keep(model)


@inner
def _made(model: Model, rows: Rows, at: int) -> bool:
    """Close each of its ties that is still open. That fails if the loop has none of its switches to open."""
    for n in range(at + 2, at + 2 + rows.numbers[at]):
        tie = rows.loops.switch_chain[rows.numbers[n]]
        if not _opens(rows, rows.numbers[n]) and model.chains[tie].open_at == rows.numbers[n]:
            trace(model, tie)
            row, switch = _opened_on_loop(model, rows, at)
            if row < 0:
                return False
            exchange(model, row, switch)
    return True


@inner
def _opened_on_loop(model: Model, rows: Rows, at: int) -> tuple[int, int]:
    for row in range(model.tally[0].length):
        for n in range(at + 2, at + 2 + rows.numbers[at]):
            switch = rows.numbers[n]
            on_loop = rows.loops.switch_chain[switch] == model.loop[row, 0] and _opens(rows, switch)
            if on_loop and model.at_switch[switch].real < math.inf:  # or else it has other phases
                return row, switch
    return -1, -1


@spliced
def _take_whole(state: RadialState, model: Model, rows: Rows) -> bool:
    """Go to the model's state, which is radial. As a rule it is better; if not, come back."""
    count = 0
    for chain in range(len(model.chains)):
        was, now = rows.was_open_at[chain], model.chains[chain].open_at
        for switch in (was, now):
            if was != now and switch >= 0:
                state.moved[count], count = rows.loops.switch_branch[switch], count + 1
    if not count:
        return False
    for k in range(len(state.closed)):
        rows.times[0, k], rows.times[1, k] = state.changed_at[k], state.bound_at[k]
    before, after = ranks(state, count, True)
    taken: bool = better(after, before)
    if not taken:
        move(state, count, True)
        for k in range(len(state.closed)):  # that does not tell at which feeders a limit binds
            state.changed_at[k], state.bound_at[k] = rows.times[0, k], rows.times[1, k]
    return taken


@inner
def _list_row(state: RadialState, rows: Rows, at: int) -> int:
    """Put in `state.moved` those of its moves that no earlier row has made. Count them, if they balance."""
    count = balance = 0
    for n in range(at + 2, at + 2 + rows.numbers[at]):
        k, opens = rows.loops.switch_branch[rows.numbers[n]], _opens(rows, rows.numbers[n])
        if state.closed[k] == opens:
            state.moved[count], count, balance = k, count + 1, balance + 2 * opens - 1
    return 0 if balance else count

"""After an exchange, the loops that it disturbs settle, the most promising first.

An exchange shifts the D of each loop that shares a chain with it, by an amount that one walk finds for all.
That bounds what the loop can gain. So few loops are traced, and a hopeless attempt is given up early.
"""

from typing import Any

import numpy as np

from sda_daemon.grid.arithmetic import greater, scaled, squared
from sda_daemon.grid.compiled import inlined, inner
from sda_daemon.solver.sda.branch_exchange import NO_CHANGE, Model, best_exchange, exchange
from sda_daemon.solver.tuning import TUNING

_UNKNOWN = -1.0


@inner
def exchange_and_disturb(model: Model, row: int, switch: int) -> None:
    """As `exchange`, and bring the outlook of the ties near the new open point up to date."""
    tally, tie, opened = model.tally[0], model.loop[0, 0], model.loop[row, 0]
    current = exchange(model, row, switch)
    tally.stamp += 2
    _shift_loop(model, row, current)
    _spread_shift(model, opened)
    model.promise[_listed(model, tie).place] = 0
    outlook = _listed(model, opened)
    outlook.target, outlook.shift = scaled(tally.target - current, float(model.loop[row, 1])), 0
    outlook.resistance, outlook.clearance = tally.resistance, np.sqrt(squared(outlook.target))
    model.promise[outlook.place] = 0


@inlined
def _shift_loop(model: Model, row: int, current: complex) -> None:
    """Note the shift at each junction of the loop, from its top down either side. They get the stamp - 1."""
    loop, tally = model.loop, model.tally[0]
    left_over = scaled(tally.target - current, tally.resistance)
    for first, last, side in ((1, tally.turn, 1.0), (tally.turn, tally.length, -1.0)):
        resistance = 0.0
        for n in range(last - 1, first - 1, -1):
            here, resistance = model.junctions[loop[n, 2]], resistance + model.chains[loop[n, 0]].resistance
            here.stamp, here.rehung = tally.stamp - 1, n <= row < last
            here.shift = scaled(scaled(current, resistance) + scaled(left_over, float(here.rehung)), side)


@inlined
def _spread_shift(model: Model, opened: int) -> None:
    """Walk outward from the new open point, and pass the shifts on to the ties that hang on the loop."""
    chains, junctions, tally = model.chains, model.junctions, model.tally[0]
    on_loop, count, visited = tally.stamp - 1, 0, 0
    for at in (chains[opened].start, chains[opened].end):
        if junctions[at].stamp == on_loop:
            junctions[at].stamp, junctions[at].rehung, model.stack[count] = tally.stamp, True, at
            count += 1
    while visited < count and visited < TUNING.disturbed_junctions:
        at = model.stack[np.uint64(visited)]
        here, visited = junctions[np.uint64(at)], visited + 1
        for slot in range(here.first, here.last):
            c = model.incident[np.uint64(slot)]
            chain = chains[np.uint64(c)]
            other = chain.start + chain.end - at
            there = junctions[np.uint64(other)]
            if chain.open_at >= 0:
                outlook = _listed(model, c)
                if other != at:
                    outlook.shift += here.shift if chain.start == at else -here.shift
                if here.rehung:  # its loop has other switches now
                    outlook.clearance = 0
                model.promise[np.uint64(outlook.place)] = _UNKNOWN
            elif there.stamp == on_loop or (there.via == c and there.stamp < on_loop):
                if there.stamp < on_loop:
                    there.shift, there.rehung = here.shift, here.rehung
                there.stamp, model.stack[np.uint64(count)] = tally.stamp, other
                count += 1


@inlined
def _listed(model: Model, tie: int) -> Any:
    """List a tie among the disturbed ones, and return its outlook."""
    outlook, tally = model.outlooks[np.uint64(tie)], model.tally[0]
    if outlook.place < 0:
        outlook.place, model.disturbed[np.uint64(tally.disturbed)] = tally.disturbed, tie
        tally.disturbed += 1
    return outlook


@inner
def release(model: Model, tie: int) -> None:
    """Have a tie's loop traced again before any other."""
    model.promise[_listed(model, tie).place] = np.inf


@inlined
def _promise(outlook: Any) -> float:
    """No switch can have come nearer to the target than the target has moved."""
    moved = scaled(outlook.shift, 1 / outlook.resistance)
    nearest = greater(outlook.clearance - np.sqrt(squared(moved)), 0.0)
    return greater(outlook.resistance * (squared(outlook.target + moved) - nearest * nearest), 0.0)


@inner
def settle(model: Model, held: int, home: int, traces: int) -> None:
    """Give the disturbed loops their best open points, but leave the tie `held`.

    It ends where they promise too little to make up for the rise so far, or to add much to the gain;
    where the switch `home` would open again, which leads back to the start; or after so many `traces`.
    """
    tally = model.tally[0]
    for _ in range(traces):
        best, most, total = -1, NO_CHANGE, 0.0
        for n in range(tally.disturbed):
            tie = model.disturbed[n]
            if model.promise[n] == _UNKNOWN:
                model.promise[n] = _promise(model.outlooks[np.uint64(tie)])
            if tie != held:
                total += model.promise[n]
                if model.promise[n] > most:
                    best, most = n, model.promise[n]
        if best < 0 or not -most / TUNING.minor_gain <= tally.change <= total * TUNING.recovery:
            return
        tie, model.promise[best] = model.disturbed[best], 0
        row, switch = best_exchange(model, tie)
        if row >= 0:
            if switch == home:
                return
            exchange_and_disturb(model, row, switch)
            if abs(tally.change) < 10 * NO_CHANGE:  # back at the start, which needs no settling
                return

"""Branch exchange on the compressed grid, priced without a power flow.

Close a tie. With R the resistance round its loop and D = Σ r·I taken round it, opening a switch that
carries I changes the loss by R·|I − D/R|² − |D|²/R. So the best switch is the one nearest to D/R.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sda_daemon.grid.arithmetic import scaled, squared
from sda_daemon.grid.compiled import compiled, inlined, inner
from sda_daemon.grid.network import Complexes, Ints
from sda_daemon.grid.numba_extensions import by_reference
from sda_daemon.solver.sda.compress import Currents
from sda_daemon.solver.sda.partition import Chains
from sda_daemon.solver.tuning import TUNING

_CHAIN = np.dtype(
    [
        ("drop", np.complex128),
        ("added", np.complex128),  # the current that the exchanges so far have added along it
        ("low", np.complex128),  # the corners of a box round the currents at its switches
        ("high", np.complex128),
        ("resistance", np.float64),
        ("start", np.int64),
        ("end", np.int64),
        ("first", np.int64),
        ("last", np.int64),
        ("open_at", np.int64),
        ("was_open_at", np.int64),
        ("queued", np.bool_),
        ("touched", np.bool_),
    ],
    align=True,
)
_JUNCTION = np.dtype(
    [(name, np.int64) for name in ("up", "via", "was_up", "was_via", "first", "last", "stamp", "label")]
)
_TALLY = np.dtype(
    [(name, np.int64) for name in ("stamp", "taken", "queued", "touched", "length", "turn")]
    + [("target", np.complex128), ("resistance", np.float64), ("change", np.float64)],
    align=True,
)
_NO_RESISTANCE = 1e-14
_NO_GAIN = 1 - 1e-9


@by_reference
class Model(NamedTuple):
    """A compressed grid under search. Each junction hangs `via` a chain on the junction `up`."""

    chains: NDArray[Any]
    junctions: NDArray[Any]
    at_switch: Complexes
    incident: Ints
    loop: Ints  # rows of chain, sign round the loop, and the junction that hangs on the chain
    queue: Ints  # a ring of the ties whose loops have changed
    touched: Ints
    stack: Ints
    ties: Ints  # the open chains met below a loop
    tally: NDArray[Any]  # one record of counters, and of the loop last traced


def new_model(chains: Chains, currents: Currents) -> Model | None:
    """Lay the compressed grid out for a search; None if its open switches do not leave it radial."""
    count = len(chains.start)
    junctions = int(max(chains.start.max(initial=0), chains.end.max(initial=0))) + 1
    model = Model(
        chains=np.zeros(count, _CHAIN),
        junctions=np.zeros(junctions, _JUNCTION),
        at_switch=currents.at_switch,
        incident=np.empty(2 * count, np.int64),
        loop=np.zeros((junctions + 1, 3), np.int64),
        queue=np.empty(1 << count.bit_length(), np.int64),
        touched=np.empty(count, np.int64),
        stack=np.empty(junctions + 1, np.int64),
        ties=np.empty(2 * count + 1, np.int64),
        tally=np.zeros(1, _TALLY),
    )
    return model if _fill(model, chains, currents) else None


@compiled
def _fill(model: Model, chains: Chains, currents: Currents) -> bool:
    junctions, closed = model.junctions, 0
    for c in range(len(model.chains)):
        chain = model.chains[c]
        chain.start, chain.end, chain.resistance = chains.start[c], chains.end[c], chains.resistance[c]
        chain.first, chain.last, chain.drop = chains.first[c], chains.first[c + 1], currents.drop[c]
        chain.open_at = chain.was_open_at = currents.open_at[c]
        low, high = complex(np.inf, np.inf), complex(-np.inf, -np.inf)
        for i in currents.at_switch[chain.first : chain.last]:
            low = complex(min(low.real, i.real), min(low.imag, i.imag))
            high = complex(max(high.real, i.real), max(high.imag, i.imag))
        chain.low, chain.high = low, high
        junctions[chain.start].last += 1
        junctions[chain.end].last += 1
        closed += chain.open_at < 0
    slots = 0
    for j in range(len(junctions)):
        here = junctions[j]
        here.first, here.last, slots = slots, slots, slots + here.last
        here.up = here.via = here.was_up = here.was_via = -1
    for c in range(len(model.chains)):
        for j in (chains.start[c], chains.end[c]):
            model.incident[junctions[j].last] = c
            junctions[j].last += 1
    model.stack[0], count, visited = 0, 1, 0
    while visited < count:
        at = model.stack[visited]
        for c in model.incident[junctions[at].first : junctions[at].last]:
            other = chains.start[c] + chains.end[c] - at
            if currents.open_at[c] < 0 and other != 0 and junctions[other].via < 0:
                there = junctions[other]
                there.up, there.via, there.was_up, there.was_via, model.stack[count] = at, c, at, c, other
                count += 1
        visited += 1
    return count == len(junctions) == closed + 1


@inlined
def trace(model: Model, tie: int) -> None:
    """List a tie's loop: the tie, then up from its end until row `turn`, then up from its start."""
    chains, junctions, loop, tally = model.chains, model.junctions, model.loop, model.tally[0]
    tally.stamp += 1
    at = chains[tie].start
    while at >= 0:
        junctions[at].stamp = tally.stamp
        at = junctions[at].up
    loop[0, 0], loop[0, 1] = tie, 1
    length, at = 1, chains[tie].end
    while junctions[at].stamp != tally.stamp:
        via = junctions[at].via
        loop[length, 0], loop[length, 1], loop[length, 2] = via, 1 if chains[via].start == at else -1, at
        length, at = length + 1, junctions[at].up
    tally.turn, top, at = length, at, chains[tie].start
    while at != top:
        via = junctions[at].via
        loop[length, 0], loop[length, 1], loop[length, 2] = via, -1 if chains[via].start == at else 1, at
        length, at = length + 1, junctions[at].up
    resistance, drop = _NO_RESISTANCE, 0j
    for row in range(length):
        chain = chains[loop[row, 0]]
        resistance += chain.resistance
        drop += scaled(chain.drop + scaled(chain.added, chain.resistance), float(loop[row, 1]))
    tally.length, tally.resistance, tally.target = length, resistance, scaled(drop, 1 / resistance)


@inlined
def nearest(model: Model, row: int, within: float) -> tuple[int, float]:
    """The closed switch of one chain of the loop that is nearest to D/R, if any is `within` (squared)."""
    chain = model.chains[model.loop[row, 0]]
    aim = scaled(model.tally[0].target, float(model.loop[row, 1])) - chain.added
    dx = max(chain.low.real - aim.real, aim.real - chain.high.real, 0.0)
    dy = max(chain.low.imag - aim.imag, aim.imag - chain.high.imag, 0.0)
    best = -1
    if dx * dx + dy * dy < within:
        for switch in range(chain.first, chain.last):
            distance = squared(model.at_switch[switch] - aim)
            if distance < within and switch != chain.open_at:
                best, within = switch, distance
    return best, within


@inner
def exchange(model: Model, row: int, switch: int) -> None:
    """Close the tie of the loop last traced, and open a switch on the chain in `row`."""
    chains, junctions, loop, tally = model.chains, model.junctions, model.loop, model.tally[0]
    _queue_neighbours(model)
    tie, opened = loop[0, 0], loop[row, 0]
    current = scaled(model.at_switch[switch] + chains[opened].added, float(loop[row, 1]))
    tally.change += tally.resistance * (squared(current - tally.target) - squared(tally.target))
    for n in range(tally.length):
        chain = chains[loop[n, 0]]
        chain.added -= scaled(current, float(loop[n, 1]))
        if not chain.touched:
            chain.touched, model.touched[tally.touched] = True, loop[n, 0]
            tally.touched += 1
    chains[tie].open_at = -1
    chains[opened].open_at = switch
    if row:
        first, up, via = (
            (1, chains[tie].start, tie) if row < tally.turn else (tally.turn, chains[tie].end, tie)
        )
        for n in range(first, row + 1):
            junctions[loop[n, 2]].up, junctions[loop[n, 2]].via = up, via
            up, via = loop[n, 2], loop[n, 0]


@inlined
def _queue_neighbours(model: Model) -> None:
    """Queue the ties whose loops share a chain with this one: their ends hang on it at different places."""
    chains, junctions, stack, tally = model.chains, model.junctions, model.stack, model.tally[0]
    tally.stamp += 1
    stamp, count, visited = tally.stamp, 0, 0
    for row in range(1, tally.length):
        at = model.loop[row, 2]
        junctions[at].stamp, junctions[at].label, stack[count] = stamp, row, at
        count += 1
    # Both lists are written ahead and then counted, which spares the processor a guess for each chain.
    ties, found = model.ties, 0
    while visited < count:
        at = stack[visited]
        here = junctions[np.uint64(at)]
        for slot in range(here.first, here.last):
            c = model.incident[np.uint64(slot)]
            chain = chains[np.uint64(c)]
            other = chain.start + chain.end - at
            there = junctions[np.uint64(other)]
            hangs = (there.via == c) & (there.stamp != stamp)
            there.stamp, there.label = (stamp, here.label) if hangs else (there.stamp, there.label)
            stack[np.uint64(count)], ties[np.uint64(found)] = other, c
            count, found = count + hangs, found + (chain.open_at >= 0)
        visited += 1
    for n in range(found):
        chain = chains[np.uint64(ties[n])]
        a, b = junctions[np.uint64(chain.start)], junctions[np.uint64(chain.end)]
        if ties[n] != model.loop[0, 0] and (a.stamp != b.stamp or a.label != b.label):
            enqueue(model, ties[n])


@inlined
def enqueue(model: Model, tie: int) -> None:
    tally = model.tally[0]
    if not model.chains[tie].queued:
        model.chains[tie].queued, model.queue[tally.queued & (len(model.queue) - 1)] = True, tie
        tally.queued += 1


@inner
def settle(model: Model, held: int) -> None:
    """Give each queued loop its best open point, but leave the one on the chain `held`."""
    tally, moves = model.tally[0], 0
    while tally.taken < tally.queued:
        tie = model.queue[tally.taken & (len(model.queue) - 1)]
        tally.taken += 1
        model.chains[tie].queued = False
        if tie == held or model.chains[tie].open_at < 0 or moves == TUNING.settling_moves:
            continue
        trace(model, tie)
        best_row, best, within = -1, -1, squared(tally.target) * _NO_GAIN
        for row in range(tally.length):
            switch, within = nearest(model, row, within)
            if switch >= 0:
                best_row, best = row, switch
        if best >= 0 and tally.resistance * (squared(tally.target) - within) > _NO_RESISTANCE:
            exchange(model, best_row, best)
            moves += 1
            if abs(tally.change) < 1e-13:  # back at the start, which needs no settling
                moves = TUNING.settling_moves


@inner
def undo(model: Model) -> None:
    """Go back to the state of the job, bit for bit, so that no answer depends on the loops before it."""
    tally = model.tally[0]
    for n in range(tally.touched):
        chain = model.chains[model.touched[n]]
        chain.added, chain.open_at, chain.touched = 0, chain.was_open_at, False
        for end in (model.junctions[chain.start], model.junctions[chain.end]):
            end.up, end.via = end.was_up, end.was_via
    tally.touched, tally.change = 0, 0.0

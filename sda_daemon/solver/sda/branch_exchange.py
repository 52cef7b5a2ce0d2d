"""Branch exchange on the compressed grid, priced without a power flow.

Close a tie. With R the resistance round its loop and D = Σ r·I taken round it, opening a switch that
carries I changes the loss by R·|I − D/R|² − |D|²/R. So the best switch is the one nearest to D/R.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sda_daemon.grid.arithmetic import greater, lesser, scaled, squared
from sda_daemon.grid.compiled import compiled, inlined, inner
from sda_daemon.grid.network import Complexes, Floats, Ints
from sda_daemon.grid.numba_extensions import address_of, by_reference, call_at
from sda_daemon.solver.sda.compress import Currents
from sda_daemon.solver.sda.partition import Chains
from sda_daemon.solver.sda.three_phase import place_switches

_CHAIN = np.dtype(
    [
        ("drop", np.complex128),
        ("added", np.complex128),  # the current that the exchanges so far have added along it
        ("was_added", np.complex128),
        ("low", np.complex128),  # the corners of a box round the currents at its switches
        ("high", np.complex128),
        ("resistance", np.float64),
        ("start", np.int64),
        ("end", np.int64),
        ("first", np.int64),
        ("last", np.int64),
        ("open_at", np.int64),
        ("was_open_at", np.int64),
        ("touched", np.bool_),
    ],
    align=True,
)
_JUNCTION = np.dtype(
    [(name, np.int64) for name in ("up", "via", "was_up", "was_via", "first", "last", "stamp", "rehung")]
    + [("shift", np.complex128)]  # of Σ r·I from the sources down to here, by the last exchange
)
# What is known of a tie's loop without tracing it again.
_OUTLOOK = np.dtype(
    [
        ("target", np.complex128),  # D/R when it was last traced
        ("shift", np.complex128),  # of D since then
        ("resistance", np.float64),
        ("clearance", np.float64),  # no other switch was nearer than this to the target
        ("place", np.int64),  # among the disturbed ties, or -1
    ]
)
_TALLY = np.dtype(
    [(name, np.int64) for name in ("stamp", "disturbed", "touched", "length", "turn")]
    + [("target", np.complex128), ("resistance", np.float64), ("change", np.float64)],
    align=True,
)
NO_CHANGE = 1e-14
"""Of loss, in per unit."""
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
    outlooks: NDArray[Any]  # by chain
    first_outlooks: NDArray[Any]
    disturbed: Ints  # the ties whose loops the exchanges so far have changed,
    promise: Floats  # and the most that each should gain by an exchange of its own
    touched: Ints
    stack: Ints
    tally: NDArray[Any]  # one record of counters, and of the loop last traced
    by_phase: Complexes
    place_switches: int  # the address of that kernel; 0 for a balanced grid


def new_model(chains: Chains, currents: Currents) -> Model:
    """Make room for a search of these currents, which `fill` then reads."""
    count = len(chains.start)
    junctions = max([0, *chains.start.tolist(), *chains.end.tolist()]) + 1
    return Model(
        chains=np.zeros(count, _CHAIN),
        junctions=np.zeros(junctions, _JUNCTION),
        at_switch=np.empty_like(currents.at_switch),
        incident=np.empty(2 * count, np.int64),
        loop=np.zeros((junctions + 1, 3), np.int64),
        outlooks=np.zeros(count, _OUTLOOK),
        first_outlooks=np.zeros(count, _OUTLOOK),
        disturbed=np.empty(count, np.int64),
        promise=np.empty(count),
        touched=np.empty(count, np.int64),
        stack=np.empty(junctions + 1, np.int64),
        tally=np.zeros(1, _TALLY),
        by_phase=currents.by_phase,
        place_switches=_phase_kernel() if len(currents.by_phase) else 0,
    )


@cache
def _phase_kernel() -> int:
    chains, junctions, tally, numbers = (np.empty(0, kind) for kind in (_CHAIN, _JUNCTION, _TALLY, complex))
    return address_of(place_switches, chains, junctions, np.empty((0, 3), np.int64), tally, numbers, numbers)


@compiled
def fill(model: Model, chains: Chains, currents: Currents) -> bool:
    """Lay the compressed grid out, and say whether its open switches leave it radial."""
    junctions, closed = model.junctions, 0
    for j in range(len(junctions)):
        junctions[j].last = 0
    for c in range(len(model.chains)):
        chain = model.chains[c]
        chain.start, chain.end, chain.resistance = chains.start[c], chains.end[c], chains.resistance[c]
        chain.first, chain.last, chain.drop = chains.first[c], chains.first[c + 1], currents.drop[c]
        chain.open_at = chain.was_open_at = currents.open_at[c]
        chain.added = chain.was_added = 0
        low, high = complex(np.inf, np.inf), complex(-np.inf, -np.inf)
        for switch in range(chain.first, chain.last):
            model.at_switch[switch] = i = currents.at_switch[switch]
            low = complex(lesser(low.real, i.real), lesser(low.imag, i.imag))
            high = complex(greater(high.real, i.real), greater(high.imag, i.imag))
        chain.low, chain.high, model.outlooks[c].place = low, high, -1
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
        for slot in range(junctions[at].first, junctions[at].last):
            c = model.incident[slot]
            other = chains.start[c] + chains.end[c] - at
            if currents.open_at[c] < 0 and other != 0 and junctions[other].via < 0:
                there = junctions[other]
                there.up, there.via, there.was_up, there.was_via, model.stack[count] = at, c, at, c, other
                count += 1
        visited += 1
    if not count == len(junctions) == closed + 1:
        return False
    for c in range(len(model.chains)):
        if currents.open_at[c] >= 0:
            best_exchange(model, c)
        model.first_outlooks[c] = model.outlooks[c]
    return True


@inner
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
    if model.place_switches:
        call_at(
            model.place_switches, 0.0, (chains, junctions, loop, model.tally, model.at_switch, model.by_phase)
        )


@inlined
def aim_at(model: Model, row: int) -> complex:
    """D/R, as the current that a switch on one chain of the loop would have carried at first."""
    aim: complex = (
        scaled(model.tally[0].target, float(model.loop[row, 1])) - model.chains[model.loop[row, 0]].added
    )
    return aim


@inlined
def may_reach(chain: Any, aim: complex, within: float) -> bool:
    """Whether the box round a chain's switches comes `within` (squared) of the aim."""
    dx = greater(greater(chain.low.real - aim.real, aim.real - chain.high.real), 0.0)
    dy = greater(greater(chain.low.imag - aim.imag, aim.imag - chain.high.imag), 0.0)
    return dx * dx + dy * dy < within


@inlined
def nearest(model: Model, row: int, within: float) -> tuple[int, float]:
    """The closed switch of one chain of the loop that is nearest to D/R, if any is `within` (squared)."""
    chain, aim, best = model.chains[model.loop[row, 0]], aim_at(model, row), -1
    if may_reach(chain, aim, within):
        for switch in range(chain.first, chain.last):
            distance = squared(model.at_switch[np.uint64(switch)] - aim)
            if distance < within and switch != chain.open_at:
                best, within = switch, distance
    return best, within


@inner
def best_exchange(model: Model, tie: int) -> tuple[int, int]:
    """Trace a tie's loop and note its outlook. Return the row and the switch that gain most, or -1 twice."""
    trace(model, tie)
    tally, outlook = model.tally[0], model.outlooks[tie]
    best_row, best, within = -1, -1, np.inf
    for row in range(tally.length):
        switch, within = nearest(model, row, within)
        if switch >= 0:
            best_row, best = row, switch
    outlook.target, outlook.shift, outlook.resistance = tally.target, 0, tally.resistance
    outlook.clearance = 0.0 if model.place_switches else np.sqrt(within)  # phases may shift it unseen
    gains = tally.resistance * (squared(tally.target) * _NO_GAIN - within) > NO_CHANGE
    return (best_row, best) if gains else (-1, -1)


@inner
def exchange(model: Model, row: int, switch: int) -> complex:
    """Close the tie of the loop last traced, and open a switch on the chain in `row`. Return its current."""
    chains, junctions, loop, tally = model.chains, model.junctions, model.loop, model.tally[0]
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
    return current


@inner
def undo(model: Model) -> None:
    """Go back to the state last kept, bit for bit, so that no answer depends on the loops before it."""
    tally = model.tally[0]
    for n in range(tally.touched):
        chain = model.chains[model.touched[n]]
        chain.added, chain.open_at, chain.touched = chain.was_added, chain.was_open_at, False
        for end in (model.junctions[chain.start], model.junctions[chain.end]):
            end.up, end.via = end.was_up, end.was_via
    for n in range(tally.disturbed):
        model.outlooks[model.disturbed[n]] = model.first_outlooks[model.disturbed[n]]
    tally.touched, tally.disturbed, tally.change = 0, 0, 0.0


@inner
def keep(model: Model) -> None:
    """Make the present state the one that `undo` goes back to."""
    for n in range(model.tally[0].touched):
        chain = model.chains[model.touched[n]]
        chain.was_added, chain.was_open_at = chain.added, chain.open_at
        for end in (model.junctions[chain.start], model.junctions[chain.end]):
            end.was_up, end.was_via = end.up, end.via
    undo(model)

"""The steps of an annealing on the linear flow: exchange two lines, pick a section up, or leave a part dark.

Every line that can move and touches a dark bus counts as open here, so a close picks up one section.
A step is taken by Boltzmann's odds. Its cost is the load left dark, and a penalty for the violation.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sda_daemon.grid.arithmetic import inverse, scaled, squared
from sda_daemon.grid.compiled import inlined, inner
from sda_daemon.grid.flow import WITHIN_LIMITS
from sda_daemon.grid.network import Bools, Complexes, Floats, Ints
from sda_daemon.grid.numba_extensions import by_reference
from sda_daemon.grid.topology import across
from sda_daemon.solver.constrained.linear_flow import (
    linearise_branch,
    offset_by_tap,
    open_at,
    overload_of,
    refresh,
    rehang,
    set_under,
    trace,
    violation_with,
)
from sda_daemon.solver.random_draws import uniform
from sda_daemon.solver.restoration.neighbours import DarkGrid
from sda_daemon.solver.tuning import RESTORATION

TALLY = np.dtype(
    [(name, np.int64) for name in ("chance", "edges", "records", "work", "blind")]
    + [(name, np.float64) for name in ("violation", "unserved", "spent")]  # by the linear flow
    + [("floor", np.float64), ("least_unserved", np.float64)]  # the first two, of the best state
    + [(name, np.float64) for name in ("heat", "penalty", "per_operation", "per_loss")]
)
"""The penalty is for a unit of violation, as a multiple of the heat."""


@by_reference
class Walk(NamedTuple):
    grid: DarkGrid
    near: Bools  # the buses in play: whole infeeds, and what is dark
    lines: Ints  # those between them that can move,
    spurs: Ints  # and of those, the ones at a bus that was dark
    open_price: Floats  # by line: what it costs in operations to have it open rather than closed
    least_kv: Floats  # by bus: the lowest level through which it may be supplied
    wary: bool  # no bus that has supply comes to hang on one that was dark. That could leave no safe order
    is_open: Bools  # by line
    edges: Ints  # the open lines that have a live end, and some that had
    is_edge: Bools
    drawn: Complexes  # by bus, of the section in hand
    tally: NDArray[Any]  # one record of `TALLY`


@inlined
def is_live(walk: Walk, b: int) -> bool:
    live: bool = walk.grid.linear.buses[b].via >= 0 or walk.grid.circuit.v_source[b] != 0
    return live


@inlined
def add_edge(walk: Walk, line: int) -> None:
    if not walk.is_edge[line]:
        walk.is_edge[line], walk.edges[walk.tally[0].edges] = True, line
        walk.tally[0].edges += 1


@inlined
def _draw(walk: Walk) -> float:
    drawn, walk.tally[0].chance = uniform(walk.tally[0].chance)
    return drawn


@inner
def step(walk: Walk, in_part: bool) -> bool:
    """Try one at an edge that is drawn, and say whether it was taken. Only `in_part` may supply change."""
    tally, circuit = walk.tally[0], walk.grid.linear.circuit
    n = int(_draw(walk) * tally.edges)
    line = walk.edges[n]
    a, b = circuit.from_bus[line], circuit.to_bus[line]
    if not walk.is_open[line] or not (is_live(walk, a) or is_live(walk, b)):
        tally.edges -= 1
        walk.edges[n], walk.is_edge[line] = walk.edges[tally.edges], False
        return False
    if not is_live(walk, a) or (is_live(walk, b) and (_draw(walk) < 0.5) == _is_higher(walk, a, b)):
        a, b = b, a
    if is_live(walk, b) and (not in_part or _draw(walk) < RESTORATION.exchanges):
        return _exchange(walk, line)
    if not in_part:
        return False
    if not is_live(walk, b) and _draw(walk) < RESTORATION.pick_ups:
        return _pick_up(walk, line, b)
    if _draw(walk) < RESTORATION.spurs and len(walk.spurs):
        line = walk.spurs[int(_draw(walk) * len(walk.spurs))]
        a = circuit.from_bus[line]
        a = a if walk.grid.linear.buses[a].via == line else circuit.to_bus[line]
        return walk.grid.linear.buses[a].via == line and _leave_dark(walk, a)
    return _leave_dark(walk, a)


@inlined
def _is_higher(walk: Walk, a: int, b: int) -> bool:
    """So that the file's choice of `from` decides no draw."""
    higher: bool = walk.grid.linear.buses[a].magnitude > walk.grid.linear.buses[b].magnitude
    return higher


@inner
def _exchange(walk: Walk, tie: int) -> bool:
    """Of a few rows of the tie's loop, take the one of least cost with Gumbel noise."""
    tally, grid = walk.tally[0], walk.grid
    linear, loop = grid.linear, grid.linear.loop[0]
    linearise_branch(linear, tie, 0j)
    tally.work += trace(linear, tie)
    before = violation_with(linear, loop.tie) if tally.violation > WITHIN_LIMITS else 0.0
    chosen, after, least = loop.tie, before, np.log(-np.log(_draw(walk))) + tally.penalty * before
    for _ in range(RESTORATION.rows_drawn):
        n = _drawn_row(walk)
        k = linear.rows[n].branch
        if n == loop.tie or grid.opener[k] < 0 or grid.level[k] != grid.level[tie]:
            continue
        if walk.wary and _feeds_through_the_dark(walk, n):
            continue
        cost = tally.per_operation * (walk.open_price[k] - walk.open_price[tie])
        cost = (cost + tally.per_loss * linear.rows[n].price) / tally.heat + np.log(-np.log(_draw(walk)))
        left = violation_with(linear, n) if cost < least else np.inf
        if cost + tally.penalty * left < least:
            chosen, after, least = n, left, cost + tally.penalty * left
    if chosen == loop.tie:
        return False
    open_at(linear, chosen)
    k = linear.rows[chosen].branch
    walk.is_open[tie], walk.is_open[k] = False, True
    add_edge(walk, k)
    tally.violation += after - before
    tally.spent += walk.open_price[k] - walk.open_price[tie]
    return True


@inlined
def _feeds_through_the_dark(walk: Walk, opened: int) -> bool:
    """Whether it would, with the traced loop open at this row."""
    linear, worth = walk.grid.linear, walk.grid.worth
    tie = linear.loop[0].tie
    for n in range(min(tie, opened + 1), max(tie + 1, opened)):
        ahead = linear.rows[n].bus
        behind = across(linear.circuit, linear.rows[n].branch, ahead)
        above, below = (behind, ahead) if opened > tie else (ahead, behind)
        if n != opened and worth[above] < np.inf == worth[below]:
            return True
    return False


@inlined
def _drawn_row(walk: Walk) -> int:
    """One that was open at the start, or any, or one near the tie."""
    rows, loop = walk.grid.linear.rows, walk.grid.linear.loop[0]
    kind, n = _draw(walk), int(_draw(walk) * loop.rows)
    if kind < RESTORATION.home_rows:
        for _ in range(loop.rows):
            n = n if walk.open_price[rows[n].branch] < 0 else (n + 1) % loop.rows
    elif kind > RESTORATION.home_rows + RESTORATION.far_rows:
        side = 1 if _draw(walk) < 0.5 else -1
        n = loop.tie + side
        while 0 <= n < loop.rows and (
            walk.grid.opener[rows[n].branch] < 0 or _draw(walk) < RESTORATION.onward
        ):
            n += side
    return n if 0 <= n < loop.rows else loop.tie


@inner
def _pick_up(walk: Walk, line: int, root: int) -> bool:
    tally, linear = walk.tally[0], walk.grid.linear
    circuit, buses, order = linear.circuit, linear.buses, linear.order
    count, worth = _hang_section(walk, line, root)
    change = 0.0
    for n in range(count - 1, -1, -1):
        b, k = order[n], buses[order[n]].via
        change += linearise_branch(linear, k, walk.drawn[b] if circuit.to_bus[k] == b else -walk.drawn[b])
        linear.branches[k].offset = offset_by_tap(linear, k)
        refresh(linear, b)
        walk.drawn[buses[b].up] += walk.drawn[b]
    change += rehang(linear, root, line, True)
    if not tally.penalty * change - worth / tally.heat <= -np.log(_draw(walk)):
        rehang(linear, root, line, False)
        for n in range(count):
            buses[order[n]].via = -1
        return False
    walk.is_open[line] = False
    for n in range(count):
        for slot in range(circuit.first[order[n]], circuit.first[order[n] + 1]):
            k = circuit.incident[slot]
            if walk.is_open[k] and walk.grid.opener[k] >= 0 and walk.near[across(circuit, k, order[n])]:
                add_edge(walk, k)
    tally.violation, tally.unserved = tally.violation + change, tally.unserved - worth
    return True


@inlined
def _hang_section(walk: Walk, line: int, root: int) -> tuple[int, float]:
    """List its buses in `order`, with rough voltages. Count them, and say what they are worth."""
    grid, linear = walk.grid, walk.grid.linear
    circuit, buses, order = linear.circuit, linear.buses, linear.order
    order[0], buses[root].via, count, at, worth = root, line, 1, 0, 0.0
    while at < count:
        b, k, at = order[at], buses[order[at]].via, at + 1
        v = buses[across(circuit, k, b)].voltage
        v *= inverse(circuit.ratio[k]) if circuit.to_bus[k] == b else circuit.ratio[k]
        y = circuit.y_bus[b] + scaled(circuit.y_half[k], 2.0)
        walk.drawn[b] = (scaled(grid.loads.power_pu[0, b].conjugate(), 1 / squared(v)) + y) * v
        set_under(linear, b, k, v - circuit.z[k] * walk.drawn[b])
        worth += grid.worth[b] if grid.level[k] >= walk.least_kv[b] else -np.inf
        for slot in range(circuit.first[b], circuit.first[b + 1]):
            k = circuit.incident[slot]
            other = across(circuit, k, b)
            if not walk.is_open[k] and not is_live(walk, other):
                order[count], buses[other].via, count = other, k, count + 1
    return count, worth


@inner
def _leave_dark(walk: Walk, root: int) -> bool:
    """The section of this bus, with all that hangs on it."""
    tally, grid, linear = walk.tally[0], walk.grid, walk.grid.linear
    circuit, buses, order = linear.circuit, linear.buses, linear.order
    while buses[root].via >= 0 and grid.opener[buses[root].via] < 0:
        root = buses[root].up
    line, allowance = buses[root].via, -np.log(_draw(walk))
    if line < 0:
        return False
    order[0], count, at, worth, change = root, 1, 0, 0.0, 0.0
    while at < count:
        b, at = order[at], at + 1
        worth += grid.worth[b]
        if not worth / tally.heat < allowance + tally.penalty * tally.violation:  # whatever its relief
            return False
        change -= overload_of(linear.branches[buses[b].via].current, linear.branches[buses[b].via].rating)
        for slot in range(circuit.first[b], circuit.first[b + 1]):
            other = across(circuit, circuit.incident[slot], b)
            if buses[other].via == circuit.incident[slot]:
                order[count], count = other, count + 1
    change += rehang(linear, root, line, False)
    buses[root].via = line
    if not worth / tally.heat + tally.penalty * change <= allowance:
        rehang(linear, root, line, True)
        return False
    for n in range(count):
        bus = buses[order[n]]
        walk.is_open[bus.via], bus.via = grid.opener[bus.via] >= 0, -1
    add_edge(walk, line)
    tally.violation, tally.unserved = tally.violation + change, tally.unserved + worth
    return True

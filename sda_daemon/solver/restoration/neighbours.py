"""The states one move from a partly dark one, each judged by the AC power flow of the feeders it touches.

A move closes onto a dark section, exchanges two switches of a loop, or leaves part of what was dark so.
Every radial state can be reached by these, in that order. The last two are tried only on a feeder that
is outside its limits, since elsewhere they cost operations and gain nothing.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sda_daemon.grid.compiled import compiled, inner
from sda_daemon.grid.flow import WITHIN_LIMITS
from sda_daemon.grid.network import BASE_KVA, Bools, Circuit, Floats, Ints
from sda_daemon.grid.solution import Solution
from sda_daemon.grid.sweep import Loads, Sweep, lay_out, solve_all, solve_laid_out
from sda_daemon.grid.topology import DARK, across

CLOSE, OPEN, VIOLATION, UNSERVED, LOSS_KW = range(5)
"""The columns of a row of `neighbours`. A switch is -1 where none moves."""

SOLVED_FEEDER = np.dtype([("key", np.uint64), ("violation", np.float64), ("loss", np.float64)])
"""The key is a hash of its branches. The state that a search ends in is solved again without it."""


class DarkGrid(NamedTuple):
    circuit: Circuit
    loads: Loads
    usable: Bools  # the switches that may move
    level: Floats  # by branch
    dark: Ints  # the buses to be supplied
    worth: Floats  # what it costs to leave each of them dark
    live: Ints  # the buses that must keep their supply
    sweep: Sweep
    solution: Solution
    solved: NDArray[Any]  # of `SOLVED_FEEDER`


class _Origin(NamedTuple):
    closed: Bools
    loss: float
    violated: Ints  # heads


@compiled
def neighbours(grid: DarkGrid, closed: Bools, in_part: bool, thorough: bool) -> Floats:
    """A row for each move. The violation leaves out that of the sources, which no switch changes."""
    circuit, feeder, parent = grid.circuit, grid.solution.feeder, grid.solution.parent_branch
    feeder[:] = DARK
    total = solve_all(circuit, grid.loads, closed, grid.sweep, grid.solution)
    outside = grid.solution.scores[:, 1] > WITHIN_LIMITS
    # Where load may stay dark, that is the quick way out of a collapse.
    curable = outside & (grid.solution.scores[:, 7] == 0) if in_part and not thorough else outside
    origin = _Origin(closed, total.loss, np.nonzero(outside)[0])
    rows, mark = [(0.0, 0.0, 0.0, 0.0, 0.0)][:0], np.full(len(feeder), -1)
    for tie in range(len(closed)):
        a, b = circuit.from_bus[tie], circuit.to_bus[tie]
        if closed[tie] or not grid.usable[tie] or feeder[a] == feeder[b] == DARK:
            continue
        if feeder[a] == DARK or feeder[b] == DARK:
            rows.append(_judged(grid, origin, tie, -1))
            continue
        a_outside, b_outside = feeder[a] >= 0 and curable[feeder[a]], feeder[b] >= 0 and curable[feeder[b]]
        for side, (bus, other, relieves) in enumerate(((a, b, a_outside), (b, a, b_outside))):
            if not (relieves or (thorough and (a_outside or b_outside))):
                continue
            _mark_way_up(grid, other, mark, 2 * tie + side)
            at, last = bus, np.inf
            while feeder[at] >= 0 and mark[at] != 2 * tie + side:
                k = parent[at]
                at = across(circuit, k, at)
                if grid.usable[k] and grid.level[k] == grid.level[tie]:
                    row = _judged(grid, origin, tie, k)
                    rows.append(row)
                    if not thorough and row[2] > max(last, total.violation):
                        break  # each step further moves more load to where there is no room
                    last = row[2]
    if in_part:
        for bus in grid.live:
            _mark_way_up(grid, bus, mark, -2)
        for bus in grid.dark:
            if feeder[bus] >= 0 and outside[feeder[bus]] and mark[bus] != -2 and grid.usable[parent[bus]]:
                rows.append(_judged(grid, origin, -1, parent[bus]))
    table = np.empty((len(rows), 5))
    for n, row in enumerate(rows):
        for column in range(5):
            table[n, column] = row[column]
    return table


@inner
def _mark_way_up(grid: DarkGrid, bus: int, mark: Ints, sign: int) -> None:
    while grid.solution.feeder[bus] >= 0 and mark[bus] != sign:
        mark[bus] = sign
        bus = across(grid.circuit, grid.solution.parent_branch[bus], bus)


@inner
def _head(grid: DarkGrid, branch: int, bus: int) -> int:
    """The feeder at one end of a branch. At a source it would be a head itself."""
    head: int = grid.solution.feeder[bus]
    return head if head >= 0 or head == DARK else branch


@inner
def _judged(
    grid: DarkGrid, origin: _Origin, close: int, open: int
) -> tuple[float, float, float, float, float]:
    circuit, sweep, solution, closed = grid.circuit, grid.sweep, grid.solution, origin.closed
    k = close if close >= 0 else open
    one, other = _head(grid, k, circuit.from_bus[k]), _head(grid, k, circuit.to_bus[k])
    violation, loss, unserved = 0.0, origin.loss, 0.0
    for head in origin.violated:
        if head not in (one, other):
            violation += solution.scores[head, 1]
    _flip(closed, close, open)
    sweep.stamp[0] += 1
    for head in (one, DARK if other == one else other):
        if head >= 0:
            its_violation, its_loss = _solved(grid, closed, head)
            violation, loss = violation + its_violation, loss + its_loss - solution.scores[head, 0]
    _flip(closed, close, open)
    for n, bus in enumerate(grid.dark):
        head = solution.feeder[bus]
        if sweep.bus_stamp[bus] != sweep.stamp[0] and head in (DARK, one, other):
            unserved += grid.worth[n]
    return (
        float(close),
        float(open),
        violation if violation > WITHIN_LIMITS else 0.0,
        unserved,
        loss * BASE_KVA,
    )


@inner
def _solved(grid: DarkGrid, closed: Bools, head: int) -> tuple[float, float]:
    """The violation and the loss of a feeder. Most moves lead to one that another has led to before."""
    sweep = grid.sweep
    if not closed[head] or sweep.branch_stamp[head] == sweep.stamp[0]:
        return 0.0, 0.0
    count, link_count = lay_out(grid.circuit, closed, head, sweep)
    key = np.uint64(0)
    for n in range(1, count + link_count):
        k = sweep.places[n].branch if n < count else sweep.links[n - count, 0]
        key = (key + np.uint64(k + 1)) * np.uint64(0x9E3779B97F4A7C15)
        key ^= key >> np.uint64(32)
    known = grid.solved[key % np.uint64(len(grid.solved))]
    if known.key != key:
        score = solve_laid_out(
            grid.circuit, grid.loads, closed, sweep, count, link_count, grid.solution, False
        )
        known.key, known.violation, known.loss = key, score.violation, score.loss
    return known.violation, known.loss


@inner
def _flip(closed: Bools, close: int, open: int) -> None:
    for k in (close, open):
        if k >= 0:
            closed[k] = not closed[k]

"""The states one move from a partly dark one, with their violation and the load that they leave dark.

A move closes onto a dark section, exchanges two switches of a loop, or leaves part of what was dark so.
Every radial state can be reached by these, in that order. The last two are tried only on an infeed that
is outside its limits, since elsewhere they cost operations and gain nothing.

Exchanges are many, and are foreseen by the linear flow, as a share of the violation that the AC power flow
has found. The other moves are judged by the AC power flow, and so are all where the linear flow misleads.
"""

from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from sda_daemon.grid.compiled import compiled, inner
from sda_daemon.grid.flow import WITHIN_LIMITS
from sda_daemon.grid.infeeds import solve_all
from sda_daemon.grid.network import BASE_KVA, Bools, Circuit, Floats, Ints
from sda_daemon.grid.numba_extensions import by_reference
from sda_daemon.grid.solution import Solution
from sda_daemon.grid.sweep import Loads, Sweep, lay_out, solve_laid_out
from sda_daemon.grid.topology import DARK
from sda_daemon.solver.constrained.linear_flow import (
    LinearFlow,
    linearise_branch,
    linearise_infeed,
    trace,
    violation_with,
)
from sda_daemon.solver.tuning import RESTORATION

CLOSE, OPEN, VIOLATION, UNSERVED, LOSS_KW, JUDGED = range(6)
"""The columns of a row of `neighbours`. A switch is -1 where none moves."""
_Row: TypeAlias = tuple[float, float, float, float, float, float]

SOLVED_FEEDER = np.dtype([("key", np.uint64), ("violation", np.float64), ("loss", np.float64)])
"""The key is a hash of its branches. The state that a search ends in is solved again without it."""


@by_reference
class DarkGrid(NamedTuple):
    circuit: Circuit
    loads: Loads
    start: Bools
    prices: Floats  # of an operation, by branch
    usable: Bools  # the switches that may move
    level: Floats  # by branch
    opener: Ints  # by line: the switch that it is best opened by; -1 if it cannot move
    dark: Ints  # the buses to be supplied
    worth: Floats  # what it costs to leave each bus dark; infinite for one that must keep its supply
    heads: Ints  # every branch at a source
    closed: Bools  # the state that `solution` has
    sweep: Sweep
    solution: Solution
    linear: LinearFlow
    foresees: bool  # whether the linear flow may stand in for the AC power flow
    solved: NDArray[Any]  # of `SOLVED_FEEDER`


@compiled
def visit(grid: DarkGrid, closed: Bools) -> _Row:
    """Solve a state. The violation leaves out that of the sources, which no switch changes."""
    total = solve_all(grid.circuit, grid.loads, closed, grid.closed, grid.dark[:0], grid.sweep, grid.solution)
    unserved = 0.0
    for bus in grid.dark:
        unserved += grid.worth[bus] * (grid.solution.feeder[bus] == DARK)
    return _row(-1, -1, _beside(grid, DARK, DARK), unserved, total.loss * BASE_KVA, True)


@compiled
def neighbours(grid: DarkGrid, closed: Bools, in_part: bool, thorough: bool, most_unserved: float) -> Floats:
    """A row for the state itself, and one for each move."""
    circuit, linear, feeder, scores = grid.circuit, grid.linear, grid.solution.feeder, grid.solution.scores
    here = visit(grid, closed)
    rows, foreseen, below = [here], np.full(len(closed), -1.0), np.empty(len(feeder))
    for head in grid.heads:
        if in_part and scores[head, 1] > WITHIN_LIMITS:
            foreseen[head], count = linearise_infeed(linear, grid.solution, linear.line_of[head])
            for bus in linear.order[:count]:
                below[bus] = grid.worth[bus]
            for bus in linear.order[:count][::-1]:
                below[linear.buses[bus].up] += below[bus]
                for k in switches_of(grid, linear.buses[bus].via):
                    if here[UNSERVED] + below[bus] < most_unserved and grid.usable[k]:
                        rows.append(_judged(grid, here, -1, k))
    for tie in range(len(closed)):
        if closed[tie] or not grid.usable[tie]:
            continue
        one, other = feeder[circuit.from_bus[tie]], feeder[circuit.to_bus[tie]]
        if DARK in (one, other):
            if one != other:
                rows.append(_judged(grid, here, tie, -1))
            continue
        collapsing = thorough or not in_part  # where load may stay dark, that is the way out of a collapse
        if not (_is_curable(grid, one, collapsing) or _is_curable(grid, other, collapsing)):
            continue
        whole = _linearised(grid, foreseen, one) + _linearised(grid, foreseen, other) * (other != one)
        linearise_branch(linear, linear.line_of[tie], 0j)
        count, loop = trace(linear, linear.line_of[tie]), linear.loop[0]
        before, foresees = violation_with(linear, loop.tie), grid.foresees and whole > WITHIN_LIMITS
        if foresees and not thorough and before <= loop.under + loop.over:
            continue  # what is outside its limits lies off this loop
        for step in (-1, 1):
            n, last = loop.tie + step * foresees, np.inf
            while 0 <= n < count and (
                thorough
                or _is_curable(grid, feeder[linear.rows[n - (step > 0)].bus], collapsing)
                or n == loop.tie
            ):
                line, listed = linear.rows[n].branch, len(rows)
                for k in switches_of(grid, line):
                    if not (grid.usable[k] and closed[k] and grid.level[k] == grid.level[tie]):
                        continue
                    if not foresees:
                        rows.append(_judged(grid, here, tie, k))
                    elif len(rows) == listed or not rows[-1][VIOLATION] or k == grid.opener[line]:
                        violation = _left(grid, one, other, 1 + (violation_with(linear, n) - before) / whole)
                        price = linear.rows[n].price
                        loss_kw = here[LOSS_KW] + (price - RESTORATION.doubt * abs(price)) * BASE_KVA
                        rows.append(_row(tie, k, violation, here[UNSERVED], loss_kw, False))
                if len(rows) > listed:
                    if not thorough and rows[-1][VIOLATION] > max(last, here[VIOLATION]):
                        break  # each step further moves more load to where there is no room
                    last = rows[-1][VIOLATION]
                n += step
    table = np.empty((len(rows), len(here)))
    for n, row in enumerate(rows):
        for column, value in enumerate(row):
            table[n, column] = value
    return table


@inner
def switches_of(grid: DarkGrid, line: int) -> range:
    """The line itself too, which may be its own switch."""
    end = line + 1
    while end < len(grid.closed) and grid.linear.line_of[end] == line:
        end += 1
    return range(line, end)


@inner
def _row(close: int, open: int, violation: float, unserved: float, loss_kw: float, judged: bool) -> _Row:
    return float(close), float(open), violation * (violation > WITHIN_LIMITS), unserved, loss_kw, 1.0 * judged


@inner
def _is_curable(grid: DarkGrid, head: int, collapsing: bool) -> bool:
    scores = grid.solution.scores
    curable: bool = head >= 0 and scores[head, 1] > WITHIN_LIMITS and (collapsing or not scores[head, 7])
    return curable


@inner
def _linearised(grid: DarkGrid, foreseen: Floats, head: int) -> float:
    """An infeed's violation by the linear flow."""
    if head >= 0 and foreseen[head] < 0:
        foreseen[head] = linearise_infeed(grid.linear, grid.solution, grid.linear.line_of[head])[0]
    violation: float = foreseen[head] if head >= 0 else 0.0
    return violation


@inner
def _beside(grid: DarkGrid, one: int, other: int) -> float:
    """The violation of all infeeds but these."""
    violation = 0.0
    for head in grid.heads:
        if head not in (one, other):
            violation += grid.solution.scores[head, 1]
    return violation


@inner
def _left(grid: DarkGrid, one: int, other: int, share: float) -> float:
    """The violation, with this share left of that of these infeeds."""
    violation = _beside(grid, one, other)
    for head in (one, DARK if other == one else other):
        if head >= 0 and share > WITHIN_LIMITS:
            violation += grid.solution.scores[head, 1] * share
    return violation


@inner
def _head(grid: DarkGrid, branch: int, bus: int) -> int:
    """The infeed at one end of a branch. At a source it would be a head itself."""
    head: int = grid.solution.feeder[bus]
    return head if head >= 0 or head == DARK else branch


@inner
def _judged(grid: DarkGrid, here: _Row, close: int, open: int) -> _Row:
    circuit, sweep, solution = grid.circuit, grid.sweep, grid.solution
    k = close if close >= 0 else open
    one, other = _head(grid, k, circuit.from_bus[k]), _head(grid, k, circuit.to_bus[k])
    violation, loss, unserved = _beside(grid, one, other), here[LOSS_KW] / BASE_KVA, 0.0
    _flip(grid.closed, close, open)
    sweep.stamp[0] += 1
    for head in (one, DARK if other == one else other):
        if head >= 0:
            its_violation, its_loss = _solved(grid, head)
            violation, loss = violation + its_violation, loss + its_loss - solution.scores[head, 0]
    _flip(grid.closed, close, open)
    for bus in grid.dark:
        if sweep.bus_stamp[bus] != sweep.stamp[0] and solution.feeder[bus] in (DARK, one, other):
            unserved += grid.worth[bus]
    return _row(close, open, violation, unserved, loss * BASE_KVA, True)


@inner
def _solved(grid: DarkGrid, head: int) -> tuple[float, float]:
    """The violation and the loss of an infeed. Most moves lead to one that another has led to before."""
    sweep, closed = grid.sweep, grid.closed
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

"""The voltages of a feeder's nodes: Y·V = −I(V), by iteration on one sparse factorisation Y = L·D·Lᵀ.

With the nodes in order from the leaves to the source, a tree fills nothing in, and the two triangular
solves are a backward and a forward sweep. Unlike a sweep of impedances, this also holds behind a delta
winding, for a neutral and round a closed loop.
"""

from typing import NamedTuple

import numpy as np

from sda_daemon.grid.arithmetic import inverse, scaled, squared
from sda_daemon.grid.compiled import inlined, inner
from sda_daemon.grid.network import Bools, Complexes, Ints
from sda_daemon.grid.phases.tables import Records, Tables

TOLERANCE_PU = 1e-8
STEP_PU = 1e-4
"""A load may hop over a step in its curve. Moves below this, OpenDSS's own tolerance, are no collapse."""
DRAW = np.dtype([("leg", np.int64), ("at", np.int64), ("other", np.int64), ("y", np.complex128)])
"""A leg that draws: the places of its nodes, and the admittance that would draw as much when rated."""


class Equations(NamedTuple):
    """Nodes have places. The first `len(pivot)` are unknown; those of the sources and the earth follow."""

    node: Ints
    place_of: Ints
    parent: Ints  # in the elimination tree
    first: Ints  # column c of L lies from first[c] to last[c]
    last: Ints
    mark: Ints
    stack: Ints
    pivot: Complexes  # 1 ÷ D; before the factorisation, what is added to the diagonal
    driven: Complexes  # by the sources
    work: Complexes
    voltage: Complexes


@inlined
def _counts(tables: Tables, end: int, closed: Bools) -> bool:
    branch = tables.ends[end].branch
    return bool(branch < 0 or closed[branch] == tables.ends[end].closed)


@inner
def analyse(tables: Tables, closed: Bools, system: Equations) -> int:
    """Find the elimination tree, and lay out the columns of L. Return the count of its entries."""
    parent, mark, last, total = system.parent, system.mark, system.last, 0
    for row in range(len(system.pivot)):
        parent[row], mark[row], last[row] = -1, row, 0
        node = tables.nodes[system.node[row]]
        for slot in range(node.first, node.last):
            end = tables.node_ends[np.uint64(slot)]
            if _counts(tables, end, closed):
                for n in range(tables.ends[end].first, tables.ends[end].last):
                    at = system.place_of[np.uint64(tables.entries[np.uint64(n)].node)]
                    while at < row and mark[np.uint64(at)] != row:
                        if parent[at] < 0:
                            parent[at] = row
                        last[at] += 1
                        mark[at], at = row, parent[at]
    for row in range(len(system.pivot)):
        total, system.first[row], last[row] = total + last[row], total, total
    return total


@inner
def factorise(tables: Tables, closed: Bools, system: Equations, rows: Ints, lower: Complexes) -> None:
    """Row by row, each from the columns that it reaches in the elimination tree."""
    size, work, mark, stack = len(system.pivot), system.work, system.mark, system.stack
    for row in range(size):
        top, mark[row], work[row], driven = size, row, system.pivot[row], 0j
        node = tables.nodes[system.node[row]]
        for slot in range(node.first, node.last):
            end = tables.node_ends[np.uint64(slot)]
            if not _counts(tables, end, closed):
                continue
            for n in range(tables.ends[end].first, tables.ends[end].last):
                entry = tables.entries[np.uint64(n)]
                at, length = system.place_of[np.uint64(entry.node)], 0
                if at >= size:
                    driven -= entry.y * system.voltage[at]
                elif at <= row:
                    work[np.uint64(at)] += entry.y
                    while mark[np.uint64(at)] != row:
                        stack[length], mark[at], length, at = at, row, length + 1, system.parent[at]
                    while length:
                        top, length = top - 1, length - 1
                        stack[top] = stack[length]
        diagonal, work[row], system.driven[row] = work[row], 0j, driven
        for n in range(top, size):
            column = np.uint64(stack[np.uint64(n)])
            y, work[column], free = work[column], 0j, system.last[column]
            for m in range(system.first[column], free):
                work[np.uint64(rows[np.uint64(m)])] -= lower[np.uint64(m)] * y
            factor = y * system.pivot[column]
            rows[np.uint64(free)], lower[np.uint64(free)], system.last[column] = row, factor, free + 1
            diagonal -= factor * y
        system.pivot[row] = inverse(diagonal)


@inner
def iterate(
    tables: Tables, draws: Records, system: Equations, rows: Ints, lower: Complexes, iterations: int
) -> bool:
    """From the nodes' first guess. Say whether the voltages have settled."""
    size, work, voltage, checkpoint = len(system.pivot), system.work, system.voltage, np.inf
    for at in range(size):
        voltage[at] = tables.nodes[system.node[at]].voltage
    for iteration in range(iterations):
        for at in range(size):
            work[np.uint64(at)] = system.driven[np.uint64(at)]
        for n in range(len(draws)):
            draw = draws[np.uint64(n)]
            across = voltage[np.uint64(draw.at)] - voltage[np.uint64(draw.other)]
            share = _admittance(tables.legs, draw.leg, squared(across))
            current = complex(draw.y.real * share.real, draw.y.imag * share.imag) * across
            work[np.uint64(draw.at)] -= current
            work[np.uint64(draw.other)] += current
        for at in range(size):
            current = work[np.uint64(at)]
            for m in range(system.first[np.uint64(at)], system.last[np.uint64(at)]):
                work[np.uint64(rows[np.uint64(m)])] -= lower[np.uint64(m)] * current
        move = 0.0
        for at in range(size - 1, -1, -1):
            v = work[np.uint64(at)] * system.pivot[np.uint64(at)]
            for m in range(system.first[np.uint64(at)], system.last[np.uint64(at)]):
                v -= lower[np.uint64(m)] * voltage[np.uint64(rows[np.uint64(m)])]
            step, voltage[np.uint64(at)] = squared(v - voltage[np.uint64(at)]), v
            if not step <= move:
                move = step
        if move < TOLERANCE_PU**2:
            return bool(np.isfinite(squared(voltage[0])))
        if iteration % 4 == 3:
            if not move < max(checkpoint, STEP_PU**2):  # short of collapse the moves keep shrinking
                return False
            checkpoint = move
    return bool(checkpoint < STEP_PU**2)


@inlined
def _admittance(legs: Records, n: int, volts_squared: float) -> complex:
    """A leg's conductance and susceptance, as shares of the rated ones. The curve is that of OpenDSS.

    Above its band a load is an impedance. Below, its current falls linearly to the rated impedance's.
    """
    leg = legs[np.uint64(n)]
    v = np.sqrt(volts_squared) / leg.rated
    if v <= leg.lowest:
        return 1 + 1j
    share: complex = leg.above
    if v < leg.low:
        along = (v - leg.lowest) / (leg.low - leg.lowest)
        share = scaled(scaled(leg.below, leg.low * along) + scaled(1 + 1j, leg.lowest * (1 - along)), 1 / v)
    elif v <= leg.high:
        share = leg.impedance + scaled(leg.current + scaled(leg.power, 1 / v), 1 / v)
    return share

"""A conic program over choices, and a bound on it that does not rely on the solver.

Each choice has a weight w and variables of its own, which stand for w times their value under that choice.
Clarabel only proposes multipliers y for the linear rows. With the right signs, every feasible x has
c·x ≥ (c + Aᵀy)·x − b·y, and the least of that over the cones and the variables' ranges is the bound.
So a solve that is inexact, or is cut short, gives a lower figure and never a wrong one.
"""

from typing import Any, NamedTuple, TypeAlias

import clarabel
import numpy as np
from scipy import sparse

from sda_daemon.grid.network import Bools, Floats, Ints

Linear: TypeAlias = Any  # a sparse matrix: a row for each expression, a column for each variable
_ROUNDING = 1e-14  # of the terms that the bound is a sum of
_AS_LENGTHS = np.array([[1.0, 1, 0, 0], [1, -1, 0, 0], [0, 0, 2, 0], [0, 0, 0, 2]])  # v + l ≥ |v − l, 2P, 2Q|


class Rows(NamedTuple):
    """low·w ≤ expression ≤ high·w, with the weight of the row's owner."""

    expression: Linear
    low: Floats
    high: Floats
    owner: Ints


class Relaxed(NamedTuple):
    bound: float  # inf if it is proved that there is no solution
    surcharge: Floats  # by choice: what taking it adds to the bound, at least
    x: Floats  # the solver's solution, which only guides the search


class Program(NamedTuple):
    """Minimise cost·x. The first variables are the weights, and the last choice is always taken."""

    cost: Floats
    owner: Ints  # by variable
    least: Floats  # true of every state, and not imposed
    most: Floats
    size: Floats  # a usual value
    cones: Ints  # rows of the variables v, l, P, Q. In multiples of their sizes, P² + Q² ≤ v·l

    def solve(self, rows: Rows, alive: Bools, time_s: float) -> Relaxed:
        if time_s <= 0:
            return Relaxed(-np.inf, np.zeros(len(alive)), np.zeros(len(self.cost)))
        alive = np.append(alive, True)
        columns, place = np.flatnonzero(alive[self.owner]), np.cumsum(alive[self.owner]) - 1
        kept, ranged = alive[rows.owner], rows.low != rows.high
        equal = np.flatnonzero(kept & ~ranged)
        lower, upper = (np.flatnonzero(kept & ranged & np.isfinite(edge)) for edge in (rows.low, rows.high))
        index, equals = np.concatenate([equal, lower, upper]), 1 + len(equal)
        edge = np.concatenate([rows.low[equal], rows.low[lower], rows.high[upper]])

        # Row 0 says that the last weight is 1. The others are A·x = 0 or A·x ≤ 0, with a largest factor of 1.
        terms = rows.expression[index].tocoo()
        row, column = np.append(terms.row, np.arange(len(index))), np.append(terms.col, rows.owner[index])
        value = np.append(terms.data, -edge) * self.size[column]
        used = alive[self.owner[column]] & (value != 0)
        row, column, value, largest = row[used], place[column[used]], value[used], np.full(len(index), 1e-12)
        np.maximum.at(largest, row, np.abs(value))
        value *= (np.repeat([1, -1, 1], [len(equal), len(lower), len(upper)]) / largest)[row]
        entries = np.append(value, 1), (np.append(row + 1, 0), np.append(column, np.count_nonzero(alive) - 1))
        a = sparse.coo_array(entries, (1 + len(index), len(columns)))
        cost, cones = (self.cost * self.size)[columns], place[self.cones[alive[self.owner[self.cones[:, 0]]]]]

        found, y = _clarabel(cost, a, equals, cones, time_s)
        y[equals:] = y[equals:].clip(0)
        x, surcharge = np.zeros(len(self.cost)), np.zeros(len(alive))
        x[columns] = found * self.size[columns]
        least, most = (self.least / self.size)[columns], (self.most / self.size)[columns]
        rounding = _ROUNDING * (np.abs(y) @ abs(a) + np.abs(cost)) @ np.maximum(-least, most)
        lossless, priced = cost[cones[:, 1]] == 0, y @ a
        if _least(priced, cones, lossless, least, most) - y[0] - rounding > 0:  # even at no cost
            return Relaxed(np.inf, surcharge[:-1], x)
        bound = _least(cost + priced, cones, lossless, least, most) - y[0] - rounding

        # The bound leaves out y·slack. Under a choice, the two slacks of its row add up to the row's width.
        by_row = np.zeros((2, len(kept)))
        by_row[0, lower], by_row[1, upper] = np.split((y[1:] / largest)[len(equal) :], [len(lower)])
        both = np.flatnonzero(by_row.all(axis=0))
        np.add.at(surcharge, rows.owner[both], by_row[:, both].min(axis=0) * (rows.high - rows.low)[both])
        return Relaxed(float(bound) if np.isfinite(bound) else -np.inf, surcharge[:-1], x)


def _least(price: Floats, cones: Ints, lossless: Bools, least: Floats, most: Floats) -> float:
    """No x in the cones and ranges has a lower price·x.

    In a cone, a·l + b·P + c·Q ≥ −v·(b² + c²)/4a for any a > 0. The rest of l's price goes by its range.
    """
    v, current, power = cones[:, 0], cones[:, 1], cones[:, 2:]
    price, pull = price.copy(), (price[power] ** 2).sum(axis=1) / 4
    at_most = np.sqrt(pull * most[v] / most[current].clip(1e-100)).clip(1e-100)  # suits a price of nothing
    a = np.where(price[current] > at_most / np.where(lossless, 1, 100), price[current], at_most)
    np.subtract.at(price, v, pull / a)
    price[current] -= a
    price[power] = 0
    return float(np.minimum(price * least, price * most).sum())


def _clarabel(cost: Floats, a: Linear, equals: int, cones: Ints, time_s: float) -> tuple[Floats, Floats]:
    """A solution, and the multipliers of the linear rows."""
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.time_limit, settings.direct_solve_method = False, time_s, "qdldl"
    settings.tol_gap_abs = settings.tol_gap_rel = 1e-7
    settings.presolve_enable = settings.iterative_refinement_enable = False
    linear, (row, column) = a.shape[0], _AS_LENGTHS.nonzero()
    value = np.append(a.data, np.tile(-_AS_LENGTHS[row, column], len(cones)))
    places = (
        np.append(a.row, linear + 4 * np.arange(len(cones))[:, None] + row),
        np.append(a.col, cones[:, column]),
    )
    whole = sparse.csc_array((value, places), (linear + cones.size, len(cost)))
    kinds = [clarabel.ZeroConeT(equals), clarabel.NonnegativeConeT(linear - equals)]
    kinds += [clarabel.SecondOrderConeT(4)] * len(cones)
    no_squares, b = sparse.csc_array((len(cost), len(cost))), np.eye(1, whole.shape[0])[0]
    scale = 1 + len(cones) / 10  # keeps the multipliers near 1, whatever the size of the grid
    solution = clarabel.DefaultSolver(no_squares, cost * scale, whole, b, kinds, settings).solve()
    x, y = (np.nan_to_num(found, posinf=0, neginf=0) for found in (solution.x, solution.z[:linear]))
    return x, y / scale

"""Beam search outward from the isolated state, a move in each round.

It either seeks to supply all that can be reached. Or it keeps the states that trade load against violation
best, and may leave sections dark. On a small grid the beam holds nearly every state that matters.
"""

from collections.abc import Callable
from dataclasses import dataclass
from heapq import heapify, heappop, heappush

import numpy as np

from sda_daemon.grid.network import Bools, Floats, Ints
from sda_daemon.solver.objective import Rank
from sda_daemon.solver.restoration.neighbours import (
    CLOSE,
    JUDGED,
    LOSS_KW,
    OPEN,
    UNSERVED,
    VIOLATION,
    DarkGrid,
    neighbours,
    visit,
)
from sda_daemon.solver.tuning import RESTORATION

MANUAL = 1 / 64  # of an operation: it settles a tie, and no more


@dataclass(frozen=True, eq=False)
class _Round:
    """The states that one round has met."""

    origins: Bools  # a row for each state that they came from
    origin: Ints
    table: Floats  # as `neighbours` gives it
    spent: Floats  # on operations
    parted: Bools  # whether a move on the way left a section dark
    keys: Ints  # the same for states that differ only in the end at which a line is open

    def closed(self, n: int) -> Bools:
        closed: Bools = self.origins[self.origin[n]].copy()
        for k in self.table[n, : OPEN + 1].tolist():
            closed[int(k)] ^= k >= 0
        return closed

    def rank(self, n: int) -> Rank:
        row = self.table[n].tolist()
        return Rank(row[VIOLATION], row[UNSERVED] + float(self.spent[n]), row[LOSS_KW])


class Beam:
    """It improves on a state and its rank. Switches with the same `twin` make states that count as one."""

    def __init__(
        self, grid: DarkGrid, twin: Ints, rank: Rank, closed: Bools, allowed: Callable[[Bools], bool]
    ) -> None:
        self.rank, self.closed, self.work = rank, closed, 0
        self._grid, self._start, self._allowed = grid, grid.start, allowed
        self._prices, self._keys = np.append(grid.prices, 0.0), np.append(_scattered(twin), 0)

    def descend(self, width: int, in_part: bool, thorough: bool, most_work: float) -> None:
        beam, parted = self._start[None].copy(), np.zeros(1, bool)
        seen, nearest, idle = {int(self._start @ self._keys[:-1])}, (np.inf, np.inf), 0
        for _ in range(RESTORATION.most_rounds):
            met = self._expand(beam, parted, in_part, thorough)
            gained, fresh = self._take_best(met, width), {}
            promising = self._most_promising(met, in_part, 4 * width)
            for n, key in zip(promising.tolist(), met.keys[promising].tolist(), strict=True):
                if key not in seen:
                    seen.add(key)
                    fresh[n] = met.closed(n)
                    if len(fresh) == width:
                        break
            if not fresh:
                return
            beam, parted = np.array(list(fresh.values())), met.parted[list(fresh)]
            here = min(map(tuple, met.table[list(fresh)][:, [UNSERVED, VIOLATION]].tolist()))
            nearer = here < (nearest[0], nearest[1] * RESTORATION.progress)
            idle, nearest = 0 if gained or nearer else idle + 1, min(here, nearest)
            if idle == RESTORATION.patience or self.work > most_work:
                return

    def _expand(self, beam: Bools, parted: Bools, in_part: bool, thorough: bool) -> _Round:
        most = np.inf if self.rank.violation else self.rank.cost
        tables = [neighbours(self._grid, closed, in_part, thorough, most) for closed in beam]
        table, origin = np.concatenate(tables), np.repeat(np.arange(len(beam)), list(map(len, tables)))
        moved, (close, opened) = beam != self._start, table[:, : OPEN + 1].astype(int).T
        self.work += int(table[:, JUDGED].sum()) * len(self._grid.worth) + len(table) * RESTORATION.move_work
        spent = (moved @ self._prices[:-1])[origin]
        for k in (close, opened):  # -1 has the last price, which is 0
            spent += np.where(moved[origin, k], -1, 1) * self._prices[k]
        keys = (beam @ self._keys[:-1])[origin] + self._keys[close] - self._keys[opened]
        return _Round(beam, origin, table, spent, parted[origin] | (close < 0) & (opened >= 0), keys)

    def _take_best(self, met: _Round, most_judged: int) -> bool:
        """A state that was only foreseen is judged when its turn comes, and then waits for its true turn."""
        table, tried, best = met.table, set[bytes](), self.rank
        cheaper = table[:, UNSERVED] + met.spent <= best.cost + MANUAL / 2
        hopeful = (table[:, VIOLATION] < best.violation) | (table[:, VIOLATION] == best.violation) & cheaper
        rows = np.flatnonzero(hopeful)
        turns = table[rows, VIOLATION].round(10), (table[rows, UNSERVED] + met.spent[rows]).round(4)
        waiting = list(zip(*(each.tolist() for each in (*turns, table[rows, LOSS_KW], rows)), strict=True))
        heapify(waiting)
        while waiting and len(tried) < RESTORATION.most_orders:
            if not met.rank(n := heappop(waiting)[-1]) < best:
                break
            closed = met.closed(n)
            if table[n, JUDGED]:
                if closed.tobytes() not in tried and self._allowed(closed):
                    self.rank, self.closed = met.rank(n), closed
                    return True
                tried.add(closed.tobytes())
            elif most_judged:
                table[n, VIOLATION:], most_judged = visit(self._grid, closed)[VIOLATION:], most_judged - 1
                rank, self.work = met.rank(n), self.work + len(self._grid.worth)
                heappush(waiting, (round(rank.violation, 10), round(rank.cost, 4), rank.loss_kw, n))
        return False

    def _most_promising(self, met: _Round, in_part: bool, count: int) -> Ints:
        """The states from which one more move might beat the best, in the order in which to keep them."""
        violation, unserved = met.table[:, VIOLATION], met.table[:, UNSERVED].round(4)
        rows = met.table[:, CLOSE] + met.table[:, OPEN] > -2
        if not self.rank.violation:
            hopeful = unserved * met.parted + met.spent + 1 <= self.rank.cost + MANUAL / 2
            best = met.parted & (violation == 0) & (unserved + met.spent <= self.rank.cost + MANUAL / 2)
            rows &= hopeful | best
        order = np.flatnonzero(rows)
        order = order[
            np.lexsort((met.table[order, LOSS_KW], met.spent[order], violation[order], unserved[order]))
        ]
        return _by_fronts(order, violation, count) if in_part else order


def _scattered(numbers: Ints) -> Ints:
    """A hash of each. Their sums wrap round, and hardly ever meet."""
    mixed = (numbers + 1) * 0x2545F4914F6CDD1D
    return np.asarray((mixed ^ mixed >> 29) * 0x3C79AC492BA7B653)


def _by_fronts(order: Ints, violation: Floats, count: int) -> Ints:
    """First those that none beats in both load and violation, evenly spread; then the same of the rest."""
    fronts = [order[:0]]
    while len(order) and count > 0:
        values = violation[order]
        leads = values < np.minimum.accumulate(np.append(np.inf, values[:-1]))
        leads[0] = True
        front, order = order[leads], order[~leads]
        fronts.append(front[np.argsort(np.arange(len(front)) * 0.618034 % 1)])
        count -= len(front)
    return np.concatenate(fronts)

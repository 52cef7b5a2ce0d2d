"""What the choices that are left imply: which are impossible, the least flows, the highest voltages."""

from itertools import permutations
from typing import NamedTuple

import networkx as nx
import numpy as np

from sda_daemon.grid.network import Bools, Floats
from sda_daemon.solver.bound.choices import NONE, ChainPath, Choices
from sda_daemon.solver.bound.ranges import terminals

_FLOW_PASSES = 30  # each is valid, and reaches one chain further
_MARGIN_PU = 1e-9  # for rounding, where a flow or a voltage is known exactly


class Implied(NamedTuple):
    alive: Bools
    least_fed: Floats  # (feeding choices, 2): the P and Q that each delivers at the junction which it feeds
    v_high: Floats  # by junction


class Propagation:
    def __init__(self, choices: Choices) -> None:
        self._choices, self._first = choices, choices.first[:-1]
        self.feeding = np.flatnonzero(choices.fed_side != NONE)
        chain, side = choices.chain[self.feeding], choices.fed_side[self.feeding]
        self._head, self._tail = choices.ends[chain, side], choices.ends[chain, 1 - side]
        self._sources = len(choices.network.sources)
        self._meshed = np.array([path.meshed for path in choices.paths], bool)[choices.chain]

        ends_at: list[list[int]] = [[] for _ in choices.junctions]
        for end, junction in enumerate(choices.ends.ravel().tolist()):
            ends_at[junction].append(end)
        pairs = [pair for ends in ends_at[self._sources :] for pair in permutations(ends, 2)]
        self._end, self._other_end = np.array(pairs, np.int64).reshape(-1, 2).T

        self._own = choices.draws.least[:, :2]
        self._stubs = choices.stubs.least[:, :2].reshape(-1, 2, 2)
        walks = [self._walk(choices.paths[c], s) for c, s in zip(chain.tolist(), side.tolist(), strict=True)]
        self._inside, exported, self._drop, self._gain = np.split(
            np.array(walks).reshape(-1, 8), [2, 4, 7], axis=1
        )
        # No part of the grid draws less than everything in it that can export.
        at_junctions = self._own[choices.junctions].clip(None, 0)
        self._floor = exported[side == 0].sum(axis=0) + at_junctions.sum(axis=0)
        for c in np.setdiff1d(np.arange(len(choices.paths)), chain).tolist():
            self._floor += self._walk(choices.paths[c], 0)[2:4]

    def _walk(self, path: ChainPath, fed_side: int) -> Floats:
        """Go up a closed chain from the end that it feeds with at least S.

        Return the least that the chain itself draws, the least that any part of it draws, and the factors in
        v_up ≥ drop·(P, Q, 1) + gain·v_fed.
        """
        choices, circuit = self._choices, self._choices.network.circuit
        order = slice(None, None, -1 if fed_side else 1)
        branch, buses = path.branches[order], path.buses[order]
        z, y = circuit.z[branch], circuit.y_half[branch]
        below, above = terminals(circuit, branch, buses[:-1]), terminals(circuit, branch, buses[1:])
        v = np.column_stack([choices.draws.v_low[buses], choices.draws.v_high[buses]])
        v_below, v_above = v[:-1] * below.gain[:, None], v[1:] * above.gain[:, None]
        drawn = np.zeros((len(branch), 4, 2))  # by the lower shunt, the impedance, the upper one and the bus
        for part, seen in ((0, v_below), (2, v_above)):
            drawn[:, part] = (np.column_stack([y.real, -y.imag])[:, :, None] * seen[:, None]).min(axis=2)
        drawn[:, 1, 1] = z.imag.clip(None, 0) * choices.most_current[branch]
        drawn[:-1, 3] = self._own[buses[1:-1]]
        so_far = drawn.reshape(-1, 2).cumsum(axis=0)
        gain = np.cumprod((below.gain / above.gain)[::-1])[::-1]
        weight = 2 * gain / below.gain
        rx = np.column_stack([z.real, z.imag.clip(0)])
        series_capacitor = z.imag.clip(None, 0) * np.sqrt(choices.most_current[branch] * v_below[:, 1])
        constant = weight @ ((rx * so_far[::4]).sum(axis=1) + series_capacitor)
        return np.concatenate(
            [so_far[-1], drawn.clip(None, 0).sum(axis=(0, 1)), weight @ rx, [constant, gain[0]]]
        )

    def implied(self, alive: Bools) -> Implied | None:
        """None if no radial state within limits has only these choices."""
        choices = self._choices
        while True:
            radial = self.radial(alive)
            if radial is None:
                return None
            least_fed = self._least_fed(radial)
            v_high = self._highest_voltages(radial, least_fed)
            v_low = np.maximum(
                choices.stubs.v_low,
                choices.draws.v_low[choices.junctions][choices.ends[choices.chain].ravel()],
            )
            too_low = v_low > np.minimum(choices.stubs.v_high, v_high[choices.ends[choices.chain].ravel()])
            alive = radial & ~too_low.reshape(-1, 2).any(axis=1)
            if (alive == radial).all():
                return Implied(alive, least_fed, v_high)

    def radial(self, alive: Bools) -> Bools | None:
        """Each junction but a source is fed by one chain, and not by way of itself."""
        choices, junctions = self._choices, len(self._choices.junctions)
        alive, head, tail = alive.copy(), self._head, np.where(self._tail < self._sources, 0, self._tail)
        alive[self.feeding[head < self._sources]] = False
        while True:
            count = np.count_nonzero(alive)
            arcs = np.flatnonzero(alive[self.feeding])
            graph = nx.DiGraph(zip(tail[arcs].tolist(), head[arcs].tolist(), strict=True))
            graph.add_node(0)
            dominator = nx.immediate_dominators(graph, 0)
            if len(dominator.keys() - {0}) < junctions - self._sources:
                return None
            for arc, above, fed in zip(arcs.tolist(), tail[arcs].tolist(), head[arcs].tolist(), strict=True):
                while above not in (0, fed):
                    above = dominator[above]
                alive[self.feeding[arc]] = above == 0
            while True:
                left, feeds = np.add.reduceat(alive, self._first), alive[self.feeding]
                parents = np.bincount(head[feeds], minlength=junctions)
                certain = feeds & ((left[choices.chain[self.feeding]] == 1) | (parents[head] == 1))
                settled = np.bincount(head[certain], minlength=junctions)
                taken = np.bincount(choices.chain[self.feeding[certain]], minlength=len(left))
                if not (left.all() and parents[self._sources :].all()) or max(*settled, *taken) > 1:
                    return None
                kept = alive & (taken[choices.chain] == 0)
                kept[self.feeding] = certain | (kept[self.feeding] & (settled[head] == 0))
                if (kept == alive).all():
                    break
                alive = kept
            if np.count_nonzero(alive) == count:
                return alive

    def _least_fed(self, alive: Bools) -> Floats:
        """A junction draws its own load, and the least that each of its other chains can."""
        choices, feeding = self._choices, self.feeding
        side = choices.fed_side[feeding]
        end, own = 2 * choices.chain[feeding] + side, self._own[choices.junctions[self._head]]
        least, drawn = np.tile(self._floor, (len(feeding), 1)), self._stubs.copy()
        for _ in range(_FLOW_PASSES):
            drawn[feeding, 1 - side] = least + self._inside
            drawn[self._meshed] = -np.inf
            drawn[feeding, side] = drawn[~alive] = np.inf
            by_end = np.minimum.reduceat(drawn, self._first).reshape(-1, 2)
            by_end[by_end == np.inf] = -np.inf  # that chain feeds the junction, so no other does
            others = np.zeros_like(by_end)
            np.add.at(others, self._end, by_end[self._other_end])
            before, least = least, np.maximum(least, own + others[end])
            if (before == least).all():
                break
        least[self._meshed[feeding]] = -np.inf
        return np.asarray(least - _MARGIN_PU)

    def _highest_voltages(self, alive: Bools, least_fed: Floats) -> Floats:
        """The best that any path from a source can give. No path has more chains than there are junctions."""
        arcs = np.flatnonzero(alive[self.feeding])
        head, tail, gain = self._head[arcs], self._tail[arcs], self._gain[arcs, 0]
        known = np.isfinite(least_fed[arcs, 0])
        flows = np.where(known[:, None], least_fed[arcs], 0)
        drop = np.where(known, (self._drop[arcs, :2] * flows).sum(axis=1) + self._drop[arcs, 2], -1e30)
        limit = self._choices.draws.v_high[self._choices.junctions]
        highest = np.where(np.arange(len(limit)) < self._sources, limit, -np.inf)
        for _ in limit:
            before = highest.copy()
            np.maximum.at(highest, head, np.minimum((highest[tail] - drop) / gain + _MARGIN_PU, limit[head]))
            if (before == highest).all():
                break
        return highest

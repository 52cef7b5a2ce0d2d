"""What hangs on what, in one switch state."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sda_daemon.grid.compiled import compiled, inlined
from sda_daemon.grid.network import Bools, Circuit, Ints, Network, frozen

SOURCE = -1
DARK = -2


@dataclass(frozen=True, eq=False)
class Feeders:
    """A spanning forest of the closed branches, and the feeders in it.

    A feeder is what hangs on one outgoing branch of a substation's busbar. An infeed is what hangs on one
    branch at a source: as a rule a transformer, with all its feeders. Those that a loop joins count as one.
    """

    network: Network
    infeed: Ints  # for each bus, the branch by which its supply leaves a source; or SOURCE, or DARK
    parent_branch: Ints  # -1 at sources and dark buses
    parent_bus: Ints
    order: Ints  # the supplied buses, parents first
    links: Ints  # the closed branches that the forest leaves out: one for each live loop

    @property
    def supplied(self) -> Bools:
        return np.greater(self.infeed, DARK)

    @cached_property
    def feeder(self) -> Ints:
        """For each bus, the branch at the head of its feeder; SOURCE at a busbar and above it; or DARK."""
        return feeder_heads(self.network, self.network.substation)

    def heads_at(self, branches: Sequence[int]) -> set[int]:
        """The feeders that a change of these branches bears on.

        Those at their ends; and for a branch within a substation, all that the substation's infeed supplies.
        """
        if not len(branches):
            return set()
        circuit = self.network.circuit
        ends = np.stack([circuit.from_bus, circuit.to_bus])[:, list(branches)]
        within = ends[:, self.network.substation[ends].all(axis=0)].ravel()
        heads = self.feeder[ends.ravel()]
        return set(heads[heads >= 0].tolist()) | self._heads_of_infeeds(self.infeed[within])

    def heads_below(self, buses: Bools) -> set[int]:
        """The feeders that these buses lie on, and for a source or a busbar all that it helps to supply."""
        if not buses.any():
            return set()
        circuit, above = self.network.circuit, buses & (self.feeder == SOURCE)
        leaving = self.network.closed & (above[circuit.from_bus] | above[circuit.to_bus])
        heads = self.feeder[buses]
        return set(heads[heads >= 0].tolist()) | self.heads_at(np.flatnonzero(leaving).tolist())

    def _heads_of_infeeds(self, infeeds: Ints) -> set[int]:
        heads = self.feeder[np.isin(self.infeed, infeeds[infeeds >= 0])]
        return set(heads[heads >= 0].tolist())

    def path(self, a: int, b: int) -> list[int]:
        """The branches from bus `a` to bus `b`, by way of the sources if need be."""
        up, down = (_to_source(self.parent_bus, self.parent_branch, bus).tolist() for bus in (a, b))
        while up and down and up[-1] == down[-1]:
            up.pop()
            down.pop()
        path: list[int] = up + down[::-1]
        return path


def feeders(network: Network) -> Feeders:
    """Trace every feeder from its source."""
    return Feeders(network, *_forest(network.circuit, network.closed))


def feeder_heads(network: Network, substation: Bools) -> Ints:
    """For each bus, the branch by which its supply leaves these buses; or SOURCE, or DARK."""
    return _heads(network.circuit, network.closed, substation)


def loop_of(network: Network, branch: int) -> list[int]:
    """The other branches of the loop that `branch` makes when closed, in order; none if it makes no loop."""
    closed = network.closed.copy()
    closed[branch] = False
    forest = feeders(network.at(closed=closed))
    a, b = network.circuit.from_bus[branch], network.circuit.to_bus[branch]
    return forest.path(a, b) if forest.infeed[a] != DARK and forest.infeed[b] != DARK else []


def joined_to(network: Network, buses: Iterable[int], through: Bools) -> Bools:
    """These buses, and all that they reach through these branches."""
    return _joined(network.circuit, frozen(through.copy()), np.fromiter(buses, np.int64))


@inlined
def across(circuit: Circuit, branch: int, bus: int) -> int:
    """The bus at the other end of a branch."""
    other: int = circuit.from_bus[branch] + circuit.to_bus[branch] - bus
    return other


@compiled
def _to_source(parent_bus: Ints, parent_branch: Ints, bus: int) -> Ints:
    branches, count = np.full(len(parent_bus), 0), 0
    while parent_bus[bus] >= 0:
        branches[count], bus, count = parent_branch[bus], parent_bus[bus], count + 1
    return branches[:count]


@compiled
def _joined(circuit: Circuit, through: Bools, buses: Ints) -> Bools:
    mark, queue, count = np.full(len(circuit.y_bus), DARK), np.full(len(circuit.y_bus), 0), 0
    for bus in buses:
        if mark[bus] == DARK:
            mark[bus], queue[count], count = 0, bus, count + 1
    reached = np.full(len(mark), False)
    for bus in queue[: _spread(circuit, through, np.full(len(mark), True), mark, queue, 0, count)]:
        reached[bus] = True
    return reached


@compiled
def _heads(circuit: Circuit, closed: Bools, substation: Bools) -> Ints:
    """First go through the substations, then down each branch that leaves them."""
    buses = len(substation)
    head, queue, count = np.full(buses, DARK), np.full(buses, 0), 0
    for source in circuit.sources:
        head[source], queue[count] = SOURCE, source
        count += 1
    count = _spread(circuit, closed, substation, head, queue, 0, count)
    anywhere = np.full(buses, True)
    for busbar in queue[:count]:
        for leaving in circuit.incident[circuit.first[busbar] : circuit.first[busbar + 1]]:
            bus = across(circuit, leaving, busbar)
            if closed[leaving] and head[bus] == DARK:
                head[bus], queue[count] = leaving, bus
                count = _spread(circuit, closed, anywhere, head, queue, count, count + 1)
    return head


@inlined
def _spread(
    circuit: Circuit, closed: Bools, within: Bools, head: Ints, queue: Ints, at: int, count: int
) -> int:
    """Pass the heads of the queued buses on to all that they reach. Return the queue's new length."""
    while at < count:
        bus = queue[at]
        at += 1
        for k in circuit.incident[circuit.first[bus] : circuit.first[bus + 1]]:
            other = across(circuit, k, bus)
            if closed[k] and within[other] and head[other] == DARK:
                head[other], queue[count] = head[bus], other
                count += 1
    return count


@compiled
def _forest(circuit: Circuit, closed: Bools) -> tuple[Ints, Ints, Ints, Ints, Ints]:
    buses = len(circuit.y_bus)
    feeder, parent_branch, parent_bus = np.full(buses, DARK), np.full(buses, -1), np.full(buses, -1)
    order, links, used = np.full(buses, 0), np.full(len(closed), 0), np.full(len(closed), 0)
    count = link_count = 0
    for source in circuit.sources:
        feeder[source] = SOURCE
        order[count] = source
        count += 1
    for source in circuit.sources:
        for slot in range(circuit.first[source], circuit.first[source + 1]):
            bus, start, stop, visited = source, slot, slot + 1, count
            while True:
                for k in circuit.incident[start:stop]:
                    if not closed[k] or used[k]:
                        continue
                    used[k] = 1
                    child = across(circuit, k, bus)
                    if feeder[child] == DARK:
                        feeder[child], parent_branch[child], parent_bus[child] = (
                            circuit.incident[slot],
                            k,
                            bus,
                        )
                        order[count] = child
                        count += 1
                    else:
                        links[link_count] = k
                        link_count += 1
                if visited == count:
                    break
                bus = order[visited]
                start, stop, visited = circuit.first[bus], circuit.first[bus + 1], visited + 1
    return feeder, parent_branch, parent_bus, order[:count], links[:link_count]

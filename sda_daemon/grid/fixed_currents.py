"""The loss of many switch states at once, with the buses' currents held as in one AC power flow.

The difference between two states then misses only the change of the voltages. Where a loop has no switch,
the branch that closes it keeps its current, and counts as a load at its ends.
"""

import numpy as np

from sda_daemon.grid.arithmetic import squared
from sda_daemon.grid.compiled import compiled
from sda_daemon.grid.flow import Flow
from sda_daemon.grid.network import BASE_KVA, Bools, Circuit, Complexes, Floats, Ints, Network
from sda_daemon.grid.topology import feeders


def tree_of(network: Network, closed: Bools) -> Ints:
    """A row of bus, parent and branch for each bus that is fed, leaves first. The other rows are -1."""
    forest, tree = feeders(network.at(closed=closed)), np.full((len(network.bus_ids), 3), -1, np.int64)
    buses = forest.order[len(network.sources) :][::-1]
    tree[: len(buses)] = np.column_stack([buses, forest.parent_bus[buses], forest.parent_branch[buses]])
    return tree


def drawn_currents(flow: Flow) -> Complexes:
    """What each bus takes from its tree, in per unit."""
    return _drawn(flow.network.circuit, flow.solution.current, flow.solution.parent_branch)


def losses_kw(network: Network, trees: Ints, drawn: Complexes) -> Floats:
    """The loss of each of these stacked trees, summed over the rows of `drawn`."""
    return _losses(network.circuit, trees, drawn) * BASE_KVA


@compiled
def _drawn(circuit: Circuit, current: Complexes, parent_branch: Ints) -> Complexes:
    drawn = np.full(len(parent_branch), 0j)
    for k in parent_branch:
        if k >= 0:
            drawn[circuit.from_bus[k]] -= current[k]
            drawn[circuit.to_bus[k]] += current[k]
    for source in circuit.sources:
        drawn[source] = 0
    return drawn


@compiled
def _losses(circuit: Circuit, trees: Ints, drawn: Complexes) -> Floats:
    losses, below = np.empty(len(trees)), np.full(drawn.shape[1], 0j)
    for n in range(len(trees)):
        loss = 0.0
        for row in range(len(drawn)):
            for bus in range(len(below)):
                below[bus] = drawn[row, bus]
            for at in range(len(below)):
                if trees[n, at, 0] < 0:
                    break
                current = below[np.uint64(trees[n, at, 0])]
                below[np.uint64(trees[n, at, 1])] += current
                loss += circuit.z[np.uint64(trees[n, at, 2])].real * squared(current)
        losses[n] = loss
    return losses

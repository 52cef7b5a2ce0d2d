"""The loss of many switch states at once, with the buses' currents held as in one AC power flow.

The difference between two states then misses only the change of the voltages. Where a loop has no switch,
the branch that closes it keeps its current, and counts as a load at its ends.

A balanced grid has one *channel* of current. Three phases have six, each phase and each sum of two, because
conj(I)·R·I is a sum of their squares with a resistance for each.
"""

import numpy as np

from sda_daemon.grid.arithmetic import squared
from sda_daemon.grid.compiled import compiled
from sda_daemon.grid.flow import Flow
from sda_daemon.grid.network import BASE_KVA, Bools, Circuit, Complexes, Floats, Ints, Network
from sda_daemon.grid.phases.tables import ROW, unpacked
from sda_daemon.grid.topology import feeders

_PHASES_OF = np.array([[1, 0, 0], [0, 1, 0], [0, 0, 1], [1, 1, 0], [1, 0, 1], [0, 1, 1]])  # by channel


def tree_of(network: Network, closed: Bools) -> Ints:
    """A row of bus, parent and branch for each bus that is fed, leaves first. The other rows are -1."""
    forest, tree = feeders(network.at(closed=closed)), np.full((len(network.bus_ids), 3), -1, np.int64)
    buses = forest.order[len(network.sources) :][::-1]
    tree[: len(buses)] = np.column_stack([buses, forest.parent_bus[buses], forest.parent_branch[buses]])
    return tree


def drawn_count(network: Network) -> int:
    """The length of `drawn_currents`."""
    return len(network.bus_ids) * (len(_PHASES_OF) if network.has_phases else 1)


def drawn_currents(flow: Flow) -> Complexes:
    """What each bus takes from its tree, in per unit, one channel after another."""
    network, current = flow.network, flow.solution.current[None]
    if network.has_phases:
        current = _PHASES_OF @ flow.solution.phases[: ROW * len(network.closed)].reshape(-1, ROW)[:, :3].T
    return _drawn(network.circuit, current, flow.solution.parent_branch)


def losses_kw(network: Network, trees: Ints, drawn: Complexes) -> Floats:
    """The loss of each of these stacked trees, summed over the rows of `drawn`."""
    resistance = network.circuit.z.real[None]
    if network.has_phases:
        r = unpacked(network.circuit.phases).branches["resistance"]
        r = (r + r.mT) / 2
        resistance = np.hstack(
            [2 * r.diagonal(axis1=1, axis2=2) - r.sum(axis=2), r[:, [0, 0, 1], [1, 2, 2]]]
        ).T
    return _losses(resistance.copy(), trees, drawn) * BASE_KVA


@compiled
def _drawn(circuit: Circuit, current: Complexes, parent_branch: Ints) -> Complexes:
    buses = len(parent_branch)
    drawn = np.full(len(current) * buses, 0j)
    for channel in range(len(current)):
        for k in parent_branch:
            if k >= 0:
                drawn[channel * buses + circuit.from_bus[k]] -= current[channel, k]
                drawn[channel * buses + circuit.to_bus[k]] += current[channel, k]
        for source in circuit.sources:
            drawn[channel * buses + source] = 0
    return drawn


@compiled
def _losses(resistance: Floats, trees: Ints, drawn: Complexes) -> Floats:
    losses, below = np.empty(len(trees)), np.full(trees.shape[1], 0j)
    for n in range(len(trees)):
        loss = 0.0
        for row in range(len(drawn)):
            for channel in range(len(resistance)):
                for bus in range(len(below)):
                    below[bus] = drawn[row, channel * len(below) + bus]
                for at in range(len(below)):
                    if trees[n, at, 0] < 0:
                        break
                    current = below[np.uint64(trees[n, at, 0])]
                    below[np.uint64(trees[n, at, 1])] += current
                    loss += resistance[channel, np.uint64(trees[n, at, 2])] * squared(current)
        losses[n] = loss
    return losses

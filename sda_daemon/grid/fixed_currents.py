"""The loss of many switch states at once, with the buses' currents held as in one AC power flow.

It is exact for the state of that flow. For others it misses only the change of the voltages.
"""

import numpy as np

from sda_daemon.grid.arithmetic import squared
from sda_daemon.grid.compiled import compiled
from sda_daemon.grid.flow import Flow
from sda_daemon.grid.network import BASE_KVA, Bools, Circuit, Complexes, Floats, Ints, Network
from sda_daemon.grid.topology import feeders


def tree_of(network: Network, closed: Bools) -> Ints:
    """Rows of bus, parent and branch, leaves first; -1 for no row. A closed loop's last branch has no bus."""
    forest, tree = feeders(network.at(closed=closed)), np.full((len(closed), 3), -1)
    links, buses = len(forest.links), forest.order[len(network.sources) :][::-1]
    tree[:links, 2] = forest.links
    tree[links : links + len(buses)] = np.column_stack(
        [buses, forest.parent_bus[buses], forest.parent_branch[buses]]
    )
    return tree


def loss_changes_kw(flow: Flow, trees: Ints) -> Floats:
    """By how much each of these stacked `tree_of`s loses more than the flow's state."""
    return _changes(flow.network.circuit, flow.solution.current, trees) * BASE_KVA


@compiled
def _changes(circuit: Circuit, current: Complexes, trees: Ints) -> Floats:
    drawn, below = np.zeros(len(circuit.y_bus), np.complex128), np.zeros(len(circuit.y_bus), np.complex128)
    changes, present = np.zeros(len(trees)), 0.0
    for k, i in enumerate(current):
        drawn[circuit.from_bus[k]] -= i
        drawn[circuit.to_bus[k]] += i
        present += circuit.z[k].real * squared(i)
    for n, tree in enumerate(trees):
        for bus, i in enumerate(drawn):
            below[bus] = i
        loss = 0.0
        for row in range(len(tree)):
            bus, parent, k = tree[row, 0], tree[row, 1], tree[row, 2]
            if bus >= 0:
                i = below[np.uint64(bus)]
                below[np.uint64(parent)] += i
            elif k >= 0:  # it keeps its current
                i = current[k]
                below[circuit.from_bus[k]] += i
                below[circuit.to_bus[k]] -= i
            else:
                break
            loss += circuit.z[np.uint64(k)].real * squared(i)
        changes[n] = loss - present
    return changes

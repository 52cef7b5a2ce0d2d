"""Open the loops of a meshed start, so that the search has a radial state to begin from."""

from collections.abc import Iterator

import numpy as np

from sda_daemon.grid import Flow, Network, feeders
from sda_daemon.grid.levels import branch_levels
from sda_daemon.grid.network import Bools
from sda_daemon.grid.phases.tables import widths


def made_radial(flow: Flow) -> Flow:
    """Keep the branches that may not move, those of more phases, and of more current (Kruskal's rule)."""
    network, circuit = flow.network, flow.network.circuit
    if not flow.most_loops:
        return flow
    if not (network.switchable & on_loops(network)).any():
        return flow
    from networkx.utils import UnionFind

    joined: UnionFind[int] = UnionFind()
    closed, current = network.closed.copy(), np.nan_to_num(flow.current_a).round(6)
    joined.union(*network.sources.tolist())
    width = widths(network)
    live = np.flatnonzero(closed & flow.supplied[circuit.from_bus]).tolist()
    for k in sorted(
        live, key=lambda k: (network.switchable[k], -width[k], -current[k], network.branch_ids[k])
    ):
        a, b = int(circuit.from_bus[k]), int(circuit.to_bus[k])
        closed[k] = joined[a] != joined[b] or not network.switchable[k]
        joined.union(a, b)
    return flow.at(closed)


def on_loops(network: Network) -> Bools:
    """The branches of the loops that are closed."""
    found = np.zeros(len(network.closed), bool)
    found[[k for loop in _loops(network) for k in loop]] = True
    return found


def without_loops_from_below(flow: Flow, level: Bools) -> Bools:
    """The switches of one level, but for those on a closed loop through a lower one.

    To open that loop here would feed buses backwards, so it opens on the lower level or not at all.
    """
    if not flow.most_loops or not level.any():
        return level
    free, kv = level.copy(), branch_levels(flow.network)
    own_kv = kv[level].min()
    for loop in _loops(flow.network):
        free[loop] &= kv[loop].min() >= own_kv
    return free


def _loops(network: Network) -> Iterator[list[int]]:
    forest, circuit = feeders(network), network.circuit
    return ([k, *forest.path(circuit.from_bus[k], circuit.to_bus[k])] for k in forest.links.tolist())

"""Open the loops of a meshed start, so that the search has a radial state to begin from."""

import numpy as np

from sda_daemon.grid import Flow, feeders
from sda_daemon.grid.phases.tables import widths


def made_radial(flow: Flow) -> Flow:
    """Keep the branches that may not move, those of more phases, and of more current (Kruskal's rule)."""
    network, circuit = flow.network, flow.network.circuit
    if not flow.most_loops:
        return flow
    forest = feeders(network)
    loops = ([k, *forest.path(circuit.from_bus[k], circuit.to_bus[k])] for k in forest.links.tolist())
    if not any(network.switchable[loop].any() for loop in loops):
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

"""Which FTU measures which buses and owns which switches."""

from collections import defaultdict
from collections.abc import Collection
from itertools import count as counting
from typing import NamedTuple

import networkx as nx
import numpy as np

from sda_daemon.grid.network import Network

DEFAULT_FTUS = 200
"""One FTU a bus, up to this many: a broker's stock limit on connections is about 1,000."""


class FtuPoints(NamedTuple):
    """One FTU's share of the grid, as indices."""

    ftu: str
    buses: tuple[int, ...]
    switches: tuple[int, ...]


def along_feeders(network: Network) -> list[int]:
    """Every bus, in an order that keeps neighbours together."""
    graph: nx.Graph[int] = nx.empty_graph(len(network.bus_ids))
    ends = np.column_stack([network.circuit.from_bus, network.circuit.to_bus])
    graph.add_edges_from((-1, source) for source in network.sources.tolist())
    graph.add_edges_from(ends[network.closed].tolist())
    supplied = list(nx.dfs_preorder_nodes(graph, -1))[1:]
    return supplied + sorted(set(graph) - {-1, *supplied})


def assign(network: Network, count: int | None = None, watched: Collection[int] = ()) -> list[FtuPoints]:
    """Keep the file's FTUs, and deal what they leave to at most `count` more, named ftu-1, ftu-2 and so on.

    Fixed branches are nobody's, unless the file assigns them or they are `watched`.
    """
    buses: dict[str, list[int]] = defaultdict(list)
    switches: dict[str, list[int]] = defaultdict(list)
    real = [bus for bus in along_feeders(network) if not network.internal[bus]]
    free = [bus for bus in real if network.bus_ftu[bus] is None]
    owner = {bus: ftu for bus in real if (ftu := network.bus_ftu[bus]) is not None}
    taken = {*network.bus_ftu, *network.branch_ftu}
    names = (name for number in counting(1) if (name := f"ftu-{number}") not in taken)
    if free:
        for share in np.array_split(free, min(count or DEFAULT_FTUS, len(free))):
            owner |= dict.fromkeys(share.tolist(), next(names))
    for bus in real:
        buses[owner[bus]].append(bus)
    for branch, ftu in enumerate(network.branch_ftu):
        if ftu is not None or network.switchable[branch] or branch in watched:
            ends = int(network.circuit.to_bus[branch]), int(network.circuit.from_bus[branch])
            switches[ftu or owner.get(ends[0]) or owner.get(ends[1]) or owner[real[0]]].append(branch)
    return [FtuPoints(ftu, tuple(buses[ftu]), tuple(switches[ftu])) for ftu in {**buses, **switches}]

"""Which buses belong to a substation, so that the branches which leave them are feeders."""

import numpy as np

from sda_daemon.grid.network import BASE_KVA, Bools, Network
from sda_daemon.grid.topology import feeders

HIGH_VOLTAGE_KV = 52.0
"""Where medium voltage ends, as switchgear standards have it."""
LINK_OHM = 0.01
LINK_PU = 1e-4
"""A branch below both, and far shorter than the grid's usual line, can be a link between busbars."""


def substation_buses(normal: Network) -> Bools:
    """Mark the sources, the way from them to the substations' transformers, and the busbars behind those."""
    walk = _StationWalk(normal)
    inside = normal.circuit.v_source != 0
    inside[walk.ways_to_transformers()] = True
    waiting = np.flatnonzero(inside).tolist()
    while waiting:
        bus = waiting.pop()
        for k, other in walk.branches_at(bus):
            if normal.closed[k] and not inside[other] and walk.stays_inside(bus, k):
                inside[other] = True
                waiting.append(other)
    return np.asarray(inside)


class _StationWalk:
    def __init__(self, normal: Network) -> None:
        self._network, self._circuit = normal, normal.circuit
        z_pu = np.abs(self._circuit.z)
        z_ohm = z_pu * normal.base_kv[self._circuit.to_bus] ** 2 * 1000 / BASE_KVA
        lines_ohm = z_ohm[(z_ohm > 0) & ~normal.transformer]
        short_ohm = min(LINK_OHM, np.median(lines_ohm) / 10) if len(lines_ohm) else 0.0
        self._is_link = (z_pu < LINK_PU) & (z_ohm < short_ohm) & ~normal.transformer

    def branches_at(self, bus: int) -> list[tuple[int, int]]:
        """Each branch at a bus, with the bus at its other end."""
        circuit = self._circuit
        branches = circuit.incident[circuit.first[bus] : circuit.first[bus + 1]]
        others = circuit.from_bus[branches] + circuit.to_bus[branches] - bus
        return list(zip(branches.tolist(), others.tolist(), strict=True))

    def stays_inside(self, bus: int, k: int) -> bool:
        """Whether the branch leads to more of the station. A link that leads to one line is its breaker."""
        if self._network.transformer[self._network.line_of[k]]:
            return True
        while self._is_link[k]:
            bus = int(self._circuit.from_bus[k] + self._circuit.to_bus[k]) - bus
            onward = [branch for branch, _ in self.branches_at(bus) if branch != k]
            if self._circuit.v_source[bus] != 0 or len(onward) > 1:
                return True
            if not onward:
                return False
            k = onward[0]
        return bool(self._network.transformer[k])

    def ways_to_transformers(self) -> list[int]:
        """The buses before each transformer that steps down from high voltage, or feeds all of its source."""
        network, forest = self._network, feeders(self._network)
        fed = forest.order[len(network.sources) :]
        parent, kv = forest.parent_bus, network.base_kv
        steps_down = fed[network.transformer[forest.parent_branch[fed]] & (kv[fed] < kv[parent[fed]])]
        forks = np.bincount(parent[fed], minlength=len(kv)) > 1
        ways: set[int] = set()
        for low in steps_down.tolist():
            way: list[int] = []
            bus = int(parent[low])
            is_primary = kv[bus] > HIGH_VOLTAGE_KV >= kv[low]
            while bus >= 0 and bus not in ways:
                if way and not is_primary and (forks[bus] or network.load_kva[bus]):
                    break
                way.append(bus)
                bus = int(parent[bus])
            else:
                if is_primary or self._feeds_only_transformers(way):
                    ways.update(way)
        return sorted(ways)

    def _feeds_only_transformers(self, way: list[int]) -> bool:
        network = self._network
        lines = [k for bus in way[:1] for k, _ in self.branches_at(bus)]
        return int(np.count_nonzero(~network.transformer[network.line_of[lines]])) <= 1

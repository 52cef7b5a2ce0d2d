"""Voltage levels. No bus may be fed backwards through a lower one, unless the normal state does so.

The protection and the earthing of a level assume that its supply comes from above. A pair of steps keeps
to that if both its switches are on one level.
"""

import numpy as np

from sda_daemon.grid.network import Bools, Floats, Network

_SAME_LEVEL = 1.2  # 10 and 11 kV, or the two sides of a regulator, are one level


def branch_levels(network: Network) -> Floats:
    """Each branch's level, as the lowest base voltage that belongs to it.

    A transformer and its switches are on the level that they supply.
    """
    circuit, level = network.circuit, _bus_levels(network)
    return np.asarray(np.minimum(level[circuit.from_bus], level[circuit.to_bus])[network.line_of])


def switches_by_level(network: Network) -> list[Bools]:
    """The switchable branches of each level, lowest first. Most grids have only one."""
    return levels_among(network, network.switchable)


def levels_among(network: Network, branches: Bools) -> list[Bools]:
    """Split these branches by level, lowest first."""
    circuit, lines = network.circuit, network.line_of[branches]
    supplied_kv = np.minimum(network.base_kv[circuit.from_bus[lines]], network.base_kv[circuit.to_bus[lines]])
    if not np.count_nonzero(supplied_kv != supplied_kv[:1]):
        return [branches] if len(lines) else []
    level = branch_levels(network)
    return [branches & (level == kv) for kv in np.unique(level[branches])]


def fed_backwards(network: Network) -> Bools:
    """The buses whose every way to a source leads through a lower level. Compare with the normal state."""
    circuit, level = network.circuit, _bus_levels(network).tolist()
    neighbours: list[list[int]] = [[] for _ in level]
    for a, b in np.column_stack([circuit.from_bus, circuit.to_bus])[network.closed].tolist():
        neighbours[a].append(b)
        neighbours[b].append(a)

    def reached(may_rise: bool) -> Bools:
        seen, waiting = set(network.sources.tolist()), network.sources.tolist()
        while waiting:
            bus = waiting.pop()
            new = {n for n in neighbours[bus] if n not in seen and (may_rise or level[n] <= level[bus])}
            seen |= new
            waiting += new
        return np.isin(np.arange(len(level)), list(seen))

    return reached(may_rise=True) & ~reached(may_rise=False) & ~network.internal


def _bus_levels(network: Network) -> Floats:
    voltages, index = np.unique(network.base_kv, return_inverse=True)
    starts = np.concatenate([[True], voltages[1:] > voltages[:-1] * _SAME_LEVEL])
    return np.asarray(voltages[starts][np.cumsum(starts) - 1][index])

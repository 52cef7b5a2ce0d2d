"""The loop-oriented partition: laterals fold away, and what is left is chains between junctions.

A chain is the paper's compressed branch (14). Its equivalent networks (15) all share this one grid.
All sources are junction 0. Chains and junctions are numbered as a walk from the sources meets them,
so the numbers depend on the grid and its ids, and not on the order of a file.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sda_daemon.grid import Network, feeders
from sda_daemon.grid.compiled import compiled, inner
from sda_daemon.grid.levels import branch_levels
from sda_daemon.grid.network import Bools, Circuit, Floats, Ints
from sda_daemon.grid.numba_extensions import by_reference
from sda_daemon.grid.topology import across
from sda_daemon.solver.radial import on_loops


@by_reference
class Chains(NamedTuple):
    """The compressed grid, without its loads."""

    start: Ints  # junctions
    end: Ints
    resistance: Floats
    first: Ints  # the switches along chain c are numbered first[c] to first[c + 1] - 1


@by_reference
class Members(NamedTuple):
    """The branches of chain c, in order, are branch[first[c]:first[c + 1]]."""

    first: Ints
    branch: Ints
    sign: Ints  # 1 where the branch points along its chain, else -1


@by_reference
class Partition(NamedTuple):
    chains: Chains
    members: Members
    movable: Bools  # by branch: the switches that lie on a loop
    switch_branch: Ints  # by switch
    switch_chain: Ints
    region: Ints  # by bus


def movable_branches(network: Network, supplied: Bools) -> Bools:
    """The switches of pairs: no disconnector, and none at a dark bus or between different phase shifts."""
    live: Bools = supplied[network.circuit.from_bus] & supplied[network.circuit.to_bus]
    return live & network.switchable & network.load_break & ~network.out_of_phase


def exchanges_within(network: Network, scope: Bools) -> Iterator[tuple[int, list[int]]]:
    """Each open tie of the scope, with the switches on its loop and its level that could open for it."""
    forest, level, circuit = feeders(network), branch_levels(network), network.circuit
    movable = movable_branches(network, forest.supplied) & scope
    if len(forest.links):  # to open one of those would leave the tie's loop closed
        movable &= ~on_loops(network)
    for tie in np.flatnonzero(movable & ~network.closed).tolist():
        loop = forest.path(circuit.from_bus[tie], circuit.to_bus[tie])
        yield tie, [k for k in loop if movable[k] and level[k] == level[tie]]


def partition(network: Network) -> Partition:
    """Split a network whose only closed loops have no switch. Each of those keeps one branch out of it.

    No load bears on it, so the last one serves all the cases of a study.
    """
    key, last = network.closed.tobytes() + network.switchable.tobytes(), network.derived.get("partition")
    if last is None or last[0] != key:
        last = network.derived["partition"] = key, _partition(network)
    loops: Partition = last[1]
    return loops


def _partition(network: Network) -> Partition:
    forest = feeders(network)
    free = movable_branches(network, forest.supplied)
    active = free | (network.closed & forest.supplied[network.circuit.from_bus])
    active[forest.links] &= free[forest.links]
    start, end, first, branch, sign, region = _walk_chains(network.circuit, active)
    chain = np.repeat(np.arange(len(start)), first[1:] - first[:-1])
    is_switch = free[branch]
    resistance = np.bincount(chain, network.circuit.z.real[branch], len(start)).astype(float)
    chains = Chains(start, end, resistance, np.searchsorted(chain[is_switch], np.arange(len(start) + 1)))
    movable = np.zeros_like(free)
    movable[branch[is_switch]] = True
    return Partition(
        chains, Members(first, branch, sign), movable, branch[is_switch], chain[is_switch], region
    )


def regions(network: Network) -> Ints:
    """Number each bus's compressed region: a chain or a junction, with the laterals that hang on it."""
    return np.unique(partition(network).region, return_inverse=True)[1]


@compiled
def _walk_chains(circuit: Circuit, active: Bools) -> tuple[Ints, Ints, Ints, Ints, Ints, Ints]:
    buses, branches = len(circuit.y_bus), len(active)
    degree, anchor, folded = np.full(buses, 0), np.full(buses, -1), np.full(buses, 0)
    for k in range(branches):
        degree[circuit.from_bus[k]] += active[k]
        degree[circuit.to_bus[k]] += active[k]
    for source in circuit.sources:
        degree[source] += 3
    fold_count = 0
    for bus in range(buses):
        leaf = bus
        while degree[leaf] == 1:
            k = _take_branch(circuit, active, leaf)
            anchor[leaf], degree[leaf], folded[fold_count] = across(circuit, k, leaf), 0, leaf
            fold_count += 1
            leaf = anchor[leaf]
            degree[leaf] -= 1

    start, end, first = np.full(branches, 0), np.full(branches, 0), np.full(branches + 1, 0)
    member, sign = np.full(branches, 0), np.full(branches, 0)
    junction, queue, region = np.full(buses, -1), np.full(buses, 0), np.full(buses, -1)
    queued = chains = members = visited = 0
    for source in circuit.sources:
        junction[source], queue[queued] = 0, source
        queued += 1
    while visited < queued:
        origin = queue[visited]
        region[origin] = branches + visited
        visited += 1
        for slot in range(circuit.first[origin], circuit.first[origin + 1]):
            bus, k = origin, circuit.incident[slot]
            if not active[k]:
                continue
            active[k] = False
            while k >= 0:
                member[members], sign[members] = k, 1 if circuit.from_bus[k] == bus else -1
                members += 1
                bus, k = across(circuit, k, bus), -1
                if degree[bus] == 2:
                    region[bus], k = chains, _take_branch(circuit, active, bus)
            if junction[bus] < 0:
                junction[bus], queue[queued] = queued - len(circuit.sources) + 1, bus
                queued += 1
            start[chains], end[chains], first[chains + 1] = junction[origin], junction[bus], members
            chains += 1
    for n in range(fold_count - 1, -1, -1):
        region[folded[n]] = region[anchor[folded[n]]]
    return start[:chains], end[:chains], first[: chains + 1], member[:members], sign[:members], region


@inner
def _take_branch(circuit: Circuit, active: Bools, bus: int) -> int:
    """Strike out the first active branch at a bus and return it; -1 if there is none."""
    for slot in range(circuit.first[bus], circuit.first[bus + 1]):
        k: int = circuit.incident[slot]
        if active[k]:
            active[k] = False
            return k
    return -1

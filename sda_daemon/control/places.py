"""Ids change with the network file, so what is remembered of a switch or a fault also keeps its place."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from sda_daemon.control.ids import buses_named
from sda_daemon.control.persistent_state import FaultRecord, Memory
from sda_daemon.grid.network import Bools, Network


def place_of(network: Network, branch: str) -> tuple[str, ...] | None:
    """The stations at the ends of the switch's line, its own first. None if the model lacks the switch."""
    if (k := network.branch_index.get(branch)) is None:
        return None
    circuit, parts = network.circuit, [k, *np.flatnonzero(network.line_of == network.line_of[k]).tolist()]
    ends = ((circuit.from_bus[n], circuit.to_bus[n]) for n in parts)
    stations = (sorted(network.bus_ids[bus] for bus in pair if not network.internal[bus]) for pair in ends)
    return tuple(dict.fromkeys(bus for pair in stations for bus in pair)) or (branch,)


def branch_ends(network: Network, branches: Bools) -> dict[str, tuple[str, str]]:
    return {network.branch_ids[k]: _ends(network, k) for k in np.flatnonzero(branches).tolist()}


def within(memory: Memory, network: Network) -> Memory:
    """Without what concerns switches that the model no longer has. Tags and faults stay, as orphans."""
    index = network.branch_index
    entries = (each for each in memory.manual_entries if each.branch in index)
    return replace(
        memory,
        failures=tuple(each for each in memory.failures if each.branch in index),
        disturbances=tuple(each for each in memory.disturbances if each.branch in index),
        operations=tuple(each for each in memory.operations if each.branch in index),
        manual_entries=tuple(each for each in entries if each.ends in (None, place_of(network, each.branch))),
        intent=memory.intent if memory.intent and memory.intent.tie in index else None,
    )


def fitted(fault: FaultRecord, network: Network) -> FaultRecord | None:
    """The record under this model's ids, if its part of the grid is still wired as it was.

    A bus that was renamed is known by the branches that end at it, and a branch by its two buses.
    """
    index, circuit = network.branch_index, network.circuit
    if not fault.ends:  # stored with ids alone
        known = {*fault.normal, *fault.zone_branches} <= index.keys()
        if not (known and all(bus in network.bus_index for bus in fault.section)):
            return None
        section = buses_named(network, fault.section)
        return replace(fault, ends=branch_ends(network, section[circuit.from_bus] | section[circuit.to_bus]))
    buses: dict[str, str] = {}
    for branch, was in fault.ends.items():
        if branch in index:
            ends = _ends(network, index[branch])
            if any(
                buses.setdefault(a, b) != b
                for a, b in zip(was, was if {*was} == {*ends} else ends, strict=True)
            ):
                return None
    if len(set(buses.values())) < len(buses):
        return None
    branches = {}
    for branch in fault.ends.keys() - index.keys():
        between = {buses.get(bus, bus) for bus in fault.ends[branch]}
        found = [new for new, k in index.items() if new not in fault.ends and {*_ends(network, k)} == between]
        if len(found) != 1:
            return None
        branches[branch] = found[0]
    return renamed(fault, branches, buses)


def renamed(fault: FaultRecord, branches: Mapping[str, str], buses: Mapping[str, str]) -> FaultRecord:
    def under(ids: Mapping[str, str], old: tuple[str, ...]) -> tuple[str, ...]:
        return tuple(ids.get(each, each) for each in old)

    return replace(
        fault,
        breaker=branches.get(fault.breaker, fault.breaker),
        section=under(buses, fault.section),
        normal={branches.get(branch, branch): closed for branch, closed in fault.normal.items()},
        zone_branches=under(branches, fault.zone_branches),
        zone_buses=under(buses, fault.zone_buses),
        energised=under(buses, fault.energised),
        cut_again=under(buses, fault.cut_again),
        opened=under(branches, fault.opened),
        ends={branches.get(k, k): (buses.get(a, a), buses.get(b, b)) for k, (a, b) in fault.ends.items()},
    )


def _ends(network: Network, k: int) -> tuple[str, str]:
    return network.bus_ids[network.circuit.from_bus[k]], network.bus_ids[network.circuit.to_bus[k]]

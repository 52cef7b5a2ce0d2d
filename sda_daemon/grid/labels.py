"""What to call a bus, a switch or a step before a person, and which one a person means."""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sda_daemon.errors import InputError
from sda_daemon.grid.network import Network
from sda_daemon.text import printable


class SwitchSite(NamedTuple):
    """Where a crew finds a switch."""

    station: int  # the bus that it stands at; the `from` bus of a branch that is its own switch
    line: int | None  # the line or transformer that it sits on; None for a branch that is its own switch
    towards: int  # the bus at the far end


def bus_label(network: Network, bus: int) -> str:
    """`Bus 117`, or `bus "190"` without a name. The end of a line is called after the line."""
    if not network.internal[bus]:
        return network.bus_lookup.label(bus, "bus")
    switch = _switch_before(network, bus)
    line = int(network.line_of[switch])
    return f"the end of {branch_label(network, line)} at {bus_label(network, _station(network, bus))}"


def switch_label(network: Network, branch: int) -> str:
    """`Switch 48`, or `switch "48"` without a name."""
    return network.branch_lookup.label(branch, "switch")


def switch_tag(network: Network, branch: int) -> str:
    """As `switch_label`, for lists and drawings: the bare id in a grid whose branches have no names."""
    if not network.branch_lookup.has_names:
        return printable(network.branch_ids[branch])
    return (switch_label if network.switchable[branch] else branch_label)(network, branch)


def bus_tag(network: Network, bus: int) -> str:
    """As `bus_label`, for lists and drawings: the bare id in a grid whose buses have no names."""
    return bus_label(network, bus) if network.bus_lookup.has_names else printable(network.bus_ids[bus])


def without_line_ends(network: Network, bus_ids: Iterable[str]) -> tuple[str, ...]:
    """These ids, less those of the internal buses, which no file of the user's has."""
    index = network.bus_index
    return tuple(id_ for id_ in bus_ids if id_ not in index or not network.internal[index[id_]])


def branch_label(network: Network, branch: int) -> str:
    """As `switch_label`, for what carries a current: `Line 31`, or `branch "line 31"`."""
    return network.branch_lookup.label(branch, "branch")


def site_of(network: Network, switch: int) -> SwitchSite:
    """The station of a switch, its line, and where that leads."""
    circuit, line = network.circuit, int(network.line_of[switch])
    station = _station(network, int(circuit.from_bus[switch]))
    start, end = (_station(network, int(ends[line])) for ends in (circuit.from_bus, circuit.to_bus))
    return SwitchSite(station, None if line == switch else line, end if start == station else start)


def switch_place(network: Network, switch: int) -> str:
    """`at Bus 117, on Line 31 towards Bus 40`, or `between Mill and Quay`."""
    site = site_of(network, switch)
    here, there = bus_label(network, site.station), bus_label(network, site.towards)
    if site.line is None:
        return f"between {here} and {there}"
    return f"at {here}, on {branch_label(network, site.line)} towards {there}"


def switch_in_full(network: Network, switch: int) -> str:
    """`Switch 48 at Bus 117, on Line 31 towards Bus 40`."""
    return f"{switch_label(network, switch)} {switch_place(network, switch)}"


def ids_suffice(network: Network) -> bool:
    """Whether there is no more to say of a switch than its id, as in the grids of papers."""
    has_names = network.bus_lookup.has_names or network.branch_lookup.has_names
    return not has_names and not network.internal.any() and bool(network.remote.all())


def switch_entry(network: Network, switch: int) -> str:
    """A switch in a table: in full, and whether it is manual; or its bare id where that suffices."""
    if ids_suffice(network):
        return printable(network.branch_ids[switch])
    return switch_in_full(network, switch) + ("" if network.remote[switch] else " (manual)")


def step_sentence(network: Network, action: str, switch: int) -> str:
    """`Close Switch 48 at Bus 117, on Line 31 towards Bus 40`."""
    return f"{action.capitalize()} {switch_in_full(network, switch)}"


def step_fields(network: Network, switch: int) -> dict[str, object]:
    """What a step in any JSON says of its switch, beside the id."""
    return {"name": network.branch_names[switch], "remote": bool(network.remote[switch])}


def find_bus(network: Network, text: str) -> int:
    """The bus with this id, or else the only one with this name. Raises InputError."""
    return network.bus_lookup.find(text, "bus")


def find_branch(network: Network, text: str) -> int:
    """The branch or switch with this id, or else the only one with this name. Raises InputError."""
    return network.branch_lookup.find(text, "branch")


def find_switch(network: Network, text: str) -> int:
    """As `find_branch`, but a line that moves only by the switches at its ends is an error."""
    branch = network.branch_lookup.find(text, "switch")
    if switches := switches_on(network, branch):
        labels = " and ".join(switch_label(network, switch) for switch in switches)
        raise InputError(f"{branch_label(network, branch)} is no switch; it moves by {labels}")
    return branch


def with_locked(network: Network, locked: Iterable[str] | None) -> Network:
    """The network with these switches, or the switches of these lines, left as they are."""
    if not (texts := [locked] if isinstance(locked, str) else [] if locked is None else list(locked)):
        return network
    free = np.ones_like(network.switchable)
    for text in texts:
        branch = network.branch_lookup.find(str(text), "switch")
        free[[branch, *switches_on(network, branch)]] = False
    return replace(network, isolating=network.isolating & free).at(switchable=network.switchable & free)


def switches_on(network: Network, line: int) -> list[int]:
    """The switches at the ends of a line; none for a branch that is its own switch."""
    return [k for k in (network.line_of == line).nonzero()[0].tolist() if k != line]


def _station(network: Network, bus: int) -> int:
    while network.internal[bus]:
        bus = int(network.circuit.from_bus[_switch_before(network, bus)])
    return bus


def _switch_before(network: Network, internal_bus: int) -> int:
    circuit = network.circuit
    here = circuit.incident[circuit.first[internal_bus] : circuit.first[internal_bus + 1]].tolist()
    return int(next(k for k in here if network.line_of[k] != k and circuit.to_bus[k] == internal_bus))

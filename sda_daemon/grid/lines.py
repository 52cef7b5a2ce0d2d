"""The grid by its lines: each stands for itself and the switches at its ends, which follow it as branches."""

import numpy as np

from sda_daemon.grid.network import Circuit, Ints, Network, for_all_states, frozen


def circuit_of_lines(network: Network) -> Circuit:
    """The numbers stay. A line lies between its busbars, and no bus lists a switch among its branches."""
    circuit = network.circuit
    if not network.internal.any():
        return circuit
    busbar, (first, incident) = _busbars(network), np.split(_incidence(network), [len(circuit.first)])
    lines = np.flatnonzero(network.line_of == np.arange(len(network.line_of)))
    i_max = circuit.i_max.copy()
    i_max[lines] = np.minimum.reduceat(i_max, lines)
    return circuit._replace(
        from_bus=frozen(busbar[circuit.from_bus]),
        to_bus=frozen(busbar[circuit.to_bus]),
        i_max=frozen(i_max),
        first=first,
        incident=incident,
    )


@for_all_states
def in_id_order(network: Network) -> Ints:
    """The branches, in an order that does not depend on that of a file."""
    return np.array(sorted(range(len(network.branch_ids)), key=network.branch_ids.__getitem__), np.int64)


@for_all_states
def _busbars(network: Network) -> Ints:
    """By bus. A switch leads from the busbar's side to the line's."""
    circuit, busbar = network.circuit, np.arange(len(network.bus_ids))
    switches = network.line_of != np.arange(len(network.line_of))
    busbar[circuit.to_bus[switches]] = circuit.from_bus[switches]
    while (busbar != busbar[busbar]).any():
        busbar = busbar[busbar]
    return busbar


@for_all_states
def _incidence(network: Network) -> Ints:
    """`first`, and then `incident`."""
    circuit = network.circuit
    counts = np.diff(circuit.first)
    at_busbar = np.repeat(_busbars(network) == np.arange(len(counts)), counts)
    first = np.append(0, np.cumsum(at_busbar))[circuit.first]
    return np.append(first, network.line_of[circuit.incident[at_busbar]])

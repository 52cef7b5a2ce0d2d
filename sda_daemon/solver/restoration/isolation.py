"""The zone that must be dead for some branches to be dead, and the switches that bound it."""

from collections.abc import Iterable
from typing import NamedTuple

from sda_daemon.grid import Network
from sda_daemon.grid.network import Bools
from sda_daemon.grid.topology import joined_to
from sda_daemon.solver.ordering.disconnectors import operable


class IsolatedZone(NamedTuple):
    buses: Bools
    branches: Bools  # what lies in it. A branch that is its own switch is both here and in `bounds`
    bounds: Bools  # the switches round it, open or closed
    feeds: Bools  # its branches at a source with no switch between: only the grid above can cut those off


def zone_of(network: Network, branches: Iterable[int]) -> IsolatedZone:
    """Spread from these branches to the nearest switches that may move or are open.

    A switch at the end of a line stands for its line.
    """
    circuit, stops = network.circuit, operable(network) | ~network.closed
    lines = network.line_of[list(branches)]
    solid = lines[~stops[lines]]
    buses = sections_of(network, [*circuit.from_bus[solid], *circuit.to_bus[solid]])
    at_from, at_to = buses[circuit.from_bus], buses[circuit.to_bus]
    inside, bounds = at_from & at_to, at_from ^ at_to
    inside[lines] = True
    bounds[lines[stops[lines]]] = True
    source = circuit.v_source != 0
    feeds = inside & ~bounds & network.closed & (source[circuit.from_bus] | source[circuit.to_bus])
    return IsolatedZone(buses, inside, bounds, feeds)


def with_isolating_switches(network: Network) -> Network:
    """The switches of transformers, and couplers that parallel them, open to isolate and for nothing else."""
    return network.at(switchable=network.switchable | network.isolating)


def sections_of(network: Network, buses: Iterable[int]) -> Bools:
    """These buses, and all that no switch can part from them."""
    return joined_to(network, buses, network.closed & ~operable(network))

"""What the tree alone tells of faults: which share a zone, and which cut off a spur that no tie reaches."""

from typing import NamedTuple

import numpy as np

from sda_daemon.grid import Network, feeders
from sda_daemon.grid.compiled import compiled
from sda_daemon.grid.generation import gross_load_kva
from sda_daemon.grid.network import Bools, Floats, Ints
from sda_daemon.solver.ordering.disconnectors import operable

UNSERVED_KW, CUSTOMERS, OPERATIONS = range(3)
"""The columns of an outcome."""


class Zones(NamedTuple):
    """By line."""

    number: Ints
    is_spur: Bools
    below: Floats  # the load and the customers that hang on its zone, with those in it


def unserved_by_bus(network: Network) -> Floats:
    """The load and the customers that count if a bus is dark."""
    both = np.column_stack([gross_load_kva(network).real, network.customers])
    return np.where(network.internal[:, None], 0.0, both)


def zones_of(network: Network, lines: Ints) -> Zones:
    forest, circuit, stops = feeders(network), network.circuit, operable(network) | ~network.closed
    spare = network.switchable & ~network.closed
    spare[forest.links] = True
    ends = np.bincount(
        np.append(circuit.from_bus[spare], circuit.to_bus[spare]), minlength=len(forest.infeed)
    )
    below, top = np.column_stack([unserved_by_bus(network), ends]), np.arange(len(ends))
    _sum_up(forest.order, forest.parent_bus, stops[forest.parent_branch], below, top)
    a, b = circuit.from_bus[lines], circuit.to_bus[lines]
    lower = np.where(forest.parent_branch[a] == lines, a, b)
    first, in_tree = top[lower], forest.parent_branch[lower] == lines
    is_spur = in_tree & (forest.parent_bus[first] >= 0) & (below[first, -1] == 0)
    return Zones(np.where(stops[lines], -1 - lines, first), is_spur, below[first, :-1])


@compiled
def _sum_up(order: Ints, parent_bus: Ints, behind_switch: Bools, below: Floats, top: Ints) -> None:
    """Add each bus's row of `below` to those above it, and give it the `top` of its section."""
    for n, bus in enumerate(order):
        if parent_bus[bus] >= 0 and not behind_switch[bus]:
            top[bus] = top[parent_bus[bus]]
        leaf = order[-1 - n]
        if parent_bus[leaf] >= 0:
            for column in range(below.shape[1]):
                below[parent_bus[leaf], column] += below[leaf, column]

"""A disconnector moves only while dead, so the load-break switches round it may have to open for it."""

from collections.abc import Sequence

import numpy as np

from sda_daemon.grid import Network, feeders
from sda_daemon.grid.network import Bools
from sda_daemon.grid.topology import joined_to
from sda_daemon.solver.ordering.order import Step


def operable(network: Network) -> Bools:
    """The switches that can move: a disconnector cannot if no load-break switch parts it from a source."""
    if network.load_break.all():
        return network.switchable
    circuit, live = network.circuit, joined_to(network, network.sources.tolist(), _unbreakable(network))
    return network.switchable & (network.load_break | ~(live[circuit.from_bus] | live[circuit.to_bus]))


def while_dead(network: Network, disconnectors: Sequence[int]) -> list[Step]:
    """Open the nearest switches that feed these `operable` disconnectors, move them, and reclose those."""
    if not disconnectors:
        return []
    circuit, moved = network.circuit, list(disconnectors)
    inside = joined_to(network, [*circuit.from_bus[moved], *circuit.to_bus[moved]], _unbreakable(network))
    around = network.closed & (inside[circuit.from_bus] != inside[circuit.to_bus])
    live = feeders(network.at(closed=network.closed & ~around)).supplied
    feeding = np.flatnonzero(around & (live[circuit.from_bus] | live[circuit.to_bus])).tolist()
    feeding.sort(key=network.branch_ids.__getitem__)
    return [
        *(Step("isolate", open=k) for k in feeding),
        *(Step("isolate", open=k) if network.closed[k] else Step("energise", k) for k in moved),
        *(Step("energise", k) for k in feeding),
    ]


def _unbreakable(network: Network) -> Bools:
    return network.closed & ~(network.switchable & network.load_break)

"""Supply a dark part one section at a time, up to the limit that binds."""

from collections.abc import Iterator

import numpy as np

from sda_daemon.grid import Flow
from sda_daemon.grid.network import Bools


def edge_switches(flow: Flow, usable: Bools) -> list[int]:
    """The switches between a live bus and a dark one."""
    circuit, supplied = flow.network.circuit, flow.supplied
    edges: list[int] = np.flatnonzero(
        usable & (supplied[circuit.from_bus] != supplied[circuit.to_bus])
    ).tolist()
    return sorted(edges, key=flow.network.branch_ids.__getitem__)


def grown(flow: Flow, usable: Bools, switch: int) -> Iterator[Flow]:
    """The states with one, two and more sections supplied behind this switch, the nearest first."""
    network, circuit, supplied = flow.network, flow.network.circuit, flow.supplied
    inner = usable & network.closed & ~supplied[circuit.from_bus]
    closed, waiting = network.closed & ~inner, [switch]
    while waiting:
        closed[waiting.pop(0)] = True
        yield (more := flow.at(closed))
        edges = edge_switches(more, inner)
        waiting = [k for k in waiting if k in edges] + [k for k in edges if k not in waiting]


def tidied(flow: Flow, start: Bools) -> Bools:
    """A switch that ends up dark on both sides need not move from the start."""
    circuit, supplied = flow.network.circuit, flow.supplied
    return np.where(supplied[circuit.from_bus] | supplied[circuit.to_bus], flow.network.closed, start)

"""The largest values that can be believed: far above any real swing, far below a wrong unit's factor 1000."""

from typing import NamedTuple

import numpy as np

from sda_daemon.grid import Feeders
from sda_daemon.grid.network import Floats, Network

_LARGEST_LOAD_A = 1000.0
_WIDEST_TAP = 0.3  # of the file's ratio; a tap's position, or a ratio of kilovolts, lies beyond


class Bounds(NamedTuple):
    least: Floats
    most: Floats


def tap_bounds(network: Network) -> Bounds:
    ratio = np.abs(network.circuit.ratio)
    return Bounds((1 - _WIDEST_TAP) * ratio, (1 + _WIDEST_TAP) * ratio)


def current_bounds_a(network: Network, flow_limit_kva: Floats) -> Bounds:
    circuit = network.circuit
    kv = np.minimum(network.base_kv[circuit.from_bus], network.base_kv[circuit.to_bus])
    return Bounds(np.zeros(len(kv)), flow_limit_kva / (np.sqrt(3) * kv))


def load_limits_kva(network: Network, factor: float) -> Floats:
    """The limit for each bus, for consumption and generation alike."""
    nominal = np.abs(network.load_kva)
    if not nominal.any():
        return np.asarray(np.sqrt(3) * network.base_kv * _LARGEST_LOAD_A)
    # A nominal load may be tiny because generation cancels it, and one of zero says nothing at all.
    limit = factor * np.maximum(nominal, nominal[nominal > 0].mean() / 2)
    return np.asarray(np.where(nominal > 0, limit, np.maximum(limit, nominal.sum())))


def flow_limits_kva(network: Network, tree: Feeders, load_limit_kva: Floats, factor: float) -> Floats:
    """The limit for each branch: that of all it feeds taken as one load, or of the largest among them."""
    total, largest = (factor * np.abs(network.load_kva)).tolist(), load_limit_kva.tolist()
    parent = tree.parent_bus.tolist()
    for bus in reversed(tree.order.tolist()):
        if (above := parent[bus]) >= 0:
            total[above] += total[bus]
            largest[above] = max(largest[above], largest[bus])
    below = np.maximum(total, largest)
    fed = tree.parent_branch >= 0
    limit = np.full(len(network.branch_ids), below.max())
    limit[tree.parent_branch[fed]] = below[fed]
    return limit

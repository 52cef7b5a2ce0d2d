"""The largest values that can be believed: far above any real swing, far below a wrong unit's factor 1000."""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sda_daemon.grid import Feeders
from sda_daemon.grid.network import Floats, Network

UNIT = 1000.0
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
    largest = over_fed_buses(tree, load_limit_kva, max)
    limit = np.maximum(over_fed_buses(tree, factor * np.abs(network.load_kva)), largest)
    anywhere = max(factor * np.abs(network.load_kva).sum(), load_limit_kva.max())
    return np.asarray(np.where(largest > 0, limit, anywhere))


def over_fed_buses(
    tree: Feeders, at_buses: NDArray[Any], join: Callable[[Any, Any], Any] = operator.add
) -> NDArray[Any]:
    """For each branch, the sum over the buses that it feeds; 0 if it feeds none."""
    total, parent = at_buses.tolist(), tree.parent_bus.tolist()
    for bus in reversed(tree.order.tolist()):
        if (above := parent[bus]) >= 0:
            total[above] = join(total[above], total[bus])
    fed, behind = tree.parent_branch >= 0, np.zeros(len(tree.network.closed), at_buses.dtype)
    behind[tree.parent_branch[fed]] = np.array(total)[fed]
    return behind

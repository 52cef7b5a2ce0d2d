"""From the ids that are stored and shown to the model's arrays, and back. Ids that it lacks are left out."""

from collections.abc import Iterable, Mapping

import numpy as np

from sda_daemon.grid import Network, switch_label
from sda_daemon.grid.network import Bools


def branches_named(network: Network, ids: Iterable[str]) -> Bools:
    return _mask(len(network.branch_ids), network.branch_index, ids)


def buses_named(network: Network, ids: Iterable[str]) -> Bools:
    return _mask(len(network.bus_ids), network.bus_index, ids)


def ids_of(ids: tuple[str, ...], which: Bools | list[int]) -> tuple[str, ...]:
    return tuple(ids[n] for n in (which if isinstance(which, list) else np.flatnonzero(which).tolist()))


def with_positions(network: Network, closed: Bools, positions: Mapping[str, bool]) -> Bools:
    """A switch state, but for these switches."""
    closed, index = closed.copy(), network.branch_index
    for branch in positions.keys() & index.keys():
        closed[index[branch]] = positions[branch]
    return closed


def label_of(network: Network, branch: str) -> str:
    """A tag or a fault may be on a switch that the model no longer has."""
    k = network.branch_index.get(branch)
    return f'"{branch}"' if k is None else switch_label(network, k)


def _mask(size: int, index: Mapping[str, int], ids: Iterable[str]) -> Bools:
    mask = np.zeros(size, bool)
    mask[[index[each] for each in ids if each in index]] = True
    return mask

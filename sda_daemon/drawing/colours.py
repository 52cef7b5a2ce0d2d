"""Feeders told apart by colour.

A grid that is one feeder, as many test grids are, is coloured by the arms of its first fork.
"""

import numpy as np

from sda_daemon.grid import Network, feeders
from sda_daemon.grid.network import Bools, Ints, frozen
from sda_daemon.grid.topology import SOURCE, feeder_heads

COLOURS = 6


class FeederColours:
    """A colour for each line out of a substation, which it keeps however the grid is switched."""

    def __init__(self, normal: Network) -> None:
        self._substation = frozen(_with_lone_feeders_split(normal))
        self._colour = _unlike_neighbours(normal, self._heads(normal))

    def of(self, network: Network) -> Ints:
        """Return for each bus a colour below COLOURS; or SOURCE in a substation, or DARK."""
        heads = self._heads(network)
        return np.where(heads < 0, heads, self._colour[heads.clip(min=0)])

    def _heads(self, network: Network) -> Ints:
        return feeder_heads(network, self._substation)


def _with_lone_feeders_split(normal: Network) -> Bools:
    """Count the first bus of a source's only feeder to the substation, if the feeder forks there."""
    forest = feeders(normal)
    fed = forest.parent_bus >= 0
    children = np.bincount(forest.parent_bus[fed], minlength=len(fed))
    lone = fed & (forest.infeed[forest.parent_bus] == SOURCE) & (children[forest.parent_bus] == 1)
    return np.asarray(normal.substation | (lone & (children > 1)))


def _unlike_neighbours(normal: Network, heads: Ints) -> Ints:
    """Give each head the colour least seen among the feeders that it has ties to, then least seen at all."""
    neighbours: dict[int, list[int]] = {head: [] for head in np.unique(heads[heads >= 0]).tolist()}
    one, other = heads[normal.circuit.from_bus], heads[normal.circuit.to_bus]
    for a, b in np.column_stack([one, other])[(one != other) & (one >= 0) & (other >= 0)].tolist():
        neighbours[a].append(b)
        neighbours[b].append(a)
    colour = np.arange(len(normal.branch_ids) + 1) % COLOURS
    chosen: dict[int, int] = {}
    used = np.zeros(COLOURS, dtype=np.int64)
    for head in sorted(neighbours, key=lambda head: -len(neighbours[head])):
        beside = np.array([chosen[n] for n in neighbours[head] if n in chosen], dtype=np.int64)
        chosen[head] = colour[head] = int(np.lexsort((used, np.bincount(beside, minlength=COLOURS)))[0])
        used[chosen[head]] += 1
    return colour

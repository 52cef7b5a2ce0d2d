"""Sums along the trees of a grid, for figures that are wanted before any power flow."""

from sda_daemon.grid import Feeders
from sda_daemon.grid.compiled import compiled
from sda_daemon.grid.network import Complexes, Floats, Ints


def above(forest: Feeders, values: Complexes | Floats) -> Complexes:
    """The sum over each bus and its way to the source."""
    return _passed_on(forest.order, forest.parent_bus, values.astype(complex), False)


def below(forest: Feeders, values: Complexes) -> Complexes:
    """The sum over each bus and all that it feeds."""
    return _passed_on(forest.order[::-1].copy(), forest.parent_bus, values.copy(), True)


@compiled
def _passed_on(order: Ints, parent: Ints, sums: Complexes, upward: bool) -> Complexes:
    for bus in order:
        if parent[bus] >= 0:
            sums[parent[bus] if upward else bus] += sums[bus if upward else parent[bus]]
    return sums

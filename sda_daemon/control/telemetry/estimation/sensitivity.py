"""How the currents and voltages of a part of the grid answer to the currents that its buses draw.

Arrays have a row for each bus of the part and any number of columns. Shunts and taps are left out: this only
steers the estimate, whose residuals come from the exact power flow.
"""

from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from sda_daemon.grid import Feeders, Flow
from sda_daemon.grid.network import BASE_KVA, Complexes, Floats, Ints
from sda_daemon.grid.phases.tables import widths

_Array = TypeVar("_Array", bound=NDArray[Any])
_MOST_SKEW = 6.0  # one phase of three, and as much again where generation on another cancels it
_LEAST_LOOP_PU = 1e-9  # so that a loop of switches alone can be solved


def as_balanced(flow: Flow) -> tuple[Complexes, Floats]:
    """Each branch's current if its phases were alike, and how many times as much its worst phase carries."""
    if not flow.network.has_phases:
        return flow.solution.current, np.ones(len(flow.solution.current))
    voltage = flow.voltage_pu[flow.network.circuit.from_bus]
    current = (flow.from_kva / BASE_KVA / np.where(voltage == 0, 1, voltage)).conj()
    if_even = 3 / np.maximum(widths(flow.network), 1)
    skew = np.divide(np.abs(flow.solution.current), np.abs(current), out=if_even, where=current != 0)
    return current, skew.clip(1, _MOST_SKEW)


class Subtree:
    """Some buses, their ways to the sources, and the loops of their infeeds. Each subtree's rows adjoin."""

    def __init__(self, tree: Feeders, buses: Ints) -> None:
        circuit, links = tree.network.circuit, tree.links
        if links.size:
            infeed = np.maximum(*(tree.infeed[end[links]] for end in (circuit.from_bus, circuit.to_bus)))
            links = links[np.isin(infeed, tree.infeed[buses])]
            buses = np.concatenate([buses, circuit.from_bus[links], circuit.to_bus[links]])
        self.links = links
        self.buses, self.end = _depth_first(tree, buses)
        self.branch = tree.parent_branch[self.buses]
        self.z = np.where(self.branch >= 0, circuit.z[self.branch], 0)[:, None]
        self._by_bus, self._by_end = np.argsort(self.buses), np.argsort(self.end)
        self._ended = np.searchsorted(self.end[self._by_end], np.arange(len(self.end)), side="right")
        self._ends = np.zeros((len(self.buses), len(links)), np.complex128)  # a link's current, as drawn
        self._in_links = self._ends.T
        if links.size:
            self._ends[self.row(circuit.from_bus[links]), np.arange(len(links))] = 1
            self._ends[self.row(circuit.to_bus[links]), np.arange(len(links))] = -1
            drops = self.above(self.z * self.below(self._ends))
            loops = self._ends.T @ drops + np.diag(circuit.z[links] + _LEAST_LOOP_PU)
            self._in_links = -np.linalg.solve(loops, drops.T).astype(np.complex128)

    def row(self, buses: Ints) -> Ints:
        return self._by_bus[np.searchsorted(self.buses, buses, sorter=self._by_bus)]

    def below(self, values: _Array) -> _Array:
        """The sum over each bus and all that it feeds."""
        sums: Any = _running(values)
        result: _Array = sums[self.end] - sums[:-1]
        return result

    def above(self, values: _Array) -> _Array:
        """The sum over each bus and its way to the source."""
        result: _Array = values.cumsum(axis=0) - _running(values[self._by_end])[self._ended]
        return result

    def currents(self, drawn: Complexes) -> tuple[Complexes, Complexes]:
        """Those down each bus's branch, and those along each link."""
        in_links = self._in_links @ drawn
        return self.below(drawn + self._ends @ in_links if self.links.size else drawn), in_links

    def by_bus(self, of_branches: Complexes, of_links: Complexes) -> Complexes:
        """The transpose of `currents`: what a weighted sum of them gains by a current drawn at each bus."""
        along = self.above(of_branches)
        return np.asarray(along + (along @ self._ends + of_links) @ self._in_links)

    def drops(self, drawn: Complexes) -> Complexes:
        return self.above(self.z * self.currents(drawn)[0])

    def shares(self, rows: Ints) -> Complexes:
        """For each row's branch, a column of the share of each bus's current that it carries."""
        every = np.arange(len(self.buses))[:, None]
        shares = ((rows <= every) & (every < self.end[rows])).astype(np.complex128)
        return shares + self._in_links.T @ self.below(self._ends)[rows].T if self.links.size else shares

    def link_shares(self, links: Ints) -> Complexes:
        return np.asarray(self._in_links.T @ (self.links[:, None] == links))


def _running(values: NDArray[Any]) -> NDArray[Any]:
    sums = np.zeros((len(values) + 1, *values.shape[1:]), values.dtype)
    values.cumsum(axis=0, out=sums[1:])
    return sums


def _depth_first(tree: Feeders, buses: Ints) -> tuple[Ints, Ints]:
    """These buses and all above them, and for each the row at which its subtree ends."""
    inside = np.zeros(len(tree.parent_bus) + 1, np.bool_)
    inside[-1] = True  # the parent of a source
    while buses.size:
        inside[buses] = True
        buses = tree.parent_bus[buses]
        buses = buses[~inside[buses]]
    order = tree.order[inside[tree.order]]
    family = list(zip(order.tolist(), tree.parent_bus[order].tolist(), strict=True))
    size = dict.fromkeys([-1, *order.tolist()], 1)
    for bus, parent in reversed(family):
        size[parent] += size[bus]
    free, rows, ends = {-1: 0}, [], []
    for bus, parent in family:
        rows.append(row := free[parent])
        free[bus], free[parent] = row + 1, row + size[bus]
        ends.append(free[parent])
    by_row = np.argsort(rows)
    return order[by_row], np.array(ends, np.int64)[by_row]

"""The grid as it really is. Its check of supply shares no code with the daemon, so it can judge it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from sda_daemon.grid import Flow, power_flow
from sda_daemon.grid.network import Bools, Complexes, Network


class Move(NamedTuple):
    """One operation of a switch, and what it did."""

    branch: str
    closed: bool
    commanded: bool
    cut_off: tuple[str, ...]  # buses that lost supply
    energised: tuple[str, ...]  # buses that were dark
    loops: int  # closed loops afterwards
    restores: bool = False  # all that it energised had been cut off by protection


@dataclass
class FieldRecord:
    """All that has happened in the field, in totals."""

    operations: int = 0
    most_loops: int = 0
    lost_supply: set[str] = field(default_factory=set)
    cut_off_by_command: set[str] = field(default_factory=set)
    energised_by_command: set[str] = field(default_factory=set)
    closed_onto_fault: int = 0

    @property
    def safe(self) -> bool:
        """Whether no command cut a bus off, closed onto a fault, or energised what no trip had cut off."""
        return not (self.cut_off_by_command or self.energised_by_command or self.closed_onto_fault)

    def add(self, move: Move) -> None:
        self.most_loops = max(self.most_loops, move.loops)
        self.lost_supply.update(move.cut_off)
        if move.commanded:
            self.operations += 1
            self.cut_off_by_command.update(move.cut_off)
            self.energised_by_command.update(() if move.restores else move.energised)


class Field:
    """The true loads and switch positions of a network."""

    def __init__(self, network: Network, on_move: Callable[[Move], None] | None = None) -> None:
        self.network = network
        self.closed = network.closed.copy()
        self.load_kva = network.load_kva
        self.on_move = on_move
        self._ends = list(
            zip(network.circuit.from_bus.tolist(), network.circuit.to_bus.tolist(), strict=True)
        )
        self._flow: Flow | None = None
        self.supplied, self.loops = self._trace()
        self.ever_dark = ~self.supplied
        self._tripped = np.zeros_like(self.supplied)  # dark since a breaker tripped
        self.record = FieldRecord(most_loops=self.loops)

    @property
    def now(self) -> Network:
        return self.network.at(load_kva=self.load_kva, closed=self.closed)

    @property
    def flow(self) -> Flow:
        if self._flow is None:
            self._flow = power_flow(self.now)
        return self._flow

    def draw(self, load_kva: Complexes) -> None:
        self.load_kva, self._flow = load_kva, None

    def operate(self, branch: int, closed: bool, *, commanded: bool) -> None:
        """Move a switch, whatever comes of it."""
        if self.closed[branch] == closed:
            return
        before = self.supplied
        self.closed[branch], self._flow = closed, None
        self.supplied, self.loops = self._trace()
        self.ever_dark |= ~self.supplied
        cut_off, energised = self._names(before & ~self.supplied), self._names(~before & self.supplied)
        restores = bool(energised) and not self._names(~before & self.supplied & ~self._tripped)
        self._tripped &= ~self.supplied
        move = Move(
            self.network.branch_ids[branch], closed, commanded, cut_off, energised, self.loops, restores
        )
        self.record.add(move)
        if self.on_move:
            self.on_move(move)

    def trip(self, breaker: int) -> None:
        """Open it by protection. A command may then bring back what has gone dark."""
        before = self.supplied
        self.operate(breaker, False, commanded=False)
        self._tripped |= before & ~self.supplied

    def _names(self, buses: Bools) -> tuple[str, ...]:
        # The end of a line is no customer: a line that is open at both ends may well be dead.
        return tuple(self.network.bus_ids[bus] for bus in np.flatnonzero(buses & ~self.network.internal))

    def _trace(self) -> tuple[Bools, int]:
        """Which buses closed branches join to a source, and how many loops the switches make."""
        buses = len(self.network.bus_ids)
        group = list(range(buses + 1))  # the last stands for the grid behind every source

        def find(bus: int) -> int:
            while group[bus] != bus:
                group[bus] = group[group[bus]]
                bus = group[bus]
            return bus

        def join(one: int, other: int) -> bool:
            one, other = find(one), find(other)
            group[one] = other
            return one != other

        for source in self.network.sources.tolist():
            join(source, buses)
        for branch in np.flatnonzero(self.closed & ~self.network.switchable).tolist():
            join(*self._ends[branch])
        switches = np.flatnonzero(self.closed & self.network.switchable).tolist()
        loops = sum(not join(*self._ends[branch]) for branch in switches)
        return np.array([find(bus) == find(buses) for bus in range(buses)]), loops

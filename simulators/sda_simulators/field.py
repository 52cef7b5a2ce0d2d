"""The grid as it really is. Its check of supply shares no code with the daemon, so it can judge it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from sda_daemon.grid import Flow, power_flow
from sda_daemon.grid.network import Bools, Complexes, Network
from sda_daemon.grid.phases.loads import phase_loads_kva, with_phase_loads
from sda_daemon.grid.phases.tables import unpacked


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
        self._phase_kva: Complexes | None = None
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
        """A load for each bus; or on a three-phase grid a row of three, whose shares then stay."""
        if load_kva.ndim == 2:
            self.network = with_phase_loads(self.network, load_kva).at(load_kva=self.network.load_kva)
            load_kva = load_kva.sum(axis=1)
        self.load_kva, self._flow, self._phase_kva = load_kva, None, None

    @property
    def phase_kva(self) -> Complexes:
        if self._phase_kva is None:
            self._phase_kva = phase_loads_kva(self.now)
        return self._phase_kva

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
        supplied = np.array([find(bus) == find(buses) for bus in range(buses)])
        return supplied & self._has_its_phases() if self.network.has_phases else supplied, loops

    def _has_its_phases(self) -> Bools:
        """A bus that lacks one counts as cut off."""
        tables = unpacked(self.network.circuit.phases)
        needed, ways = tables.buses["phases"].tolist(), tables.ways.tolist()
        onward: list[list[tuple[int, int, int]]] = [[] for _ in needed]
        for k in np.flatnonzero(self.closed).tolist():
            (one, other), branch = self._ends[k], tables.branches[k]
            for here, there in ways[branch["first_way"] : branch["last_way"]]:
                onward[one].append((here, other, there))
                onward[other].append((there, one, here))
        live, waiting = [0] * len(needed), [(bus, needed[bus]) for bus in self.network.sources.tolist()]
        while waiting:
            bus, phases = waiting.pop()
            if phases & ~live[bus]:
                live[bus] |= phases
                waiting += [(other, there) for here, other, there in onward[bus] if not here & ~live[bus]]
        return np.array([not phases & ~has for phases, has in zip(needed, live, strict=True)])

"""Where a fault lies: between the last indicators that saw its current and the first that did not."""

import math

import numpy as np

from sda_daemon.control.clock import Now
from sda_daemon.control.ids import ids_of
from sda_daemon.control.telemetry import LiveState
from sda_daemon.control.topology.supply import Topology, on_feeders_at
from sda_daemon.grid import Network
from sda_daemon.grid.network import Bools

RADIAL_S = 5.0
"""Indicators count only if the feeder was radial this long before the first sign of the fault."""


class LoopHistory:
    """When each bus last lay on a feeder with a loop, in which fault current may have gone either way."""

    def __init__(self, buses: int) -> None:
        self.looped_s = np.full(buses, -math.inf)
        self._looped: Bools | None = None

    def follow(self, topology: Topology, now: Now) -> None:
        if self._looped is not None:
            self.looped_s[self._looped] = now.steady_s
        switches = topology.on_foreign_loops + ([] if topology.own_tie is None else [topology.own_tie])
        self._looped = on_feeders_at(topology.forest, switches) if switches else None


class TrippedSection:
    """What an open breaker has cut off, as a tree that hangs on it."""

    def __init__(self, network: Network, breaker: int, supplied: Bools) -> None:
        self._circuit = circuit = network.circuit
        a, b = int(circuit.from_bus[breaker]), int(circuit.to_bus[breaker])
        self.buses = [b if supplied[a] else a]  # parents first
        self._above: dict[int, int] = {}
        self._feeds = {self.buses[0]: [breaker]}  # more than one where cables lie in parallel
        self._branches: set[int] = set()
        self._meshed = False
        for bus in self.buses:
            for k in circuit.incident[circuit.first[bus] : circuit.first[bus + 1]].tolist():
                if network.closed[k] and k not in self._branches:
                    self._follow(k, bus)

    def locate(self, yes: Bools, no: Bools) -> tuple[list[int], list[int]]:
        """The branches and the buses that the fault may lie in.

        A missing indicator bounds nothing. Nor does one that another contradicts: a no above a yes, that
        yes, or two that say yes on different spurs.
        """
        feeds, first = self._feeds, self.buses[0]
        if self._meshed or no[feeds[first]].all():  # current may go either way; or the breaker did trip
            yes = no = np.zeros_like(yes)
        ways_down: dict[int, list[int]] = {bus: [] for bus in self.buses}  # to a yes
        for bus in reversed(self._above):
            if yes[feeds[bus]].any() or ways_down[bus]:
                ways_down[self._above[bus]].append(bus)
        top = bus = first
        while len(ways_down[bus]) == 1 and not no[feeds[bus := ways_down[bus][0]]].all():
            top = bus if yes[feeds[bus]].any() else top
        zone = {top}
        for bus, parent in self._above.items():
            if parent in zone and (ways_down[bus] or not no[feeds[bus]].all()):
                zone.add(bus)
        ends = self._circuit.from_bus, self._circuit.to_bus
        inside = (k for k in self._branches if all(end[k] in zone for end in ends))
        return sorted({*feeds[top], *inside}), sorted(zone)

    def halving(self, zone: Bools, switchable: Bools) -> int | None:
        """The switch that parts these buses most evenly."""
        below = {bus: int(zone[bus]) for bus in self.buses}
        for bus, parent in reversed(self._above.items()):
            below[parent] += below[bus]
        inside = (bus for bus, parent in self._above.items() if zone[bus] and zone[parent])
        parts = [(abs(2 * below[bus] - int(zone.sum())), self._feeds[bus][0]) for bus in inside]
        return min((each for each in parts if switchable[each[1]]), default=(0, None))[1]

    def _follow(self, k: int, bus: int) -> None:
        self._branches.add(k)
        other = int(self._circuit.from_bus[k] + self._circuit.to_bus[k]) - bus
        if other not in self._feeds:
            self._above[other], self._feeds[other] = bus, []
            self.buses.append(other)
        if self._above.get(other) == bus:
            self._feeds[other].append(k)
        else:
            self._meshed = True


class FaultLocator:
    """Gathers what the indicators say of one fault. `tripped` is its time by our clock and the breaker's."""

    def __init__(
        self,
        live: LiveState,
        section: TrippedSection,
        branches: Bools,
        tripped: tuple[float, float],
        witnessed: bool,
        loops: LoopHistory,
        now: Now,
    ) -> None:
        self.since_s = now.steady_s
        self._live, self._section, self._branches = live, section, branches
        self._witnessed, self.yes = witnessed, np.zeros_like(branches)
        self._tripped = tripped
        self._radial_s = loops.looped_s[section.buses].max() + RADIAL_S

    def zone(self) -> tuple[tuple[str, ...], tuple[str, ...]]:
        """The ids of its branches and of its buses."""
        yes, no = self._live.protection.evidence(self._branches, *self._tripped, self._witnessed)
        self.yes |= yes  # an indicator may reset by itself
        no &= self._witnessed or bool(self.yes.any())  # and after an older trip, all may have
        radial = self._live.protection.began_s(self.yes, self._tripped[0]) >= self._radial_s
        branches, buses = self._section.locate(self.yes & radial, no & ~self.yes & radial)
        network = self._live.network
        return ids_of(network.branch_ids, branches), ids_of(network.bus_ids, buses)

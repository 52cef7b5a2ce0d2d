"""What a restoration and a planned outage return."""

from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np

from sda_daemon.grid import Flow, feeders, switch_label
from sda_daemon.grid.generation import gross_load_kva
from sda_daemon.grid.limits import violations
from sda_daemon.grid.network import Bools
from sda_daemon.grid.violation import Violation
from sda_daemon.solver.ordering.order import Operation, Order, step_objects
from sda_daemon.solver.ordering.safety import worse_limit, worst_of
from sda_daemon.solver.restoration.growth import edge_switches, grown
from sda_daemon.solver.restoration.isolation import IsolatedZone
from sda_daemon.solver.result import Result


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Restoration(Result):
    """The state after isolating a zone and supplying the rest.

    In `after`, what was dark bears the cold-load pickup, and its generation is off.
    """

    pre_fault: Flow  # its violations are the standing ones
    zone: IsolatedZone
    isolated: Bools  # the buses that must stay dead: the zone's, and the sections to be kept dark
    usable: Bools  # the switches that the search could move
    when_generation_returns: str | None  # the limit that is broken then

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.network.name!r}: {self.unserved_kw:.1f} kW stay dark>"

    @property
    def faulted(self) -> Bools:
        """The branches of the zone."""
        return self.zone.branches

    @property
    def closed(self) -> Bools:
        return self.after.network.closed | self.zone.feeds

    @property
    def open_branches(self) -> list[str]:
        return self.network.at(closed=self.closed).open_branches

    @property
    def violations(self) -> list[Violation]:
        return violations(self.network, self.after.excess, self.pre_fault.excess)

    @property
    def operations(self) -> int:
        """Beside those that isolate the zone."""
        return sum(not self.zone.bounds[k] for k in self.order.switches)

    @property
    def dark(self) -> Bools:
        return (~self.after.supplied | self.zone.buses) & ~self.network.internal

    @property
    def unserved_kw(self) -> float:
        """The load of the dark buses, without cold-load pickup. No generation is set against it."""
        return float(gross_load_kva(self.network).real[self.dark].sum())

    @property
    def unserved_buses(self) -> list[str]:
        return [self.network.bus_ids[bus] for bus in np.flatnonzero(self.dark)]

    @property
    def unserved_customers(self) -> int:
        return int(self.network.customers[self.dark].sum())

    @property
    def lost_sources(self) -> list[int]:
        """The sources that no switch parts from the zone. The plan holds only while they are off."""
        return [int(bus) for bus in self.network.sources if self.zone.buses[bus]]

    @cached_property
    def reachable(self) -> Bools:
        """The buses to which some state of the switches would give supply, limits aside."""
        network = self.after.network
        return feeders(network.at(closed=network.closed & ~self.isolating | self.usable)).supplied

    @property
    def isolating(self) -> Bools:
        """The branches that touch what must stay dead."""
        return self.isolated[self.network.circuit.from_bus] | self.isolated[self.network.circuit.to_bus]

    @cached_property
    def binding_limit(self) -> str | None:
        """What stands in the way of supplying one more section, where a switch leads to any."""
        if not (self.dark & self.reachable & (self.network.load_kva != 0)).any():
            return None
        worst = worst_of(self.after, self.pre_fault)
        breaches: list[tuple[float, int, str]] = []
        for switch in edge_switches(self.after, self.usable):
            tried = ((worse_limit(more, worst), more) for more in grown(self.after, self.usable, switch))
            breaches += islice(((more.violation, switch, worse) for worse, more in tried if worse), 1)
        if not breaches:
            return "no safe order of steps was found that supplies more"
        _, switch, breach = min(breaches)
        return f"with more supplied over {switch_label(self.network, switch)}, {breach}"

    def to_dict(self) -> dict[str, Any]:
        """The object of `sda restore --json`. Its `pairs` are the transfers."""
        return super().to_dict() | {
            "operations": self.operations,
            "unserved_kw": self.unserved_kw,
            "unserved_buses": self.unserved_buses,
            "unserved_customers": self.unserved_customers,
            "binding_limit": self.binding_limit,
            "when_generation_returns": self.when_generation_returns,
            "lost_sources": [self.network.bus_ids[bus] for bus in self.lost_sources],
        }


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PlannedOutage(Restoration):
    """A zone taken out of service, its load moved off beforehand, and the way back."""

    way_back: Order

    @property
    def return_steps(self) -> list[Operation]:
        return self.way_back.operations(self.network)

    def to_dict(self) -> dict[str, Any]:
        """The object of `sda outage --json`."""
        return super().to_dict() | {
            "return_steps": step_objects(self.network, self.way_back.steps),
            "return_blocked": self.way_back.blocked,
        }

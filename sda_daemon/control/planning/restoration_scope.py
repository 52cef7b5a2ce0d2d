"""What a restoration may operate, and what it must leave dark. Its plan and its steps keep to this."""

from typing import NamedTuple

import numpy as np

from sda_daemon.control.ids import branches_named
from sda_daemon.control.switching import Switchgear
from sda_daemon.control.telemetry.protection import RECLOSING_S
from sda_daemon.control.topology.faults import Faults
from sda_daemon.control.topology.supply import Topology, ends_of, hanging_on, on_feeders_at, touching
from sda_daemon.grid import feeders
from sda_daemon.grid.network import Bools


class RestorationScope(NamedTuple):
    movable: Bools
    faulted: Bools  # branches
    zone: Bools  # the buses at which a fault may lie
    keep_dark: Bools  # those, and others

    def without(self, held: Bools, topology: Topology) -> "RestorationScope":
        dark = ends_of(topology.network, held) & ~topology.forest.supplied
        return self._replace(movable=self.movable & ~held, keep_dark=self.keep_dark | dark)


def for_advice(topology: Topology, faults: Faults, gear: Switchgear, unsure: Bools) -> RestorationScope:
    """`unsure` are the switches that may not be as they seem."""
    network, forest, tagged = topology.network, topology.forest, gear.tagged
    dark = ~forest.supplied
    open_faults = [fault for fault in faults.all if not fault.repaired]
    zone = faults.buses(bus for fault in open_faults for bus in fault.zone_buses)
    # Only what a lockout has cut off is restored: an open without one may be someone at work.
    keep_dark = ~faults.cut_off() | zone
    tripped = min((fault.since for fault in faults.all), default=np.inf) - RECLOSING_S
    shielding = at_work(topology, gear, tripped) | unsure
    keep_dark |= ends_of(network, shielding)
    live_but_barred = on_feeders_at(forest, topology.on_foreign_loops) | (topology.dead & ~dark)
    barred = touching(network, live_but_barred) | hanging_on(forest, unsure | (tagged & network.closed))
    movable = network.switchable & ~(barred | tagged | gear.failed.mask)
    return RestorationScope(movable, faults.faulted, zone & dark, keep_dark & dark)


def for_orders(
    topology: Topology, faults: Faults, gear: Switchgear, doubtful: Bools, clock_ahead: Bools
) -> RestorationScope:
    """An order also keeps off every section that a doubtful switch may have made live."""
    network, forest = topology.network, topology.forest
    scope = for_advice(topology, faults, gear, doubtful | gear.failed.mask)
    maybe_live = feeders(network.at(closed=network.closed | doubtful)).supplied & ~forest.supplied
    breakers = {network.branch_index[fault.breaker] for fault in faults.all}
    disturbed = on_feeders_at(forest, [k for k in topology.disturbed if k not in breakers])
    barred = touching(network, maybe_live | disturbed) | topology.unprovable | clock_ahead
    return scope._replace(movable=scope.movable & ~barred, keep_dark=scope.keep_dark | maybe_live)


def at_work(topology: Topology, gear: Switchgear, since: float) -> Bools:
    """The switches at which someone may be. A tie that was tagged open before `since` shields nobody."""
    old_ties = gear.tags.mask & ~topology.network.closed & ~gear.local
    recent = branches_named(gear.network, (tag.branch for tag in gear.tags.all if tag.since >= since))
    return (gear.tagged & ~old_ties) | recent

"""What a restoration may operate, and what it must leave dark. Its plan and its steps keep to this."""

from typing import NamedTuple

import numpy as np

from sda_daemon.control.switching import Switchgear
from sda_daemon.control.switching.tags import mask_of
from sda_daemon.control.telemetry.protection import RECLOSING_S
from sda_daemon.control.topology.faults import Faults
from sda_daemon.control.topology.supply import Topology, hanging_on, on_feeders_at, touching
from sda_daemon.grid import feeders
from sda_daemon.grid.network import Bools


class RestorationScope(NamedTuple):
    movable: Bools
    faulted: Bools  # branches
    keep_dark: Bools  # buses


def crews_scope(topology: Topology, faults: Faults, gear: Switchgear, unsure: Bools) -> RestorationScope:
    """`unsure` are the switches that may not be as they seem."""
    network, forest, tagged = topology.network, topology.forest, gear.tagged
    circuit, dark = network.circuit, ~forest.supplied
    open_faults = [fault for fault in faults.all if not fault.repaired]
    faulted = mask_of(network, (branch for fault in open_faults for branch in fault.zone_branches))
    # Only what a lockout has cut off is restored: an open without one may be someone at work.
    keep_dark = ~faults.cut_off() | faults.buses(bus for fault in open_faults for bus in fault.zone_buses)
    shielding = _at_work(topology, faults, gear) | unsure
    keep_dark[circuit.from_bus[shielding]] = keep_dark[circuit.to_bus[shielding]] = True
    live_but_barred = on_feeders_at(forest, topology.on_foreign_loops) | (topology.dead & ~dark)
    barred = touching(network, live_but_barred) | hanging_on(forest, unsure | (tagged & network.closed))
    return RestorationScope(
        network.switchable & ~(barred | tagged | gear.failed.mask), faulted, keep_dark & dark
    )


def own_scope(
    topology: Topology, faults: Faults, gear: Switchgear, doubtful: Bools, clock_ahead: Bools
) -> RestorationScope:
    """The daemon also keeps off every section that a doubtful switch may have made live."""
    network, forest = topology.network, topology.forest
    movable, faulted, keep_dark = crews_scope(topology, faults, gear, doubtful | gear.failed.mask)
    maybe_live = feeders(network.at(closed=network.closed | doubtful)).supplied & ~forest.supplied
    breakers = {network.branch_index[fault.breaker] for fault in faults.all}
    disturbed = on_feeders_at(forest, [k for k in topology.disturbed if k not in breakers])
    barred = touching(network, maybe_live | disturbed) | topology.unprovable | gear.manual | clock_ahead
    return RestorationScope(movable & ~barred, faulted, keep_dark | maybe_live)


def _at_work(topology: Topology, faults: Faults, gear: Switchgear) -> Bools:
    """The switches at which someone may be. A tie that was tagged open before the trip shields nobody."""
    tripped = min((fault.since for fault in faults.all), default=np.inf) - RECLOSING_S
    old_ties = gear.tags.mask & ~topology.network.closed & ~gear.local
    recent = mask_of(gear.network, (tag.branch for tag in gear.tags.all if tag.since >= tripped))
    return (gear.tagged & ~old_ties) | recent

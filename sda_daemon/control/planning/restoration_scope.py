"""What a restoration may operate, and what it must leave dark. Its plan and each step keep to this."""

from typing import NamedTuple

import numpy as np

from sda_daemon.control.planning.operable import Restrictions
from sda_daemon.control.topology.faults import Faults
from sda_daemon.control.topology.supply import Topology, hanging_on, on_feeders_at, touching
from sda_daemon.grid.network import Bools


class RestorationScope(NamedTuple):
    movable: Bools
    faulted: Bools  # branches
    keep_dark: Bools  # buses


def scope_of(
    topology: Topology,
    faults: Faults,
    held: Restrictions,
    at_work: Bools,
    unsure: Bools,
    *,
    for_crews: bool = False,
) -> RestorationScope:
    """`at_work` are the switches at which someone may be, and `unsure` those that may not be as they seem."""
    network, forest = topology.network, topology.forest
    circuit, dark = network.circuit, ~forest.supplied
    open_faults = [fault for fault in faults.all if not fault.repaired]
    faulted = np.zeros_like(network.closed)
    faulted[[network.branch_index[branch] for fault in open_faults for branch in fault.zone_branches]] = True
    # Only what a lockout has cut off is restored: an open without one may be someone at work.
    keep_dark = ~faults.cut_off()
    keep_dark |= faults.buses(bus for fault in open_faults for bus in fault.zone_buses)
    keep_dark[circuit.from_bus[at_work | unsure]] = keep_dark[circuit.to_bus[at_work | unsure]] = True

    breakers = {network.branch_index[fault.breaker] for fault in faults.all}
    foreign = topology.on_foreign_loops
    foreign += [] if for_crews else [k for k in topology.disturbed if k not in breakers]
    live_but_barred = on_feeders_at(forest, foreign) | (topology.dead & ~dark)
    barred = touching(network, live_but_barred) | hanging_on(forest, unsure | (held.tagged & network.closed))
    barred |= held.tagged | held.failed | (False if for_crews else held.manual | held.clock_ahead)
    return RestorationScope(network.switchable & ~barred, faulted, keep_dark & dark)

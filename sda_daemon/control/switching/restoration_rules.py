"""The scope and the loads of a restoration, as the switchgear stands now."""

import numpy as np

from sda_daemon.control.clock import Now
from sda_daemon.control.planning.pre_fault_loads import PreFaultLoads
from sda_daemon.control.planning.restoration_scope import RestorationScope, scope_of
from sda_daemon.control.switching.command_expiry import Expiry
from sda_daemon.control.switching.switchgear import Switchgear
from sda_daemon.control.switching.tags import mask_of
from sda_daemon.control.telemetry.protection import RECLOSING_S
from sda_daemon.control.topology import Topology, touching
from sda_daemon.control.topology.faults import Faults
from sda_daemon.grid import feeders
from sda_daemon.grid.network import Bools, Complexes


class RestorationRules:
    def __init__(self, gear: Switchgear, faults: Faults, cold_load: float) -> None:
        self.gear, self.faults, self._cold_load = gear, faults, cold_load
        self.pre_fault = PreFaultLoads(gear.network, faults.all)

    def scope(self, topology: Topology, now: Now, *, for_crews: bool = False) -> RestorationScope:
        """A tie that was tagged open before the trip shields nobody. Any other tag may."""
        gear, closed = self.gear, topology.network.closed
        tripped = min((fault.since for fault in self.faults.all), default=now.epoch_s) - RECLOSING_S
        recent = mask_of(gear.network, (tag.branch for tag in gear.tags.all if tag.since >= tripped))
        at_work = (gear.tags.mask & closed) | recent | gear.live.positions.local
        unsure = topology.contradicted
        if not for_crews:
            unsure = topology.unknown | gear.failed.mask | self._in_doubt(topology, now)
        held = gear.restrictions(0, now)
        return scope_of(topology, self.faults, held, at_work, unsure, for_crews=for_crews)

    def loads(self, topology: Topology, now: Now, *, cold: bool = False) -> Complexes:
        """Those from before the trip in the faults' sections, and the present ones elsewhere."""
        sections, before = (
            self.faults.buses(bus for fault in self.faults.all for bus in fault.section),
            self.pre_fault.kva,
        )
        factor = np.where(cold & ~topology.forest.supplied & (before.real > 0), self._cold_load, 1.0)
        return np.where(sections, before * factor, self.gear.live.picture(now).load_kva)

    def _in_doubt(self, topology: Topology, now: Now) -> Bools:
        """Switches that may have moved or may yet, and those in a section that one of them may make live.

        An FTU that is gone has shown no sign of a move. One that reports no definite position has.
        """
        gear, network, positions = self.gear, topology.network, self.gear.live.positions
        doubt = positions.reported & ~(positions.definite | positions.entered)
        for k in np.flatnonzero(doubt).tolist():
            doubt[k] = not gear.live.ftus.is_lost(int(positions.reporter[k]))
        for each in gear.operations.sent:
            if each.confirmed_ts is None:
                k, expiry = (
                    network.branch_index[each.branch],
                    Expiry(each.expires, now.steady_at(each.expires), gear.timeout_s),
                )
                doubt[k] |= not gear.proof.is_final(k, expiry, None, now)
        if (doubt & ~network.closed).any():
            maybe_live = (
                feeders(network.at(closed=network.closed | doubt)).supplied & ~topology.forest.supplied
            )
            doubt |= touching(network, maybe_live) & network.closed
        return doubt

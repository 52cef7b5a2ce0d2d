"""The faults that protection has locked out, from the trip until the grid is back to normal."""

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from sda_daemon.control.belief import Belief
from sda_daemon.control.clock import Now, Timer
from sda_daemon.control.effects import Outbox
from sda_daemon.control.ids import branches_named, buses_named, ids_of, with_positions
from sda_daemon.control.persistent_state import FaultRecord
from sda_daemon.control.places import branch_ends, fitted
from sda_daemon.control.telemetry import LiveState
from sda_daemon.control.topology.fault_location import TrippedSection
from sda_daemon.control.topology.fault_section import as_tripped, up_to, with_opens
from sda_daemon.control.topology.fault_zones import LOCATING_S, FaultZones
from sda_daemon.control.topology.supply import Topology, touching
from sda_daemon.errors import InputError
from sda_daemon.grid import branch_label, switch_label
from sda_daemon.grid.network import Bools, Complexes

HELD_S = 600.0
"""A restored section that goes dark sooner than this after the last step is taken to hold the fault."""


class Faults:
    def __init__(
        self,
        live: LiveState,
        belief: Belief,
        outbox: Outbox,
        timer: Timer,
        remembered: tuple[FaultRecord, ...],
    ) -> None:
        self._live, self._outbox, self._timer, network = live, outbox, timer, live.network
        self._belief, found = belief, [(each, fitted(each, network)) for each in remembered]
        # A trip may have been missed while no daemon ran.
        self.all = tuple(replace(fault, automatic=False) for _, fault in found if fault)
        self.orphans = tuple(each for each, fault in found if not fault)  # the model has changed under them
        self.newest_s = -math.inf
        self._recorded = {network.branch_index[each.breaker] for each in self.all}  # of the lockouts
        self._unseen = {branch for each in self.all for branch in each.opened}  # since the restart
        self._zones = FaultZones(live, belief, timer, self.all)
        self.loops = self._zones.loops
        self._retried: Bools | None = None  # the switches around a repaired section that was just closed onto
        self._switched_s = -math.inf  # when a restoration last began a plan or energised a section

    def buses(self, ids: Iterable[str]) -> Bools:
        return buses_named(self._live.network, ids)

    @property
    def sections(self) -> Bools:
        return self.buses(bus for fault in self.all for bus in fault.section)

    @property
    def are_repaired(self) -> bool:
        return all(fault.repaired for fault in self.all)

    @property
    def faulted(self) -> Bools:
        """The branches that may hold a fault. A zone may begin at a switch at the far end of a sound line."""
        network = self._live.network
        zones = (fault.zone_branches for fault in self.all if not fault.repaired)
        faulted = branches_named(network, (branch for zone in zones for branch in zone))
        return np.asarray(faulted & faulted[network.line_of])

    def around(self, fault: FaultRecord, topology: Topology) -> Bools:
        """The branches of its section, and of the feeders that the section now hangs on."""
        section, feeder = self.buses(fault.section), topology.forest.feeder
        return touching(topology.network, section | np.isin(feeder, feeder[section & (feeder >= 0)]))

    def note_move(self, k: int, before: Topology, now: Now) -> None:
        """An uncommanded move around a fault is a second trip, or a crew."""
        live, closed = self._live, self._belief.closed[k]
        if not closed:
            self._zones.note_open(k, now)
        for fault in self.all:
            if fault.automatic and self.around(fault, before)[k]:
                self._exchange(fault, replace(fault, automatic=False))
        if not (closed or live.protection.lockout[k] or live.positions.entered[k]):
            self.all = tuple(
                up_to(each, k, live.network) if now.epoch_s < each.since + LOCATING_S else each
                for each in self.all
            )

    def note_lost_supply(self, buses: Bools) -> None:
        """No lockout so far is why these are dark. If a new one is, it gets a record of its own."""
        self.all = tuple(
            replace(
                each, cut_again=self._ids(self.buses(each.cut_again) | (buses & self.buses(each.section)))
            )
            for each in self.all
        )

    def cut_off(self) -> Bools:
        """The buses that, if they are dark, are so by a lockout."""
        return self.buses(bus for each in self.all for bus in set(each.section) - set(each.cut_again))

    def watch(self, topology: Topology, load_kva: Complexes, energising: bool, now: Now) -> None:
        """Take in new lockouts and indicators, and see whether what was restored has held."""
        protection, belief, supplied = self._live.protection, self._belief, topology.forest.supplied
        unsure, settled = belief.unsure, ~(belief.unknown | belief.settling)
        self._recorded = {k for k in self._recorded if protection.lockout[k] or not settled[k]}
        self.all = tuple(with_opens(each, self._live, belief, self._unseen) for each in self.all)
        index = topology.network.branch_index
        self._unseen = {branch for branch in self._unseen if unsure[index[branch]]}
        if not energising:
            self._review(topology, now)
        circuit = topology.network.circuit
        for k in np.flatnonzero(protection.lockout).tolist() if protection.any_lockout else ():
            cuts_off = supplied[circuit.from_bus[k]] != supplied[circuit.to_bus[k]]
            if k not in self._recorded and cuts_off and settled[k] and not belief.closed[k]:
                self._add(k, topology, load_kva, now)
        for fault in self._latest().values():
            self._exchange(fault, self._zones.located(fault, topology, now))

    def begin_run(self, switches: Iterable[int], closed: Bools, now: Now) -> None:
        """Switching begins, so the zones can only grow. The way back will include these switches."""
        moved, ids = list(switches), self._live.network.branch_ids
        self._switched_s = now.steady_s
        for fault in self._latest().values():
            self._zones.keep(fault)
        self.all = tuple(
            replace(each, runs=each.runs + 1, normal={ids[k]: bool(closed[k]) for k in moved} | each.normal)
            for each in self.all
        )

    def mark_energised(self, buses: Bools, energised: bool, now: Now) -> None:
        """Say so before the close is sent, and take it back if that never leaves."""
        network, self._switched_s = self._live.network, now.steady_s
        retries = any(each.repaired and buses[self.buses(each.zone_buses)].any() for each in self.all)
        self._retried = (
            touching(network, buses) & touching(network, ~buses) if energised and retries else None
        )

        def marked(fault: FaultRecord) -> FaultRecord:
            mine, before = buses & self.buses(fault.section), self.buses(fault.energised)
            return replace(fault, energised=self._ids(before | mine if energised else before & ~mine))

        self.all = tuple(map(marked, self.all))

    def locate(self, breaker: str, k: int) -> bool:
        """Take a crew's word. Return whether it is against the indicators, and so only adds to their zone."""
        network, fault = self._live.network, self._latest().get(breaker)
        if fault is None or fault.repaired:
            raise InputError("no fault behind that breaker waits for its repair")
        line, section = int(network.line_of[k]), self.buses(fault.section)
        if not touching(network, section)[line]:
            raise InputError(f"{branch_label(network, line)} is not in the section that the breaker cut off")
        branch = network.branch_ids[line]
        agrees = (
            fault.found
            or branch in fault.zone_branches
            or touching(network, self.buses(fault.zone_buses))[line]
        )
        for each in self.all:
            if agrees and each.breaker == breaker:
                self._exchange(
                    each, replace(each, zone_branches=(branch,), zone_buses=(), found=True, automatic=False)
                )
        if not agrees:
            self._exchange(
                fault, wider := replace(fault, zone_branches=(*fault.zone_branches, branch), automatic=False)
            )
            self._zones.keep(wider)
        return not agrees

    def look_first(self, fault: FaultRecord) -> int | None:
        """Where a crew learns most, if the zone has switches inside it."""
        if fault.found or fault.repaired:
            return None
        network = self._live.network
        return as_tripped(fault, network).halving(self.buses(fault.zone_buses), network.switchable)

    def mark_repaired(self, breaker: str) -> None:
        self.orphans = tuple(each for each in self.orphans if each.breaker != breaker)
        for fault in self.all:
            if fault.breaker == breaker:
                self._exchange(fault, replace(fault, repaired=True, automatic=False))

    def forget(self, fault: FaultRecord) -> None:
        if fault is self._latest().get(fault.breaker):
            self._zones.forget(fault.breaker)
        self.all = tuple(each for each in self.all if each is not fault)

    def normal_state(self, closed: Bools) -> Bools:
        """The present state, with what the repaired faults have changed put back."""
        normal = {branch: was for fault in reversed(self.all) for branch, was in fault.normal.items()}
        return with_positions(self._live.network, closed, normal)

    def state_before(self, closed: Bools) -> Bools:
        """Whose violations may stand. It is the normal one, unless a loop made two breakers trip."""
        return self.normal_state(closed) | branches_named(self._live.network, self._latest())

    def _add(self, k: int, topology: Topology, load_kva: Complexes, now: Now) -> None:
        network, tree = topology.network, TrippedSection(topology.network, k, topology.forest.supplied)
        section = self.buses(network.bus_ids[bus] for bus in tree.buses)
        around, breaker = touching(network, section), network.branch_ids[k]
        during_restoration = bool(self.all) and now.steady_s < self._switched_s + LOCATING_S
        retried = self._retried & network.closed if during_restoration and self._retried is not None else None
        witnessed, self._retried = self._zones.begin(k, tree, around, retried, now), None
        others = [each for each in self.all if (self.buses(each.section) & section).any()]
        hands = [n for n in topology.disturbed if n != k and around[n]]
        for other in others:
            self._exchange(other, replace(other, automatic=False, repaired=False))
        switches = np.flatnonzero(around & network.switchable).tolist()
        fault = FaultRecord(
            breaker=breaker,
            since=now.epoch_s,
            section=self._ids(section),
            p_kw=tuple(load_kva.real[section].tolist()),
            q_kvar=tuple(load_kva.imag[section].tolist()),
            normal={network.branch_ids[n]: n == k or bool(network.closed[n]) for n in (k, *switches)},
            opened=(breaker,),
            ends=branch_ends(network, around),
            automatic=witnessed and not (others or hands or during_restoration),
        )
        self.all, self.newest_s = (*self.all, fault), now.steady_s
        self._recorded.add(k)
        self._belief.ask(around & self._live.positions.answers, now.steady_s, now)
        self._outbox.record("switch", f"{switch_label(network, k)} has locked out", branch=breaker)

    def _review(self, topology: Topology, now: Now) -> None:
        """What was restored and is dark again may hold the fault, and is not tried twice."""
        dark, closed, held_s = ~topology.forest.supplied, topology.network.closed, self._switched_s + HELD_S
        for fault in self.all:
            energised, zone = self.buses(fault.energised), self.buses(fault.zone_buses)
            if (lost := energised & dark).any():
                new = replace(
                    fault, zone_buses=self._ids(zone | lost), energised=self._ids(energised & ~lost)
                )
                new = replace(new, automatic=False, repaired=False, found=False)
                if fault is self._latest()[fault.breaker]:
                    self._zones.keep(new)
            elif fault.energised and self._is_proved(energised) and self._timer.has_come(held_s, now):
                new = replace(fault, energised=())
            else:
                new = replace(fault, repaired=True, automatic=False) if self._is_live(fault, dark) else fault
            self._exchange(fault, new)
        repaired = all(each.repaired and self._is_proved(self.buses(each.section)) for each in self.all)
        if repaired and (self.normal_state(closed) == closed).all():
            self.all = ()

    def _is_live(self, fault: FaultRecord, dark: Bools) -> bool:
        """No fault lies where there is supply."""
        network, zone = self._live.network, self.buses(fault.zone_buses)
        for k in [network.branch_index[branch] for branch in fault.zone_branches] if not zone.any() else []:
            zone[network.circuit.from_bus[k]] = zone[network.circuit.to_bus[k]] = True
            if not self._belief.closed[k]:
                return False
        return not (zone & dark).any() and self._is_proved(zone)

    def _latest(self) -> dict[str, FaultRecord]:
        return {each.breaker: each for each in self.all}

    def _is_proved(self, buses: Bools) -> bool:
        """Whether these buses' supply rests on reports. After a restart it may rest on the file."""
        return (
            self._live.heard_s is not None
            and not (self._belief.unsure | self._belief.in_flight)[touching(self._live.network, buses)].any()
        )

    def _exchange(self, old: FaultRecord, new: FaultRecord) -> None:
        self.all = tuple(new if each is old else each for each in self.all)

    def _ids(self, buses: Bools) -> tuple[str, ...]:
        return ids_of(self._live.network.bus_ids, buses)

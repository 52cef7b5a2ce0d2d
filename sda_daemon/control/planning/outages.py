"""Planned outages: proposed, isolated, in force under their tags, released, and led back."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from sda_daemon.control.clock import Now
from sda_daemon.control.ids import branches_named, buses_named, ids_of, with_positions
from sda_daemon.control.persistent_state import StoredOutage
from sda_daemon.control.planning.dispatcher import Desk, Start
from sda_daemon.control.planning.proposal import with_id
from sda_daemon.control.planning.restoration_scope import at_work
from sda_daemon.control.switching import Executor, Rules, Run, Switchgear
from sda_daemon.control.switching.stored_orders import record_of, restored, stored
from sda_daemon.control.topology import Topology, touching
from sda_daemon.control.topology.faults import Faults
from sda_daemon.control.topology.supply import ends_of, switched
from sda_daemon.control.wait_reasons import Wait, WaitReason
from sda_daemon.errors import InputError
from sda_daemon.grid import Network, branch_label, feeders, power_flow
from sda_daemon.grid.network import Bools
from sda_daemon.solver import Order, PlannedOutage, order_between
from sda_daemon.solver.restoration.isolation import zone_of

MOST_OUTAGES = 100


class Outage(Desk):
    """One order. Its section is dark by plan while it runs or is in force."""

    def __init__(self, record: StoredOutage, others: "Outages") -> None:
        self.record, self.is_ended, self._others = record, False, others
        gear = others.gear
        self._gear, self._faults = gear, others.faults
        network, bounds = gear.network, branches_named(gear.network, record.bounds)
        taken = np.flatnonzero(branches_named(network, record.branches)).tolist()
        self.names = ", ".join(branch_label(network, k) for k in taken)
        zone = zone_of(network.at(closed=network.closed & ~bounds, switchable=bounds), taken).buses
        self.dark: Bools = buses_named(network, record.dark) | zone
        self.stays_dark: Bools = self.dark & ~buses_named(network, record.interrupted)
        self._order = restored(record.order, network)
        # A new model may have further ways into the section.
        self.bounds: Bools = bounds | (
            network.switchable & touching(network, zone) & touching(network, ~zone)
        )
        if gear.tags.of(self.owner):
            self._hang_tags(record.since)

    @property
    def owner(self) -> str:
        """Of its tags."""
        return f"order {self.record.order.id}"

    @property
    def offer(self) -> Order | None:
        return self._order if self.record.order.state == "proposed" else None

    @property
    def holds_section(self) -> bool:
        return self.record.order.state in ("running", "in_force") or bool(self._gear.tags.of(self.owner))

    @property
    def leaks(self) -> list[int]:
        """Its bounds that are not known to be open, while people rely on that."""
        belief = self._gear.belief
        relied_on = self.record.order.state != "running" and self.holds_section
        return np.flatnonzero(self.bounds & (belief.closed | belief.unknown) & relied_on).tolist()

    def obstacle(self, topology: Topology, now: Now) -> Wait | None:
        if (wait := self._gear.obstacle()) or (offer := self.offer) is None:
            return wait or Wait(WaitReason.RESTRICTED, "the model has changed")
        if (offer.start != topology.network.closed)[
            topology.around([*offer.switches, *np.flatnonzero(self.bounds)])
        ].any():
            again = "release it again" if self.record.released else "order it anew"
            return Wait(WaitReason.RESTRICTED, f"switches have moved since it was planned; {again}")
        if self._gear.mismatching[offer.switches].any():
            return Wait(WaitReason.RESTRICTED, "measurements and model disagree on its feeders")
        return None

    def begin(self, topology: Topology, approved: bool, now: Now) -> Start:
        assert self._order is not None
        self._set(state="running", reason=None)
        for tag in self._gear.tags.of(self.owner):
            self._gear.tags.lift(tag.branch, self.owner)
        purpose = f"puts {self.names} back in service" if self.record.released else f"isolates {self.names}"
        return Start(self._order, purpose, {})

    def rules(self, order: Order, topology: Topology, now: Now) -> Rules:
        gear, network, forest = self._gear, topology.network, topology.forest
        owners = {outage.owner for outage in self._others.all}  # their own bounds shield their sections
        by_people = gear.local | branches_named(
            network, (tag.branch for tag in gear.tags.all if tag.owner not in owners)
        )
        shielding = at_work(topology, gear, self.record.since) & by_people
        keep_dark = ~self.dark | self._faults.buses(
            bus for fault in self._faults.all for bus in fault.zone_buses
        )
        keep_dark |= ends_of(network, shielding)
        if not self.record.released:
            keep_dark |= ~feeders(network.at(closed=order.end)).supplied
        frozen = touching(network, np.isin(forest.feeder, topology.frozen_feeders))
        rules = gear.rules(network, ~(frozen | topology.unprovable | gear.mismatching), now, order)
        start = rules.starts[0] or network
        # As planned: with no margin, and no worse than either end.
        starts = start, start.at(closed=replace(order, start=start.closed).end)
        return rules._replace(
            frozen=frozen, keep_dark=keep_dark, may_cut=self.dark, starts=starts, errors_kva=None
        )

    def note_end(self, run: Run, now: Now) -> None:
        gear, record = self._gear, self.record
        self.record = replace(record, order=record_of(run, gear.network))
        is_isolated = not gear.belief.closed[self.bounds].any()
        if is_isolated and (run.aborted is not None if record.released else run.aborted is None):
            self._set(state="in_force")
            self._hang_tags(now.epoch_s)
        elif not record.released and run.aborted is None:
            self._set(state="aborted", reason="its steps have not isolated the section")
        else:  # one that has got part of the way can still be led back
            has_moved = (gear.belief.closed != run.order.start)[run.order.switches].any()
            self.is_ended = run.aborted is None or not (has_moved or record.released)

    def lose_order(self) -> None:
        self._set(state="aborted", reason="the model has changed")

    def release(self, topology: Topology, now: Now) -> Order:
        """Plan the way back from the present state, and propose that. Raises InputError."""
        gear, state = self._gear, self.record.order.state
        if state == "running" or (state == "proposed" and not self.record.released):
            raise InputError(f"order {self.record.order.id} is {state}, and not in force")
        others = branches_named(
            gear.network, (tag.branch for tag in gear.tags.all if tag.owner != self.owner)
        )
        free = gear.network.switchable & ~(others | gear.local | gear.unfit)
        network = topology.network.at(load_kva=gear.live.picture(now).load_kva, switchable=free)
        start = power_flow(network)
        orders = (
            order_between(start, target, gear.tie_limits, "return", may_interrupt=may)
            for target in self._ways_back(network)
            for may in (None, self.dark)
        )
        first = next(orders)
        order = first if not first.blocked else next((each for each in orders if not each.blocked), first)
        if order.blocked:
            raise InputError(f"no safe way back was found: {order.blocked}")
        self._order = replace(order, kind="outage", id=self.record.order.id)
        self.record = replace(
            self.record, order=stored(self._order, gear.network, now.epoch_s), released=True
        )
        return self._order

    def cancel(self, why: str) -> None:
        """For one that does not run. A way back that is called off leaves the outage in force."""
        if self.record.order.state == "in_force":
            raise InputError(f"order {self.record.order.id} is in force; release it when the work is over")
        in_force = self.holds_section
        self._set(state="in_force" if in_force else "cancelled", reason=why)
        self.is_ended = not in_force

    def _ways_back(self, network: Network) -> Iterator[Bools]:
        """As it was, if the rest of the grid still fits that; or else with just its section fed again."""
        normal = with_positions(network, network.closed, self.record.normal)
        present, then = feeders(network), feeders(network.at(closed=normal))
        if len(then.links) <= len(present.links) and np.array_equal(
            then.supplied, present.supplied | self.dark
        ):
            yield normal
        closes = np.flatnonzero(normal & ~network.closed).tolist()
        for k in closes * len(closes):
            supplied, ends = (
                feeders(network).supplied,
                [network.circuit.from_bus[k], network.circuit.to_bus[k]],
            )
            if supplied[ends].sum() == 1 and self.dark[ends][~supplied[ends]].all():
                network = switched(network, close=k)
        yield network.closed

    def _hang_tags(self, since: float) -> None:
        ids, tags = self._gear.network.branch_ids, self._gear.tags
        for k in np.flatnonzero(self.bounds).tolist():
            if not tags.on(ids[k], self.owner):
                tags.add(ids[k], self.owner, f"outage of {self.names}"[:500], since)

    def _set(self, **changes: object) -> None:
        self.record = replace(self.record, order=replace(self.record.order, **changes))  # type: ignore[arg-type]


class Outages:
    def __init__(
        self, gear: Switchgear, faults: Faults, executor: Executor, remembered: tuple[StoredOutage, ...]
    ) -> None:
        self.gear, self.faults, self.executor = gear, faults, executor
        self.all = [Outage(each, self) for each in remembered]

    @property
    def dark(self) -> Bools | None:
        """The buses that may be dark by plan."""
        sections = [
            each.dark if each.record.order.state == "running" else each.stays_dark
            for each in self.all
            if each.holds_section
        ]
        return np.logical_or.reduce(sections) if sections else None

    def find(self, order_id: str) -> Outage | None:
        return next((outage for outage in self.all if outage.record.order.id == order_id), None)

    def propose(self, planned: PlannedOutage, taken: list[int], now: Now) -> Outage:
        """Raises InputError."""
        network, ids, order = self.gear.network, self.gear.network.branch_ids, planned.order
        if len(self.all) >= MOST_OUTAGES:
            raise InputError(f"{MOST_OUTAGES} outages stand already")
        if planned.network.branch_ids is not ids:
            raise InputError("the model was reloaded meanwhile; order it anew")
        order = with_id(replace(order, kind="outage"), now, len(self.all), *taken)
        states = (network.at(closed=order.first(n).end) for n in range(len(order.steps) + 1))
        kept = np.logical_and.reduce([planned.after.supplied, *(feeders(each).supplied for each in states)])
        dark = planned.before.supplied & ~kept
        record = StoredOutage(
            order=stored(order, network, now.epoch_s),
            branches=ids_of(ids, taken),
            bounds=ids_of(ids, planned.zone.bounds),
            dark=ids_of(network.bus_ids, dark),
            interrupted=ids_of(network.bus_ids, dark & planned.after.supplied),
            normal={ids[k]: bool(order.start[k]) for k in order.switches},
            since=now.epoch_s,
        )
        self.all.append(Outage(record, self))
        return self.all[-1]

    def sweep(self) -> None:
        """Put those that have ended with the other orders that have."""
        for outage in self.all:
            if outage.record.order.state == "running" and not self.executor.run_of(outage):
                outage.lose_order()
            if outage.is_ended:
                self.executor.keep(outage.record.order)
        self.all = [outage for outage in self.all if not outage.is_ended]

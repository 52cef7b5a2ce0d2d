"""Follows the faults, offers their restoration and the way back, and says when that needs an approval."""

import numpy as np

from sda_daemon.control.belief import Belief
from sda_daemon.control.clock import Now, Timer
from sda_daemon.control.effects import Outbox
from sda_daemon.control.planning.dispatcher import Start
from sda_daemon.control.planning.operable import MUTE
from sda_daemon.control.planning.pre_fault_loads import PreFaultLoads
from sda_daemon.control.planning.restoration_offers import RestorationOffer, RestorationOffers
from sda_daemon.control.planning.restoration_scope import RestorationScope, crews_scope, own_scope
from sda_daemon.control.settings import Mode, RestorationSettings
from sda_daemon.control.switching import Executor, Rules, Switchgear
from sda_daemon.control.telemetry import LiveState
from sda_daemon.control.topology import Topology, touching
from sda_daemon.control.topology.faults import Faults
from sda_daemon.control.topology.supply import on_feeders_at
from sda_daemon.control.wait_reasons import Wait, WaitReason
from sda_daemon.grid.network import Bools, Complexes
from sda_daemon.solver import Order

AUTOMATIC_S = 300.0
"""Later than this after a lockout, crews may be on their way, and a restoration needs an approval."""
AUTOMATIC_RUNS = 3
"""So it does after this many plans. Each is made without the switches that failed in the last."""


class RestorationDesk:
    def __init__(
        self,
        faults: Faults,
        live: LiveState,
        belief: Belief,
        gear: Switchgear,
        settings: RestorationSettings,
        outbox: Outbox,
        timer: Timer,
    ) -> None:
        self.offers = RestorationOffers(gear.tie_limits, settings.cold_load, outbox, timer)
        self.pre_fault = PreFaultLoads(gear.network, faults.all)
        self.started: RestorationOffer | None = None  # the last
        self._faults, self._live, self._belief, self._gear = faults, live, belief, gear
        self._settings, self._timer = settings, timer
        self._mismatched = np.zeros(len(gear.network.bus_ids), bool)  # when each last had supply

    @property
    def mode(self) -> Mode:
        """The daemon's own mode caps it."""
        return min(self._settings.mode, self._gear.inhibits.mode, key=list(Mode).index)

    @property
    def offer(self) -> Order | None:
        return self.offers.offer.order if self.offers.offer else None

    @property
    def is_current(self) -> bool:
        return self.offers.is_current

    @property
    def has_priority(self) -> bool:
        """Whether plans that only save loss must wait."""
        offer = self.offers.offer
        pending = offer.by_daemon if offer else self.offers.failure is None
        return self.mode.commands and pending and any(not fault.repaired for fault in self._faults.all)

    def update(self, topology: Topology, executor: Executor, now: Now) -> None:
        live, belief, faults = self._live, self._belief, self._faults
        self._follow_loads(topology, now)
        if self.mode is not Mode.OFF and (faults.all or live.protection.any_lockout):
            if not live.has_reported_in(now):  # until then, what seems dark may only be so in the file
                return self.offers.drop()
            faults.watch(topology, self.pre_fault.kva, executor.energising, now)
        if self.mode is Mode.OFF or not faults.all or faults.orphans:
            return self.offers.withdraw()
        located = self._timer.has_come(faults.newest_s + self._settings.wait_s, now)
        if not located or executor.run or not executor.idle:
            return self.offers.drop()
        changing = belief.settling | (belief.awaited & live.positions.answers)
        if changing.any() and (changing & touching(topology.network, self._sections)).any():
            return self.offers.pause()
        network = topology.network.at(load_kva=self._loads(topology, 1.0, now))
        own = self._own_scope(topology, now) if self.mode.commands else None
        normal = faults.normal_state(network.closed) if all(fault.repaired for fault in faults.all) else None
        crews = crews_scope(topology, faults, self._gear, topology.contradicted)
        return self.offers.update(network, own, crews, normal, now)

    def obstacle(self, now: Now) -> Wait | None:
        offer = self.offers.offer
        if offer is None:
            return Wait(WaitReason.SOLVE, self.offers.failure or "the fault is being located")
        if not offer.order.steps:
            return Wait(WaitReason.RESTRICTED, self._doubt() or "no switching restores more")
        if not self.mode.commands:
            return Wait(WaitReason.MODE, f"restoration is only advised, in the mode {self.mode}")
        if not offer.by_daemon:
            why = self._doubt() or "the steps need a crew, or a switch that may not be relied on"
            return Wait(WaitReason.RESTRICTED, why)
        return self._gear.obstacle()

    def wait(self, topology: Topology, now: Now) -> Wait | None:
        assert self.offer is not None
        moved, network, faults = self.offer.switches, topology.network, self._faults
        concerned = [
            each for each in faults.all if touching(network, faults.buses(each.section))[moved].any()
        ]
        automatic = all(
            each.automatic and each.runs < AUTOMATIC_RUNS and 0 <= now.epoch_s - each.since <= AUTOMATIC_S
            for each in concerned or faults.all
        )
        if touching(network, self._mismatched)[moved].any():
            return Wait(
                WaitReason.APPROVAL, "it needs an approval, as a switch may not be where it is said to be"
            )
        if self.mode is Mode.AUTO and automatic:
            return None
        return Wait(WaitReason.APPROVAL, "it needs an operator's approval")

    def begin(self, topology: Topology, approved: bool, now: Now) -> Start:
        order, self.started = self.offer, self.offers.offer
        assert order is not None
        self._faults.begin_run(order.switches, order.start, now)
        self.offers.drop()
        return Start(order, "restores supply" if order.kind == "restore" else "leads back to normal", {})

    def rules(self, topology: Topology, now: Now) -> Rules:
        """The feeders of a fault are frozen, but not for its own restoration."""
        gear, scope = self._gear, self._own_scope(topology, now)
        return Rules(
            network=topology.network.at(load_kva=self._loads(topology, self._settings.cold_load, now)),
            movable=scope.movable,
            frozen=~scope.movable,
            tagged=gear.tagged,
            manual=gear.manual,
            keep_dark=scope.keep_dark,
            faulted=scope.faulted,
            tie_limits=gear.tie_limits,
        )

    def reason_gone(self, rest: Order, topology: Topology, now: Now) -> str | None:
        return None if self._faults.all else "no fault stands any more"

    def note_energising(self, buses: Bools, sent: bool, now: Now) -> None:
        self._faults.mark_energised(buses, sent, now)

    @property
    def _sections(self) -> Bools:
        return self._faults.buses(bus for fault in self._faults.all for bus in fault.section)

    def _own_scope(self, topology: Topology, now: Now) -> RestorationScope:
        doubtful = topology.doubtful | self._belief.settling
        return own_scope(topology, self._faults, self._gear, doubtful, self._live.with_clock_ahead(now))

    def _loads(self, topology: Topology, cold_load: float, now: Now) -> Complexes:
        """Those from before the trip in the faults' sections, and the present ones elsewhere."""
        before = self.pre_fault.kva
        factor = np.where(~topology.forest.supplied & (before.real > 0), cold_load, 1.0)
        return np.where(self._sections, before * factor, self._live.picture(now).load_kva)

    def _follow_loads(self, topology: Topology, now: Now) -> None:
        """A feeder on which a switch is moving may just have lost its supply."""
        picture, steady = self._live.picture(now), topology.forest.supplied
        if self._belief.settling.any():
            steady = steady & ~on_feeders_at(topology.forest, np.flatnonzero(self._belief.settling).tolist())
        self.pre_fault.follow(picture.load_kva, steady, picture.measured)
        mismatching = self._live.metering.estimation.mismatching
        np.copyto(self._mismatched, False if mismatching is None else mismatching, where=steady)

    def _doubt(self) -> str | None:
        """The position that holds the daemon back, if one does."""
        near = touching(self._gear.network, self._sections)
        if (self._belief.mute & near).any():
            return MUTE
        if (unknown := np.flatnonzero(self._belief.doubtful & near)).size:
            return f"the position of {self._gear.label(int(unknown[0]))} is not known"
        return None

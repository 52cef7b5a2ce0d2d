"""Follows the faults, offers their restoration and the way back, and says when that needs an approval."""

import numpy as np

from sda_daemon.control.clock import Now
from sda_daemon.control.planning.day_profile import DayProfile
from sda_daemon.control.planning.dispatcher import NEEDS_APPROVAL, Desk, Start
from sda_daemon.control.planning.operable import MUTE
from sda_daemon.control.planning.pre_fault_loads import BEFORE_S, PreFaultLoads, higher
from sda_daemon.control.planning.restoration_offers import RestorationOffers
from sda_daemon.control.planning.restoration_plans import Case, RestorationOffer
from sda_daemon.control.planning.restoration_scope import RestorationScope, for_advice, for_orders
from sda_daemon.control.settings import Mode, RestorationSettings
from sda_daemon.control.switching import Executor, Rules, Switchgear
from sda_daemon.control.topology import Topology, touching
from sda_daemon.control.topology.faults import Faults
from sda_daemon.control.wait_reasons import Wait, WaitReason
from sda_daemon.grid.generation import without_generation
from sda_daemon.grid.network import Bools, Complexes, Network
from sda_daemon.solver import Order

AUTOMATIC_S = 300.0
"""Later than this after a lockout, crews may be on their way, and a restoration needs an approval."""
AUTOMATIC_RUNS = 3
"""So it does after this many plans. Each is made without the switches that failed in the last."""
IDLE_SHARE = 1e-3
GENERATION_OFF_S = 900.0
"""For this long after a bus was dark, its generation is not counted on, and its load is cold."""


class RestorationDesk(Desk):
    def __init__(
        self, faults: Faults, gear: Switchgear, executor: Executor, settings: RestorationSettings
    ) -> None:
        self.offers = RestorationOffers(gear.outbox, gear.timer)
        self.pre_fault = PreFaultLoads(gear.network, faults.all)
        self.started: RestorationOffer | None = None  # the last
        self._faults, self._gear, self._executor, self._settings = faults, gear, executor, settings
        self._live, self._belief, self._profile = gear.live, gear.belief, DayProfile(gear.network)
        # When each bus last had supply, and when its meters last disagreed with the model.
        self._supplied_s, self._mismatched_s = np.full((2, len(gear.network.bus_ids)), -np.inf)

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
        pending = self._is_for_the_daemon(offer) if offer else self.offers.failure is None
        return self.mode.commands and pending and not self._faults.are_repaired

    def update(self, topology: Topology, now: Now) -> None:
        live, belief, faults, executor = self._live, self._belief, self._faults, self._executor
        self._follow_loads(topology, now)
        faults.loops.follow(topology, now)
        if self.mode is not Mode.OFF and (faults.all or live.protection.any_lockout):
            if not live.has_reported_in(now):  # until then, what seems dark may only be so in the file
                return self.offers.drop()
            faults.watch(
                topology, self.pre_fault.kva, any(run.section is not None for run in executor.runs), now
            )
        if self.mode is Mode.OFF or not faults.all or faults.orphans:
            return self.offers.withdraw()
        located = self._gear.timer.has_come(faults.newest_s + self._settings.wait_s, now)
        if not located or executor.busy:
            return self.offers.drop()
        changing = belief.settling | (belief.awaited & live.positions.answers)
        if changing.any() and (changing & touching(topology.network, self._faults.sections)).any():
            return self.offers.pause()
        scope, advice = (
            self._scope(topology, now),
            for_advice(topology, faults, self._gear, topology.contradicted),
        )
        if executor.run_of(self):  # it waits for a crew, so only a fault on other feeders is planned for
            held = executor.held(topology, self)
            scope, advice = scope.without(held, topology), advice.without(held, topology)
        scopes = [scope._replace(movable=scope.movable & ~self._gear.manual)]
        scopes += [scope] * bool((scope.movable & self._gear.manual).any())

        def case() -> Case:
            shown = topology.network.at(load_kva=self._loads(now))
            runnable, normal = tuple(scopes) if self.mode.commands else (), faults.normal_state(shown.closed)
            return Case(
                self._rules(scope, topology, now),
                shown,
                runnable,
                advice,
                normal,
                faults.are_repaired,
                self._profile.ahead(now),
            )

        masks = (
            topology.network.closed,
            *advice,
            *scope,
            scopes[0].movable,
            np.array([faults.are_repaired, self.mode.commands]),
        )
        return self.offers.update(masks, case, now)

    def obstacle(self, topology: Topology, now: Now) -> Wait | None:
        offer = self.offers.offer
        if offer is None:
            locating = Wait(WaitReason.SOLVE, self.offers.failure or "the fault is being located")
            return self._gear.obstacle() if self._faults.orphans else locating
        if not offer.order.steps:
            return Wait(
                WaitReason.RESTRICTED, self._hint() or offer.order.blocked or "no switching restores more"
            )
        if not self.mode.commands:
            return Wait(WaitReason.MODE, f"restoration is only advised, in the mode {self.mode}")
        if not offer.may_run:
            return Wait(
                WaitReason.RESTRICTED, self._doubt() or "it leads onto a feeder or a section that is held"
            )
        return self._gear.obstacle()

    def wait(self, topology: Topology, now: Now) -> Wait | None:
        offer, network, faults = self.offers.offer, topology.network, self._faults
        assert offer is not None
        moved = offer.order.switches
        concerned = [
            each for each in faults.all if touching(network, faults.buses(each.section))[moved].any()
        ]
        automatic = all(
            each.automatic and each.runs < AUTOMATIC_RUNS and 0 <= now.epoch_s - each.since <= AUTOMATIC_S
            for each in concerned or faults.all
        )
        if touching(network, self._mismatched_s > self._supplied_s - BEFORE_S)[moved].any():
            return Wait(
                WaitReason.APPROVAL, "it needs an approval, as a switch may not be where it is said to be"
            )
        return (
            None
            if self.mode is Mode.AUTO and automatic and self._is_for_the_daemon(offer)
            else NEEDS_APPROVAL
        )

    def begin(self, topology: Topology, approved: bool, now: Now) -> Start:
        order, self.started = self.offer, self.offers.offer
        assert order is not None
        self._faults.begin_run(order.switches, order.start, now)
        self.offers.drop()
        return Start(order, "restores supply" if order.kind == "restore" else "leads back to normal", {})

    def rules(self, order: Order, topology: Topology, now: Now) -> Rules:
        return self._rules(self._scope(topology, now), topology, now)

    def reason_gone(self, rest: Order, topology: Topology, now: Now) -> str | None:
        return None if self._faults.all else "no fault stands any more"

    def note_energising(self, buses: Bools, sent: bool, now: Now) -> None:
        self._faults.mark_energised(buses, sent, now)

    def _is_for_the_daemon(self, offer: RestorationOffer) -> bool:
        return offer.may_run and offer.supplies and not self._gear.manual[offer.order.switches].any()

    def _scope(self, topology: Topology, now: Now) -> RestorationScope:
        doubtful = topology.doubtful | self._belief.settling
        return for_orders(topology, self._faults, self._gear, doubtful, self._live.with_clock_ahead(now))

    def _rules(self, scope: RestorationScope, topology: Topology, now: Now) -> Rules:
        """The feeders of a fault are frozen, but not for its own restoration."""
        network, load_kva = topology.network, self._loads(now)
        picked_up, repaired = self._picked_up(network, load_kva, now), self._faults.are_repaired
        standing_kva = self.pre_fault.as_read(load_kva) + (picked_up.load_kva - load_kva) * repaired
        return self._gear.rules(network, scope.movable, now)._replace(
            network=picked_up,
            frozen=~scope.movable,
            keep_dark=scope.keep_dark,
            starts=(
                None,
                network.at(load_kva=standing_kva, closed=self._faults.state_before(network.closed)),
            ),
            errors_kva=None
            if repaired
            else self.pre_fault.errors_kva(self._live.picture(now), self._faults.sections),
        )

    def _picked_up(self, network: Network, load_kva: Complexes, now: Now) -> Network:
        """What has lately been dark is cold, and has no generation. Its planner need turn off no more."""
        sections, none = self._faults.sections, np.zeros(len(load_kva))
        off = sections & (self.pre_fault.dark_s > now.steady_s - GENERATION_OFF_S)
        gross = without_generation(network.at(load_kva=self.pre_fault.before_trips(self._faults.all)), off)
        load_kva = np.where(off, higher(load_kva, gross.load_kva * self._settings.cold_load), load_kva)
        idle = sections & (load_kva.real == 0)  # such a bus has customers all the same
        load_kva = np.where(idle, IDLE_SHARE * np.abs(network.load_kva), load_kva)
        return gross.at(load_kva=load_kva, generation_kw=none, generation_kvar=none)

    def _loads(self, now: Now) -> Complexes:
        """The present ones, and in the faults' sections no less than before the trips."""
        return np.where(
            self._faults.sections,
            higher(self.pre_fault.before_trips(self._faults.all), self.pre_fault.kva),
            self._live.picture(now).load_kva,
        )

    def _follow_loads(self, topology: Topology, now: Now) -> None:
        live, supplied = self._live, topology.forest.supplied & ~topology.dead
        if not live.has_reported_in(now) and not live.protection.any_lockout:
            self.pre_fault.forget_guesses()
        opened = ~topology.network.closed & (live.positions.since_s > now.steady_s - AUTOMATIC_S)
        proved_s = float(
            live.positions.closed_s.min(
                where=opened & (live.positions.closed_s > -np.inf), initial=now.steady_s
            )
        )
        self.pre_fault.follow(live.picture(now), supplied, proved_s, now)
        self._profile.follow(self.pre_fault.kva, now)
        self._supplied_s[supplied] = now.steady_s
        if (mismatching := live.metering.estimation.mismatching) is not None:
            self._mismatched_s[mismatching] = now.steady_s

    def _doubt(self) -> str | None:
        """The position that holds an order back, if one does."""
        near = touching(self._gear.network, self._faults.sections)
        if (self._belief.mute & near).any():
            return MUTE
        if (unknown := np.flatnonzero(self._belief.doubtful & near)).size:
            return f"the position of {self._gear.label(int(unknown[0]))} is not known"
        return None

    def _hint(self) -> str | None:
        for fault in self._faults.all:
            if (k := self._faults.look_first(fault)) is not None:
                return f"the fault must be located first: have a crew look at {self._gear.label(k)}"
        return self._doubt()

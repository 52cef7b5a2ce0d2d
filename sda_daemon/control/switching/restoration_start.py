"""Keeps the restoration's plan up to date, and starts it when its mode or an operator says so."""

import numpy as np

from sda_daemon.control.clock import Now
from sda_daemon.control.planning import Wait, WaitReason
from sda_daemon.control.planning.restoration import RestorationOffer, RestorationPlanner
from sda_daemon.control.settings import Mode
from sda_daemon.control.switching.executor import PlanExecutor, PlanRun
from sda_daemon.control.switching.restoration_rules import RestorationRules
from sda_daemon.control.switching.restoration_steps import Energise, Isolate
from sda_daemon.control.switching.step import SwitchingStep
from sda_daemon.control.switching.transfer import Transfer
from sda_daemon.control.topology import Topology, touching
from sda_daemon.grid.network import Bools, Complexes
from sda_daemon.solver import Step

AUTOMATIC_S = 300.0
"""Later than this after a lockout, crews may be on their way, and a restoration needs an approval."""
AUTOMATIC_RUNS = 3
"""So it does after this many plans. Each is made without the switches that failed in the last."""


class RestorationStarter:
    def __init__(self, rules: RestorationRules, planner: RestorationPlanner, executor: PlanExecutor) -> None:
        self.rules, self.planner, self.faults = rules, planner, rules.faults
        self._gear, self._executor = rules.gear, executor
        self._mismatched = np.zeros(len(rules.gear.network.bus_ids), bool)  # when each last had supply

    @property
    def mode(self) -> Mode:
        """The daemon's own mode caps it."""
        return min(self.planner.settings.mode, self._gear.inhibits.mode, key=list(Mode).index)

    def has_priority(self) -> bool:
        """Whether plans that only save loss must wait."""
        offer = self.planner.offer
        pending = offer.by_daemon if offer else self.planner.failure is None
        return self.mode.commands and pending and any(not fault.repaired for fault in self.faults.all)

    def update(self, topology: Topology, now: Now) -> None:
        gear, faults, rules, executor = self._gear, self.faults, self.rules, self._executor
        if not gear.quality.is_settling(now):
            picture = gear.live.picture(now)
            rules.pre_fault.follow(picture.load_kva, topology.forest.supplied, picture.measured)
            mismatching = gear.live.metering.estimation.mismatching
            np.copyto(
                self._mismatched,
                False if mismatching is None else mismatching,
                where=topology.forest.supplied,
            )
        if self.mode is not Mode.OFF and (faults.all or gear.live.protection.any_lockout):
            if not gear.live.has_reported_in(now):  # until then, what seems dark may only be so in the file
                return self.planner.drop()
            faults.watch(topology, rules.pre_fault.kva, isinstance(executor.step, Energise), now)
        if self.mode is Mode.OFF or not faults.all:
            return self.planner.withdraw()
        located = gear.timer.has_come(faults.newest_s + self.planner.settings.wait_s, now)
        if not located or executor.step or executor.run:
            return self.planner.drop()
        if gear.quality.unconfirmed.any():
            return None
        network = topology.network.at(load_kva=rules.loads(topology, now))
        own = rules.scope(topology, now) if self.mode.commands else None
        normal = faults.normal_state(network.closed) if all(fault.repaired for fault in faults.all) else None
        self.planner.update(network, own, rules.scope(topology, now, for_crews=True), normal, now)
        if (offer := self.planner.offer) and not self.wait(now):
            self._start(offer, now)
        return None

    def obstacle(self) -> Wait | None:
        """What stands in the way of the offer, that an approval would not remove."""
        offer = self.planner.offer
        if offer is None:
            return Wait(WaitReason.SOLVE, self.planner.failure or "the fault is being located")
        if not offer.moves:
            return Wait(WaitReason.RESTRICTED, "no switching restores more")
        if not self.mode.commands:
            return Wait(WaitReason.MODE, f"restoration is only advised, in the mode {self.mode}")
        if not offer.by_daemon:
            return Wait(WaitReason.RESTRICTED, "the steps need a crew, or a switch that may not be relied on")
        return self._gear.obstacle()

    def wait(self, now: Now) -> Wait | None:
        if (obstacle := self.obstacle()) or self.planner.approved_by is not None:
            return obstacle
        assert self.planner.offer is not None
        moved = [k for move in self.planner.offer.moves for k in move.switches]
        network, faults = self._gear.network, self.faults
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

    def _start(self, offer: RestorationOffer, now: Now) -> None:
        by, ids = self.planner.approved_by, self._gear.network.branch_ids
        steps = [self._step(move) for move in offer.moves]
        aim = "restores supply" if offer.kind == "restore" else "leads back to normal"
        why = "allowed by the mode" if by is None else f"approved by {by}"
        moves = [{"action": action, "branch": ids[k]} for step in steps for action, k in step.moves]
        text = f"plan {offer.id} starts, {why}: it {aim} in {len(moves)} operations"
        self._gear.outbox.record("plan", text, id=offer.id, aim=offer.kind, steps=moves, approved_by=by)
        self.faults.begin_run((k for step in steps for k in step.switches), offer.start, now)
        self.planner.drop()
        self._executor.start(PlanRun(offer, steps))
        self._gear.timer.wake_at(now.steady_s)

    def _step(self, move: Step) -> SwitchingStep:
        if move.kind == "transfer":
            return Transfer(self._gear, move.close, move.open, setting=self._setting)
        return Isolate(self.rules, move.open) if move.kind == "isolate" else Energise(self.rules, move.close)

    def _setting(self, topology: Topology, now: Now) -> tuple[Bools, Complexes]:
        """The feeders of a fault are frozen, but not for its own restoration."""
        return ~self.rules.scope(topology, now).movable, self.rules.loads(topology, now)

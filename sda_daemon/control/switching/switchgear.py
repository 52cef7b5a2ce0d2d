"""The switches as things to operate: their marks, their budgets, and what forbids them all."""

import math

import numpy as np

from sda_daemon.control.belief import Belief
from sda_daemon.control.clock import Now, Timer
from sda_daemon.control.effects import Outbox
from sda_daemon.control.persistent_state import Memory
from sda_daemon.control.settings import Settings
from sda_daemon.control.switching.guard import Rules
from sda_daemon.control.switching.inhibits import Inhibits, Process
from sda_daemon.control.switching.operations import OperationLog
from sda_daemon.control.switching.tags import FailedSwitches, Tags
from sda_daemon.control.telemetry import LiveState
from sda_daemon.control.topology.faults import Faults
from sda_daemon.control.topology.supply import touching
from sda_daemon.control.wait_reasons import Wait, WaitReason
from sda_daemon.grid import Network, switch_label
from sda_daemon.grid.network import Bools
from sda_daemon.solver import Order, TieLimits


class Switchgear:
    def __init__(
        self,
        live: LiveState,
        belief: Belief,
        faults: Faults,
        settings: Settings,
        memory: Memory,
        process: Process,
        outbox: Outbox,
        timer: Timer,
    ) -> None:
        switching, network = settings.switching, live.network
        self.network, self.process, self.local = network, process, live.positions.local
        self.live, self.belief, self.outbox, self.timer = live, belief, outbox, timer
        self.timeout_s, self.crew_loop_s = switching.confirm_timeout_s, switching.crew_loop_s
        self.tie_limits = TieLimits(switching.max_tie_voltage_pu, switching.max_tie_angle_deg)
        self.inhibits = Inhibits(settings.mode, memory, process)
        self.tags = Tags(network, memory.tags)
        self.failed = FailedSwitches(network, memory.failures)
        self.operations = OperationLog(network, memory)
        self.disproved: dict[int, str] = {}  # why an entry was withdrawn, until there is another
        self._faults, self._interrupted_s = faults, -math.inf

    @property
    def tagged(self) -> Bools:
        """The switches that bear a tag or are in local control."""
        return self.tags.mask | self.local

    @property
    def manual(self) -> Bools:
        return ~self.network.remote | self.live.positions.entered

    @property
    def unfit(self) -> Bools:
        """The switches that have failed, or that stand open on a fault."""
        return (
            self.failed.mask | (self._faults.faulted & ~self.belief.closed)
            if self._faults.all
            else self.failed.mask
        )

    @property
    def mismatching(self) -> Bools:
        """The switches of the feeders whose meters say that some position is not as it is believed."""
        buses = self.live.metering.estimation.mismatching
        return np.zeros_like(self.local) if buses is None else touching(self.network, buses)

    def obstacle(self) -> Wait | None:
        """What forbids beginning any step."""
        if wait := self.inhibits.obstacle():
            return wait
        if self.tags.orphans:
            return Wait(WaitReason.RESTRICTED, "a tagged switch is missing from the model")
        if self._faults.orphans:
            return Wait(WaitReason.RESTRICTED, "the model has changed where a fault stands")
        return None

    def rules(self, network: Network, allowed: Bools, now: Now, order: Order | None = None) -> Rules:
        """Under the present loads. Nothing is energised, and limits get no worse than where `order` began."""
        picture, none, start = self.live.picture(now), np.zeros_like(allowed), None
        network = network.at(load_kva=picture.load_kva)
        if order:
            closed = network.closed.copy()
            closed[order.switches] = order.start[order.switches]
            start = network.at(closed=closed)
        return Rules(
            network=network,
            movable=allowed & ~(self.failed.mask | self.live.with_clock_ahead(now)),
            frozen=none,
            tagged=self.tagged,
            keep_dark=np.ones_like(network.internal),
            faulted=self._faults.faulted,
            tie_limits=self.tie_limits,
            starts=(start,),
            errors_kva=picture.errors_kva,
        )

    def label(self, k: int) -> str:
        return switch_label(self.network, k)

    def interrupt(self, now: Now) -> None:
        """The link has come or gone, or the clock has jumped."""
        if self.live.heard_s is not None and self.operations.all:
            self._interrupted_s = now.steady_s

    def is_to_blame(self, k: int, sent_s: float) -> bool:
        """For a command without an answer. It may also have been lost through no fault of its switch."""
        lost = self.live.ftus.is_lost(int(self.live.positions.reporter[k]))
        return not lost and self._interrupted_s < sent_s - self.timeout_s

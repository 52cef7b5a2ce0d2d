"""The switches as things to operate: their marks, their budgets, and what forbids them all."""

import math

from sda_daemon.control.clock import Now
from sda_daemon.control.persistent_state import Memory
from sda_daemon.control.settings import Settings
from sda_daemon.control.switching.inhibits import Inhibits, Process
from sda_daemon.control.switching.operations import OperationLog
from sda_daemon.control.switching.tags import FailedSwitches, Tags
from sda_daemon.control.telemetry import LiveState
from sda_daemon.control.topology.faults import Faults
from sda_daemon.control.wait_reasons import Wait, WaitReason
from sda_daemon.grid import switch_label
from sda_daemon.grid.network import Bools
from sda_daemon.solver import TieLimits


class Switchgear:
    def __init__(
        self, live: LiveState, settings: Settings, memory: Memory, process: Process, faults: Faults
    ) -> None:
        switching, network = settings.switching, live.network
        self.network, self.process, self._live, self.local = network, process, live, live.positions.local
        self.timeout_s = switching.confirm_timeout_s
        self.tie_limits = TieLimits(switching.max_tie_voltage_pu, switching.max_tie_angle_deg)
        self.inhibits = Inhibits(settings.mode, memory, process)
        self.tags = Tags(network, memory.tags)
        self.failed = FailedSwitches(network, memory.failures)
        self.operations = OperationLog(network, memory)
        self._faults, self._interrupted_s = faults, -math.inf

    @property
    def tagged(self) -> Bools:
        """The switches that bear a tag or are in local control."""
        return self.tags.mask | self.local

    @property
    def manual(self) -> Bools:
        return ~self.network.remote | self._live.positions.entered

    def obstacle(self) -> Wait | None:
        """What forbids beginning any step."""
        if wait := self.inhibits.obstacle():
            return wait
        if self.tags.orphans:
            return Wait(WaitReason.RESTRICTED, "a tagged switch is missing from the model")
        if self._faults.orphans:
            return Wait(WaitReason.RESTRICTED, "the model has changed where a fault stands")
        return None

    def label(self, k: int) -> str:
        return switch_label(self.network, k)

    def interrupt(self, now: Now) -> None:
        """The link has come or gone, or the clock has jumped."""
        if self._live.heard_s is not None and self.operations.all:
            self._interrupted_s = now.steady_s

    def is_to_blame(self, k: int, sent_s: float) -> bool:
        """For a command without an answer. It may also have been lost through no fault of its switch."""
        lost = self._live.ftus.is_lost(int(self._live.positions.reporter[k]))
        return not lost and self._interrupted_s < sent_s - self.timeout_s

"""The switches as things to operate: what every step and every command works with."""

import math

from sda_daemon.control.clock import Now, Timer
from sda_daemon.control.effects import Outbox
from sda_daemon.control.persistent_state import Memory
from sda_daemon.control.planning import Restrictions, Wait, WaitReason
from sda_daemon.control.settings import Settings
from sda_daemon.control.switching.command_expiry import MARGIN_S, Proof
from sda_daemon.control.switching.inhibits import Inhibits
from sda_daemon.control.switching.operations import OperationLog
from sda_daemon.control.switching.tags import FailedSwitches, Tags
from sda_daemon.control.telemetry import LiveState
from sda_daemon.grid import switch_label
from sda_daemon.grid.network import Bools
from sda_daemon.solver import TieLimits

LATE_TIMEOUTS = 30
"""For this many confirmation timeouts, a close that matches an unanswered command is that command's doing."""


class Switchgear:
    def __init__(
        self, live: LiveState, settings: Settings, outbox: Outbox, timer: Timer, memory: Memory
    ) -> None:
        switching, network = settings.switching, live.network
        self.network, self.live, self.quality = network, live, live.quality
        self.outbox, self.timer = outbox, timer
        self.timeout_s = switching.confirm_timeout_s
        self.tie_limits = TieLimits(switching.max_tie_voltage_pu, switching.max_tie_angle_deg)
        self.inhibits = Inhibits(settings.mode, memory)
        self.tags = Tags(network, memory.tags)
        self.failed = FailedSwitches(network, memory.failures)
        self.operations = OperationLog(network, memory)
        self.proof = Proof(live, self.operations, timer, self.timeout_s)
        self.interrupted_s = -math.inf  # when the link last came or went, or the clock jumped
        self._for_crews = ~network.remote

    def obstacle(self) -> Wait | None:
        """What forbids beginning any step."""
        if (wait := self.inhibits.obstacle()) or not self.tags.orphans:
            return wait
        return Wait(WaitReason.RESTRICTED, "a tagged switch is missing from the model")

    def label(self, k: int) -> str:
        return switch_label(self.network, k)

    def tagged(self) -> Bools:
        """The switches that bear a tag or are in local control."""
        return self.tags.mask | self.live.positions.local

    def manual(self) -> Bools:
        return self._for_crews | self.live.positions.entered

    def restrictions(self, switch_budget: int, now: Now) -> Restrictions:
        spent, ahead = self.operations.spent(switch_budget), self.live.with_clock_ahead(now)
        return Restrictions(self.manual(), self.tagged(), self.failed.mask, spent, ahead)

    def interrupt(self, now: Now) -> None:
        """Commands and reports may have been lost through no fault of a switch."""
        if self.live.heard_s is not None and self.operations.all:
            self.interrupted_s = now.steady_s

    def answers_command(self, k: int, in_step: bool, now: Now) -> bool:
        """Whether the switch stands as its last command asked, and has not yet been seen to.

        An open that is reported after its command's death may be a crew's, who must not be closed onto.
        """
        last = self.operations.unanswered(self.network.branch_ids[k])
        if last is None or self.quality.closed[k] != (last.action == "close"):
            return False
        if last.action == "open":
            return in_step or bool(self.live.positions.ts[k] <= self.proof.dead_ts(last))
        return in_step or now.epoch_s - last.at <= LATE_TIMEOUTS * self.timeout_s

    def confirm(self, k: int) -> None:
        self.operations.confirm(self.network.branch_ids[k], float(self.live.positions.ts[k]))

    def may_yet_move(self, now: Now) -> set[str]:
        """The switches with a command that has gone out, is unanswered, and is still alive."""
        dead = now.epoch_s - self.timeout_s - MARGIN_S
        unanswered = (each for each in self.operations.sent if each.confirmed_ts is None)
        return {each.branch for each in unanswered if max(each.expires, each.at + self.timeout_s) > dead}

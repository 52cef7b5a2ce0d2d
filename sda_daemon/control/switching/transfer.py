"""A transfer of load: close a tie, see it closed, open a branch of its loop, see it open.

Supply is lost only if two branches of the loop are open. So an open goes out only while the whole loop is
proved closed and no other open can act. The way back is to open the tie again, or failing that, the branch
that does least harm.
"""

from typing import Self

from sda_daemon.control.clock import Now
from sda_daemon.control.persistent_state import Intent
from sda_daemon.control.switching.command import CommandMachine, CommandState
from sda_daemon.control.switching.own_loop import OwnLoop, intend
from sda_daemon.control.switching.prechecks import Setting, TransferChecks
from sda_daemon.control.switching.restart_doubt import RestartDoubt
from sda_daemon.control.switching.step import Phase, SwitchingStep
from sda_daemon.control.switching.switchgear import Switchgear
from sda_daemon.control.topology import Topology
from sda_daemon.grid.network import Bools


class Transfer(SwitchingStep):
    def __init__(
        self,
        gear: Switchgear,
        tie: int,
        opening: int,
        plan_start: Bools | None = None,
        setting: Setting | None = None,
    ) -> None:
        super().__init__(gear, [("close", tie), ("open", opening)])
        self.loop: OwnLoop | None = None  # from its beginning
        self._tie, self._opening = tie, opening
        self._checks = TransferChecks(gear, tie, plan_start, setting)
        self._restart: RestartDoubt | None = None
        self._as_planned = False  # the last open was the plan's own, and no way back
        self._travel_s = 0.0  # where the tie was slow, so may the others be

    @classmethod
    def resumed(cls, gear: Switchgear, intent: Intent, now: Now, *, restarted: bool) -> Self:
        """The transfer that the last daemon left, or that of a tie which closed after it was given up."""
        index = gear.network.branch_index
        transfer = cls(gear, index[intent.tie], index.get(intent.opening, index[intent.tie]))
        transfer.loop = OwnLoop(gear, intent, now)
        transfer._restart = RestartDoubt(gear, transfer.loop.intent, now) if restarted else None
        transfer.trouble = "it closed too late" if intent.opening == intent.tie else None
        return transfer

    @property
    def phase(self) -> Phase:
        return super().phase if self.command else Phase.RECOVERING if self._restart else Phase.LOOPED

    def objection(self, topology: Topology, now: Now) -> str | None:
        return self._checks.against_close(self._opening, topology, now)

    def begin(self, topology: Topology, now: Now) -> None:
        gear = self._gear
        intent = intend(gear, topology.network, self._tie, self._opening, now.epoch_s + gear.timeout_s)
        self.loop = OwnLoop(gear, intent, now)
        self.command = CommandMachine(gear, self._tie, "close", f"to open {gear.label(self._opening)}", now)

    def advance(self, topology: Topology, called_off: str | None, now: Now) -> bool:
        assert self.loop is not None
        if self.command:
            ready = self.command.state is CommandState.JOURNALLED
            objection = (
                self._last_check(self.command, self.loop, topology, called_off, now) if ready else None
            )
            if (ended := self._run_command(objection, now)) is None:
                return False
            if (ended.state is CommandState.CONFIRMED) == (ended.action == "open"):
                return True  # the open is done, or the close came to nothing
            self._travel_s = max(self._travel_s, 2 * ended.late_s)
        if self._restart and (over := self._read_field(self._restart, self.loop, topology, now)) is not None:
            return over
        if self.loop.is_gone(topology):
            self.trouble = self.trouble or "the loop was ended by another hand"
            return True
        if not self._gear.inhibits.may_send or self._open_as_planned(self.loop, topology, now):
            return False
        return self._go_back(self.loop, topology, now)

    def may_be_taken_over(self, now: Now) -> bool:
        """Whether it is overdue, and no command of it can act any more."""
        command, restart = self.command, self._restart
        if self.loop is None or now.steady_s < self.loop.deadline_s:
            return False
        expiry = command.expiry if command else restart.expiry(now) if restart else None
        return expiry is None or now.steady_s >= expiry.dead_s

    def _last_check(
        self, command: CommandMachine, loop: OwnLoop, topology: Topology, called_off: str | None, now: Now
    ) -> str | None:
        """What speaks against a command that has waited for the disk and the broker."""
        if command.action == "close":
            if self._gear.quality.unconfirmed.any():
                return "a position is changing"
            return called_off or self.objection(topology, now)
        if not self._gear.inhibits.may_send or command.k not in loop.exits(topology, now):
            return "the loop is no longer as it was"
        return self._checks.against_open(command.k, topology, now) if self._as_planned else None

    def _read_field(self, restart: RestartDoubt, loop: OwnLoop, topology: Topology, now: Now) -> bool | None:
        """Whether the transfer is over; or None once the doubt of the restart is."""
        gear, stands = self._gear, self._gear.quality.stands
        restart.confirm_unseen_moves()
        if restart.only_planned_open_can_be_live(now) and stands(self._tie, True):
            if stands(self._opening, False):
                restart.allow_for_open(self._opening, now)
                return True
            if gear.inhibits.may_send and self._open_as_planned(loop, topology, now):
                return False
        final = restart.final_switches(now)
        if self._tie in final and any(stands(k, False) for k in final):
            return True
        if len(final) < len(loop.intent.loop):
            return False
        self._restart = None
        return None

    def _open_as_planned(self, loop: OwnLoop, topology: Topology, now: Now) -> bool:
        planned, label = self._opening, self._gear.label
        if planned == self._tie or planned not in loop.exits(topology, now):
            return False
        if objection := self._checks.against_open(planned, topology, now):
            self.trouble = self.trouble or f"{label(planned)} must not open: {objection}"
            return False
        return self._open(planned, loop, f"to end the loop of {label(self._tie)}", now, as_planned=True)

    def _go_back(self, loop: OwnLoop, topology: Topology, now: Now) -> bool:
        if not loop.close_has_expired(now):
            return False
        if self._gear.quality.stands(self._tie, False):
            self.trouble = self.trouble or "the tie was opened by another hand"
            return True
        if exits := loop.exits(topology, now):
            k = self._tie if self._tie in exits else self._checks.least_harmful(exits, topology, now)
            self.trouble = self.trouble or f"{self._gear.label(self._opening)} may not be operated"
            self._open(k, loop, f"to get back to a radial state, as {self.trouble}", now, as_planned=False)
        return False

    def _open(self, k: int, loop: OwnLoop, why: str, now: Now, *, as_planned: bool) -> bool:
        gear, until = self._gear, loop.unjournalled_until(k)
        if gear.timer.has_come(gear.proof.free_s(k, "open"), now):
            self._as_planned = as_planned
            self.command = CommandMachine(
                gear, k, "open", why, now, travel_s=self._travel_s, unjournalled_until=until
            )
        return self.command is not None

"""What forbids all switching: the mode, the emergency stop, and the state of the broker and the journal."""

from sda_daemon.control.clock import Now
from sda_daemon.control.persistent_state import Memory
from sda_daemon.control.planning import Wait, WaitReason
from sda_daemon.control.settings import Mode


class Inhibits:
    def __init__(self, configured_mode: Mode, memory: Memory) -> None:
        self.configured_mode = configured_mode
        # An operator's choice stands until the config file says another mode than it did then.
        self.chosen_mode = memory.mode if memory.configured_mode in (None, configured_mode) else None
        self.stopped_since, self.last_stop_at = memory.stopped_since, memory.last_stop_at
        self.connected = True
        self.shutting_down = self._reloading = False
        self.journal_problem: str | None = None
        self.rival: str | None = None

    @property
    def mode(self) -> Mode:
        return self.chosen_mode or self.configured_mode

    @property
    def stopped(self) -> bool:
        return self.stopped_since is not None

    @property
    def hands_off(self) -> bool:
        """Whether an operator has kept all switching for others."""
        return self.stopped or not self.mode.commands

    @property
    def may_send(self) -> bool:
        """Ending its own loop needs no more than this."""
        return self.connected and self.rival is None

    def set_mode(self, mode: Mode) -> None:
        self.chosen_mode, self.stopped_since = mode, None

    def stop(self, now: Now) -> None:
        self.last_stop_at = now.epoch_s
        if self.stopped_since is None:
            self.stopped_since = now.epoch_s

    def inherit(self, old: "Inhibits") -> None:
        self.connected, self.shutting_down = old.connected, old.shutting_down
        self.journal_problem, self.rival = old.journal_problem, old.rival

    def hold_for_reload(self, reloading: bool) -> None:
        self._reloading = reloading

    def shut_down(self) -> None:
        self.shutting_down = True

    def set_connected(self, connected: bool) -> None:
        self.connected = connected

    def set_journal_problem(self, problem: str | None) -> None:
        self.journal_problem = problem

    def set_rival(self, reason: str | None) -> None:
        self.rival = reason

    def obstacle(self) -> Wait | None:
        """What forbids beginning any step."""
        if self.stopped:
            return Wait(WaitReason.STOPPED, "an emergency stop holds until a mode is set")
        if not self.mode.commands:
            return Wait(WaitReason.MODE, f"the mode is {self.mode}")
        if self.shutting_down:
            return Wait(WaitReason.SHUTDOWN, "the daemon is shutting down")
        if self._reloading:
            return Wait(WaitReason.RESTRICTED, "the model is being reloaded")
        if self.rival is not None:
            return Wait(WaitReason.RIVAL, self.rival)
        if self.journal_problem is not None:
            return Wait(WaitReason.JOURNAL, f"the journal cannot be written: {self.journal_problem}")
        if not self.connected:
            return Wait(WaitReason.BROKER, "the broker is not connected")
        return None

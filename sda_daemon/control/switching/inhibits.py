"""What forbids all switching: the mode, the emergency stop, and the state of the process."""

from dataclasses import dataclass

from sda_daemon.control.clock import Now
from sda_daemon.control.persistent_state import Memory
from sda_daemon.control.settings import Mode
from sda_daemon.control.wait_reasons import Wait, WaitReason


@dataclass(slots=True)
class Process:
    """What the shell has said of itself."""

    connected: bool = True
    shutting_down: bool = False
    reloading: bool = False
    journal_problem: str | None = None
    rival: str | None = None

    @property
    def may_send(self) -> bool:
        """Ending its own loop needs no more than this."""
        return self.connected and self.rival is None


class Inhibits:
    def __init__(self, configured_mode: Mode, memory: Memory, process: Process) -> None:
        self.configured_mode, self._process = configured_mode, process
        # An operator's choice stands until the config file says another mode than it did then.
        self.chosen_mode = memory.mode if memory.configured_mode in (None, configured_mode) else None
        self.stopped_since, self.last_stop_at = memory.stopped_since, memory.last_stop_at

    @property
    def mode(self) -> Mode:
        return self.chosen_mode or self.configured_mode

    @property
    def stopped(self) -> bool:
        return self.stopped_since is not None

    def set_mode(self, mode: Mode) -> None:
        self.chosen_mode, self.stopped_since = mode, None

    def stop(self, now: Now) -> None:
        self.last_stop_at = now.epoch_s
        if self.stopped_since is None:
            self.stopped_since = now.epoch_s

    def obstacle(self) -> Wait | None:
        """What forbids beginning any step."""
        process = self._process
        if self.stopped:
            return Wait(WaitReason.STOPPED, "an emergency stop holds until a mode is set")
        if not self.mode.commands:
            return Wait(WaitReason.MODE, f"the mode is {self.mode}")
        if process.shutting_down:
            return Wait(WaitReason.SHUTDOWN, "the daemon is shutting down")
        if process.reloading:
            return Wait(WaitReason.RESTRICTED, "the model is being reloaded")
        if process.rival is not None:
            return Wait(WaitReason.RIVAL, process.rival)
        if process.journal_problem is not None:
            return Wait(WaitReason.JOURNAL, f"the journal cannot be written: {process.journal_problem}")
        if not process.connected:
            return Wait(WaitReason.BROKER, "the broker is not connected")
        return None

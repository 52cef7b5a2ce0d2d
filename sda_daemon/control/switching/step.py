"""What the executor asks of every type of step."""

from abc import ABC, abstractmethod
from enum import StrEnum

from sda_daemon.control.clock import Now
from sda_daemon.control.switching.command import CommandMachine, CommandState
from sda_daemon.control.switching.switchgear import Switchgear
from sda_daemon.control.topology import Topology
from sda_daemon.protocol.messages import Action


class Phase(StrEnum):
    """How `/api/status` sums up the step in progress."""

    IDLE = "idle"
    CLOSING = "closing"
    CLOSE_IN_DOUBT = "close_in_doubt"
    LOOPED = "looped"
    OPENING = "opening"
    OPEN_IN_DOUBT = "open_in_doubt"
    RECOVERING = "recovering"


class SwitchingStep(ABC):
    """The moves that take the grid from one safe state to the next."""

    def __init__(self, gear: Switchgear, moves: list[tuple[Action, int]]) -> None:
        self.moves = moves
        self.command: CommandMachine | None = None  # the one in progress
        self.trouble: str | None = None  # what kept it from going as planned
        self._gear = gear

    @property
    def switches(self) -> list[int]:
        return [k for _, k in self.moves]

    @property
    def phase(self) -> Phase:
        if self.command is None:
            return Phase.IDLE
        closes, in_doubt = self.command.action == "close", self.command.state is CommandState.FAILED
        if in_doubt:
            return Phase.CLOSE_IN_DOUBT if closes else Phase.OPEN_IN_DOUBT
        return Phase.CLOSING if closes else Phase.OPENING

    @abstractmethod
    def objection(self, topology: Topology, now: Now) -> str | None:
        """The precheck: why the step must not begin now, on the newest positions and loads."""

    @abstractmethod
    def begin(self, topology: Topology, now: Now) -> None:
        """Draft the first command."""

    @abstractmethod
    def advance(self, topology: Topology, called_off: str | None, now: Now) -> bool:
        """Go on, or take the way back, and say whether the step is over."""

    def _run_command(self, objection: str | None, now: Now) -> CommandMachine | None:
        """Send the command if it is ready and nothing speaks against it. Return it once it is over."""
        command = self.command
        assert command is not None
        if command.state is CommandState.JOURNALLED:
            command.hold_back(objection, now) if objection else command.send(now)
        command.follow(now)
        self.trouble = command.trouble or self.trouble
        if not command.is_over:
            return None
        self.command = None
        return command

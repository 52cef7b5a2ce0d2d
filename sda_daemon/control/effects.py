"""What the controller asks for. Effects are carried out in the order given."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Literal, TypeAlias

from sda_daemon.control.events import RestorationPlanned
from sda_daemon.control.persistent_state import Memory
from sda_daemon.grid.network import Network
from sda_daemon.protocol.messages import Action, Command

if TYPE_CHECKING:
    from sda_daemon.solver import Result, Solver

RecordKind: TypeAlias = Literal[
    "decision", "plan", "command", "switch", "operator", "alarm", "alarm_changed", "alarm_ended"
]
CommandResult: TypeAlias = Literal["confirmed", "refused", "timeout", "unsent"]


@dataclass(frozen=True, slots=True)
class Solve:
    """Answer with exactly one `Solved` or `SolveFailed`. No second solve is asked for until then."""

    network: Network
    normal: Network | None = None  # whose contingencies those of the answer may be no worse than
    chosen: "Result | None" = None  # an answer that is known, and has only that to prove

    def answer(self, solver: "Solver") -> "Result":
        result = self.chosen or solver.solve(self.network).safe()
        return result if self.normal is None else solver.secured(result, self.normal)


@dataclass(frozen=True, slots=True)
class SearchDeeper:
    """The solver is idle. It may search on until the next `Solve`, and answer with `DeeperStateFound`."""

    advised: "Result"
    effort: int


@dataclass(frozen=True, slots=True)
class Advise:
    """Publish this result. `cause_s` is the steady time of the reading that led to it."""

    result: "Result"
    cause_s: float


@dataclass(frozen=True, slots=True)
class PlanRestoration:
    """Run the job off the event loop, and answer with exactly one `RestorationPlanned`."""

    job: Callable[[], RestorationPlanned]


@dataclass(frozen=True, slots=True)
class AdviseRestoration:
    """Publish these fields, which are none when no fault stands."""

    fields: Mapping[str, object]


@dataclass(frozen=True, slots=True)
class Record:
    """A row of the journal and a line of the log. `details` is ready for JSON."""

    kind: RecordKind
    text: str
    details: Mapping[str, object] = field(default_factory=dict)


@dataclass(frozen=True, slots=True)
class Remember:
    """Store this in place of the last one, and give it to the next controller."""

    memory: Memory


@dataclass(frozen=True, slots=True)
class Prepare:
    """Wait until every earlier `Record` and `Remember` is on disk. Answer with one `Prepared`."""

    command_id: str


@dataclass(frozen=True, slots=True)
class Send:
    """Publish this command now, or answer `Unsent`."""

    command: Command


@dataclass(frozen=True, slots=True)
class Interrogate:
    """Ask the FTUs to report the positions of these switches now; None means all."""

    branches: tuple[str, ...] | None


@dataclass(frozen=True, slots=True)
class CommandEnded:
    """How a command ended, and after how long. There is one for each `Prepare`."""

    action: Action
    result: CommandResult
    seconds: float


@dataclass(frozen=True, slots=True)
class Reply:
    """The answer to an operator's action."""

    ok: bool
    text: str
    order_id: str | None = None  # of one that it has proposed


Effect: TypeAlias = (
    Solve
    | SearchDeeper
    | Advise
    | PlanRestoration
    | AdviseRestoration
    | Record
    | Remember
    | Prepare
    | Send
    | Interrogate
    | CommandEnded
    | Reply
)


class Outbox:
    """The effects of one event."""

    def __init__(self) -> None:
        self._records: list[Effect] = []
        self._others: list[Effect] = []

    def record(self, kind: RecordKind, text: str, **details: object) -> None:
        self._records.append(Record(kind, text, details))

    def emit(self, effect: Effect) -> None:
        self._others.append(effect)

    def holds_only(self, *kinds: type) -> bool:
        """Whether there is something, and all of it is of these kinds."""
        return bool(self._others) and not self._records and all(type(each) in kinds for each in self._others)

    def take(self, changed: Memory | None) -> list[Effect]:
        """What is to be written comes first, so that no command or reply gets ahead of it."""
        effects = [*self._records, *([Remember(changed)] if changed else ()), *self._others]
        self._records, self._others = [], []
        return effects

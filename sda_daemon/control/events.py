"""What the controller is told.

Only `Tick`, `Solved` and `Prepared` run compiled code or cost more than their own size. Every other
event notes what happened and brings `Controller.next_deadline()` forward.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

from sda_daemon.control.persistent_state import Role
from sda_daemon.control.settings import Mode, Policy
from sda_daemon.grid.network import Bools, Complexes, Floats
from sda_daemon.protocol.messages import Ack

if TYPE_CHECKING:
    from sda_daemon.solver import PlannedOutage, Result


@dataclass(frozen=True, slots=True)
class Tick:
    """`Controller.next_deadline()` has come. A tick at any other time is harmless."""


@dataclass(slots=True)  # not frozen: that would double the cost of making one
class TelemetryReceived:
    """A telemetry message, as it came from the broker."""

    ftu: str
    payload: bytes
    retained: bool = False


class Doubt(NamedTuple):
    """What a `Picture` says of loads that were estimated."""

    seen: Floats
    errors_kva: Callable[[], Complexes | None]


@dataclass(frozen=True, slots=True)
class Scan:
    """The loads or the positions of the whole grid, measured now."""

    load_kva: Complexes | None = None
    closed: Bools | None = None
    doubt: Doubt | None = None  # if the loads were estimated, in whatever switch state


@dataclass(frozen=True, slots=True)
class Acknowledged:
    """An FTU answered a command."""

    branch: str
    ack: Ack


@dataclass(frozen=True, slots=True)
class Solved:
    """The `answer` to a `Solve`."""

    result: "Result"


@dataclass(frozen=True, slots=True)
class SolveFailed:
    """The other answer to a `Solve`."""

    reason: str


@dataclass(frozen=True, slots=True)
class DeeperStateFound:
    """A `SearchDeeper` has met a better state. The next solve begins there."""


@dataclass(frozen=True, slots=True)
class RestorationPlanned:
    """What the job of a `PlanRestoration` returns; or why it raised."""

    offer: object = None
    failure: str | None = None


@dataclass(frozen=True, slots=True)
class BrokerConnection:
    """The broker's connection came or went. A new controller takes it to be up."""

    up: bool


@dataclass(frozen=True, slots=True)
class Backlog:
    """How long telemetry waits at the broker, if that is too long; and whether the broker drops some."""

    lag_s: float = 0.0
    drops: bool = False


@dataclass(frozen=True, slots=True)
class JournalHealth:
    """Why the journal cannot be written, or None when it can again."""

    problem: str | None


@dataclass(frozen=True, slots=True)
class Rival:
    """Why another daemon must be left to command this grid, or None when there is none any more."""

    reason: str | None


@dataclass(frozen=True, slots=True)
class Prepared:
    """The answer to a `Prepare`."""

    command_id: str
    journalled: bool = True


@dataclass(frozen=True, slots=True)
class Unsent:
    """A `Send` was dropped, and no byte of it can have left."""

    command_id: str


@dataclass(frozen=True, slots=True)
class Reload:
    policy: Policy


@dataclass(frozen=True, slots=True)
class ModelPending:
    """While a new model waits, no further pair is begun."""

    waiting: bool


@dataclass(frozen=True, slots=True)
class Shutdown:
    """Start no further pair. The one in progress is over when `Controller.idle` holds."""


@dataclass(frozen=True, slots=True)
class SetMode:
    """Also ends the hold of an emergency stop."""

    mode: Mode
    by: str
    basis: str | None = None


@dataclass(frozen=True, slots=True)
class Approve:
    plan_id: str
    by: str


@dataclass(frozen=True, slots=True)
class Stop:
    """Finish or undo the pair in progress, then hold."""

    by: str


@dataclass(frozen=True, slots=True)
class Tag:
    branch: str
    owner: str
    reason: str
    by: str | None = None  # who acted, if not the owner


@dataclass(frozen=True, slots=True)
class Untag:
    """Lift one owner's tags from a switch, or the one with this reason."""

    branch: str
    owner: str
    by: str | None = None
    basis: str | None = None
    reason: str | None = None


@dataclass(frozen=True, slots=True)
class Clear:
    """Take back a switch that failed or moved uncommanded, or all of them if `branch` is None."""

    branch: str | None
    by: str
    basis: str | None = None


@dataclass(frozen=True, slots=True)
class SetPosition:
    """Enter the position of a switch that has no telemetry."""

    branch: str
    closed: bool
    by: str


@dataclass(frozen=True, slots=True)
class ConfirmNormal:
    """Enter the network file's position for each manual switch that has no other."""

    by: str


@dataclass(frozen=True, slots=True)
class Repaired:
    """The fault behind this breaker is mended, and its crew is clear."""

    branch: str
    by: str


@dataclass(frozen=True, slots=True)
class Locate:
    """A crew has found the fault behind this breaker."""

    breaker: str
    branch: str
    by: str


@dataclass(frozen=True, slots=True)
class AcknowledgeAlarm:
    alarm: int
    by: str


@dataclass(frozen=True, slots=True)
class ProposeOutage:
    """`planned` is `plan_outage` of these branches in the present state."""

    planned: "PlannedOutage"
    branches: tuple[str, ...]
    by: str


@dataclass(frozen=True, slots=True)
class StepDone:
    """A crew has made this move, counted from 1."""

    order_id: str
    step: int
    by: str


@dataclass(frozen=True, slots=True)
class Release:
    """The work of an outage is over."""

    order_id: str
    by: str


@dataclass(frozen=True, slots=True)
class Cancel:
    order_id: str
    by: str


@dataclass(frozen=True, slots=True)
class AddUser:
    name: str
    role: Role
    token_sha256: str
    by: str


@dataclass(frozen=True, slots=True)
class RemoveUser:
    name: str
    by: str


SwitchAction: TypeAlias = Tag | Untag | Clear | SetPosition | Repaired
OrderAction: TypeAlias = Approve | ProposeOutage | StepDone | Release | Cancel
OperatorAction: TypeAlias = (
    SetMode
    | Stop
    | ConfirmNormal
    | Locate
    | AcknowledgeAlarm
    | SwitchAction
    | OrderAction
    | AddUser
    | RemoveUser
)
"""Each is answered by exactly one `Reply`. One with a `basis` is refused if that has changed."""

Event: TypeAlias = (
    Tick
    | TelemetryReceived
    | Scan
    | Acknowledged
    | Solved
    | SolveFailed
    | DeeperStateFound
    | RestorationPlanned
    | BrokerConnection
    | Backlog
    | JournalHealth
    | Rival
    | Prepared
    | Unsent
    | Reload
    | ModelPending
    | Shutdown
    | OperatorAction
)

"""What outlives a restart. Each part has one owner in the rooms, and `Memory` is a snapshot of them all.

It names switches by id. It holds no reported position: those come from the field.
"""

from dataclasses import dataclass, field
from typing import Literal

from pydantic import TypeAdapter, ValidationError

from sda_daemon.control.settings import Mode
from sda_daemon.errors import InputError
from sda_daemon.protocol.messages import Action
from sda_daemon.solver.ordering.order import OrderKind, OrderState, StepKind

Role = Literal["viewer", "operator", "admin"]


@dataclass(frozen=True, slots=True)
class User:
    name: str
    role: Role
    token_sha256: str
    since: float


@dataclass(frozen=True, slots=True)
class Tagged:
    branch: str
    owner: str
    reason: str
    since: float
    ends: tuple[str, ...] | None = None  # the switch's place, in case its id goes to another


@dataclass(frozen=True, slots=True)
class Failure:
    """A switch that did not do as commanded."""

    branch: str
    action: Action
    reason: str
    since: float


@dataclass(frozen=True, slots=True)
class Disturbance:
    """A switch that moved uncommanded."""

    branch: str
    since: float
    latest: float | None = None  # when it moved again


@dataclass(frozen=True, slots=True)
class ManualEntry:
    """An operator's word for the position of a switch that has no telemetry."""

    branch: str
    closed: bool
    by: str
    since: float
    ends: tuple[str, ...] | None = None  # as a tag's


@dataclass(frozen=True, slots=True)
class FaultRecord:
    """A lockout, and what has been done about it."""

    breaker: str
    since: float
    section: tuple[str, ...]  # the buses that it cut off,
    p_kw: tuple[float, ...]  # with their loads from before
    q_kvar: tuple[float, ...]
    normal: dict[str, bool]  # whether each switch that may have moved since was closed before
    automatic: bool  # nothing speaks against restoring without an approval
    zone_branches: tuple[str, ...] = ()  # where the fault may lie
    zone_buses: tuple[str, ...] = ()
    energised: tuple[str, ...] = ()  # the buses that the daemon has lately closed onto
    runs: int = 0
    repaired: bool = False
    cut_again: tuple[str, ...] = ()  # the buses that have had their supply back, or may have unseen
    opened: tuple[str, ...] = ()  # the switches last seen open against `normal`; the breaker while locked out
    ends: dict[str, tuple[str, str]] = field(default_factory=dict)  # of each branch at the section
    found: bool = False  # by a crew


@dataclass(frozen=True, slots=True)
class Alarm:
    id: int
    kind: str
    subject: str | None
    text: str = field(compare=False)  # a figure that drifts in it is no reason to write the journal
    remedy: str
    since: float
    changed: float
    switches: tuple[str, ...] = ()
    buses: tuple[str, ...] = ()
    ftus: tuple[str, ...] = ()
    cause: str = ""  # what else makes it another occurrence
    customers: int = 0  # that are dark
    customer_minutes: float = 0.0  # up to the last change
    acknowledged_by: str | None = None


@dataclass(frozen=True, slots=True)
class Operation:
    """A command that was sent. It counts against the budgets for a day."""

    branch: str
    action: Action
    at: float  # follows the daemon's clock when that jumps
    expires: float  # as sent; until then, the latest that it can be
    travel_s: float = 0.0  # that its switch is given, if more than the timeout


@dataclass(frozen=True, slots=True)
class Intent:
    """The loop that the daemon is making, or has made."""

    tie: str
    opening: str  # the branch that is to end the loop
    loop: tuple[str, ...]  # every switch that could, the tie among them
    close_expires: float  # at the earliest
    unjournalled_until: float | None = None  # no open that is not on disk expires later than this


@dataclass(frozen=True, slots=True)
class StoredOrder:
    id: str
    kind: OrderKind
    state: OrderState
    steps: tuple[tuple[StepKind, str | None, str | None], ...]  # the kind of each, its close and its open
    start: dict[str, bool]  # whether closed, of each switch that was open then or is so in the file
    since: float
    by: str | None = None  # who approved it
    done: int = 0  # moves
    reason: str | None = None  # why it does not go on
    waiting_since: float | None = None  # for a crew to make the next move


@dataclass(frozen=True, slots=True)
class StoredOutage:
    order: StoredOrder  # its isolation, or once it is released its way back
    branches: tuple[str, ...]
    bounds: tuple[str, ...]  # the switches that isolate them
    dark: tuple[str, ...]  # buses,
    interrupted: tuple[str, ...]  # and those of them that are so only between two steps
    normal: dict[str, bool]  # whether each switch that it moves was closed before
    since: float
    released: bool = False


@dataclass(frozen=True, slots=True)
class KnownState:
    """A switch state, and what it would have lost beyond the one that the grid was in."""

    open: tuple[str, ...]
    mean_kw: float
    pattern_kw: tuple[float, ...]  # beyond its mean, by the hour of the day in UTC
    use: float  # the share of late in which it was the best, or the grid's state


@dataclass(frozen=True, slots=True)
class Experience:
    """What the policy has learned, where operations have a cost."""

    hours: float = 0.0
    repeats: tuple[float, float] = (0.0, 0.0)  # their ratio is how much of the daily patterns came true
    states: tuple[KnownState, ...] = ()


@dataclass(frozen=True, slots=True)
class Memory:
    format: Literal[1] = 1
    mode: Mode | None = None  # an operator's choice,
    configured_mode: Mode | None = None  # which stands until the config file no longer says this
    stopped_since: float | None = None
    last_stop_at: float | None = None
    tags: tuple[Tagged, ...] = ()
    failures: tuple[Failure, ...] = ()
    disturbances: tuple[Disturbance, ...] = ()
    operations: tuple[Operation, ...] = ()
    orders: tuple[StoredOrder, ...] = ()
    outages: tuple[StoredOutage, ...] = ()
    intent: Intent | None = None
    last_plan_at: float | None = None
    commands_sent: int = 0
    energy_saved_kwh: float = 0.0
    energy_missed_kwh: float = 0.0
    wear_missed: float = 0.0
    manual_entries: tuple[ManualEntry, ...] = ()
    alarms: tuple[Alarm, ...] = ()
    alarms_raised: int = 0
    experience: Experience = Experience()
    faults: tuple[FaultRecord, ...] = ()
    users: tuple[User, ...] = ()

    def encode(self) -> bytes:
        return _JSON.dump_json(self)

    @staticmethod
    def decode(stored: bytes | str) -> "Memory":
        try:
            return _JSON.validate_json(stored)
        except ValidationError as error:
            first = error.errors()[0]
            place = ".".join(map(str, first["loc"])) or "its text"
            raise InputError(f"the remembered state cannot be read at {place}: {first['msg']}") from None


_JSON = TypeAdapter(Memory)

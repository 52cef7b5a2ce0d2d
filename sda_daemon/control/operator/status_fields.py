"""What the controller shows of itself, ready for JSON. Times are seconds since the epoch."""

from typing import Any, Literal, TypeAlias, TypedDict

from sda_daemon.solver.ordering.order import OrderKind, OrderState


class LossView(TypedDict):
    """None where it is not known yet, or no power flow converges."""

    present: float | None
    best: float | None
    normal: float | None


StepView: TypeAlias = dict[str, Any]
"""One operation as `step_objects` gives it, with its `state` and a `text` that has its station and cable."""


class PlanView(TypedDict):
    id: str
    kind: OrderKind
    state: OrderState
    saving_kw: float | None
    relief: bool  # it eases a violation of limits
    approvable: bool
    steps: list[StepView]
    blocked: str | None  # what keeps it short of the best state


class CrewAdviceView(TypedDict):
    id: str
    saving_kw: float | None  # beyond the best that the remote switches reach
    relief: bool
    steps: list[StepView]


class WaitView(TypedDict):
    code: str  # a `WaitReason`
    text: str
    until: float | None


class OrderView(TypedDict):
    id: str
    kind: OrderKind
    state: OrderState
    steps: list[StepView]
    since: float  # when it was proposed, or began to run
    by: str | None  # who approved it
    reason: str | None  # why it does not go on
    approvable: bool
    waiting: WaitView | None
    crew_since: float | None  # when the step that waits was cleared
    recalled: str | None  # why that step must no longer be made
    questioned: str | None  # what speaks against its entry
    open_branches: list[str]  # of the state that it starts from
    branches: list[str]  # these three are an outage's
    dark_buses: list[str]
    released: bool


class OffNormalView(TypedDict):
    kind: Literal["outage", "position", "tag", "entry", "failed", "local"]
    subject: str  # the id of a switch, or of an outage's order
    text: str
    since: float | None


class OutageView(TypedDict):
    buses: int
    unserved_kw: float
    customers: int


class FaultView(TypedDict):
    breaker: str
    since: float
    branches: list[str]  # where it may lie
    buses: list[str]
    repaired: bool
    found: bool  # by a crew
    look_first: str | None  # the switch at which a crew would halve the zone


class RestorationView(TypedDict):
    mode: str
    faults: list[FaultView]
    plan: PlanView | None
    waiting: WaitView | None
    unserved_kw: float | None  # after the plan
    unserved_buses: list[str] | None
    holds_until: float | None  # when the state after the plan is expected to break a limit
    holds_note: str | None  # which


class AlarmView(TypedDict):
    kind: str  # an `AlarmKind`
    subject: str | None  # a switch's id, where one is concerned
    id: int
    text: str
    remedy: str
    since: float
    changed: float
    switches: list[str]
    buses: list[str]
    ftus: list[str]
    clearable: bool  # by `Clear(subject)`; the others end by themselves
    basis: str | None  # for that
    acknowledged_by: str | None


class TagView(TypedDict):
    branch: str
    label: str
    owner: str
    reason: str
    since: float
    basis: str


class EntryView(TypedDict):
    branch: str
    label: str
    state: Literal["open", "closed"]
    by: str
    since: float


class OwnLoopView(TypedDict):
    tie: str
    opening: str
    since: float
    until: float  # when it raises an alarm


class View(TypedDict):
    network: str
    ts: float
    mode: str
    stopped: bool
    connected: bool
    ready: bool  # telemetry has arrived
    phase: str
    loop: OwnLoopView | None  # of the pair in progress
    basis: dict[str, str]  # for a change of mode, and for a clear of all switches
    loss_kw: LossView
    energy_saved_kwh: float
    wear_cost: float  # of every command so far; both at the policy's present prices
    money_saved: float  # net of that
    energy_missed_kwh: float  # what following the advice would have saved so far
    money_missed: float  # net of the wear that not following it has spared
    v_min_pu: float | None
    max_loading: float | None
    open_branches: list[str]
    plan: PlanView | None
    crew_advice: CrewAdviceView | None
    waiting: WaitView | None  # why nothing is being switched; None while a plan runs
    outage: OutageView
    restoration: RestorationView | None  # while a fault stands
    orders: list[OrderView]
    off_normal: list[OffNormalView]
    alarms: list[AlarmView]
    tags: list[TagView]
    manual_positions: list[EntryView]
    failed: list[str]
    local: list[str]
    frozen_feeders: list[str]  # by the ids of their head branches
    operations_24h: int
    grid_budget: int
    plans_started: int
    solves: int
    solves_dropped: int
    telemetry_age_s: float | None
    telemetry: dict[str, Any]  # `LiveState.view`


class GridView(TypedDict):
    """One entry per bus or per branch, in the network's order."""

    voltage_pu: list[float | None]  # 0 where dark, None if no power flow converges
    feeder: list[int]  # the index of the head branch; -1 at a source, -2 where dark
    measured: list[bool]
    p_kw: list[float]  # as measured or estimated
    q_kvar: list[float]
    u_kv: list[float | None]
    voltage_measured: list[bool]
    voltage_age_s: list[float | None]  # None without a measurement since the last switching
    load_age_s: list[float | None]  # None if it was never measured
    position: list[str]  # open, closed, transit or unknown
    closed: list[bool]  # as last known
    quality: list[str]  # of each position
    position_age_s: list[float | None]  # since its last report
    loading: list[float | None]
    i_a: list[float | None]
    current_measured: list[bool]  # as a current or as a power
    current_age_s: list[float | None]  # None without a reading since the last switching
    dark: list[bool]  # by the meters, or by the positions whatever a crew or a command may have closed
    meter_kv: list[float | None]  # these four are fresh readings, as they came
    meter_kva: list[list[float] | None]  # kW and kvar
    meter_a: list[float | None]
    meter_flow_kva: list[list[float] | None]
    phase_voltage_pu: list[list[float | None]] | None  # these three only on a three-phase grid
    phase_p_kw: list[list[float | None]] | None
    phase_i_a: list[list[float | None]] | None

"""The network file, format 1. Every reader produces this document, and `build` makes a network of it."""

from typing import Annotated, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, JsonValue

MAX_ID_CHARS = 200
MAX_ELEMENTS = 250_000  # buses, and as many branches


def _text(value: object) -> object:
    return str(value) if isinstance(value, int) and not isinstance(value, bool) else value


def _name(value: object) -> object:
    """A name is for people, so a number will do, and a blank is none."""
    if isinstance(value, str):
        return value.strip() or None
    return str(_whole(value)) if type(value) in (int, float) else value


def _whole(value: object) -> object:
    return int(value) if isinstance(value, float) and value.is_integer() else value


PlainId = Annotated[str, Field(min_length=1, max_length=MAX_ID_CHARS)]
PlainName = Annotated[str, Field(pattern=r"(?s)^[^\s\x1c-\x1f](.*[^\s\x1c-\x1f])?$")]  # nothing to strip
Id = Annotated[PlainId, BeforeValidator(_text)]
Name = Annotated[str | None, BeforeValidator(_name)]
Count = Annotated[int, Field(ge=0, le=10**9), BeforeValidator(_whole)]
# The bounds are far from any grid, and keep per-unit figures finite.
Figure = Annotated[float, Field(ge=-1e12, le=1e12)]
NotNegative = Annotated[float, Field(ge=0, le=1e12)]
Positive = Annotated[float, Field(ge=1e-6, le=1e12)]
Limit = Annotated[float, Field(gt=0)]


class _Element(BaseModel):
    # A misspelt `switchable` or `rating_a` must not pass for an absent one.
    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False)


class Source(_Element):
    bus: Id
    vm_pu: Positive = 1.0
    va_deg: Figure = 0.0
    fault_mva: Positive | None = None
    fault_mva_min: Positive | None = None
    rx: NotNegative | None = None
    rx_min: NotNegative | None = None


class Bus(_Element):
    id: Id
    name: Name = None
    p_kw: Figure = 0.0
    q_kvar: Figure = 0.0
    base_kv: Positive | None = None
    v_min_pu: NotNegative | None = None
    v_max_pu: Limit | None = None
    shunt_kw: Figure = 0.0  # drawn at 1 p.u.
    shunt_kvar: Figure = 0.0  # drawn at 1 p.u.; negative for a capacitor
    dark: bool = False  # known to have no supply, and left so
    x: Figure | None = None
    y: Figure | None = None
    ftu: Id | None = None
    profile: Id | None = None
    customers: Count | None = None
    priority: NotNegative = 1.0
    generation_kw: NotNegative = 0.0
    generation_kvar: Figure = 0.0
    converter_fault_mva: NotNegative | None = None
    machine_fault_mva: NotNegative | None = None
    machine_rx: NotNegative | None = None


class Switch(_Element):
    id: Id
    name: Name = None
    end: Literal["from", "to"]
    closed: bool = True
    switchable: bool = True
    isolates: bool = False  # though not switchable, it opens to isolate a fault or an outage
    remote: bool = True
    load_break: bool = True  # false for a disconnector
    rating_a: Limit | None = None
    ftu: Id | None = None
    protective: bool | None = None  # by default a feeder's head is, and what has a `min_fault_a`
    min_fault_a: Positive | None = None
    breaking_ka: Positive | None = None


class Transformer(_Element):
    """Makes its branch a transformer, whose ohms are referred to the base voltage of the `to` bus."""

    ratio: Positive = 1.0  # the tap: V_from ÷ V_to in per unit, at no load
    shift_deg: Figure = 0.0  # by which the `to` side lags
    rating_kva: Limit | None = None  # as a current at the base voltage
    from_rating_kva: Limit | None = None  # the same on the `from` side, where that differs
    iron_loss_kw: NotNegative = 0.0
    magnetising_kvar: Figure = 0.0
    # Fault levels are taken at the neutral tap.
    rated_ratio: Positive | None = None
    to_tap: Positive | None = None  # what the tap multiplies the `to` winding's voltage by
    uk_percent: Positive | None = None


class Branch(_Element):
    id: Id
    name: Name = None
    from_bus: Id = Field(alias="from")
    to_bus: Id = Field(alias="to")
    r_ohm: Figure  # below 0 only in a transformer's equivalent circuit
    x_ohm: Figure
    closed: bool = True
    switchable: bool = True  # a branch that lists `switches` moves only by them
    remote: bool = True  # false holds for its `switches` too
    load_break: bool = True  # likewise
    rating_a: Limit | None = None  # for a transformer, on the `to` side
    rated_by_power: bool = False  # the rating is of the power that its current has at the base voltage
    b_us: Figure = 0.0  # charging of the whole line
    g_us: NotNegative = 0.0
    transformer: Transformer | None = None
    switches: list[Switch] = []
    ftu: Id | None = None
    protective: bool | None = None
    min_fault_a: Positive | None = None
    breaking_ka: Positive | None = None
    length_km: NotNegative | None = None
    faults_per_year: NotNegative | None = None
    repair_h: NotNegative | None = None
    end_temperature_c: Annotated[float, Field(ge=-100, le=1000)] | None = None  # when a fault is cleared
    of_source: bool | None = None  # it stands for the impedance that a source's `fault_mva` has too


class Head(_Element):
    format: Literal[1]
    name: Id
    description: JsonValue = None
    base_kv: Positive | None = None  # for the buses that state none
    v_min_pu: NotNegative = 0.9
    v_max_pu: Limit = 1.1
    sources: list[Source] = Field(min_length=1, max_length=MAX_ELEMENTS)


class Document(Head):
    buses: list[Bus] = Field(min_length=1)
    branches: list[Branch]

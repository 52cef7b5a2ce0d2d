"""The bodies and queries of the JSON API, and the event that each action stands for."""

from collections.abc import Callable
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, StringConstraints, model_validator

from sda_daemon.control import Mode, events
from sda_daemon.control.persistent_state import Role
from sda_daemon.protocol.messages import MAX_REASON_CHARS, Id
from sda_daemon.service.storage.journal import MAX_HISTORY_ROWS

_Name = Annotated[str, StringConstraints(strip_whitespace=True, min_length=1, max_length=200)]
_Reason = Annotated[str, StringConstraints(strip_whitespace=True, min_length=1, max_length=MAX_REASON_CHARS)]


class _Request(BaseModel):
    # A misspelt "branch" must not turn the clearing of one switch into that of all.
    model_config = ConfigDict(frozen=True, extra="forbid")


class Signed(_Request):
    by: _Name = "operator"


class _Approve(Signed):
    plan: Id


class _SetMode(Signed):
    mode: Mode
    basis: Id | None = None


class _SetPosition(Signed):
    branch: Id
    state: Literal["open", "closed"]


class _Repaired(Signed):
    branch: Id


class _Locate(Signed):
    breaker: Id
    branch: Id


class _Acknowledge(Signed):
    alarm: int


class _StepDone(Signed):
    step: int


class _Clear(Signed):
    branch: Id | None = None
    basis: Id | None = None


class _OnTags(Signed):
    branch: Id
    owner: _Name | None = None  # by default whoever acts

    @model_validator(mode="after")
    def _has_owner(self) -> Self:
        if not (self.owner or self.actor):
            raise ValueError("owner is missing")
        return self

    @property
    def whose(self) -> str:
        return self.owner or self.by

    @property
    def actor(self) -> str | None:
        return self.by if "by" in self.model_fields_set else None


class _Untag(_OnTags):
    basis: Id | None = None
    reason: _Reason | None = None


class _Tag(_OnTags):
    reason: _Reason


class _Stop(Signed):
    model_config = ConfigDict(extra="ignore")  # an emergency is no time to be strict


ACTIONS: dict[str, tuple[type[Signed], Callable[[Any], events.OperatorAction]]] = {
    "approve": (_Approve, lambda body: events.Approve(body.plan, body.by)),
    "mode": (_SetMode, lambda body: events.SetMode(body.mode, body.by, body.basis)),
    "stop": (_Stop, lambda body: events.Stop(body.by)),
    "tag": (_Tag, lambda body: events.Tag(body.branch, body.whose, body.reason, body.actor)),
    "untag": (
        _Untag,
        lambda body: events.Untag(body.branch, body.whose, body.actor, body.basis, body.reason),
    ),
    "clear": (_Clear, lambda body: events.Clear(body.branch, body.by, body.basis)),
    "set": (_SetPosition, lambda body: events.SetPosition(body.branch, body.state == "closed", body.by)),
    "repaired": (_Repaired, lambda body: events.Repaired(body.branch, body.by)),
    "set-normal": (Signed, lambda body: events.ConfirmNormal(body.by)),
    "locate": (_Locate, lambda body: events.Locate(body.breaker, body.branch, body.by)),
    "ack": (_Acknowledge, lambda body: events.AcknowledgeAlarm(body.alarm, body.by)),
}
ORDER_ACTIONS: dict[str, tuple[type[Signed], Callable[[str, Any], events.OperatorAction]]] = {
    "done": (_StepDone, lambda order, body: events.StepDone(order, body.step, body.by)),
    "release": (Signed, lambda order, body: events.Release(order, body.by)),
    "cancel": (Signed, lambda order, body: events.Cancel(order, body.by)),
}


class OrderRequest(Signed):
    kind: Literal["outage"]
    branches: list[Id] = Field(min_length=1, max_length=100)


class UserRequest(Signed):
    name: _Name


class NewUser(UserRequest):
    role: Role


class ReloadRequest(Signed):
    renames: dict[Id, Id] = Field(default={}, max_length=10_000)


class OutageQuery(BaseModel):
    branch: Id


class OrderQuery(BaseModel):
    plan: Id | None = None
    outage: Id | None = None


class HistoryQuery(BaseModel):
    limit: int = Field(default=100, ge=1, le=MAX_HISTORY_ROWS)
    before: int | None = Field(default=None, ge=0, lt=2**63)
    kind: list[str] = Field(default=[], max_length=20)
    switch: Id | None = None
    format: Literal["json", "csv"] = "json"


class LossesQuery(BaseModel):
    since: float = Field(default=0, allow_inf_nan=False)

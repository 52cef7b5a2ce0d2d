"""The scenario file, format 1: which faults strike, where and when."""

import math
from collections import Counter
from collections.abc import Collection, Sequence
from enum import StrEnum
from pathlib import Path
from typing import Literal, Self

from pydantic import BaseModel, ConfigDict, Field, model_validator

from sda_daemon.errors import InputError
from sda_daemon.formats.schema import Id
from sda_daemon.service.toml_file import read_toml


class FaultKind(StrEnum):
    REFUSED = "refused"
    LOST = "lost"
    LATE = "late"
    DOUBLED = "doubled"
    STUCK = "stuck"
    TRANSIT = "transit"
    SLOW = "slow"
    LATE_CONFIRMATION = "late_confirmation"
    LOST_CONFIRMATION = "lost_confirmation"
    BOUNCE = "bounce"
    UNLATCHED = "unlatched"
    LOCAL = "local"
    UNKNOWN = "unknown"
    UNCOMMANDED = "uncommanded"
    FAULT = "fault"
    INDICATOR_WRONG = "indicator_wrong"
    INDICATOR_MISSING = "indicator_missing"
    OFFLINE = "offline"
    SILENT = "silent"
    WATTS = "watts"
    JOB_LOST = "job_lost"
    JOB_LATE = "job_late"
    JOB_WRONG = "job_wrong"


_COMMAND = {"branch", "ftu", "action", "count", "for_s"}
_FTU = {"ftu", "for_s"}
_KEYS = {
    **dict.fromkeys(
        (
            FaultKind.REFUSED,
            FaultKind.LOST,
            FaultKind.DOUBLED,
            FaultKind.STUCK,
            FaultKind.TRANSIT,
            FaultKind.LOST_CONFIRMATION,
        ),
        _COMMAND,
    ),
    **dict.fromkeys(
        (FaultKind.LATE, FaultKind.SLOW, FaultKind.LATE_CONFIRMATION, FaultKind.BOUNCE),
        _COMMAND | {"delay_s"},
    ),
    **dict.fromkeys((FaultKind.LOCAL, FaultKind.UNKNOWN), _FTU | {"branch"}),
    **dict.fromkeys((FaultKind.OFFLINE, FaultKind.SILENT, FaultKind.WATTS), _FTU),
    **dict.fromkeys((FaultKind.JOB_LOST, FaultKind.JOB_WRONG), _FTU | {"count"}),
    FaultKind.UNLATCHED: _COMMAND - {"action"} | {"delay_s"},
    FaultKind.JOB_LATE: _FTU | {"count", "delay_s"},
    FaultKind.UNCOMMANDED: {"branch", "action"},
    FaultKind.FAULT: {"branch", "for_s", "breaker", "shots", "delay_s"},
    **dict.fromkeys((FaultKind.INDICATOR_WRONG, FaultKind.INDICATOR_MISSING), _FTU | {"branch"}),
}
_NEEDED = {FaultKind.UNCOMMANDED: {"branch", "action"}, FaultKind.FAULT: {"branch"}}


class Fault(BaseModel):
    """Without `branch`, `ftu` or `action` it strikes any; without `for_s` or `count` it never ends."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    kind: FaultKind
    branch: Id | None = None
    ftu: Id | None = None
    action: Literal["open", "close"] | None = None
    at_s: float = Field(0.0, ge=0)
    for_s: float | None = Field(None, gt=0)
    count: int | None = Field(None, ge=1)
    delay_s: float = Field(0.0, ge=0)
    breaker: Id | None = None
    shots: int = Field(0, ge=0, le=10)

    @model_validator(mode="after")
    def _keys_suit_the_kind(self) -> Self:
        allowed = _KEYS[self.kind]
        needed = _NEEDED.get(self.kind, allowed & {"delay_s"}) | (
            {"delay_s"} & allowed if self.shots else set()
        )
        if missing := needed - self.model_fields_set:
            raise ValueError(f'"{self.kind}" needs {" and ".join(sorted(missing))}')
        if surplus := self.model_fields_set - allowed - {"kind", "at_s"}:
            raise ValueError(f'"{self.kind}" takes no {" or ".join(sorted(surplus))}')
        return self

    @property
    def until_s(self) -> float:
        return self.at_s + (self.for_s or math.inf)


class _File(BaseModel):
    model_config = ConfigDict(extra="forbid")

    format: Literal[1]
    faults: list[Fault] = []


class Scenario:
    """The faults of one run, and how often each has struck."""

    def __init__(self, faults: Sequence[Fault] = (), name: str = "scenario") -> None:
        self.faults = tuple(faults)
        self.name = name
        self._struck: Counter[int] = Counter()

    def strikes(
        self,
        kind: FaultKind,
        elapsed_s: float,
        ftu: str,
        branch: str | None = None,
        action: str | None = None,
    ) -> Fault | None:
        """The fault of this kind that applies here and now, if any. It uses up one of its `count`."""
        for number, fault in enumerate(self.faults):
            if (
                fault.kind is kind
                and fault.at_s <= elapsed_s < fault.until_s
                and fault.ftu in (None, ftu)
                and fault.branch in (None, branch)
                and fault.action in (None, action)
                and self._struck[number] < (fault.count or math.inf)
            ):
                self._struck[number] += 1
                return fault
        return None

    def check(self, branches: Collection[str], ftus: Sequence[str]) -> None:
        """Raise InputError if a fault names what the testbed lacks: it would never strike."""
        for number, fault in enumerate(self.faults):
            place = f"{self.name}: faults.{number}"
            for branch in (fault.branch, fault.breaker):
                if branch is not None and branch not in branches:
                    raise InputError(f"{place}: the network has no branch {branch!r}")
            if fault.ftu is not None and fault.ftu not in ftus:
                raise InputError(f"{place}: there is no FTU {fault.ftu!r}; the first is {ftus[0]!r}")


def load_scenario(path: Path) -> Scenario:
    return Scenario(read_toml(path, _File).faults, str(path))

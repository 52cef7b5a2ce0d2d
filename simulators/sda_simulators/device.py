"""What every simulated field device has, whatever it speaks: its switches and the scenario's faults."""

import asyncio
import time
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from dataclasses import field as default
from typing import Literal

from sda_daemon.protocol.messages import Ack
from sda_simulators.field import Field
from sda_simulators.protection import Protection
from sda_simulators.scenario import Fault, FaultKind, Scenario
from sda_simulators.switchgear import SimulatedSwitch


@dataclass(frozen=True)
class FtuSettings:
    """How the FTUs behave."""

    ftus: int | None = None
    interval_s: float = 1.0  # between two reports of one FTU
    travel_s: float = 0.05  # for a switch to move
    measure: Literal["loads", "phases", "flows", "currents"] = "loads"
    offload: bool = False
    interrogable: bool = True  # it answers a request for its positions
    on_change: bool = False  # it reports a position only when that changes, on connecting and when asked


@dataclass
class Site:
    """What all FTUs share."""

    field: Field
    settings: FtuSettings
    scenario: Scenario
    notice: Callable[[str], None]
    counts: Counter[str] = default(default_factory=Counter)
    began_s: float = default(default_factory=time.monotonic)
    last_failure: str | None = None
    protection: Protection = default(init=False)

    def __post_init__(self) -> None:
        self.protection = Protection(self.field, self.scenario.faults)


class FieldDevice(ABC):
    def __init__(self, name: str, branches: Iterable[int], site: Site) -> None:
        self.name, self.site = name, site
        switches = (SimulatedSwitch(k, site.field, self, site.settings.travel_s) for k in branches)
        self.switches = {switch.branch: switch for switch in switches}

    @property
    @abstractmethod
    def online(self) -> bool: ...

    @abstractmethod
    def keep_up(self, tasks: asyncio.TaskGroup) -> None:
        """Have a connection, or lose it as in a power cut while the scenario says so."""

    @abstractmethod
    def report(self, qos: int = 1, *, in_full: bool = False, lost: bool = False) -> None: ...

    def acknowledge(self, branch: str, ack: Ack) -> None:
        self.site.counts[ack.result] += 1
        if ack.reason:
            self.site.notice(f"{self.name} refused a command for branch {branch}: {ack.reason}")

    def elapsed_s(self) -> float:
        return time.monotonic() - self.site.began_s

    def strikes(self, kind: FaultKind, branch: str | None = None, action: str | None = None) -> Fault | None:
        scenario = self.site.scenario
        return (
            scenario.strikes(kind, self.elapsed_s(), self.name, branch, action) if scenario.faults else None
        )

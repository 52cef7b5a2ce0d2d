"""The FTUs of a grid, run together.

async with Testbed(network, broker).running() as testbed:
    await testbed.connected()
    testbed.loads = lambda elapsed_s: network.load_kva * 1.1
"""

import asyncio
import contextlib
import time
from collections.abc import AsyncIterator, Callable, Sequence
from typing import Any, Self, TypeAlias

from sda_daemon.errors import InputError
from sda_daemon.grid.network import Complexes, Network
from sda_daemon.service.mqtt.broker import Broker
from sda_daemon.service.systemd import allow_open_files
from sda_simulators.device import FieldDevice, FtuSettings, Site
from sda_simulators.field import Field, Move
from sda_simulators.ftu import SimulatedFtu
from sda_simulators.points import assign
from sda_simulators.scenario import FaultKind, Scenario

Loads: TypeAlias = Callable[[float], Complexes]
"""The load of each bus, so many real seconds after the start."""

FORMAT = 1
_TICK_S = 0.02  # FTUs take turns through the interval, as unsynchronised devices would


class Testbed:
    """Moves the loads, strikes with the faults, and has each FTU report once an interval.

    `devices` is the broker for FTUs that speak MQTT, or makes others.
    """

    __test__ = False  # whatever pytest makes of the name

    def __init__(
        self,
        network: Network,
        devices: Broker | Callable[[Site], Sequence[FieldDevice]],
        settings: FtuSettings = FtuSettings(),  # noqa: B008 (frozen)
        *,
        loads: Loads | None = None,
        scenario: Scenario | None = None,
        on_move: Callable[[Move], None] | None = None,
        notice: Callable[[str], None] = lambda text: None,
    ) -> None:
        if settings.measure in ("flows", "currents"):
            network.require_balanced(f"measuring {settings.measure}")
        if settings.measure == "phases" and not network.has_phases:
            raise InputError(f'network "{network.name}" is balanced, so there are no phases to measure')
        self.scenario = scenario = scenario or Scenario()
        self.loads: Loads = loads or (lambda elapsed_s: network.load_kva)
        self.field = Field(network, on_move)
        self._site = site = Site(self.field, settings, scenario, notice)
        self.protection = site.protection
        self.ftus = _ftus_on(devices, site) if isinstance(devices, Broker) else devices(site)
        scenario.check(network.branch_index, [ftu.name for ftu in self.ftus])
        allow_open_files(len(self.ftus))
        self._owner = {branch: ftu for ftu in self.ftus for branch in ftu.switches}
        moves = (fault for fault in scenario.faults if fault.kind is FaultKind.UNCOMMANDED)
        self._moves_to_come = sorted(moves, key=lambda fault: fault.at_s)

    @property
    def elapsed_s(self) -> float:
        return time.monotonic() - self._site.began_s

    @property
    def online(self) -> int:
        return sum(ftu.online for ftu in self.ftus)

    @property
    def last_failure(self) -> str | None:
        """Why an FTU could not connect, unless one has connected since."""
        return self._site.last_failure

    async def connected(self) -> None:
        """Wait until every FTU is connected and has reported."""
        while self.online < len(self.ftus):  # noqa: ASYNC110
            await asyncio.sleep(_TICK_S)

    @contextlib.asynccontextmanager
    async def running(self) -> AsyncIterator[Self]:
        """Run in the background. On leaving, every FTU leaves its will and disconnects."""
        _ = self.field.flow  # the first power flow may have to be compiled
        self._site.began_s = time.monotonic()
        try:
            async with asyncio.TaskGroup() as tasks:
                task = tasks.create_task(self._run())
                yield self
                task.cancel()
        except BaseExceptionGroup as failures:
            raise failures.exceptions[0] from None

    def summary(self) -> dict[str, Any]:
        """The JSON of `sda simulate --json`."""
        record, counts, flow = self.field.record, self._site.counts, self.field.flow
        return {
            "format": FORMAT,
            "ftus": len(self.ftus),
            **{key: counts[key] for key in ("reports", "commands", "refused", "jobs")},
            "operations": record.operations,
            "open_branches": self.field.now.open_branches,
            "loss_kw": flow.loss_kw if flow.converged else None,
            "loops": self.field.loops,
            "most_loops": record.most_loops,
            "lost_supply": sorted(record.lost_supply),
            "cut_off_by_command": sorted(record.cut_off_by_command),
            "energised_by_command": sorted(record.energised_by_command),
            "closed_onto_fault": record.closed_onto_fault,
        }

    async def _run(self) -> None:
        interval_s = self._site.settings.interval_s
        turns = max(1, min(len(self.ftus), round(interval_s / _TICK_S)))
        due_s = time.monotonic()
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._protect())
            while True:
                self.field.draw(self.loads(self.elapsed_s))
                for turn in range(turns):
                    self._move_by_hand()
                    for ftu in self.ftus[turn::turns]:
                        ftu.keep_up(tasks)
                        ftu.report(qos=0)
                    # After a stall, make up for one interval at most.
                    due_s = max(due_s + interval_s / turns, time.monotonic() - interval_s)
                    await asyncio.sleep(due_s - time.monotonic())

    async def _protect(self) -> None:
        while True:
            if self.protection.act(self.elapsed_s):
                for ftu in self.ftus:
                    ftu.report()
            await asyncio.sleep(_TICK_S)

    def _move_by_hand(self) -> None:
        while self._moves_to_come and self._moves_to_come[0].at_s <= self.elapsed_s:
            fault = self._moves_to_come.pop(0)
            branch = self.field.network.branch_index[fault.branch or ""]
            self.field.operate(branch, fault.action == "close", commanded=False)
            if owner := self._owner.get(fault.branch or ""):
                owner.report()


def _ftus_on(broker: Broker, site: Site) -> Sequence[FieldDevice]:
    network = site.field.network
    ids = (fault.breaker if fault.kind is FaultKind.FAULT else fault.branch for fault in site.scenario.faults)
    named = {network.branch_index.get(id_ or "", -1) for id_ in ids}
    return [SimulatedFtu(share, site, broker) for share in assign(network, site.settings.ftus, watched=named)]

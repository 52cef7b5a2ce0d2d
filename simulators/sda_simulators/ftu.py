"""One simulated FTU: its connection, its reports and its share of the solving."""

import asyncio
import contextlib
import time

import numpy as np

from sda_daemon.grid.network import Complexes
from sda_daemon.protocol.messages import Ack, Command, Interrogation
from sda_daemon.protocol.payload import PayloadError
from sda_daemon.protocol.telemetry import (
    WILL,
    Current,
    FaultPassage,
    PhasePower,
    Power,
    SwitchReading,
    Telemetry,
    Voltage,
)
from sda_daemon.protocol.topics import Topics
from sda_daemon.service.mqtt.broker import Broker
from sda_daemon.service.mqtt.connection import BrokerError, Connection, Will, stay_connected
from sda_simulators.device import FieldDevice, Site
from sda_simulators.offload import Offload
from sda_simulators.points import FtuPoints
from sda_simulators.scenario import FaultKind


class SimulatedFtu(FieldDevice):
    """Reports its points over a connection of its own, and hands commands to its switches."""

    def __init__(self, points: FtuPoints, site: Site, broker: Broker) -> None:
        super().__init__(points.ftu, points.switches, site)
        network = site.field.network
        self.broker = broker.beside(points.ftu)
        self.link: Connection | None = None
        self._topics = Topics(network.name)
        self._telemetry_topic = self._topics.telemetry(self.name)
        self._buses = np.array(points.buses, dtype=np.int64)
        self._bus_ids = [network.bus_ids[bus] for bus in points.buses]
        self._switches = {self._topics.command(branch): switch for branch, switch in self.switches.items()}
        self._offload = Offload(network.name, self, site.counts) if site.settings.offload else None
        self._interrogable = site.settings.interrogable and bool(self._switches)
        self._reported: set[SwitchReading] = set()
        self._session: asyncio.Task[None] | None = None

    @property
    def online(self) -> bool:
        return self.link is not None

    def keep_up(self, tasks: asyncio.TaskGroup) -> None:
        if not self.strikes(FaultKind.OFFLINE):
            self._session = self._session or tasks.create_task(self._stay_connected())
        elif self._session is not None:
            self._session.cancel()  # which publishes the will
            self._session = self.link = None

    def send(self, topic: str, payload: bytes, qos: int = 0) -> bool:
        return (
            self.link is not None
            and not self.strikes(FaultKind.SILENT)
            and self.link.send(topic, payload, qos)
        )

    def acknowledge(self, branch: str, ack: Ack) -> None:
        super().acknowledge(branch, ack)
        self.send(self._topics.ack(branch), ack.encode(), qos=1)

    def report(self, qos: int = 1, *, in_full: bool = False, lost: bool = False) -> None:
        """Publish every point. Routine reports go at QoS 0, since the next one makes up for a lost one."""
        measure = self.site.settings.measure
        switches = [reading for switch in self._switches.values() if (reading := switch.reading())]
        before, self._reported = self._reported, set(switches)
        lockouts = [s.branch for s in self.switches.values() if s.index in self.site.protection.locked_out]
        if self.site.settings.on_change and not in_full:
            switches = [reading for reading in switches if reading not in before]
        telemetry = Telemetry(
            time.time(),
            loads=self._loads() if measure == "loads" else (),
            phase_loads=self._phase_loads() if measure == "phases" else (),
            flows=self._flows() if measure == "flows" else (),
            flow_currents=self._currents() if measure == "currents" else (),
            switches=switches,
            voltages=self._voltages(),
            faults=self._indicators(),
            lockouts=lockouts,
            interrogable=self._interrogable and bool(switches),
        )
        self.site.counts["reports"] += not lost and self.send(self._telemetry_topic, telemetry.encode(), qos)

    def _indicators(self) -> list[FaultPassage]:
        """One at each switch, in a scenario that has a short circuit."""
        protection = self.site.protection
        return [
            (
                branch,
                (switch.index in protection.passed) != bool(self.strikes(FaultKind.INDICATOR_WRONG, branch)),
            )
            for branch, switch in (self.switches.items() if protection.fitted else ())
            if not self.strikes(FaultKind.INDICATOR_MISSING, branch)
        ]

    def _powers(self, ids: list[str], kva: Complexes) -> list[Power]:
        kva = np.round(kva * (1000 if self.strikes(FaultKind.WATTS) else 1), 3)
        return list(zip(ids, kva.real.tolist(), kva.imag.tolist(), strict=True))

    def _loads(self) -> list[Power]:
        grid = self.site.field
        return self._powers(self._bus_ids, grid.load_kva[self._buses] * grid.supplied[self._buses])

    def _phase_loads(self) -> list[PhasePower]:
        grid, unit = self.site.field, 1000 if self.strikes(FaultKind.WATTS) else 1
        kva = np.round(grid.phase_kva[self._buses] * grid.supplied[self._buses, None] * unit, 3)
        return list(zip(self._bus_ids, kva.real.tolist(), kva.imag.tolist(), strict=True))

    def _flows(self) -> list[Power]:
        grid = self.site.field
        closed = [switch for switch in self._switches.values() if grid.closed[switch.index]]
        if not closed or not grid.flow.converged:
            return []
        return self._powers([s.branch for s in closed], grid.flow.from_kva[[s.index for s in closed]])

    def _currents(self) -> list[Current]:
        grid, network = self.site.field, self.site.field.network
        closed = [switch.index for switch in self._switches.values() if grid.closed[switch.index]]
        if not closed or not grid.flow.converged:
            return []
        buses = network.circuit.from_bus[closed]
        kv = np.maximum(np.abs(grid.flow.voltage_pu[buses]), 1e-6) * network.base_kv[buses]
        i_a = np.round(np.abs(grid.flow.from_kva[closed]) / (np.sqrt(3) * kv), 3)
        return [(network.branch_ids[k], value) for k, value in zip(closed, i_a.tolist(), strict=True)]

    def _voltages(self) -> list[Voltage]:
        """Only a bus that has been dark sends its voltage."""
        grid = self.site.field
        return [
            (grid.network.bus_ids[bus], round(float(abs(grid.flow.voltage_pu[bus])), 4))
            for bus in self._buses[grid.ever_dark[self._buses]].tolist()
            if grid.flow.converged
        ]

    async def _stay_connected(self) -> None:
        will = Will(self._telemetry_topic, WILL, retain=False)
        await stay_connected(self.broker, self._serve, self._hear, will=will, on_failure=self._failed)

    async def _serve(self, link: Connection) -> None:
        if self._switches:
            await link.listen(*self._switches, qos=1)
        if self._interrogable:
            try:
                await link.listen(self._topics.interrogation)
            except BrokerError:
                self._interrogable = False
                self.site.notice(f"{self.name} may not read interrogations, and will not answer them")
                raise
        try:
            if self._offload:
                await self._offload.announce(link)
            self.link, self.site.last_failure = link, None
            self.report(in_full=True)
            await link.lost()
        finally:
            if self._offload:
                self._offload.withdraw(link)
            if self.link is link:
                self.link = None

    def _failed(self, error: BrokerError) -> None:
        if self.site.last_failure is None:
            self.site.notice(f"{self.broker.settings.url}: {error}; trying again")
        self.site.last_failure = str(error)

    def _hear(self, topic: str, payload: bytes, retained: bool) -> None:
        if self._offload:
            self._offload.hear(topic, payload)
        if topic == self._topics.interrogation:
            with contextlib.suppress(PayloadError):
                if Interrogation.decode(payload).concerns(self.switches):
                    self.report(in_full=True)
        elif topic in self._switches:
            try:
                command = Command.decode(payload)
            except PayloadError:
                self.site.counts["unreadable"] += 1
            else:
                self.site.counts["commands"] += 1
                self._switches[topic].deliver(command, retained)

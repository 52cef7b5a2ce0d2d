"""Controlled stations of IEC 60870-5-104, which play a gateway's point list on loopback."""

import asyncio
import contextlib
import math
import time
import uuid
from collections import Counter
from collections.abc import Sequence
from typing import Any
from zoneinfo import ZoneInfo

from hat.drivers import iec104, net

from sda_daemon.errors import InputError
from sda_daemon.gateway.iec104 import asdus
from sda_daemon.gateway.point_list import COMMANDS, INDICATIONS, OF_BUSES, DataPoint, PointList, Signal
from sda_daemon.gateway.settings import GatewayConfig, StationSettings
from sda_daemon.protocol.messages import Ack, Command
from sda_daemon.protocol.telemetry import Position
from sda_daemon.service.mqtt.broker import is_loopback
from sda_daemon.service.systemd import allow_open_files
from sda_simulators.device import FieldDevice, Site
from sda_simulators.scenario import FaultKind

_CAUSE = iec104.CommandResCause
_DOUBLE = {state: value for value, state in asdus.STATES.items() if isinstance(value, iec104.DoubleValue)}


class StationPort:
    """A port, and the stations behind it. A new connection takes the place of the one before."""

    def __init__(self, host: str, port: int) -> None:
        if not is_loopback(host):
            raise InputError(f"the testbed plays stations on loopback alone, and {host} is not")
        self.stations: dict[int, SimulatedStation] = {}
        self.listening = False
        self._address = host, port
        self._serving: asyncio.Task[None] | None = None
        self._connection: Any = None
        self._outbox: asyncio.Queue[list[Any]] = asyncio.Queue()

    def keep_up(self, tasks: asyncio.TaskGroup) -> None:
        down = any(station.strikes(FaultKind.OFFLINE) for station in self.stations.values())
        if not down:
            self._serving = self._serving or tasks.create_task(self._listen())
        elif self._serving:
            self._serving.cancel()
            self._serving = None

    def send(self, messages: list[Any]) -> bool:
        if is_up := bool(
            messages and self._connection and self._connection.is_open and self._connection.is_enabled
        ):
            self._outbox.put_nowait(messages)
        return is_up

    async def _listen(self) -> None:
        try:
            server = await iec104.listen(self._serve, net.TcpAddress(*self._address), bind_connections=True)
        except OSError as error:
            raise InputError(
                f"cannot listen on {self._address[0]}:{self._address[1]}: {error.strerror}"
            ) from None
        try:
            self.listening = True
            while True:
                messages = await self._outbox.get()
                with contextlib.suppress(OSError):
                    await self._connection.send(messages)
        finally:
            self.listening = False
            await server.async_close()

    async def _serve(self, connection: Any) -> None:
        if self._connection:
            self._connection.close()
        self._connection = connection
        with contextlib.suppress(OSError):
            while True:
                for message in await connection.receive():
                    if not isinstance(
                        message, iec104.InterrogationMsg | iec104.CommandMsg | iec104.ClockSyncMsg
                    ):
                        continue
                    if station := self.stations.get(message.asdu_address):
                        station.receive(message)
                    else:
                        unknown = _CAUSE.UNKNOWN_ASDU_ADDRESS
                        self.send([message._replace(cause=unknown, is_negative_confirm=True)])


class SimulatedStation(FieldDevice):
    """Sends each change with a time tag, answers an interrogation, and obeys commands."""

    def __init__(
        self, settings: StationSettings, points: Sequence[DataPoint], port: StationPort, site: Site
    ) -> None:
        index = site.field.network.branch_index
        own = tuple(index[point.device] for point in points if point.signal is Signal.POSITION)
        super().__init__(settings.name, own, site)
        self._settings, self._port, self._zone = settings, port, ZoneInfo(settings.time_zone)
        self._monitored = [point for point in points if point.signal not in COMMANDS]
        self._commands = {point.address: point for point in points if point.signal in COMMANDS}
        self._sent: dict[int, Any] = {}
        self._selected: tuple[int, Any] | None = None
        self._executing: dict[str, Any] = {}  # by the id under which the switch knows it
        port.stations[settings.common_address] = self

    @property
    def online(self) -> bool:
        return self._port.listening

    def keep_up(self, tasks: asyncio.TaskGroup) -> None:
        self._port.keep_up(tasks)

    def report(self, qos: int = 1, *, in_full: bool = False, lost: bool = False) -> None:
        cause = iec104.DataResCause.INTERROGATED_STATION if in_full else iec104.DataResCause.SPONTANEOUS
        tag = None if in_full else asdus.tag_of(time.time(), self._zone)
        present = self._present()
        messages = [
            iec104.DataMsg(False, 0, self._settings.common_address, address, data, tag, cause)
            for address, data in present.items()
            if in_full or data != self._sent.get(address)
        ]
        if not in_full:
            self._sent |= present
        self.site.counts["reports"] += not lost and self._send(*messages)

    def receive(self, message: Any) -> None:
        if isinstance(message, iec104.InterrogationMsg):
            self._confirm(message, True)
            self.report(in_full=True)
            self._send(message._replace(cause=_CAUSE.ACTIVATION_TERMINATION))
        elif isinstance(message, iec104.ClockSyncMsg):
            self._confirm(message, True)
        elif (point := self._commands.get(message.io_address)) is None:
            self._send(message._replace(cause=_CAUSE.UNKNOWN_IO_ADDRESS, is_negative_confirm=True))
        elif message.cause is iec104.CommandReqCause.DEACTIVATION:
            self._selected = None
            self._send(message._replace(cause=_CAUSE.DEACTIVATION_CONFIRMATION))
        elif message.command.select:
            self._selected = point.address, message.command.value
            self._confirm(message, True)
        else:
            self._execute(point, message)

    def acknowledge(self, branch: str, ack: Ack) -> None:
        super().acknowledge(branch, ack)
        if message := self._executing.pop(ack.id, None):
            self._confirm(message, ack.result == "accepted")

    def _execute(self, point: DataPoint, message: Any) -> None:
        selected, self._selected = self._selected, None
        if self._settings.select and selected != (point.address, message.command.value):
            self._confirm(message, False)
            return
        close = (asdus.STATES[message.command.value] is Position.CLOSED) == (point.scale > 0)
        id_, now = uuid.uuid4().hex, time.time()
        command = Command(
            id=id_, branch=point.device, action="close" if close else "open", ts=now, expires=now + 86400
        )
        self._executing[id_] = message
        self.site.counts["commands"] += 1
        self.switches[point.device].deliver(command, retained=False)

    def _confirm(self, message: Any, positive: bool) -> None:
        self._send(message._replace(cause=_CAUSE.ACTIVATION_CONFIRMATION, is_negative_confirm=not positive))

    def _send(self, *messages: Any) -> bool:
        return not self.strikes(FaultKind.SILENT) and self._port.send(list(messages))

    def _present(self) -> dict[int, Any]:
        """The data at each address. Points with a bit go as a bitstring."""
        present, words, invalid = {}, Counter[int](), set[int]()
        for point in self._monitored:
            data = self._data(point)
            if point.bit is not None:
                state = data and asdus.value_of(data)
                words[point.address] += (state is Position.CLOSED) << point.bit
                invalid.update(() if state in (Position.OPEN, Position.CLOSED) else [point.address])
            elif data:
                present[point.address] = data
        for address, word in words.items():
            quality = iec104.MeasurementQuality(address in invalid, False, False, False, False)
            present[address] = iec104.BitstringData(
                iec104.BitstringValue(word.to_bytes(4, "little")), quality
            )
        return present

    def _is_on(self, point: DataPoint) -> bool:
        if point.signal is Signal.LOCAL:
            return bool(self.strikes(FaultKind.LOCAL, point.device or None))
        k, protection = self.site.field.network.branch_index[point.device], self.site.protection
        if point.signal is Signal.LOCKOUT:
            return k in protection.locked_out
        return (k in protection.passed) != bool(self.strikes(FaultKind.INDICATOR_WRONG, point.device))

    def _data(self, point: DataPoint) -> Any:
        if point.signal not in INDICATIONS:
            value = (self._measured(point) - point.offset) / point.scale
            quality = iec104.MeasurementQuality(math.isnan(value), False, False, False, False)
            return iec104.FloatingData(iec104.FloatingValue(0.0 if math.isnan(value) else value), quality)
        good = iec104.IndicationQuality(False, False, False, False)
        if point.signal is not Signal.POSITION:
            dead = point.signal is Signal.FAULT and self.strikes(FaultKind.INDICATOR_MISSING, point.device)
            state = iec104.SingleValue(self._is_on(point) == (point.scale > 0))
            return iec104.SingleData(state, good._replace(invalid=bool(dead)))
        if (reading := self.switches[point.device].reading()) is None:
            return None
        swapped = {Position.OPEN: Position.CLOSED, Position.CLOSED: Position.OPEN} if point.scale < 0 else {}
        return iec104.DoubleData(_DOUBLE[swapped.get(reading.state, reading.state)], good)

    def _measured(self, point: DataPoint) -> float:
        grid, (kind, unit) = self.site.field, point.signal.split("_")
        k = (grid.network.bus_index if point.signal in OF_BUSES else grid.network.branch_index)[point.device]
        if kind == "load":
            kva = grid.load_kva[k] * grid.supplied[k]
        elif kind == "tap":
            return float(abs(grid.network.circuit.ratio[k]))
        elif not grid.flow.converged:
            return math.nan
        elif kind == "voltage":
            return float(abs(grid.flow.voltage_pu[k]) * (grid.network.base_kv[k] if unit == "kv" else 1))
        elif unit == "a":
            return float(grid.flow.current_a[k])
        else:
            fed_at_to = grid.flow.solution.parent_branch[grid.network.circuit.from_bus[k]] == k
            kva = (grid.flow.to_kva if kind == "head" and fed_at_to else grid.flow.from_kva)[k]
        return float(kva.real if unit == "kw" else kva.imag) * (1000 if self.strikes(FaultKind.WATTS) else 1)


def stations_of(config: GatewayConfig, points: PointList, site: Site) -> Sequence[FieldDevice]:
    own, stations = points.by_station(), []
    allow_open_files(2 * len(config.stations))
    for address, settings in config.stations_by_link().items():
        port = StationPort(*address)
        stations += [SimulatedStation(each, own[each.name], port, site) for each in settings]
    return stations

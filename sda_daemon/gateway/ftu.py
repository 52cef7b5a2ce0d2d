"""A station as an FTU: its own MQTT connection with a will, on which it hears commands and interrogations."""

import asyncio
import logging
import time
from typing import NoReturn

from sda_daemon.gateway.iec104.station import ControlledStation
from sda_daemon.gateway.refusals import NotOperatedError, RefusalCause
from sda_daemon.protocol.messages import Ack, Command, Interrogation
from sda_daemon.protocol.payload import PayloadError
from sda_daemon.protocol.telemetry import WILL, Telemetry
from sda_daemon.protocol.topics import Topics
from sda_daemon.service.logs import Throttle
from sda_daemon.service.mqtt.broker import Broker
from sda_daemon.service.mqtt.connection import BrokerError, Connection, Will, stay_connected

log = logging.getLogger(__name__)

MAX_REMEMBERED = 1000
OUTCOMES = ("accepted", "refused", "unconfirmed")
_throttle = Throttle(log)


class StationFtu:
    def __init__(self, station: ControlledStation, broker: Broker, topics: Topics) -> None:
        self.station, self._topics, self._broker = station, topics, broker.beside(station.name)
        self._telemetry_topic = topics.telemetry(station.name)
        self._link: Connection | None = None
        self._acks: dict[str, Ack | None] = {}  # by the command's id; None while its outcome is not known
        self._tasks = asyncio.TaskGroup()
        self.outcomes = dict.fromkeys(OUTCOMES, 0)

    @property
    def connected(self) -> bool:
        return self._link is not None

    async def run(self) -> NoReturn:
        async with self._tasks:
            self._tasks.create_task(self.station.run(self._publish))
            will = Will(self._telemetry_topic, WILL, retain=False)
            await stay_connected(self._broker, self._session, self._hear, on_failure=self._failed, will=will)

    async def _session(self, link: Connection) -> None:
        await link.listen(
            self._topics.interrogation, *map(self._topics.command, self.station.commands), qos=1
        )
        self._link = link
        if not self.station.online:
            self._publish(Telemetry(0.0, online=False))
        self.station.interrogate()  # what it reported meanwhile was lost

    def _failed(self, error: BrokerError) -> None:
        self._link = None
        _throttle.warning("broker %s: %s; trying again", self._broker.settings.url, error)

    def _publish(self, telemetry: Telemetry) -> None:
        if self._link is not None:
            telemetry = telemetry._replace(listen_only=self.station.listen_only)
            self._link.send(self._telemetry_topic, telemetry.encode(), qos=1)

    def _hear(self, topic: str, payload: bytes, retained: bool) -> None:
        kind, branch = self._topics.parse(topic)
        try:
            if kind == "interrogation" and Interrogation.decode(payload).concerns(self.station.switches):
                self.station.interrogate()
            elif kind == "command" and branch in self.station.commands:
                self._take(Command.decode(payload), branch, retained)
        except PayloadError as error:
            _throttle.warning("a message on %s was rejected: %s", topic[:300], error)

    def _take(self, command: Command, branch: str, retained: bool) -> None:
        if command.id in self._acks:
            self._acknowledge(branch, self._acks[command.id])
            return
        self._acks[command.id] = None
        if len(self._acks) > MAX_REMEMBERED:
            del self._acks[next(iter(self._acks))]
        self._tasks.create_task(self._obey(command, branch, retained))

    async def _obey(self, command: Command, branch: str, retained: bool) -> None:
        try:
            if retained:
                raise NotOperatedError(RefusalCause.RETAINED, "the broker had kept it")
            if command.branch != branch:
                raise NotOperatedError(RefusalCause.WRONG_TOPIC, "the topic names another switch")
            if time.time() >= command.expires:
                raise NotOperatedError(RefusalCause.EXPIRED, "if it is new, check the gateway's clock")
            confirmed = await self.station.operate(branch, command.action, command.expires)
            ack = Ack(id=command.id, result="accepted") if confirmed else None
        except NotOperatedError as refusal:
            ack = Ack(id=command.id, result="refused", reason=str(refusal))
        outcome = "sent, and not confirmed" if ack is None else ack.reason or ack.result
        log.info("%s: %s %s: %s", self.station.name, command.action, branch, outcome)
        self.outcomes[ack.result if ack else "unconfirmed"] += 1
        self._acks[command.id] = ack
        self._acknowledge(branch, ack)

    def _acknowledge(self, branch: str, ack: Ack | None) -> None:
        if ack is not None and self._link is not None:
            self._link.send(self._topics.ack(branch), ack.encode(), qos=1)

"""The daemon's side of MQTT: messages become events, and advice, commands and status go out."""

import asyncio
import logging
import socket
import time
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

from pydantic_core import to_json

from sda_daemon.control import events
from sda_daemon.protocol.messages import Ack, Command, Interrogation
from sda_daemon.protocol.payload import MAX_PAYLOAD_BYTES, PayloadError, read_object
from sda_daemon.protocol.topics import Topics
from sda_daemon.service.logs import Throttle
from sda_daemon.service.metrics import Metrics
from sda_daemon.service.mqtt.authority import Authority, Role
from sda_daemon.service.mqtt.broker import Broker
from sda_daemon.service.mqtt.connection import BrokerError, Connection, Will, stay_connected
from sda_daemon.service.solver_thread import SolverThread

log = logging.getLogger(__name__)

_BEAT_S = 0.25
_EAGER_S = 60.0  # to be back at a restarted broker before the FTUs, which report as they connect
_REPEAT_FAILURE_S = 300.0


class MasterStation:
    """Keeps the connection, and tells the controller whether it is up and whether we may command."""

    def __init__(
        self, broker: Broker, topics: Topics, authority: Authority, solver: SolverThread, metrics: Metrics
    ) -> None:
        self.connected = False
        self.failure = "not connected yet"
        self.authority = authority
        self._broker, self._topics, self._solver, self._metrics = broker, topics, solver, metrics
        self._tell: Callable[[events.Event], object] = lambda _: None
        self._describe: Callable[[], dict[str, Any]] = dict
        self._described: dict[str, Any] = {}
        self._link: Connection | None = None
        self._objection: str | None = None
        self._advice: bytes | None = None
        self._advice_cause_s: float | None = None
        self._failure_logged_s = 0.0
        self._throttle = Throttle(log)
        self._will = Will(topics.status, to_json(authority.status(online=False)))

    async def run(
        self, tell: Callable[[events.Event], object], describe: Callable[[], dict[str, Any]]
    ) -> NoReturn:
        """`tell` takes each event, and `describe` gives the further fields of our status."""
        self._tell, self._describe = tell, describe
        tell(events.Link(up=False))
        await stay_connected(
            self._broker,
            self._session,
            self._hear,
            will=self._will,
            on_failure=self._failed,
            eager_s=_EAGER_S,
        )

    def advise(self, advice: bytes, cause_s: float) -> None:
        """Publish now if we can, and again on each new connection: the broker may have lost it."""
        self._advice, self._advice_cause_s = advice, cause_s
        self._publish_advice()

    async def catch_up(self, within_s: float) -> bool:
        """Take in all that the broker has for us, and say whether that worked. A link may stall unnoticed."""
        if (link := self._link) is None:
            return False
        try:
            await asyncio.wait_for(link.catch_up(), within_s)
        except (TimeoutError, BrokerError):
            return False
        return link is self._link

    def command(self, command: Command) -> bool:
        """Publish a command. If this returns False, no byte of it has left or ever will."""
        if self._link is None or self.authority.role is not Role.COMMANDING:
            return False
        return self._link.send(self._topics.command(command.branch), command.encode(), qos=1)

    def interrogate(self, branches: Sequence[str] | None) -> bool:
        """Ask the FTUs of these switches, or of all, for their positions. False if it was dropped."""
        request = Interrogation(ts=time.time(), branches=None if branches is None else list(branches))
        return self._link is not None and self._link.send(self._topics.interrogation, request.encode(), qos=1)

    def send_job(self, topic: str, payload: bytes) -> None:
        if self._link is not None:
            self._link.send(topic, payload)

    async def _session(self, link: Connection) -> None:
        self._link, link.will = link, None  # the status is another's until we have control authority
        link.reader.max_payload_bytes = MAX_PAYLOAD_BYTES
        self._metrics.connections.inc()
        try:
            await link.listen(self._topics.status, self._topics.every("ack"))
            # The retained status is on its way before the broker answers the next subscription.
            await link.listen(self._topics.every("telemetry"))
            log.info("connected to %s, under %s", self._broker.settings.url, self._topics.root)
            self.failure = "looking for another daemon"
            self.authority.listened(time.monotonic())
            awaiting_workers = True
            while True:
                self._follow_authority(link)
                if awaiting_workers and self._solver.warm.is_set():
                    awaiting_workers = False
                    if filters := self._solver.workers.subscriptions:
                        await link.listen(*filters)
                await asyncio.sleep(_BEAT_S)
        finally:
            if self._link is link:
                self._drop()

    def _follow_authority(self, link: Connection) -> None:
        authority, described = self.authority, self._describe()
        if authority.due(time.monotonic()) or (authority.publishes and described != self._described):
            self._described = described
            status = {**authority.status(online=True), "ts": time.time(), "host": socket.gethostname()}
            link.send(self._topics.status, to_json(status | described), qos=1, retain=True)
        link.will = self._will if authority.publishes else None
        if authority.objection != self._objection:
            self._objection = authority.objection
            self._tell(events.Rival(authority.objection))
        settled = authority.role is Role.COMMANDING or authority.objection is not None
        if settled and not self.connected:
            self.connected = True
            self._tell(events.Link(up=True))
            self._publish_advice()

    def _publish_advice(self) -> None:
        if self._link is None or self._advice is None or not (self.connected and self.authority.publishes):
            return
        sent = self._link.send(self._topics.advice, self._advice, qos=1, retain=True)
        if sent and self._advice_cause_s is not None:
            self._metrics.decision_latency.observe(time.monotonic() - self._advice_cause_s)
            self._advice_cause_s = None

    def _hear(self, topic: str, payload: bytes, retained: bool) -> None:
        kind, element = self._topics.parse(topic)
        try:
            if kind == "telemetry":
                self._tell(events.Reading(element, payload, retained))
            elif kind == "ack":
                self._tell(events.Acknowledged(element, Ack.decode(payload)))
            elif kind == "status":
                self._hear_status(payload, retained)
            else:
                self._solver.workers.receive(topic, payload)
        except PayloadError as error:
            self._metrics.malformed.labels(kind).inc()
            self._throttle.warning("a message on %s was rejected: %s", topic[:300], error)

    def _hear_status(self, payload: bytes, retained: bool) -> None:
        commanded = self.authority.role is Role.COMMANDING
        self.authority.hear(read_object(payload) if payload else {}, retained, time.monotonic(), time.time())
        if self._link is not None:
            if self.authority.role is Role.COMMANDING and not commanded:
                self._publish_advice()  # it was held back while another daemon's status stood
            self._follow_authority(self._link)

    def _drop(self) -> None:
        link, self._link, self.connected = self._link, None, False
        self.authority.disconnected()
        if link is not None:
            self._tell(events.Link(up=False))

    def _failed(self, error: BrokerError) -> None:
        self._drop()
        if str(error) != self.failure or time.monotonic() - self._failure_logged_s > _REPEAT_FAILURE_S:
            self.failure, self._failure_logged_s = str(error), time.monotonic()
            self._throttle.warning("broker %s: %s; trying again", self._broker.settings.url, error)

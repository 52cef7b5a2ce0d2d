"""The daemon's side of MQTT: messages become events, and advice, commands and status go out."""

import asyncio
import contextlib
import logging
import socket
import time
from collections.abc import Callable, Sequence
from typing import NoReturn

from pydantic_core import to_json

from sda_daemon.control import Controller, events
from sda_daemon.grid import Network
from sda_daemon.protocol.messages import Ack, Command, Interrogation
from sda_daemon.protocol.payload import PayloadError, read_object
from sda_daemon.protocol.topics import Topics
from sda_daemon.service.logs import Throttle
from sda_daemon.service.metrics import Metrics
from sda_daemon.service.mqtt.authority import Authority, Claim, Role
from sda_daemon.service.mqtt.backlog import BacklogProbe
from sda_daemon.service.mqtt.broker import Broker
from sda_daemon.service.mqtt.connection import BrokerError, Connection, Will, stay_connected
from sda_daemon.service.mqtt.expiry import Expiries, expiry_warning
from sda_daemon.service.solver_thread import SolverThread

log = logging.getLogger(__name__)

_BEAT_S = 0.1
_BACKLOG_S = 2.0
_TAKEOVER_S = 3.0
_PROBE_S, _MOST_SILENT_BEATS = 0.5, 20  # beats, so that a stall of our own is not taken for the broker's
_EAGER_S = 60.0  # to be back at a restarted broker before the FTUs, which report as they connect


class MasterStation:
    """Keeps the connection, and tells the controller whether it is up and whether we may command."""

    def __init__(
        self, broker: Broker, network: Network, identity: str, solver: SolverThread, metrics: Metrics
    ) -> None:
        self._broker, self._topics = broker, Topics(network.name)
        self._solver, self._metrics = solver, metrics
        self.expiries = Expiries(broker)
        self._authority = Authority(identity, Claim.ADVICE)
        self._controller: Callable[[], Controller]
        self._published_mode: str | None = None
        self._untaken: list[str | None] = []  # what the last two connections ended on, until one lasts
        self._tell: Callable[[events.Event], object] = lambda _: None
        self._link: Connection | None = None  # once it is subscribed
        self._failure = "not connected yet"
        self._told: tuple[events.Event, ...] = (events.Rival(None),)
        self._backlog = BacklogProbe()
        self._advice, self._advice_due = b"", False
        self._restoration, self._restoration_due = b"", False
        self._advice_cause_s: float | None = None
        self._throttle = Throttle(log)
        self._has_lease: Callable[[], bool] | None = None  # of a daemon that is one of a pair
        self._must_listen_anew, self._silent_beats = False, 0

    @property
    def connected(self) -> bool:
        """Whether we are subscribed, and know whether we may command."""
        return self._link is not None and self._authority.settled

    @property
    def is_cut_off(self) -> bool:
        """Of one of a pair, which does not wait for the keepalive to tell."""
        return self._link is None or self._silent_beats > _MOST_SILENT_BEATS

    @property
    def has_stood_down(self) -> bool:
        return self._authority.role is Role.STOOD_DOWN

    def stand_by(self) -> None:
        """Publish nothing until `take_over`."""
        self._has_lease = lambda: False
        self._authority.stand_by()
        self._report()

    def take_over(self, pair: str, has_lease: Callable[[], bool]) -> None:
        """Begin as at a start, for a new controller. `has_lease` is asked before each message."""
        self._has_lease, self._must_listen_anew, self._told = has_lease, True, (events.Rival(None),)
        self._advice, self._advice_due, self._restoration, self._restoration_due = b"", False, b"", False
        self._authority.take_over(pair)
        self._report()

    def problems(self) -> list[str]:
        failure = None if self.connected else f"broker: {self._failure}"
        objection = None if self._authority.role is Role.STANDING_BY else self._authority.objection
        return list(filter(None, (failure, objection)))

    def warnings(self) -> list[tuple[str, str]]:
        """What an operator should see to, though the daemon works: the kind, and a sentence."""
        found = [
            f"the broker hangs up on the messages on {topic}; check its packet limit and its ACL"
            for topic in self._untaken[:1]
            if topic and self._untaken.count(topic) > 1
        ]
        dates = self.expiries.dates.items()
        expiring = filter(None, (expiry_warning(f"the {name} certificate", date) for name, date in dates))
        return [*(("broker", text) for text in found), *(("certificate", text) for text in expiring)]

    async def run(
        self, tell: Callable[[events.Event], object], controller: Callable[[], Controller]
    ) -> NoReturn:
        """`tell` takes each event. `controller` gives the present one, which a reload replaces."""
        self._tell, self._controller, authority = tell, controller, self._authority
        self._told = (events.Rival(None),)
        self._report()
        # The status is another's until we have claimed it.
        will = Will(
            self._topics.status, to_json(authority.status(False)), on_leaving=lambda: authority.publishes
        )
        await stay_connected(
            self._broker, self._session, self._hear, on_failure=self._failed, eager_s=_EAGER_S, will=will
        )

    def review(self) -> None:
        """Claim what the controller needs now, and publish the status if it is due."""
        if self._link is None:
            return
        authority, controller, steady_s = self._authority, self._controller(), time.monotonic()
        finishing = Claim.ADVICE if controller.idle else Claim.LOOP
        authority.need(Claim.COMMAND if controller.mode.commands else finishing, steady_s)
        due = authority.due(steady_s) or (authority.publishes and controller.mode != self._published_mode)
        if not authority.publishes:
            self._backlog = BacklogProbe()
        elif due or self._backlog.is_due(steady_s):
            self._published_mode, ts = controller.mode, time.time()
            about = {"ts": ts, "host": socket.gethostname(), "mode": controller.mode}
            if self._send(self._topics.status, to_json(authority.status(True) | about), due, qos=int(due)):
                self._backlog.sent(ts, steady_s)
        self._report()

    def advise(self, advice: bytes, cause_s: float) -> None:
        """Publish now if we can, and again on each new connection: the broker may have lost it."""
        self._advice, self._advice_due, self._advice_cause_s = advice, True, cause_s
        self._publish_advice()

    def advise_restoration(self, payload: bytes) -> None:
        self._restoration, self._restoration_due = payload, True
        self._publish_advice()

    async def drained(self) -> None:
        """Wait until a backlog of messages has been read, or for long enough."""
        if self._link is not None:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_BACKLOG_S):
                    await self._link.drained()

    def command(self, command: Command) -> bool:
        """Publish a command. If this returns False, no byte of it has left or ever will."""
        return self._authority.commands and self._send(self._topics.command(command.branch), command.encode())

    def interrogate(self, branches: Sequence[str] | None) -> bool:
        """Ask the FTUs of these switches, or of all, for their positions. False if it was dropped."""
        request = Interrogation(ts=time.time(), branches=None if branches is None else list(branches))
        return self._send(self._topics.interrogation, request.encode())

    def send_job(self, topic: str, payload: bytes) -> None:
        self._send(topic, payload)

    def _send(self, topic: str, payload: bytes, retain: bool = False, qos: int = 1) -> bool:
        if self._link is None or (self._has_lease and not self._has_lease()):
            return False
        return self._link.send(topic, payload, qos, retain)

    async def _listen(self, link: Connection) -> None:
        """Each time, the broker sends what it has retained."""
        self._must_listen_anew = False
        await link.listen(self._topics.status, self._topics.every("ack"))
        # The retained status is on its way before the broker answers the next subscription.
        await link.listen(self._topics.every("telemetry"))

    async def _session(self, link: Connection) -> None:
        self._metrics.connections.inc()
        await self._listen(link)
        self.expiries.connected()
        log.info("connected to %s, under %s", self._broker.settings.url, self._topics.root)
        self._link, self._failure = link, "looking for another daemon"
        self._silent_beats = 0
        await asyncio.gather(self._beat(link), self._probe(link))

    async def _probe(self, link: Connection) -> None:
        with contextlib.suppress(BrokerError):
            while self._has_lease:
                await link.catch_up()
                self._silent_beats = 0
                await asyncio.sleep(_PROBE_S)

    async def _beat(self, link: Connection) -> NoReturn:
        began_s, awaiting_workers = time.monotonic(), True
        # Two daemons with one client id throw each other out in turn. Then neither gets past this wait.
        await asyncio.sleep(_TAKEOVER_S if self._broker.settings.client_id else 0)
        while True:
            self._silent_beats += 1
            while self._must_listen_anew:
                await self._listen(link)
            self._authority.listened(time.monotonic())
            self.review()
            if time.monotonic() - began_s > _EAGER_S:
                self._untaken = []
            if awaiting_workers and self._solver.warm.is_set():
                awaiting_workers = False
                if filters := self._solver.workers.subscriptions:
                    await link.listen(*filters)
            await asyncio.sleep(_BEAT_S)

    def _report(self) -> None:
        """Tell the controller what has changed, and publish the advice if it was held back."""
        backlog = self._backlog.backlog(time.monotonic())
        told, self._told = (
            self._told,
            (events.Rival(self._authority.objection), events.BrokerConnection(self.connected), backlog),
        )
        for event in self._told:
            if event not in told:
                self._tell(event)
        self._publish_advice()

    def _publish_advice(self) -> None:
        if not (self.connected and self._authority.publishes):
            return
        if self._restoration_due:
            self._restoration_due = False
            self._send(self._topics.restoration, self._restoration, retain=True)
        if not self._advice_due:
            return
        self._advice_due = False
        sent = self._send(self._topics.advice, self._advice, retain=True)
        if sent and self._advice_cause_s is not None:
            self._metrics.decision_latency.observe(time.monotonic() - self._advice_cause_s)
            self._advice_cause_s = None

    def _hear(self, topic: str, payload: bytes, retained: bool) -> None:
        (kind, element), self._silent_beats = self._topics.parse(topic), 0
        try:
            if kind == "telemetry":
                self._backlog.messages += 1
                self._tell(events.TelemetryReceived(element, payload, retained))
            elif kind == "ack":
                self._tell(events.Acknowledged(element, Ack.decode(payload)))
            elif kind == "status":
                status = read_object(payload or b"{}")
                self._authority.hear(status, retained, time.monotonic(), time.time())
                self._backlog.heard(status.get("ts"), time.monotonic())
                self._report()
            else:
                self._solver.workers.receive(topic, payload)
        except PayloadError as error:
            self._metrics.malformed.labels(kind).inc()
            self._throttle.warning("a message on %s was rejected: %s", topic[:300], error)

    def _failed(self, error: BrokerError) -> None:
        if self._link and not self.connected and self._broker.settings.client_id:
            error = BrokerError(f"{error}; another client may be using the same broker.client_id")
        self._untaken = [self._link.untaken if self._link else None, *self._untaken[:1]]
        self._link, self._failure, self._advice_due = None, str(error), bool(self._advice)
        self._restoration_due = bool(self._restoration)
        self._backlog = BacklogProbe()
        self._authority.disconnected()
        self._report()
        self._throttle.warning("broker %s: %s; trying again", self._broker.settings.url, error)

"""The daemon's side of MQTT: messages become events, and advice, commands and status go out."""

import asyncio
import contextlib
import logging
import socket
import time
from collections.abc import Callable, Sequence
from itertools import compress
from typing import Any, NoReturn

from pydantic_core import to_json

from sda_daemon.control import events
from sda_daemon.grid import Network
from sda_daemon.protocol.messages import Ack, Advice, Command, Interrogation
from sda_daemon.protocol.payload import MAX_PAYLOAD_BYTES, PayloadError, read_object
from sda_daemon.protocol.topics import Topics
from sda_daemon.service.logs import Throttle
from sda_daemon.service.metrics import Metrics
from sda_daemon.service.mqtt.authority import Authority
from sda_daemon.service.mqtt.broker import Broker
from sda_daemon.service.mqtt.connection import BrokerError, Connection, Will, stay_connected
from sda_daemon.service.mqtt.expiry import Expiries, expiry_warning
from sda_daemon.service.mqtt.limits import LOSES_DOTS, Refusals, loses_dots
from sda_daemon.service.solver_thread import SolverThread

log = logging.getLogger(__name__)

_BEAT_S = 0.1
_TAKEOVER_S = 3.0
_RETAINED_S = 2.0
_REFUSED = {
    "interrogation": "the broker hangs up on an interrogation, so FTUs are not asked for their positions; "
    "let the daemon write that topic in the broker's ACL, and restart the daemon",
    "advice": "the broker hangs up on an advice of {size} bytes, so a large one goes out without details, "
    "or is withdrawn; raise the broker's packet limit, and restart the daemon",
    "restoration": "the broker hangs up on a restoration of {size} bytes, so it is not published; "
    "let the daemon write that topic in the broker's ACL, or raise its packet limit, and restart the daemon",
    "job": "the broker hangs up on a job of {size} bytes, so the daemon solves large ones itself; "
    "raise the broker's packet limit, and restart the daemon",
}
_KEEPS_NOTHING = (
    "the broker does not keep retained messages, so a new subscriber sees no advice until the next one, "
    "and a second daemon is noticed late"
)
_EAGER_S = 60.0  # to be back at a restarted broker before the FTUs, which report as they connect


class MasterStation:
    """Keeps the connection, and tells the controller whether it is up and whether we may command."""

    def __init__(
        self, broker: Broker, network: Network, identity: str, solver: SolverThread, metrics: Metrics
    ) -> None:
        self._broker, self._topics, self._solver, self._metrics = (
            broker,
            Topics(network.name),
            solver,
            metrics,
        )
        self.expiries = Expiries(broker.settings.cert_file, broker.settings.ca_file)
        switches = compress(network.branch_ids, network.switchable)
        names = (network.name, *switches, *network.branch_ftu, *network.bus_ftu)
        self._has_dots = not broker.settings.escape_dots and any("." in name for name in names if name)
        self._refusals, self._loses_dots = Refusals(), False
        self._retains: bool | None = None
        self._authority = Authority(identity)
        self._tell: Callable[[events.Event], object] = lambda _: None
        self._link: Connection | None = None  # once it is subscribed
        self._failure = "not connected yet"
        self._told: tuple[events.Event, ...] = (events.Rival(None),)
        self._advice, self._advice_due = b"", False
        self._restoration, self._restoration_due = b"", False
        self._advice_cause_s: float | None = None
        self._throttle = Throttle(log)

    @property
    def connected(self) -> bool:
        """Whether we are subscribed, and know whether we may command."""
        return self._link is not None and self._authority.settled

    def problems(self) -> list[str]:
        failure = None if self.connected else f"broker: {self._failure}"
        return list(filter(None, (failure, self._authority.objection)))

    def warnings(self) -> list[tuple[str, str]]:
        """What an operator should see to, though the daemon works: the kind, and a sentence."""
        found = [
            _REFUSED[kind].format(size=size)
            for kind, size in self._refusals.refused.items()
            if kind in _REFUSED
        ]
        found += [LOSES_DOTS] * self._loses_dots + [_KEEPS_NOTHING] * (self._retains is False)
        dates = self.expiries.dates.items()
        expiring = filter(None, (expiry_warning(f"the {name} certificate", date) for name, date in dates))
        return [*(("broker", text) for text in found), *(("certificate", text) for text in expiring)]

    async def run(
        self, tell: Callable[[events.Event], object], describe: Callable[[], dict[str, Any]]
    ) -> NoReturn:
        """`tell` takes each event, and `describe` gives the further fields of our status."""
        self._tell, authority = tell, self._authority
        self._report()
        # The status is another's until we have control authority.
        will = Will(
            self._topics.status, to_json(authority.status(False)), on_leaving=lambda: authority.publishes
        )
        await stay_connected(
            self._broker,
            lambda link: self._session(link, describe),
            self._hear,
            on_failure=self._failed,
            eager_s=_EAGER_S,
            will=will,
            max_bytes=MAX_PAYLOAD_BYTES,
        )

    async def examine_broker(self) -> None:
        """Once connected, find out what the broker gets wrong without a word."""
        while not self.connected:  # noqa: ASYNC110
            await asyncio.sleep(_BEAT_S)
        if self._has_dots:
            self._loses_dots = bool(lost := await loses_dots(self._broker, self._topics))
            if lost is None:
                log.warning(
                    "ids have dots, and the ACL has no probe/+ to try whether the broker carries them"
                )
        while self._retains is None:
            await asyncio.sleep(_RETAINED_S)
            if (link := self._link) and self._authority.commands:
                with contextlib.suppress(BrokerError):
                    await link.listen(self._topics.status)  # which sends what is retained once more
                    await asyncio.sleep(_RETAINED_S)
                    await link.catch_up()
                    self._retains = bool(self._retains)

    def advise(self, advice: bytes, cause_s: float) -> None:
        """Publish now if we can, and again on each new connection: the broker may have lost it."""
        self._advice, self._advice_due, self._advice_cause_s = advice, True, cause_s
        self._publish_advice()

    def advise_restoration(self, payload: bytes) -> None:
        self._restoration, self._restoration_due = payload, True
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
        return self._authority.commands and self._send(self._topics.command(command.branch), command.encode())

    def interrogate(self, branches: Sequence[str] | None) -> bool:
        """Ask the FTUs of these switches, or of all, for their positions. False if it was dropped."""
        if branches is not None:
            request = Interrogation(ts=time.time(), branches=list(branches)).encode()
            if "interrogation" not in self._refusals.refused and self._refusals.allow("named", len(request)):
                return self._offer("named", self._topics.interrogation, request)
        return self._offer(
            "interrogation", self._topics.interrogation, Interrogation(ts=time.time()).encode()
        )

    def send_job(self, topic: str, payload: bytes) -> None:
        self._offer("job", topic, payload)

    def _send(self, topic: str, payload: bytes, retain: bool = False) -> bool:
        return self._link is not None and self._link.send(topic, payload, 1, retain)

    def _offer(self, kind: str, topic: str, payload: bytes, retain: bool = False) -> bool:
        """Publish what we can do without, unless the broker is known to hang up on it."""
        if self._link is None or not self._refusals.allow(kind, len(payload)):
            return False
        return self._link.send(topic, payload, 1, retain, self._refusals.sent(kind, len(payload)))

    async def _session(self, link: Connection, describe: Callable[[], dict[str, Any]]) -> None:
        self._metrics.connections.inc()
        await link.listen(self._topics.status, self._topics.every("ack"))
        # The retained status is on its way before the broker answers the next subscription.
        await link.listen(self._topics.every("telemetry"))
        if not self._refusals.known("interrogation"):  # if that costs the connection, then now
            nobody = Interrogation(ts=time.time(), branches=[]).encode()
            link.send(
                self._topics.interrogation, nobody, 1, then=self._refusals.sent("interrogation", len(nobody))
            )
            await link.catch_up()
        self.expiries.connected(link.socket)
        log.info("connected to %s, under %s", self._broker.settings.url, self._topics.root)
        self._link, self._failure = link, "looking for another daemon"
        authority, described, awaiting_workers = self._authority, describe(), True
        # Two daemons with one client id throw each other out in turn. Then neither gets past this wait.
        await asyncio.sleep(_TAKEOVER_S if self._broker.settings.client_id else 0)
        authority.listened(time.monotonic())
        while True:
            if authority.due(time.monotonic()) or (authority.publishes and describe() != described):
                described = describe()
                status = {**authority.status(online=True), "ts": time.time(), "host": socket.gethostname()}
                self._send(self._topics.status, to_json(status | described), retain=True)
            self._report()
            if awaiting_workers and self._solver.warm.is_set():
                awaiting_workers = False
                if filters := self._solver.workers.subscriptions:
                    await link.listen(*filters)
            await asyncio.sleep(_BEAT_S)

    def _report(self) -> None:
        """Tell the controller what has changed, and publish the advice if it was held back."""
        told, self._told = (
            self._told,
            (events.Rival(self._authority.objection), events.BrokerConnection(self.connected)),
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
            self._offer("restoration", self._topics.restoration, self._restoration, retain=True)
        if not self._advice_due:
            return
        self._advice_due, topic = False, self._topics.advice
        sent = self._offer("advice", topic, self._advice, retain=True) or self._offer(
            "short advice", topic, Advice.essentials(self._advice), retain=True
        )
        if not sent:  # the one before must not stand as the newest
            self._offer("no advice", topic, b"", retain=True)
        if sent and self._advice_cause_s is not None:
            self._metrics.decision_latency.observe(time.monotonic() - self._advice_cause_s)
            self._advice_cause_s = None

    def _hear(self, topic: str, payload: bytes, retained: bool) -> None:
        kind, element = self._topics.parse(topic)
        try:
            if kind == "telemetry":
                self._tell(events.TelemetryReceived(element, payload, retained))
            elif kind == "ack":
                self._tell(events.Acknowledged(element, Ack.decode(payload)))
            elif kind == "status":
                self._retains = True if retained else self._retains
                self._authority.hear(read_object(payload or b"{}"), retained, time.monotonic(), time.time())
                self._report()
            else:
                self._solver.workers.receive(topic, payload)
        except PayloadError as error:
            self._metrics.malformed.labels(kind).inc()
            self._throttle.warning("a message on %s was rejected: %s", topic[:300], error)

    def _failed(self, error: BrokerError) -> None:
        if self._link and not self.connected and self._broker.settings.client_id:
            error = BrokerError(f"{error}; another client may be using the same broker.client_id")
        self._link, self._failure, self._advice_due = None, str(error), bool(self._advice)
        self._restoration_due = bool(self._restoration)
        self._authority.disconnected()
        self._refusals.connection_lost()
        self._report()
        self._throttle.warning("broker %s: %s; trying again", self._broker.settings.url, error)

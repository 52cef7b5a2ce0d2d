"""The one adapter over aiomqtt, for the daemon, the gateway, the testbed and `sda worker`.

    async with Connection(BrokerSettings(url=url).load(), on_message, will=Will(topic, payload)) as link:
        await link.listen("sda/grid/command/+")
        link.send(topic, payload)
        await link.lost()

Messages go to a callback at once, or in a flood within 50 ms. No backlog grows in this process: it waits in
the socket and at the broker. MQTT 3.1.1 is spoken, which every broker has.
"""

import asyncio
import contextlib
import logging
import math
import secrets
import socket
from collections.abc import Awaitable, Callable
from typing import Any, NamedTuple, NoReturn, Self, TypeAlias

import aiomqtt

from sda_daemon.service.mqtt.broker import Broker

log = logging.getLogger(__name__)

OnMessage: TypeAlias = Callable[[str, bytes, bool], object]
"""Takes the topic, the payload, and whether the message is a retained one from before we subscribed."""

_LEAST_REST_S, _REST_PER_MESSAGE_S, _MOST_REST_S = 0.003, 0.0002, 0.05
"""After a block of messages, the next are gathered for so long. In a flood that leaves more time to read."""
_TIMEOUT_S = 5.0
_FAREWELL_S = 1.0
_RETRY_S = (0.1, 2.0)
_REPEAT_FAILURE_S = 300.0
_ROUND_TRIP_S = 0.5
_NO_TOPIC = "sda"  # never subscribed to; an UNSUBACK is due all the same (MQTT 3.1.1, section 3.10.4)
_MAX_OUTSTANDING = 4096
_open: set[asyncio.Task[None]] = set()  # the event loop holds its tasks only weakly


class BrokerError(ConnectionError):
    """The broker cannot be reached, has refused us, or is gone. The text says which."""


class Will(NamedTuple):
    """What is published for a client when its connection ends."""

    topic: str
    payload: bytes | str
    retain: bool = True
    qos: int = 1
    on_leaving: Callable[[], bool] = lambda: True  # whether it is also due when the client hangs up


class Connection:
    """One connection. It is never reused, since a client resends old messages when it reconnects.

    Every failure of it is a BrokerError.
    """

    def __init__(
        self, broker: Broker, on_message: OnMessage | None = None, *, will: Will | None = None
    ) -> None:
        self._broker, self._handler, self._will = broker, on_message, will
        self._escape_dots = broker.settings.escape_dots
        self._accepted = asyncio.Event()
        self._ended: asyncio.Future[Any] = asyncio.Future()  # with the cause
        self._outstanding: dict[asyncio.Task[None], tuple[int, str]] = {}  # the size and topic of each
        self.untaken: str | None = None  # the topic of the largest of them, when the connection ended
        self._block: list[aiomqtt.Message] = []
        self._resting, self._taken = False, 0
        take, end = self._take, self._end

        class Handover(asyncio.Queue[aiomqtt.Message]):
            """Stays empty: `Client.messages` would cost a task for each message, and queue without bound."""

            def put_nowait(self, message: aiomqtt.Message) -> None:
                take(message)

        class SocketErrors(logging.Logger):
            """The cause of a failed read, such as a TLS alert, is told to the logger alone."""

            def handle(self, record: logging.LogRecord) -> None:
                if isinstance(record.args, tuple) and record.args and isinstance(record.args[0], OSError):
                    end(record.args[0])

        self._client = aiomqtt.Client(
            broker.settings.host,
            broker.settings.port,
            username=broker.settings.username,
            password=broker.password,
            tls_context=broker.tls,
            identifier=broker.settings.client_id or f"sda{secrets.token_hex(10)}",
            will=will and aiomqtt.Will(self._escaped(will.topic), will.payload, will.qos, will.retain),
            keepalive=broker.settings.keepalive_s,
            timeout=_TIMEOUT_S,
            queue_type=Handover,
            logger=SocketErrors("aiomqtt", logging.ERROR),
            max_inflight_messages=0,  # no limit, or acknowledgements lost in a flood would stall us for ever
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
        )

    def send(self, topic: str, payload: bytes | str, qos: int = 0, retain: bool = False) -> bool:
        """Publish without waiting, in order. False if the message was dropped, and no byte of it has left."""
        if len(self._outstanding) >= _MAX_OUTSTANDING:
            self._end("the broker takes no more messages")
        if self._ended.done():
            return False
        task = asyncio.create_task(self._publish(topic, payload, qos, retain))
        self._outstanding[task] = len(payload), topic
        task.add_done_callback(self._outstanding.pop)
        return True

    async def listen(self, *filters: str, qos: int = 0) -> None:
        """Subscribe, and raise BrokerError if the broker refuses.

        QoS 1 gains nothing in a clean session. When Mosquitto's queue is full it drops such messages too,
        waits for ever for their acknowledgements, and after twenty sends no more of them.
        """
        wanted = [(self._escaped(name), qos) for name in filters]
        granted = await self.unless_lost(self._client.subscribe(wanted, timeout=2 * _TIMEOUT_S))
        for name, code in zip(filters, granted, strict=False):
            if code.is_failure:
                raise BrokerError(f"the broker refused the subscription to {name}; check its ACL")

    async def catch_up(self) -> None:
        """Make a round trip to the broker, and so take in all that it had for us. May raise BrokerError."""
        patience_s = _ROUND_TRIP_S
        while True:  # a broker whose queue is full may drop the answer
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(patience_s):
                    await self.unless_lost(self._client.unsubscribe(_NO_TOPIC, timeout=math.inf))
                    return
            patience_s *= 2

    async def drained(self) -> None:
        """Wait until no message waits in the socket. Each turn of the event loop reads one if it can."""
        while True:
            taken = self._taken
            await asyncio.sleep(0)
            await asyncio.sleep(0)
            if self._taken == taken:
                return
            await asyncio.sleep(_LEAST_REST_S)

    async def lost(self) -> NoReturn:
        """Wait until the connection ends, then raise BrokerError."""
        raise BrokerError(await asyncio.shield(self._ended))

    async def unless_lost(self, call: Awaitable[Any]) -> Any:
        """Await something, or cancel it and raise BrokerError when the connection ends."""
        task: asyncio.Future[Any] = asyncio.ensure_future(call)
        try:
            await asyncio.wait([task, self._ended], return_when=asyncio.FIRST_COMPLETED)
            self._hand_on()  # what came before an answer is heard before it
            return task.result() if task.done() else await self.lost()
        except aiomqtt.MqttError as error:
            self._end(error)
            await self.lost()
        finally:
            task.cancel()

    async def __aenter__(self) -> Self:
        self._keeper = asyncio.create_task(self._keep())
        _open.add(self._keeper)
        self._keeper.add_done_callback(_open.discard)
        try:
            await self.unless_lost(self._accepted.wait())
        except BaseException:
            self._end()
            raise
        return self

    async def __aexit__(self, *_: object) -> None:
        try:
            if self._will and self._will.on_leaving():  # a broker discards the will of one who hangs up
                self.send(self._will.topic, self._will.payload, self._will.qos, self._will.retain)
            with contextlib.suppress(BrokerError, TimeoutError):
                async with asyncio.timeout(_FAREWELL_S):
                    await self.catch_up()
                    self._end()
                    await asyncio.shield(self._keeper)
        finally:
            self._end()

    async def _keep(self) -> None:
        """Connect, and hang up at the end. A task of its own, as a connect cannot be cancelled."""
        try:
            await self._client.__aenter__()
            self._accepted.set()
            with contextlib.suppress(BrokerError):
                await self.unless_lost(anext(self._client.messages))
        except aiomqtt.MqttError as error:
            self._end(error)
        finally:  # also after a failed connect, whose socket aiomqtt leaves open
            self._end()
            with contextlib.suppress(aiomqtt.MqttError):
                await self._client.__aexit__(None, None, None)
                await anext(self._client.messages)  # raises the cause, which asyncio would log as unheard

    async def _publish(self, topic: str, payload: bytes | str, qos: int, retain: bool) -> None:
        try:
            await self._client.publish(self._escaped(topic), payload, qos, retain, timeout=math.inf)
        except (aiomqtt.MqttError, ValueError) as error:
            self._end(error)

    def _end(self, cause: Exception | str = "") -> None:
        self._hand_on()
        if self._ended.done():
            return
        self.untaken = max(self._outstanding.values())[1] if self._outstanding else None
        if not self._accepted.is_set():
            self._ended.set_result(_why_refused(self._broker, cause))
            return
        why = "" if isinstance(cause, aiomqtt.MqttError) or not cause else f": {cause}"
        when = f", before the broker had taken a message on {self.untaken}" if self.untaken else ""
        self._ended.set_result(f"the connection was lost{why}{when}")
        for task in self._outstanding:
            task.cancel()

    def _escaped(self, topic: str) -> str:
        return topic.replace(".", "%2E") if self._escape_dots else topic

    def _take(self, message: aiomqtt.Message) -> None:
        self._block.append(message)
        self._taken += 1
        if not self._resting:
            self._wake()

    def _wake(self) -> None:
        self._resting = bool(self._block)
        if self._resting:
            rest_s = min(max(_LEAST_REST_S, len(self._block) * _REST_PER_MESSAGE_S), _MOST_REST_S)
            asyncio.get_running_loop().call_later(rest_s, self._wake)
            self._hand_on()

    def _hand_on(self) -> None:
        block, self._block = self._block, []
        for message in block:
            topic = message.topic.value.replace("%2E", ".") if self._escape_dots else message.topic.value
            try:
                if self._handler is not None and not self._ended.done():
                    self._handler(topic, message.payload, message.retain)
            except Exception:  # the rest of the block would be lost
                log.exception("a message could not be handled")


async def stay_connected(
    broker: Broker,
    session: Callable[[Connection], Awaitable[object]],
    on_message: OnMessage | None = None,
    *,
    on_failure: Callable[[BrokerError], object] = lambda why: log.warning("broker: %s; trying again", why),
    eager_s: float = 0.0,
    will: Will | None = None,
) -> NoReturn:
    """Run `session` on one new connection after another, until cancelled.

    The session subscribes and may then return or carry on; it is cancelled when the connection ends.
    `on_failure` hears of an attempt that fails as the last one did only every five minutes.
    For `eager_s` after a lasting connection has ended, the pauses between attempts do not grow.
    """
    clock = asyncio.get_running_loop().time
    pause_s, lost_s, told, told_s = _RETRY_S[0], -math.inf, "", 0.0
    while True:
        began_s = clock()
        try:
            async with Connection(broker, on_message, will=will) as link:
                told = ""
                await link.unless_lost(session(link))
                await link.lost()
        except BrokerError as error:
            if str(error) != told or clock() - told_s > _REPEAT_FAILURE_S:
                told, told_s = str(error), clock()
                on_failure(error)
        if clock() - began_s > _RETRY_S[1]:
            pause_s, lost_s = _RETRY_S[0], clock()
        elif clock() - lost_s >= eager_s:
            pause_s = min(2 * pause_s, _RETRY_S[1])
        await asyncio.sleep(pause_s)


def _why_refused(broker: Broker, cause: Exception | str) -> str:
    text = str(cause)
    if isinstance(cause, aiomqtt.MqttCodeError):
        return f"the broker refused us ({cause.rc}); check the username, password and certificate"
    if "CERTIFICATE_VERIFY_FAILED" in text:
        return (
            f"the broker's certificate is not trusted ({text}); "
            "check broker.ca_file, and that the certificate names the host in broker.url"
        )
    if "ALERT" in text:
        return f"the broker refused our certificate ({text}); check broker.cert_file and broker.key_file"
    if any(sign in text for sign in ("Operation timed out", "reset by peer", "SSL", "EOF", "Broken pipe")):
        port = "mqtts:// port that accepts our certificate" if broker.tls else "port without TLS"
        return (
            f"the broker did not accept us ({text}); check that broker.url names an MQTT {port}, "
            "and that the broker has retained messages and QoS 1"
        )
    return text

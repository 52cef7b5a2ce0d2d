"""The one adapter over aiomqtt, for the daemon, the testbed and `sda worker`.

    async with connect(BrokerSettings(url=url).load(), on_message, will=Will(topic, payload)) as link:
        await link.listen("sda/grid/command/+")
        link.send(topic, payload)
        await link.lost()

Messages go straight to a callback. Nothing queues in this process, so a flood waits in the
socket and at the broker. MQTT 3.1.1 is spoken, which every broker has and paho reads fastest.
"""

import asyncio
import contextlib
import logging
import math
import secrets
import socket
import ssl
from collections.abc import AsyncIterator, Awaitable, Callable
from typing import Any, NamedTuple, NoReturn, TypeAlias

import aiomqtt

from sda_daemon.service.mqtt.broker import Broker
from sda_daemon.service.mqtt.reader import BlockReader

log = logging.getLogger(__name__)

OnMessage: TypeAlias = Callable[[str, bytes, bool], None]
"""Takes the topic, the payload, and whether the message is a retained one from before we subscribed."""

_TIMEOUT_S = 10.0
_FAREWELL_S = 1.0
_RETRY_S = (0.1, 2.0)
_ROUND_TRIP_S = 0.5
_NO_TOPIC = "sda"  # never subscribed to; an UNSUBACK is due all the same (MQTT 3.1.1, section 3.10.4)
_MAX_UNSENT = 4096
_MAX_UNACKNOWLEDGED = 256
_QUIET = logging.Logger("aiomqtt", logging.CRITICAL)  # failures reach the caller as BrokerError


class BrokerError(ConnectionError):
    """The broker cannot be reached, has refused us, or is gone. The text says which."""


class Will(NamedTuple):
    """What is published for a client when its connection ends, at QoS 1."""

    topic: str
    payload: bytes | str
    retain: bool = True


class Connection(aiomqtt.Client):
    """One connection. It is never reused, since a client resends old messages when it reconnects.

    The overrides put a BlockReader in place of aiomqtt's queue, and keep the cause of a failure.
    """

    def __init__(self, broker: Broker, on_message: OnMessage | None, will: Will | None) -> None:
        settings = broker.settings
        super().__init__(
            settings.host,
            settings.port,
            username=settings.username,
            password=broker.password,
            tls_context=broker.tls,
            identifier=f"sda{secrets.token_hex(10)}",
            will=aiomqtt.Will(will.topic, will.payload, 1, will.retain) if will else None,
            keepalive=settings.keepalive_s,
            timeout=_TIMEOUT_S,
            logger=_QUIET,
            max_inflight_messages=0,  # no limit, or acknowledgements lost in a flood would stall us for ever
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
        )
        self.will = will
        """Published on leaving `connect`, as the broker would not. Set it to None to leave in silence."""
        self.reader = BlockReader(self._client, self._deliver)
        self._handler = on_message
        self._client.disable_logger()

    def send(self, topic: str, payload: bytes | str, qos: int = 0, retain: bool = False) -> bool:
        """Publish without waiting. False if the message was dropped: the link is down or choked."""
        if self._disconnected.done() or len(self._client._out_packet) >= _MAX_UNSENT:
            return False
        unacknowledged = self._client._out_messages  # kept for a resending that never comes
        if len(unacknowledged) >= _MAX_UNACKNOWLEDGED:
            del unacknowledged[next(iter(unacknowledged))]
        return self._client.publish(topic, payload, qos, retain).rc == 0

    async def listen(self, *filters: str, qos: int = 0) -> None:
        """Subscribe, and raise BrokerError if the broker refuses.

        QoS 1 gains nothing in a clean session. When Mosquitto's queue is full it drops such messages too,
        waits for ever for their acknowledgements, and after twenty sends no more of them.
        """
        granted = await self._unless_lost(self.subscribe([(name, qos) for name in filters]))
        for name, code in zip(filters, granted, strict=False):
            if code.is_failure:
                raise BrokerError(f"the broker refused the subscription to {name}; check its ACL")

    async def catch_up(self) -> None:
        """Make a round trip to the broker, and so take in all that it had for us. May raise BrokerError."""
        patience_s = _ROUND_TRIP_S
        while True:  # a broker whose queue is full may drop the answer
            try:
                async with asyncio.timeout(patience_s):
                    await self._unless_lost(self.unsubscribe(_NO_TOPIC, timeout=math.inf))
                    return
            except TimeoutError:
                patience_s *= 2
            except aiomqtt.MqttError as error:
                raise BrokerError(f"the connection was lost: {error}") from None

    async def lost(self) -> NoReturn:
        """Wait until the connection ends, then raise BrokerError."""
        await asyncio.wait([self._disconnected])
        raise BrokerError(f"the connection was lost{f': {self.reader.fault}' if self.reader.fault else ''}")

    def abort(self) -> None:
        """Drop the connection as a power cut would, so that the broker publishes the will."""
        self._client._sock_close()
        if not self._disconnected.done():
            self._disconnected.set_result(None)
        for outcome in (self._connected, self._disconnected):
            if outcome.done() and not outcome.cancelled():
                outcome.exception()  # or asyncio would log it as never retrieved

    async def _unless_lost(self, call: Awaitable[Any]) -> Any:
        task = asyncio.ensure_future(call)
        try:
            await asyncio.wait([task, self._disconnected], return_when=asyncio.FIRST_COMPLETED)
            return task.result() if task.done() else await self.lost()
        finally:
            task.cancel()

    async def _leave(self) -> None:
        with contextlib.suppress(aiomqtt.MqttError, OSError):
            async with asyncio.timeout(_FAREWELL_S):
                if self.will and not self._disconnected.done():
                    await self.publish(self.will.topic, self.will.payload, 1, self.will.retain)
                if not self._disconnected.done():
                    self._client.disconnect()
                    await asyncio.wait([self._disconnected])

    def _on_socket_open(self, client: Any, userdata: Any, sock: Any) -> None:
        def watch() -> None:
            if sock.fileno() >= 0:
                self._loop.add_reader(sock.fileno(), self.reader.read)
                self._misc_task = self._loop.create_task(self._misc_loop())

        self._loop.call_soon_threadsafe(watch)

    def _on_socket_register_write(self, client: Any, userdata: Any, sock: Any) -> None:
        def watch() -> None:
            # By now the socket may be closed, and its number given to another.
            if sock.fileno() >= 0:
                self._loop.add_writer(sock.fileno(), client.loop_write)

        self._loop.call_soon_threadsafe(watch)

    def _on_disconnect(self, *details: Any, **named: Any) -> None:
        if self._connected.done():
            super()._on_disconnect(*details, **named)
        else:  # aiomqtt would sit out its timeout, and lose the cause
            cause = str(self.reader.fault or "the broker hung up before accepting us")
            self._connected.set_exception(aiomqtt.MqttError(cause))

    def _on_message(self, client: Any, userdata: Any, message: Any) -> None:
        self._deliver(message._topic, bytes(message.payload), bool(message.retain))

    def _deliver(self, topic: bytes, payload: bytes, retained: bool) -> None:
        if self._handler is not None:
            try:
                self._handler(topic.decode(errors="replace"), payload, retained)
            except Exception:  # paho would be left in the middle of a packet
                log.exception("a message could not be handled")


@contextlib.asynccontextmanager
async def connect(
    broker: Broker, on_message: OnMessage | None = None, *, will: Will | None = None
) -> AsyncIterator[Connection]:
    """Connect once. Every failure of the connection, inside the block too, is a BrokerError."""
    link = Connection(broker, on_message, will)
    opening = asyncio.ensure_future(link.__aenter__())

    def close(_: object = None) -> None:
        if not opening.cancelled():
            opening.exception()
        link.abort()

    try:
        try:
            await asyncio.shield(opening)
        except aiomqtt.MqttError as error:
            raise BrokerError(_why_refused(broker, error)) from None
        try:
            yield link
        except aiomqtt.MqttError as error:
            raise BrokerError(f"the connection was lost: {error}") from None
        finally:
            await link._leave()
    finally:
        if opening.done():
            close()
        else:  # a thread is still connecting, and cannot be cancelled
            opening.add_done_callback(close)


async def stay_connected(
    broker: Broker,
    session: Callable[[Connection], Awaitable[object]],
    on_message: OnMessage | None = None,
    *,
    will: Will | None = None,
    on_failure: Callable[[BrokerError], None] | None = None,
    eager_s: float = 0.0,
) -> NoReturn:
    """Run `session` on one new connection after another, until cancelled.

    The session subscribes and may then return or carry on; it is cancelled when the connection ends.
    For `eager_s` after a lasting connection has ended, the pauses between attempts do not grow.
    """
    loop = asyncio.get_running_loop()
    pause_s, lost_s = _RETRY_S[0], -math.inf
    while True:
        began = loop.time()
        try:
            async with connect(broker, on_message, will=will) as link:
                await link._unless_lost(session(link))
                await link.lost()
        except BrokerError as error:
            if on_failure:
                on_failure(error)
        if loop.time() - began > _RETRY_S[1]:
            lost_s = loop.time()
            pause_s = _RETRY_S[0]
        elif loop.time() - lost_s >= eager_s:
            pause_s = min(2 * pause_s, _RETRY_S[1])
        await asyncio.sleep(pause_s)


def _why_refused(broker: Broker, error: aiomqtt.MqttError) -> str:
    text = str(error)
    if isinstance(error.__context__, ssl.SSLCertVerificationError):
        return (
            f"the broker's certificate is not trusted ({error.__context__.verify_message}); "
            "check broker.ca_file, and that the certificate names the host in broker.url"
        )
    if isinstance(error, aiomqtt.MqttCodeError):
        return f"the broker refused us ({error.rc}); check broker.username, the password and the certificate"
    if "ALERT" in text:
        return f"the broker refused our certificate ({text}); check broker.cert_file and broker.key_file"
    if any(sign in text for sign in ("hung up", "reset by peer", "SSL", "EOF", "Broken pipe")):
        hint = "mqtts:// port that accepts our certificate" if broker.tls else "port without TLS"
        return f"{text}; check that broker.url names an MQTT {hint}"
    return text

"""The one adapter over aiomqtt, for the daemon, the gateway, the testbed and `sda worker`.

    async with Connection(BrokerSettings(url=url).load(), on_message, will=Will(topic, payload)) as link:
        await link.listen("sda/grid/command/+")
        link.send(topic, payload)
        await link.lost()

Messages go straight to a callback. Nothing queues in this process, so a flood waits in the
socket and at the broker. MQTT 3.1.1 is spoken, which every broker has.
"""

import asyncio
import contextlib
import io
import logging
import math
import secrets
import socket
import ssl
from collections.abc import Awaitable, Callable
from typing import Any, NamedTuple, NoReturn, Self, TypeAlias

import aiomqtt

from sda_daemon.service.mqtt.broker import Broker
from sda_daemon.service.mqtt.reader import PacketReader

log = logging.getLogger(__name__)

OnMessage: TypeAlias = Callable[[str, bytes, bool], object]
"""Takes the topic, the payload, and whether the message is a retained one from before we subscribed."""

READ_BYTES = 16 * 1024  # in one turn of the event loop: a whole TLS record, and a few milliseconds of work
_TIMEOUT_S = 10.0
_FAREWELL_S = 1.0
_RETRY_S = (0.1, 2.0)
_REPEAT_FAILURE_S = 300.0
_ROUND_TRIP_S = 0.5
_NO_TOPIC = "sda"  # never subscribed to; an UNSUBACK is due all the same (MQTT 3.1.1, section 3.10.4)
_MAX_OUTSTANDING = 4096
DOTS_REMEDY = "set broker.escape_dots = true, and have the FTUs write %2E for each dot in a topic"
_PINGRESP = b"\xd0\x00"
_QUIET = logging.Logger("aiomqtt", logging.CRITICAL)  # failures reach the caller as BrokerError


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

    Every failure of it is a BrokerError. A payload past `max_bytes` is cut short, but stays past them.
    """

    def __init__(
        self,
        broker: Broker,
        on_message: OnMessage | None = None,
        *,
        will: Will | None = None,
        max_bytes: int = 2**25,
    ) -> None:
        self._broker, self._handler, self._will = broker, on_message, will
        self._loop, self._escape_dots = asyncio.get_running_loop(), broker.settings.escape_dots
        self._ended: asyncio.Future[Any] = self._loop.create_future()  # with the cause
        self._outstanding: dict[int, tuple[str, Callable[[], object]]] = {}  # unsent or unacknowledged
        self._reader = PacketReader(self._deliver, self._pass_to_paho, max_bytes)
        self.socket: Any = None
        self._packet, self._accepted, self._heard = io.BytesIO(), False, False
        self._client = aiomqtt.Client(
            broker.settings.host,
            broker.settings.port,
            username=broker.settings.username,
            password=broker.password,
            tls_context=broker.tls,
            identifier=broker.settings.client_id or f"sda{secrets.token_hex(10)}",
            will=aiomqtt.Will(self._escaped(will.topic), will.payload, will.qos, will.retain)
            if will
            else None,
            keepalive=broker.settings.keepalive_s,
            timeout=_TIMEOUT_S,
            logger=_QUIET,
            max_inflight_messages=0,  # no limit, or acknowledgements lost in a flood would stall us for ever
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
        )
        self._paho = paho = self._client._client  # this line and the next hold all that is private to them
        paho._sock_recv = self._take  # type: ignore[method-assign]
        paho.manual_ack_set(True)
        soon: Any = self._loop.call_soon_threadsafe  # paho connects in a thread
        self._on_accepted: Any = paho.on_connect
        paho.on_connect = self._on_connect
        paho.on_socket_open = lambda _client, _data, sock: soon(self._watch, sock)
        paho.on_socket_register_write = lambda *_: soon(self._write)
        paho.on_socket_close = lambda *_: self.abort()
        paho.on_publish = lambda _client, _data, number, *_: self._on_publish(number)
        paho.on_socket_unregister_write = paho.on_disconnect = None

    def send(
        self,
        topic: str,
        payload: bytes | str,
        qos: int = 0,
        retain: bool = False,
        then: Callable[[], object] = lambda: None,
    ) -> bool:
        """Publish without waiting. False if the message was dropped, and no byte of it has left.

        `then` is called once the broker has acknowledged it.
        """
        if len(self._outstanding) >= _MAX_OUTSTANDING:
            self.abort("the broker takes no more messages")
        if self._ended.done() or (sent := self._paho.publish(self._escaped(topic), payload, qos, retain)).rc:
            return False
        self._outstanding[sent.mid] = topic, then
        return True

    async def listen(self, *filters: str, qos: int = 0) -> None:
        """Subscribe, and raise BrokerError if the broker refuses.

        QoS 1 gains nothing in a clean session. When Mosquitto's queue is full it drops such messages too,
        waits for ever for their acknowledgements, and after twenty sends no more of them.
        """
        granted = await self.unless_lost(
            self._client.subscribe([(self._escaped(name), qos) for name in filters])
        )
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

    async def lost(self) -> NoReturn:
        """Wait until the connection ends, then raise BrokerError."""
        raise BrokerError(await asyncio.shield(self._ended))

    async def unless_lost(self, call: Awaitable[Any]) -> Any:
        """Await something, or cancel it and raise BrokerError when the connection ends."""
        task: asyncio.Future[Any] = asyncio.ensure_future(call)
        try:
            await asyncio.wait([task, self._ended], return_when=asyncio.FIRST_COMPLETED)
            return task.result() if task.done() else await self.lost()
        except aiomqtt.MqttError as error:
            self.abort(error.__context__ if isinstance(error.__context__, OSError) else error)
            await self.lost()
        finally:
            task.cancel()

    def abort(self, cause: Exception | str = "") -> None:
        """Drop the connection as a power cut would, so that the broker publishes the will."""
        if self._ended.done():
            return
        lost = f"the connection was lost: {cause}".removesuffix(": ")
        if self._outstanding:
            lost += f", before the broker had taken a message on {next(iter(self._outstanding.values()))[0]}"
        self._ended.set_result(lost if self._accepted else _why_refused(self._broker, cause))
        if self.socket is not None:
            self._loop.remove_reader(self.socket)
            self._loop.remove_writer(self.socket)
            self.socket.close()

    async def __aenter__(self) -> Self:
        try:
            await self.unless_lost(self._client.__aenter__())
        except BaseException:
            self.abort()
            raise
        return self

    async def __aexit__(self, *_: object) -> None:
        try:
            if self._will and self._will.on_leaving():
                self.send(self._will.topic, self._will.payload, self._will.qos, self._will.retain)
            with contextlib.suppress(BrokerError, TimeoutError):
                async with asyncio.timeout(_FAREWELL_S):
                    await self.catch_up()
                    self._paho.disconnect()
                    await self.lost()
        finally:
            self.abort()

    def _escaped(self, topic: str) -> str:
        return topic.replace(".", "%2E") if self._escape_dots else topic

    def _on_connect(self, client: Any, data: Any, flags: Any, code: Any, properties: Any) -> None:
        if code.is_failure:
            self.abort(f"the broker refused us ({code}); check the username, password and certificate")
        else:
            self._accepted = True
            self._on_accepted(client, data, flags, code, properties)

    def _on_publish(self, number: int) -> None:
        _topic, then = self._outstanding.pop(number)
        then()

    def _watch(self, sock: Any) -> None:
        if self._ended.done():  # while the thread, which cannot be cancelled, was connecting
            sock.close()
        else:
            self.socket = sock
            self._loop.add_reader(sock, self._read)
            self._keep_alive()

    def _keep_alive(self) -> None:
        if self._heard:  # paho does not see the messages, and in a flood the broker may drop its answers
            self._heard = False
            self._pass_to_paho(_PINGRESP)
        if not self._ended.done() and self._paho.loop_misc() == 0:
            self._loop.call_later(1, self._keep_alive)

    def _write(self) -> None:
        if not self._ended.done() and self._paho.loop_write() == 0 and not self._ended.done():
            if self._paho.want_write():
                self._loop.add_writer(self.socket, self._write)
            else:
                self._loop.remove_writer(self.socket)

    def _read(self) -> None:
        try:
            if data := self.socket.recv(READ_BYTES):
                self._heard = self._accepted
                self._reader.feed(data)
            else:
                self.abort()
        except (BlockingIOError, ssl.SSLWantReadError, ssl.SSLWantWriteError):
            pass
        except (OSError, ValueError) as error:
            self.abort(error)

    def _deliver(self, topic: str, payload: bytes, retained: bool, number: int) -> None:
        try:
            if self._handler is not None and not self._ended.done():
                self._handler(topic.replace("%2E", ".") if self._escape_dots else topic, payload, retained)
        except Exception:  # the rest of the block would be lost
            log.exception("a message could not be handled")
        if number:
            self._paho.ack(number, 1)

    def _pass_to_paho(self, packet: bytes) -> None:
        self._packet = io.BytesIO(packet)
        self._paho.loop_read()

    def _take(self, bufsize: int) -> bytes:
        """What paho reads in place of the socket."""
        if not (piece := self._packet.read(bufsize)):
            raise BlockingIOError
        return piece


async def stay_connected(
    broker: Broker,
    session: Callable[[Connection], Awaitable[object]],
    on_message: OnMessage | None = None,
    *,
    on_failure: Callable[[BrokerError], object] = lambda why: log.warning("broker: %s; trying again", why),
    eager_s: float = 0.0,
    will: Will | None = None,
    **options: Any,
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
            async with Connection(broker, on_message, will=will, **options) as link:
                told = ""
                await link.unless_lost(session(link))
                await link.lost()
        except BrokerError as error:
            if str(error) != told or clock() - told_s > _REPEAT_FAILURE_S:
                turned_away = "refused us" in str(error) or "broker.url names" in str(error)
                told, told_s = str(error), clock()
                on_failure((will and turned_away and await _objection_to(will, broker)) or error)
        if clock() - began_s > _RETRY_S[1]:
            pause_s, lost_s = _RETRY_S[0], clock()
        elif clock() - lost_s >= eager_s:
            pause_s = min(2 * pause_s, _RETRY_S[1])
        await asyncio.sleep(pause_s)


async def _objection_to(will: Will, broker: Broker) -> BrokerError | None:
    """Find out whether it is for our will that the broker turns us away, and for what in it."""

    async def takes(retain: bool, qos: int, topic: str | None = will.topic) -> bool:
        tried = Will(topic, will.payload, retain, qos, on_leaving=lambda: False) if topic else None
        with contextlib.suppress(BrokerError):
            async with Connection(broker, will=tried):
                return True
        return False

    if not await takes(False, 0, topic=None):
        return None
    if not await takes(False, 0):
        remedy = DOTS_REMEDY if "." in will.topic and not broker.settings.escape_dots else "check its ACL"
        return BrokerError(f"the broker takes no will on {will.topic}; {remedy}")
    needs = {"retained messages": (will.retain, 0), "QoS 1": (False, will.qos)}
    lacks = " or ".join([name for name, flags in needs.items() if not await takes(*flags)])
    return BrokerError(f"the broker does not support {lacks}, which this client needs") if lacks else None


def _why_refused(broker: Broker, cause: Exception | str) -> str:
    text = str(cause) or "the broker hung up before accepting us"
    if isinstance(cause, ssl.SSLCertVerificationError):
        return (
            f"the broker's certificate is not trusted ({cause.verify_message}); "
            "check broker.ca_file, and that the certificate names the host in broker.url"
        )
    if "ALERT" in text:
        return f"the broker refused our certificate ({text}); check broker.cert_file and broker.key_file"
    if any(sign in text for sign in ("hung up", "reset by peer", "SSL", "EOF", "Broken pipe", "not MQTT")):
        hint = "mqtts:// port that accepts our certificate" if broker.tls else "port without TLS"
        return f"{text}; check that broker.url names an MQTT {hint}"
    return text

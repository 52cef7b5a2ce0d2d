"""One TCP connection to a station, or to a front end that answers for several."""

import asyncio
import logging
import socket
import struct
from collections.abc import Mapping
from typing import Any, NoReturn, Protocol

from hat.drivers import iec104, net
from hat.drivers.iec60870 import apci

from sda_daemon.gateway.iec104 import asdus
from sda_daemon.gateway.settings import Iec104Settings
from sda_daemon.service.logs import Throttle

log = logging.getLogger(__name__)
logging.getLogger("hat").setLevel(logging.ERROR)  # its warnings are tracebacks, of what is logged here too

RETRY_S = (0.5, 10.0)
_RESET_ON_CLOSE = struct.pack("ii", 1, 0)


class Receiver(Protocol):
    """What a link needs of the stations on it."""

    def link_came(self) -> None: ...
    def link_went(self) -> None: ...
    def receive(self, message: Any) -> None: ...


class _Listener(iec104.Connection):  # type: ignore[misc]
    """The last guard of `listen_only`: whatever is handed to it, only an interrogation leaves."""

    async def send(self, msgs: list[Any], wait_ack: bool = False) -> None:
        if not all(isinstance(message, iec104.InterrogationMsg) for message in msgs):
            raise PermissionError("the link is listen_only")
        await super().send(msgs, wait_ack)


class Iec104Link:
    """Nothing outlives a connection: each has its own queues, and what TCP has not delivered is discarded."""

    def __init__(self, host: str, port: int, settings: Iec104Settings, listen_only: bool = False) -> None:
        self.name, self.settings = f"{host}:{port}", settings
        self.listen_only = listen_only
        self.connection: Any = None
        self.one_interrogation = asyncio.Lock()  # many front ends refuse a second while one runs
        self.answer_s = 0.0  # how long the last interrogation took to be confirmed
        self._address = host, port
        self._throttle = Throttle(log)

    async def run(self, stations: Mapping[int, Receiver]) -> NoReturn:
        """Keep the connection, and hand each message to the station with its common address."""
        clock, pause_s, told = asyncio.get_running_loop().time, RETRY_S[0], ""
        while True:
            began_s = clock()
            try:
                transport, told = await self._connect(), ""
                log.info("%s: connected", self.name)
                await self._serve(transport, stations)
            except OSError as error:
                if (cause := str(error) or "the connection was lost, or got no answer in time") != told:
                    self._throttle.warning("%s: %s; trying again", self.name, told := cause)
            pause_s = RETRY_S[0] if clock() - began_s > RETRY_S[1] else pause_s
            await asyncio.sleep(pause_s)
            pause_s = min(2 * pause_s, RETRY_S[1])

    async def _connect(self) -> Any:
        settings = self.settings
        async with asyncio.timeout(2 * settings.t1_s):  # the standard's t0
            sock = await self._open_socket()
        return await apci.connect(
            net.TcpAddress(None, None),
            sock=sock,
            response_timeout=settings.t1_s,
            supervisory_timeout=settings.t2_s,
            test_timeout=settings.t3_s,
            send_window_size=settings.k,
            receive_window_size=settings.w,
        )

    async def _open_socket(self) -> socket.socket:
        """After an ordinary close, the kernel would go on sending a command, and deliver it minutes late."""
        loop, failure = asyncio.get_running_loop(), OSError()
        for family, kind, protocol, _, address in await loop.getaddrinfo(
            *self._address, type=socket.SOCK_STREAM
        ):
            sock = socket.socket(family, kind, protocol)
            try:
                sock.setblocking(False)
                sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _RESET_ON_CLOSE)
                await loop.sock_connect(sock, address)
                return sock
            except BaseException as error:
                sock.close()
                if not isinstance(error, OSError):
                    raise
                failure = error
        raise failure

    async def _serve(self, transport: Any, stations: Mapping[int, Receiver]) -> NoReturn:
        self.connection = (_Listener if self.listen_only else iec104.Connection)(transport)
        try:
            for station in stations.values():
                station.link_came()
            while True:
                for message in self._decode(bytes(await transport.receive())):
                    if not message.is_test and message.asdu_address in stations:
                        stations[message.asdu_address].receive(message)
        finally:
            self.connection = None
            transport.close()
            for station in stations.values():
                station.link_went()

    def _decode(self, asdu: bytes) -> list[Any]:
        try:
            return asdus.decode(asdu)
        except iec104.AsduTypeError as error:
            self._throttle.warning("%s: a message was passed over: %s", self.name, error)
            return []
        except Exception as error:  # it may have held a position
            raise ConnectionError(f"a message cannot be decoded: {error!r}") from None

"""One controlled station: what it reports, its general interrogation, and its commands.

Nothing is reported until an interrogation has run to its end, and an interrogation reports only what the
station sent for it. Times are the gateway's, so a station's clock can be wrong without harm. A time tag
tells a present event from one that waited in a buffer, which proves nothing.
"""

import asyncio
import contextlib
import logging
import math
import time
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, field
from typing import Any, NoReturn
from zoneinfo import ZoneInfo

from hat.drivers import iec104

from sda_daemon.gateway.iec104 import asdus
from sda_daemon.gateway.iec104.commands import CommandChannel
from sda_daemon.gateway.iec104.link import Iec104Link
from sda_daemon.gateway.point_list import COMMANDS, INDICATIONS, DataPoint, Signal
from sda_daemon.gateway.process_image import Entry, ProcessImage, Value
from sda_daemon.gateway.refusals import NotOperatedError, RefusalCause
from sda_daemon.gateway.settings import StationSettings
from sda_daemon.protocol.messages import Action
from sda_daemon.protocol.telemetry import Position, Telemetry
from sda_daemon.service.logs import Throttle

log = logging.getLogger(__name__)

HEARTBEAT_S = 5.0
GATHER_S = 0.05  # P and Q of one moment come in separate messages
LEAST_GAP_S = 0.2  # between two interrogations
RETRY_S = 2.0


@dataclass
class _RunningInterrogation:
    answers: asyncio.Queue[Any] = field(default_factory=asyncio.Queue)  # None when the link has gone
    events: dict[DataPoint, Value] = field(default_factory=dict)  # that came meanwhile


class ControlledStation:
    def __init__(self, settings: StationSettings, points: Collection[DataPoint], link: Iec104Link) -> None:
        self.name, self.online = settings.name, False
        self.switches = {point.device for point in points if point.signal is Signal.POSITION}
        self.commands = {point.device: point for point in points if point.signal in COMMANDS}
        self._settings, self._link, self._zone = settings, link, ZoneInfo(settings.time_zone)
        self._image, self._channel = ProcessImage(points), CommandChannel(settings, link)
        self._publish: Callable[[Telemetry], None] = lambda _: None
        self._wanted = asyncio.Event()
        self._running: _RunningInterrogation | None = None
        self._gathered: dict[Entry, None] = {}
        self._connected_ts = self._last_ts = -math.inf
        self._complaints: dict[str, str] = {}
        self._throttle = Throttle(log, per_minute=2)

    async def run(self, publish: Callable[[Telemetry], None]) -> NoReturn:
        """Interrogate when that is wanted or due, and between times say that the station is there."""
        self._publish, due_s = publish, math.inf
        while True:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(min(HEARTBEAT_S, due_s - time.monotonic())):
                    await self._wanted.wait()
            if self._wanted.is_set() or time.monotonic() >= due_s:
                async with self._link.one_interrogation:
                    self._wanted.clear()
                    await self._interrogate()
                due_s = time.monotonic() + (self._settings.interrogation_s if self.online else RETRY_S)
                await asyncio.sleep(LEAST_GAP_S)
            elif self.online:
                publish(Telemetry(time.time()))

    def interrogate(self) -> None:
        """Have every point read again, by an interrogation that begins after this moment."""
        self._wanted.set()

    async def operate(self, branch: str, action: Action, expires: float) -> bool:
        """Whether the station has confirmed the command; False if nobody knows. Raises NotOperatedError."""
        if not self.online:
            raise NotOperatedError(RefusalCause.NO_LINK, f"station {self.name} is not answering")
        reading = self._image.switch(branch)
        if reading.local:
            raise NotOperatedError(RefusalCause.LOCAL, "the switch is in local control")
        if reading.state is (Position.CLOSED if action == "close" else Position.OPEN):
            self.interrogate()
            return True
        return await self._channel.operate(self.commands[branch], action == "close", expires)

    def link_came(self) -> None:
        self._connected_ts = time.time()
        self.interrogate()

    def link_went(self) -> None:
        self._go_offline()
        self._channel.receive(None)
        if self._running:
            self._running.answers.put_nowait(None)

    def receive(self, message: Any) -> None:
        if isinstance(message, iec104.CommandMsg):
            self._channel.receive(message)
        elif isinstance(message, iec104.InitializationMsg):  # the station has restarted
            self.interrogate()
        elif (
            isinstance(message, iec104.InterrogationMsg)
            or message.cause is iec104.DataResCause.INTERROGATED_STATION
        ):
            if self._running:
                self._running.answers.put_nowait(message)
        elif isinstance(message, iec104.DataMsg) and (point := self._image.points.get(message.io_address)):
            self._take_event(point, message)

    async def _interrogate(self) -> None:
        if (connection := self._link.connection) is None:
            return
        self._flush()
        self._running = running = _RunningInterrogation()
        asked_ts = self._stamp(math.inf)  # all was read after this, however late it arrives
        try:
            await connection.send([asdus.interrogation(self._settings.common_address)])
            values = await self._answers(running)
        except OSError as error:
            if connection is self._link.connection:
                self._complain("interrogation", str(error) or "it does not answer an interrogation")
            self._go_offline()
            return
        finally:
            self._running = None
        if connection is self._link.connection:
            self._conclude(asked_ts, values, running.events)

    async def _answers(self, running: _RunningInterrogation) -> dict[int, Value]:
        values: dict[int, Value] = {}
        confirmed = False  # what comes before that answers an earlier interrogation
        while True:
            async with asyncio.timeout(self._link.settings.t1_s):
                message = await running.answers.get()
            if message is None:
                raise ConnectionError
            if isinstance(message, iec104.DataMsg):
                values[message.io_address] = asdus.value_of(message.data)
            elif unknown := asdus.unknown_to_station(message):
                raise ConnectionError(f"it does not know {unknown} of an interrogation")
            elif message.is_negative_confirm:
                raise ConnectionError("it refuses an interrogation")
            elif message.cause is iec104.CommandResCause.ACTIVATION_CONFIRMATION:
                values, confirmed = {}, True
            elif message.cause is iec104.CommandResCause.ACTIVATION_TERMINATION and confirmed:
                return values

    def _conclude(self, asked_ts: float, values: dict[int, Value], events: dict[DataPoint, Value]) -> None:
        image, newer = self._image, set[Entry]()
        for address, point in image.points.items():
            if point not in events:
                image.put(point, values.get(address))
                continue
            newer.update(image.entries_of(point))
            if point.signal not in INDICATIONS:
                self._gather(point)
            elif events[point] != values.get(address):
                # Either may be the newer: a station can send an event ahead of an answer that it had queued.
                self.interrogate()
                if not self.online:
                    image.put(point, None)
        self._complain("interrogation", "")
        self._complain("points", _unfit(image.points.values(), values))
        if not self.online:
            log.info("%s: online", self.name)
            self.online, self._gathered, newer = True, {}, set()
        self._publish(image.report(asked_ts, (entry for entry in image.entries if entry not in newer)))

    def _take_event(self, point: DataPoint, message: Any) -> None:
        value, now = asdus.value_of(message.data), time.time()
        ts = (
            now
            if message.time is None or message.time.invalid
            else asdus.seconds_of(message.time, self._zone)
        )
        is_late, is_indication = abs(now - ts) > self._settings.max_event_delay_s, point.signal in INDICATIONS
        if is_late and self.online:
            self._throttle.warning(
                "%s: an event is stamped %+.0f s from now; if it is new, check the clock and time_zone",
                *(self.name, ts - now),
            )
        if is_late or ts < self._connected_ts:
            if not is_indication:
                return
            value = None
            self.interrogate()
        if is_indication:
            self._flush()  # those measurements belong to the switch state before
        is_news = self._image.put(point, value)
        if self._running and (is_news or not is_indication):
            self._running.events[point] = value
        if is_news and self.online and is_indication:
            self._publish(self._image.report(self._stamp(ts), self._image.entries_of(point)))
        elif is_news and self.online:
            self._gather(point)

    def _gather(self, point: DataPoint) -> None:
        if not self._gathered:
            asyncio.get_running_loop().call_later(GATHER_S, self._flush)
        self._gathered |= dict.fromkeys(self._image.entries_of(point))

    def _flush(self) -> None:
        entries, self._gathered = self._gathered, {}
        if entries:
            self._publish(self._image.report(self._stamp(math.inf), entries))

    def _stamp(self, ts: float) -> float:
        """As near `ts` as can be: after all that went before, and not in the future."""
        self._last_ts = min(max(ts, self._last_ts + 1e-6), time.time())
        return self._last_ts

    def _go_offline(self) -> None:
        if self.online:
            log.warning("%s: offline, so its points are unknown", self.name)
            self.online, self._gathered = False, {}
            self._publish(Telemetry(0.0, online=False))

    def _complain(self, about: str, text: str) -> None:
        """Log a standing fault once."""
        if text and text != self._complaints.get(about):
            log.warning("%s: %s", self.name, text)
        self._complaints[about] = text


def _unfit(points: Iterable[DataPoint], values: dict[int, Value]) -> str:
    """The points that the list seems to have wrong."""
    unfit = [
        str(point.address)
        for point in points
        if point.address not in values
        or isinstance(values[point.address], float if point.signal in INDICATIONS else Position)
    ]
    text = f"{len(unfit)} points are missing from its interrogation, or of another type than their signal"
    return f"{text}; check the addresses {', '.join(unfit[:10])}" if unfit else ""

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
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from typing import Any, NoReturn

from hat.drivers import iec104

from sda_daemon.formats.reading import some
from sda_daemon.gateway.iec104 import asdus
from sda_daemon.gateway.iec104.clock import StationClock
from sda_daemon.gateway.iec104.commands import CommandChannel
from sda_daemon.gateway.iec104.link import Iec104Link
from sda_daemon.gateway.point_list import COMMANDS, INDICATIONS, DataPoint, Signal
from sda_daemon.gateway.process_image import Entry, ProcessImage, Value, is_on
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
TURN_S = 1.0  # a station that is silent for this much longer than usual lets the others on its link go first
_OTHER_TYPE = "its type does not fit its signal; packed points and bitstrings need a bit in the point list"


@dataclass
class _RunningInterrogation:
    answers: asyncio.Queue[Any] = field(default_factory=asyncio.Queue)  # None when the link has gone
    events: dict[DataPoint, Value] = field(default_factory=dict)  # that came meanwhile


class ControlledStation:
    def __init__(self, settings: StationSettings, points: Collection[DataPoint], link: Iec104Link) -> None:
        self.name, self.online, self.listen_only = settings.name, False, link.listen_only
        self.switches = {point.device for point in points if point.signal is Signal.POSITION}
        self.commands = {point.device: point for point in points if point.signal in COMMANDS}
        self._settings, self._link, self._clock = settings, link, StationClock(settings)
        self._image, self._channel = ProcessImage(points), CommandChannel(settings, link)
        self._publish: Callable[[Telemetry], None] = lambda _: None
        self._wanted = asyncio.Event()
        self._running: _RunningInterrogation | None = None
        self._gathered: dict[Entry, None] = {}
        self._doubtful_yes: dict[str, None] = {}  # the branches of which the daemon has yet to hear it
        self._asked_ts = self._last_ts = -math.inf
        self._heard_s, self._silent = -math.inf, False  # of its interrogations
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
                await self._take_turn()
                due_s = time.monotonic() + (self._settings.interrogation_s if self.online else RETRY_S)
                await asyncio.sleep(LEAST_GAP_S)
            elif self.online:
                publish(Telemetry(time.time()))

    def interrogate(self) -> None:
        """Have every point read again, by an interrogation that begins after this moment."""
        self._wanted.set()

    async def operate(self, branch: str, action: Action, expires: float) -> bool:
        """Whether the station has confirmed the command; False if nobody knows. Raises NotOperatedError."""
        if self.listen_only:
            raise NotOperatedError(RefusalCause.LISTEN_ONLY, "this gateway sends its stations no command")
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
        self._clock.link_came()
        self.interrogate()

    def link_went(self) -> None:
        self._go_offline()
        self._channel.receive(None)
        if self._running:
            self._running.answers.put_nowait(None)

    def receive(self, message: Any) -> None:
        if isinstance(message, iec104.CommandMsg):
            self._channel.receive(message)
        elif isinstance(message, iec104.ClockSyncMsg):
            self._clock.receive(message)
        elif isinstance(message, iec104.InitializationMsg):  # the station has restarted
            self._clock.restarted()
            self.interrogate()
        elif (
            isinstance(message, iec104.InterrogationMsg)
            or message.cause is iec104.DataResCause.INTERROGATED_STATION
        ):
            if self._running:
                self._running.answers.put_nowait(message)
        elif isinstance(message, iec104.DataMsg):
            for point in self._image.points_at.get(message.io_address, ()):
                self._take_event(point, message)

    async def _take_turn(self) -> None:
        """Interrogate, and have the link to ourselves for as long as answers keep coming."""
        async with asyncio.TaskGroup() as tasks, self._link.one_interrogation:
            self._wanted.clear()
            self._heard_s = time.monotonic()
            patience_s = (0 if self._silent else TURN_S) + 2 * self._link.answer_s
            task = tasks.create_task(self._interrogate())
            while not task.done() and (left_s := self._heard_s + patience_s - time.monotonic()) > 0:
                await asyncio.wait([task], timeout=left_s)

    async def _interrogate(self) -> None:
        if (connection := self._link.connection) is None:
            return
        self._flush()
        self._running = running = _RunningInterrogation()
        asked_ts = self._stamp(math.inf)  # all was read after this, however late it arrives
        try:
            await connection.send([*self._clock.due(), asdus.interrogation(self._settings.common_address)])
            answers = await self._answers(running)
        except OSError as error:
            self._silent = isinstance(error, TimeoutError)
            if connection is self._link.connection:
                self._complain("interrogation", str(error) or "it does not answer an interrogation")
            self._go_offline()
            return
        finally:
            self._running = None
        if connection is self._link.connection:
            self._conclude(asked_ts, answers, running.events)

    async def _answers(self, running: _RunningInterrogation) -> dict[int, Any]:
        """The data at each address."""
        answers: dict[int, Any] = {}
        asked_s, confirmed = (
            time.monotonic(),
            False,
        )  # what comes before that answers an earlier interrogation
        while True:
            async with asyncio.timeout(self._link.settings.t1_s):
                message = await running.answers.get()
            self._heard_s, self._silent = time.monotonic(), False
            if message is None:
                raise ConnectionError
            if isinstance(message, iec104.DataMsg):
                answers[message.io_address] = message.data
            elif unknown := asdus.unknown_to_station(message):
                raise ConnectionError(f"it does not know {unknown} of an interrogation")
            elif message.is_negative_confirm:
                raise ConnectionError("it refuses an interrogation")
            elif message.cause is iec104.CommandResCause.ACTIVATION_CONFIRMATION:
                answers, confirmed, self._link.answer_s = {}, True, self._heard_s - asked_s
            elif message.cause is iec104.CommandResCause.ACTIVATION_TERMINATION and confirmed:
                return answers

    def _conclude(self, asked_ts: float, answers: dict[int, Any], events: dict[DataPoint, Value]) -> None:
        image, newer = self._image, set[Entry]()
        for point in image.points:
            value = asdus.value_of(data := answers.get(point.address), point.bit)
            self._note_pulse(point, data)
            if data is None and point.signal is Signal.LOCKOUT:
                image.known_by_events.add(point.device)
                if self.online:
                    continue
            if point not in events:
                image.put(point, value)
                continue
            newer.update(image.entries_of(point))
            if point.signal not in INDICATIONS:
                self._gather(point)
            elif data is not None and events[point] != value:
                # Either may be the newer: a station can send an event ahead of an answer that it had queued.
                self.interrogate()
                if not self.online:
                    image.put(point, None)
        self._complain("interrogation", "")
        self._complain("points", _unfit(image.points, answers))
        if not self.online:
            log.info("%s: online", self.name)
            self.online, self._gathered, newer = True, {}, set()
        self._publish(image.report(asked_ts, (entry for entry in image.entries if entry not in newer)))
        self._asked_ts = asked_ts
        self._tell_doubtful_yes()

    def _take_event(self, point: DataPoint, message: Any) -> None:
        if not asdus.fits(message.data, point):
            self._throttle.warning("%s: address %d: %s", self.name, point.address, _OTHER_TYPE)
        value, is_indication = asdus.value_of(message.data, point.bit), point.signal in INDICATIONS
        ts = self._clock.time_of(message.time, online=self.online)
        self._note_pulse(point, message.data)
        if point.signal is Signal.FAULT and is_on(point, value) and (ts is None or not self.online):
            self._doubtful_yes[point.device] = None
        self._tell_doubtful_yes()
        if ts is None:
            if not is_indication:
                return
            ts, value = time.time(), None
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

    def _note_pulse(self, point: DataPoint, data: Any) -> None:
        """An indicator that has changed and says no has said yes, and nobody knows when."""
        changed = point.signal is Signal.FAULT and asdus.has_changed(data, point.bit)
        if changed and not is_on(point, asdus.value_of(data, point.bit)):
            self._doubtful_yes[point.device] = None

    def _tell_doubtful_yes(self) -> None:
        """Stamped before the last interrogation, it locates nothing, but voids the noes that follow."""
        if self._doubtful_yes and self.online:
            faults, self._doubtful_yes = [(branch, True) for branch in self._doubtful_yes], {}
            self._publish(Telemetry(self._asked_ts - 1e-3, faults=faults))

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


def _unfit(points: Collection[DataPoint], answers: dict[int, Any]) -> str:
    """The points that the list seems to have wrong."""
    missing = [point.address for point in points if point.address not in answers]
    other = [p.address for p in points if p.address in answers and not asdus.fits(answers[p.address], p)]
    causes = (missing, "it is missing from the interrogation"), (other, _OTHER_TYPE)
    return ". ".join(f"address {some(dict.fromkeys(found), 10)}: {cause}" for found, cause in causes if found)

"""A station's commands, one at a time: select, and execute once the station has confirmed that."""

import asyncio
import contextlib
import time
from typing import Any
from zoneinfo import ZoneInfo

from hat.drivers import iec104

from sda_daemon.gateway.iec104 import asdus
from sda_daemon.gateway.iec104.link import Iec104Link
from sda_daemon.gateway.point_list import DataPoint
from sda_daemon.gateway.refusals import NotOperatedError, RefusalCause
from sda_daemon.gateway.settings import StationSettings

_EXPLANATION_S = 0.2  # some stations say no first, and then what it is that they do not know


class CommandChannel:
    """A command lives on the connection that it began on, and until it expires."""

    def __init__(self, settings: StationSettings, link: Iec104Link) -> None:
        self._settings, self._link = settings, link
        self._answers: asyncio.Queue[Any] | None = None  # while a command is under way

    def receive(self, answer: Any) -> None:
        """Take a command's mirror image from the station, or None when the link has gone."""
        if self._answers is not None:
            self._answers.put_nowait(answer)

    async def operate(self, point: DataPoint, close: bool, expires: float) -> bool:
        """Whether the station has confirmed the execution; False if nobody knows. Raises NotOperatedError."""
        if self._answers is not None:
            raise NotOperatedError(RefusalCause.BUSY, "the station has not confirmed the command before")
        connection, self._answers = self._link.connection, asyncio.Queue()
        try:
            if self._settings.select:
                await self._select(connection, self._message(point, close, select=True), expires)
            execute = self._message(point, close, select=False)
            if await self._confirmed(
                connection, execute, expires - time.time(), RefusalCause.EXECUTE_REFUSED
            ):
                return True
            connection.close()  # if it is still on its way, it must not arrive
            return False
        finally:
            self._answers = None

    async def _select(self, connection: Any, select: Any, expires: float) -> None:
        # Half of the time is left for the execution, so that one is begun only if it can arrive.
        if await self._confirmed(
            connection, select, (expires - time.time()) / 2, RefusalCause.SELECT_REFUSED
        ):
            return
        with contextlib.suppress(OSError):
            await connection.send([select._replace(cause=iec104.CommandReqCause.DEACTIVATION)])
        raise NotOperatedError(RefusalCause.SELECT_UNANSWERED, "the station did not confirm the selection")

    async def _confirmed(self, connection: Any, sent: Any, within_s: float, cause: RefusalCause) -> bool:
        """Send, and wait for the confirmation. A negative one is raised."""
        refused = False
        with contextlib.suppress(OSError):
            async with asyncio.timeout(within_s) as patience:
                await connection.send([sent])
                while self._answers and (answer := await self._answers.get()) is not None:
                    if _subject(answer) != _subject(sent):
                        continue
                    if unknown := asdus.unknown_to_station(answer):
                        raise NotOperatedError(RefusalCause.UNKNOWN_TO_STATION, f"it does not know {unknown}")
                    if answer.cause is iec104.CommandResCause.ACTIVATION_CONFIRMATION and not refused:
                        if not answer.is_negative_confirm:
                            return True
                        refused = True
                        patience.reschedule(asyncio.get_running_loop().time() + _EXPLANATION_S)
        if refused:
            raise NotOperatedError(cause, "the station's confirmation was negative")
        return False

    def _message(self, point: DataPoint, close: bool, select: bool) -> Any:
        settings = self._settings
        tag = asdus.tag_of(time.time(), ZoneInfo(settings.time_zone)) if settings.command_time_tags else None
        return asdus.command(settings.common_address, point, close, select=select, tag=tag)


def _subject(message: Any) -> tuple[object, ...]:
    return message.io_address, message.command.value, getattr(message.command, "select", None)

"""`sda worker`: an FTU's connection for offload, as a program of its own."""

import asyncio
import logging
import signal

from pydantic import BaseModel, ConfigDict, Field

from sda_daemon.formats.schema import Id
from sda_daemon.protocol.offload import MAX_LOOPS
from sda_daemon.service.mqtt.broker import Broker, BrokerSettings
from sda_daemon.service.mqtt.connection import BrokerError, Connection, Will, stay_connected
from sda_daemon.service.systemd import feed_watchdog, notify
from sda_daemon.workers.ftu_worker import FtuWorker

log = logging.getLogger(__name__)


class WorkerConfig(BaseModel):
    """The config file of `sda worker`."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    grid: Id
    ftu: Id
    capacity: int = Field(64, ge=1, le=MAX_LOOPS, strict=True)
    broker: BrokerSettings = BrokerSettings()


class Worker:
    """Solves one job at a time. Of those that come meanwhile it keeps the newest: the rest are overdue."""

    def __init__(self, device: FtuWorker, broker: Broker) -> None:
        self._device, self._broker = device, broker
        self._jobs: asyncio.Queue[bytes] = asyncio.Queue(maxsize=1)
        self._last_failure = ""

    async def run(self) -> None:
        """Work until cancelled. However the connection ends, the will withdraws the offer."""
        will = Will(self._device.capacity_topic, b"")
        await stay_connected(self._broker, self._serve, self._hear, will=will, on_failure=self._failed)

    async def _serve(self, link: Connection) -> None:
        await link.listen(self._device.job_topic, qos=0)
        link.send(self._device.capacity_topic, self._device.announcement, qos=1, retain=True)
        log.info("waiting for jobs on %s", self._device.job_topic)
        self._last_failure = ""
        while True:
            if reply := await asyncio.to_thread(self._device.answer, await self._jobs.get()):
                link.send(self._device.answer_topic, reply)

    def _hear(self, topic: str, payload: bytes, retained: bool) -> None:
        if topic == self._device.job_topic and not retained:
            if self._jobs.full():
                self._jobs.get_nowait()
            self._jobs.put_nowait(payload)

    def _failed(self, error: BrokerError) -> None:
        if str(error) != self._last_failure:
            log.warning("%s: %s; trying again", self._broker.settings.url, error)
        self._last_failure = str(error)


async def work(device: FtuWorker, broker: Broker) -> None:
    """Run a worker until SIGTERM or SIGINT."""
    stop = asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    async with asyncio.TaskGroup() as group:
        tasks = [group.create_task(Worker(device, broker).run()), group.create_task(feed_watchdog())]
        notify("READY=1")
        await stop.wait()
        notify("STOPPING=1")
        for task in tasks:
            task.cancel()

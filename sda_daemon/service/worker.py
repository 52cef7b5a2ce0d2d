"""`sda worker`: an FTU's connection for offload, as a program of its own."""

import asyncio
import logging

from pydantic import BaseModel, ConfigDict, Field

from sda_daemon.formats.schema import Id
from sda_daemon.protocol.offload import MAX_LOOPS
from sda_daemon.service.mqtt.broker import Broker, BrokerSettings
from sda_daemon.service.mqtt.connection import Connection, Will, stay_connected
from sda_daemon.workers.ftu_worker import FtuWorker

log = logging.getLogger(__name__)


class WorkerConfig(BaseModel):
    """The config file of `sda worker`."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    grid: Id
    ftu: Id
    capacity: int = Field(64, ge=1, le=MAX_LOOPS, strict=True)
    broker: BrokerSettings = BrokerSettings()


async def work(worker: FtuWorker, broker: Broker) -> None:
    """Solve one job at a time. Of those that come meanwhile the newest is kept: the rest are overdue."""
    jobs: asyncio.Queue[bytes] = asyncio.Queue(maxsize=1)

    async def serve(link: Connection) -> None:
        await link.listen(worker.job_topic)
        link.send(worker.capacity_topic, worker.announcement, qos=1, retain=True)
        log.info("waiting for jobs on %s", worker.job_topic)
        while True:
            if reply := await asyncio.to_thread(worker.answer, await jobs.get()):
                link.send(worker.answer_topic, reply)

    def hear(topic: str, payload: bytes, retained: bool) -> None:
        if topic == worker.job_topic and not retained:
            if jobs.full():
                jobs.get_nowait()
            jobs.put_nowait(payload)

    await stay_connected(broker, serve, hear, will=Will(worker.capacity_topic, b""))  # it withdraws the offer

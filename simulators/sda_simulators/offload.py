"""An FTU's share of the solving, with the faults of a dead, slow or lying device."""

import asyncio
from collections import Counter
from typing import Protocol

from sda_daemon.protocol.offload import JobReply
from sda_daemon.service.mqtt.connection import Connection
from sda_daemon.workers.ftu_worker import FtuWorker
from sda_simulators.scenario import Fault, FaultKind

MAX_JOBS_IN_HAND = 4


class Host(Protocol):
    """What a worker needs of its FTU."""

    name: str

    def strikes(self, kind: FaultKind) -> Fault | None: ...
    def send(self, topic: str, payload: bytes) -> bool: ...


class Offload:
    """Runs the code of `sda worker` on the FTU's connection."""

    def __init__(self, network_name: str, host: Host, counts: Counter[str]) -> None:
        self._device = FtuWorker(network_name, host.name)
        self._host = host
        self._counts = counts
        self._jobs: set[asyncio.Task[None]] = set()

    async def announce(self, link: Connection) -> None:
        await link.listen(self._device.job_topic, qos=0)
        link.send(self._device.capacity_topic, self._device.announcement, qos=1, retain=True)

    def withdraw(self, link: Connection) -> None:
        link.send(self._device.capacity_topic, b"", retain=True)

    def hear(self, topic: str, payload: bytes) -> None:
        wanted = topic == self._device.job_topic and len(self._jobs) < MAX_JOBS_IN_HAND
        if wanted and not self._host.strikes(FaultKind.JOB_LOST):
            job = asyncio.create_task(self._answer(payload))
            self._jobs.add(job)
            job.add_done_callback(self._jobs.discard)

    async def _answer(self, payload: bytes) -> None:
        if late := self._host.strikes(FaultKind.JOB_LATE):
            await asyncio.sleep(late.delay_s)
        reply = await asyncio.to_thread(self._device.answer, payload)
        if reply is not None:
            reply = _falsified(reply) if self._host.strikes(FaultKind.JOB_WRONG) else reply
            self._counts["jobs"] += self._host.send(self._device.answer_topic, reply)


def _falsified(payload: bytes) -> bytes:
    """Claim that nothing can be gained, which is well-formed, or invent a move where that is the truth."""
    reply = JobReply.model_validate_json(payload)
    lies = reply.answers and tuple(() if answer else (0, 1) for answer in reply.answers)
    return JobReply(id=reply.id, answers=lies).encode()

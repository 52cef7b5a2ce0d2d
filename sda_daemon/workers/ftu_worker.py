"""The FTU's side of offload: a job's bytes in, an answer's bytes out. The caller owns the connection."""

import logging
from importlib.metadata import version
from urllib.parse import quote

from pydantic import ValidationError

from sda_daemon.protocol.offload import MAX_JOB_BYTES, Capacity, JobReply, OffloadTopics, Request

log = logging.getLogger(__name__)

VERSION = version("sda-daemon")


class FtuWorker:
    """Solves up to `capacity` loops a job, with the daemon's own solver. It needs no network file."""

    def __init__(self, network_name: str, ftu: str, capacity: int = 64) -> None:
        topics = OffloadTopics.of(network_name, quote(ftu, safe=""))
        self.capacity_topic, self.job_topic, self.answer_topic = topics.capacity, topics.job, topics.answer
        self.announcement = Capacity(loops=capacity, version=VERSION).encode()
        self._capacity = capacity
        self._held: tuple[str, bytes] | None = None
        self._refused = 0

    def answer(self, payload: bytes) -> bytes | None:
        """Return the reply to a job, or None if the job cannot be used. This blocks while it solves."""
        try:
            if len(payload) > MAX_JOB_BYTES:
                raise ValueError(f"it is longer than {MAX_JOB_BYTES} bytes")
            return self._solve(Request.model_validate_json(payload)).encode()
        except ValueError as error:
            self._refused += 1
            if self._refused.bit_count() == 1:  # the first, second, fourth, ...: a flood cannot fill the log
                cause = error.errors()[0]["msg"] if isinstance(error, ValidationError) else error
                log.warning("refused a job (%d so far): %s", self._refused, cause)
            return None

    def _solve(self, request: Request) -> JobReply:
        from sda_daemon.workers import wire

        if len(request.loops) > self._capacity:
            raise ValueError(f"it has {len(request.loops)} loops, and the capacity is {self._capacity}")
        held = self._held if request.structure is None else (request.key, request.structure)
        if held is None or held[0] != request.key:
            return JobReply(id=request.id)
        job = wire.decode(held[1], request.state, request.loops)
        self._held = held
        return JobReply(id=request.id, answers=tuple(tuple(map(int, answer)) for answer in job.run()))

"""Offload to the FTUs, which may be dead, slow or lying.

A well-formed but poor answer would lead the search elsewhere, and only solving the loop again shows it up.
So an FTU first passes a trial; then each batch goes to `copies` FTUs, and counts only if all of them agree;
and one loop of each round is solved here as a spot check. A batch with an answer missing is solved here.
One wrong answer may mean more, so then the whole round is, and all who differ are suspended.
"""

import logging
import random
import secrets
import threading
import time
from dataclasses import dataclass

from sda_daemon.protocol import offload
from sda_daemon.protocol.offload import Capacity, JobReply, OffloadTopics, Request
from sda_daemon.solver import Job
from sda_daemon.workers import wire
from sda_daemon.workers.ftu_trials import FtuRecord, FtuTrials, SentJob
from sda_daemon.workers.ftu_worker import VERSION
from sda_daemon.workers.inline import Answer, Batch, InlineWorkers, Publish, Stats
from sda_daemon.workers.settings import WorkersSettings

log = logging.getLogger(__name__)

MAX_BATCHES = 32
MAX_TRIALS = 8  # at a time: each may carry the whole structure
TRIAL_LOOPS = 4
FIRST_TRIAL_S = 120.0  # the FTU may have to compile the solver
SATURATED_FOR_S = 10.0


@dataclass
class _Share:
    """One batch, and the FTUs that each solve all of it."""

    batch: Batch
    team: list[tuple[FtuRecord, SentJob]]

    def consistent(self, job: Job, known: dict[int, Answer]) -> bool:
        """Whether all that came back is well-formed, the same, and at one with what is known."""
        replies = {sent_job.answers for _, sent_job in self.team if sent_job.answers is not None}
        return len(replies) <= 1 and all(
            len(answers) == len(self.batch)
            and all(
                known.get(loop, answer) == answer and job.accepts(loop, answer)
                for loop, answer in zip(self.batch, answers, strict=True)
            )
            for answers in replies
        )

    def agreed(self) -> dict[int, Answer]:
        """The answers of a consistent share, if nobody's are missing."""
        replies = [sent_job.answers for _, sent_job in self.team if sent_job.answers is not None]
        return dict(zip(self.batch, replies[0], strict=True)) if len(replies) == len(self.team) else {}


class FtuOffload(InlineWorkers):
    """Sends rounds to the FTUs, always or while `local` is saturated. `local` solves the rest."""

    def __init__(
        self, settings: WorkersSettings, network_name: str, publish: Publish, local: InlineWorkers
    ) -> None:
        super().__init__(local.stats())
        self._settings, self._network_name = settings, network_name
        self._publish, self._local = publish, local
        every = OffloadTopics.of(network_name, "+")
        self.subscriptions = (every.capacity, every.answer)
        self.trusted = False
        self._trials = FtuTrials()
        self._changed = threading.Condition()  # guards the FTUs' records
        self._saturated_until = 0.0
        self._structure = ("", b"")

    def solve(self, job: Job) -> list[Answer]:
        started = time.monotonic()
        wanted = self._settings.offload == "always" or started < self._saturated_until
        if not wanted or not job.loops:
            answers = self._local.solve(job)
            if (finished := time.monotonic()) - started >= self._settings.saturated_s:
                self._saturated_until = finished + SATURATED_FOR_S
            return answers
        return self._offload(job, started + self._settings.deadline_s)

    def receive(self, topic: str, payload: bytes) -> None:
        level = topic.rpartition("/")[2]
        topics = OffloadTopics.of(self._network_name, level)
        with self._changed:
            try:
                if topic == topics.capacity:
                    self._trials.announce(level, topics.job, _capacity(payload))
                elif topic == topics.answer and level in self._trials.ftus:
                    self._take_reply(self._trials.ftus[level], payload)
            except ValueError:
                self._stats.faults["malformed"] += 1
            self._stats.ready["ftu"] = len(self._trials.proven)

    def wait_ready(self, timeout_s: float = 120.0) -> None:
        self._local.wait_ready(timeout_s)

    def stats(self) -> Stats:
        return self._local.stats()  # the two share their figures

    def close(self) -> None:
        self._local.close()

    def _offload(self, job: Job, deadline: float) -> list[Answer]:
        state = wire.state_bytes(job)
        shares = self._send_shares(job, state)
        sent = [loop for share in shares for loop in share.batch]
        unchecked = set(sent) - {random.choice(sent)} if sent else set()
        started = time.monotonic()
        known = self._solve_locally(job, [loop for loop in job.loops if loop not in unchecked])
        # Stop waiting while there is still time to solve it all here, but leave the FTUs half of the time.
        fallback_s = (time.monotonic() - started) / len(known) * len(unchecked)
        self._send_trials(job, state, known)
        self._wait(shares, deadline - min(fallback_s, self._settings.deadline_s / 2))
        found = self._settle(job, shares, known)
        return [found[loop] for loop in job.loops]

    def _solve_locally(self, job: Job, loops: list[int]) -> dict[int, Answer]:
        return dict(zip(loops, self._local.solve(job.only(tuple(loops))), strict=True)) if loops else {}

    def _send_shares(self, job: Job, state: bytes) -> list[_Share]:
        """Give the loops to teams of proven FTUs in equal parts, as far as their capacity goes."""
        copies, left, shares = self._settings.copies, tuple(job.loops), []
        with self._changed:
            fit = self._trials.fit(wire.structure_key(job))
        for teams in range(min(len(fit) // copies, len(left), MAX_BATCHES), 0, -1):
            team = [fit.pop() for _ in range(copies)]
            size = min(len(left) // teams, *(ftu.capacity for ftu in team))
            batch, left = left[:size], left[size:]
            shares.append(_Share(batch, [(ftu, self._send(ftu, job, state, batch)) for ftu in team]))
        return shares

    def _send_trials(self, job: Job, state: bytes, known: dict[int, Answer]) -> None:
        now, deadline_s, fresh = time.monotonic(), self._settings.deadline_s, 0
        with self._changed:
            for ftu in self._trials.ftus.values():
                if (sent_job := ftu.sent_job) and sent_job.expected is not None:
                    fresh += now - sent_job.sent <= deadline_s
                    if now - sent_job.sent > deadline_s + FIRST_TRIAL_S * sent_job.with_structure:
                        ftu.sent_job = None
                        self._suspend(ftu, "late")
            if len(self._trials.proven) >= MAX_BATCHES * self._settings.copies:
                return
            candidates = self._trials.on_trial(now)[: max(0, MAX_TRIALS - fresh)]
        for ftu in candidates:
            loops = tuple(random.sample(list(known), min(len(known), ftu.capacity, TRIAL_LOOPS)))
            self._send(ftu, job, state, loops, expected=tuple(known[loop] for loop in loops))

    def _send(
        self, ftu: FtuRecord, job: Job, state: bytes, loops: Batch, expected: tuple[Answer, ...] | None = None
    ) -> SentJob:
        key = wire.structure_key(job)
        if self._structure[0] != key:
            self._structure = key, wire.structure_bytes(job)
        structure = None if ftu.holds == key else self._structure[1]
        sent_job = SentJob(
            secrets.token_hex(6), loops, key, time.monotonic(), structure is not None, expected
        )
        with self._changed:
            ftu.sent_job = sent_job
        request = Request(id=sent_job.id, key=key, structure=structure, state=state, loops=loops)
        self._publish(ftu.job_topic, request.encode())
        return sent_job

    def _take_reply(self, ftu: FtuRecord, payload: bytes) -> None:
        if (sent_job := ftu.sent_job) is None:
            return
        if len(payload) > offload.MAX_REPLY_BYTES:
            raise ValueError("too long")
        reply = JobReply.model_validate_json(payload)
        if reply.id != sent_job.id:
            return
        ftu.sent_job, sent_job.replied, sent_job.answers = None, True, reply.answers
        if reply.answers is None and not sent_job.with_structure:
            self._trials.start_over(ftu)
        elif sent_job.expected is not None:
            self._judge_trial(ftu, sent_job)
        self._changed.notify()

    def _judge_trial(self, ftu: FtuRecord, sent_job: SentJob) -> None:
        if sent_job.answers != sent_job.expected:
            self._suspend(ftu, "wrong")
            return
        ftu.holds = sent_job.key
        in_time = time.monotonic() - sent_job.sent <= self._settings.deadline_s
        if in_time and ftu.capacity:
            self._trials.proven.add(ftu)
        elif not sent_job.with_structure:
            self._suspend(ftu, "late")

    def _wait(self, shares: list[_Share], deadline: float) -> None:
        out = [member for share in shares for member in share.team]
        with self._changed:
            self._changed.wait_for(lambda: all(t.replied for _, t in out), deadline - time.monotonic())
            for ftu, sent_job in out:
                if not sent_job.replied:
                    ftu.sent_job = None
                    self._suspend(ftu, "late")

    def _settle(self, job: Job, shares: list[_Share], known: dict[int, Answer]) -> dict[int, Answer]:
        """Take the answers that stand, solve the others, and suspend whoever gave something else."""
        found: dict[int, Answer] = {}
        if all(share.consistent(job, known) for share in shares):
            for share in shares:
                found |= share.agreed()
        found |= known
        self._stats.loops["ftu"] += len(found) - len(known)
        found |= self._solve_locally(job, [loop for loop in job.loops if loop not in found])
        with self._changed:
            for share in shares:
                right = tuple(found[loop] for loop in share.batch)
                for ftu, sent_job in share.team:
                    if sent_job.answers == right:
                        ftu.strikes = max(0, ftu.strikes - 1)
                    elif sent_job.answers is not None:
                        self._suspend(ftu, "wrong")
        return found

    def _suspend(self, ftu: FtuRecord, fault: str) -> None:
        self._stats.faults[fault] += 1
        if fault == "wrong":
            log.warning("a wrong answer came back for %r; that FTU gets no work for now", ftu.job_topic)
        self._trials.suspend(ftu, fault, time.monotonic())
        self._stats.ready["ftu"] = len(self._trials.proven)


def _capacity(payload: bytes) -> int:
    if not payload:
        return 0
    if len(payload) > offload.MAX_CAPACITY_BYTES:
        raise ValueError("too long")
    capacity = Capacity.model_validate_json(payload)
    return capacity.loops if capacity.version == VERSION else 0

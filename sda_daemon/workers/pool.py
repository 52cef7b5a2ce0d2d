"""A pool of warm processes on this machine.

The caller solves one batch itself, and then waits for the others only about as long again. What has not
come by then it solves too, so a dead, hung or starved process costs one batch's time and never a deadline.
"""

import logging
import os
import socket
import subprocess
import sys
import threading
import time

from sda_daemon.errors import InputError
from sda_daemon.solver import Job
from sda_daemon.workers import wire
from sda_daemon.workers.inline import Answer, Batch, InlineWorkers, deal
from sda_daemon.workers.pool_socket import PoolSocket

log = logging.getLogger(__name__)

WARM_UP_S = 600.0  # enough to compile the solver on a slow, busy machine
HUNG_S = 10.0  # after the caller has given up on a batch
SEND_S = 1.0
GRACE_S = 0.001
CHECK_EVERY_S = 0.2
LONGEST_PAUSE_S = 60.0


class PoolProcess:
    """A fresh interpreter, not a fork: a fork would hold the broker's socket open and silence the will."""

    def __init__(self) -> None:
        ours, theirs = socket.socketpair()
        self._channel = PoolSocket(ours)
        with theirs:
            self.process = subprocess.Popen(
                [sys.executable, "-P", "-m", "sda_daemon.workers.pool_process", str(theirs.fileno())],
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                pass_fds=[theirs.fileno()],
                env=os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))},
                start_new_session=True,  # Ctrl-C is for the parent
            )
        self.warm = False
        self.due: float | None = time.monotonic() + WARM_UP_S  # None while it owes nothing
        self._structure_key = ""

    def give(self, job: Job, state: bytes, batch: Batch) -> None:
        key = wire.structure_key(job)
        known, self._structure_key = key == self._structure_key, key
        self.due = time.monotonic() + HUNG_S
        try:
            self._channel.send((b"" if known else wire.structure_bytes(job), state, batch), SEND_S)
        except OSError:
            self.process.kill()

    def take(self, timeout_s: float) -> list[Answer] | None:
        """Return what it owes, if that comes in time. Its first answer is empty, and says that it is warm."""
        try:
            answers: list[Answer] | None = self._channel.receive(timeout_s)
        except OSError:
            self.process.kill()
            return None
        if answers is not None:
            self.warm, self.due = True, None
        return answers

    def fault(self) -> str | None:
        if self.process.poll() is not None:
            return "dead"
        return "hung" if self.due is not None and time.monotonic() > self.due else None

    def end(self) -> None:
        with self.process:
            self.process.kill()
        self._channel.close()


class Pool(InlineWorkers):
    """Keeps `processes` children warm, and replaces those that die or hang."""

    def __init__(self, processes: int) -> None:
        super().__init__()
        self._size = processes
        self._children: list[PoolProcess] = []
        self._lock = threading.Lock()
        self._closed = threading.Event()
        self._pause_s = 0.0  # grows while children die before they are warm
        self._next_start = 0.0
        self._tend()
        self._keeper = threading.Thread(target=self._keep, name="sda-pool", daemon=True)
        self._keeper.start()

    @property
    def pids(self) -> list[int]:
        """The process ids of the children."""
        return [child.process.pid for child in self._children]

    def solve(self, job: Job) -> list[Answer]:
        with self._lock:
            idle = [child for child in self._children if child.due is None or child.take(0) is not None]
            if not idle or len(job.loops) < 2:
                return super().solve(job)
            answers = self._share(job, idle)
        return [answers[loop] for loop in job.loops]

    def wait_ready(self, timeout_s: float = 120.0) -> None:
        give_up = time.monotonic() + timeout_s
        while self._stats.ready["pool"] < self._size:
            if self._pause_s > 1 or time.monotonic() > give_up:
                raise InputError("the pool's processes do not start; use inline workers")
            time.sleep(0.01)

    def close(self) -> None:
        self._closed.set()
        self._keeper.join()
        with self._lock:
            while self._children:
                self._children.pop().end()
        self._stats.ready["pool"] = 0

    def _share(self, job: Job, idle: list[PoolProcess]) -> dict[int, Answer]:
        own, *batches = deal([int(loop) for loop in job.loops], len(idle) + 1)
        given = list(zip(idle, batches, strict=False))
        state = wire.state_bytes(job)
        for child, batch in given:
            child.give(job, state, batch)
        started = time.monotonic()
        answers = self._solve_here(job, own)
        finished = time.monotonic()
        patience = finished + (finished - started) + GRACE_S
        for child, batch in given:
            theirs = child.take(max(0.0, patience - time.monotonic()))
            if theirs is None:
                answers |= self._solve_here(job, batch)
                child.due = time.monotonic() + HUNG_S
            else:
                answers.update(zip(batch, theirs, strict=True))
                self._stats.loops["pool"] += len(batch)
        return answers

    def _keep(self) -> None:
        while not self._closed.wait(CHECK_EVERY_S):
            with self._lock:
                self._tend()

    def _tend(self) -> None:
        for child in list(self._children):
            if child.due is not None and child.take(0) is not None:
                self._pause_s = 0.0
            if fault := child.fault():
                log.warning("worker process %d is %s; starting another", child.process.pid, fault)
                self._stats.faults[fault] += 1
                self._children.remove(child)
                child.end()
                if not child.warm:
                    self._pause()
        self._stats.ready["pool"] = sum(child.warm for child in self._children)
        while len(self._children) < self._size and time.monotonic() >= self._next_start:
            try:
                self._children.append(PoolProcess())
            except OSError as error:
                log.warning("cannot start a worker process: %s", error)
                self._pause()

    def _pause(self) -> None:
        self._pause_s = min(2 * self._pause_s or 1.0, LONGEST_PAUSE_S)
        self._next_start = time.monotonic() + self._pause_s

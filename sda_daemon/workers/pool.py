"""A pool of warm processes on this machine.

The caller solves one batch itself, and then waits for the others only about as long again. What has not
come by then it solves too, so a dead, hung or starved process costs one batch's time and never a deadline.
A round that takes less than handing it over would is not shared.
"""

import logging
import math
import multiprocessing
import os
import pickle
import sys
import threading
import time
from collections.abc import Sequence
from concurrent.futures import BrokenExecutor, Future, ProcessPoolExecutor, wait
from multiprocessing import connection
from types import ModuleType
from typing import Any

from sda_daemon.errors import InputError
from sda_daemon.solver import Job, warm_up
from sda_daemon.workers.inline import Answer, InlineWorkers, Stats, deal

log = logging.getLogger(__name__)

WARM_UP_S = 600.0  # enough to compile the solver on a slow, busy machine
HUNG_S = 10.0  # after the caller has given up on a batch
GRACE_S = 0.001
WORTH_SHARING_S = 0.002
LONGEST_PAUSE_S = 60.0


class PoolProcess:
    """An executor of one process, so that it can be replaced alone.

    It is spawned: a fork would hold the broker's socket open and silence the will.
    """

    def __init__(self) -> None:
        self._executor = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _end_with_parent)
        others, main = set(multiprocessing.active_children()), sys.modules["__main__"]
        sys.modules["__main__"] = ModuleType("__main__")  # or the child would run the caller's script again
        try:
            self._warming = self.owed = self._submit(warm_up)
        finally:
            sys.modules["__main__"] = main
        self.processes = set(multiprocessing.active_children()) - others
        self.due_s = time.monotonic() + WARM_UP_S

    @property
    def warm(self) -> bool:
        return _succeeded(self._warming)

    def give(self, job: Job) -> None:
        # Protocol 5 keeps frozen arrays frozen. Kernels would be compiled anew for writable ones.
        self.owed = self._submit(_run, pickle.dumps(job, protocol=5))

    def fault(self) -> str | None:
        if connection.wait([process.sentinel for process in self.processes], 0):
            return "dead"
        if self.owed.done():
            return None if _succeeded(self.owed) else "dead"
        return "hung" if time.monotonic() > self.due_s else None

    def end(self) -> None:
        for process in self.processes:
            process.kill()
        self._executor.shutdown()

    def _submit(self, *call: Any) -> Future[Any]:
        try:
            return self._executor.submit(*call)
        except BrokenExecutor as error:
            failed: Future[Any] = Future()
            failed.set_exception(error)
            return failed


class Pool(InlineWorkers):
    """Keeps `processes` children warm. Before each round it replaces those that have died or hang."""

    def __init__(self, processes: int) -> None:
        super().__init__()
        self._size = processes
        self._children: list[PoolProcess] = []
        self._lock = threading.Lock()
        self._pause_s = 0.0  # grows while children die before they are warm
        self._next_start_s = 0.0
        self._loop_s = math.inf  # what a loop took when some were last solved here
        self._tend()

    @property
    def pids(self) -> list[int | None]:
        """The process ids of the children."""
        return [process.pid for child in self._children for process in child.processes]

    def solve(self, job: Job) -> list[Answer]:
        with self._lock:
            self._tend()
            idle = [child for child in self._children if _succeeded(child.owed)]
            is_small = len(job.loops) < 2 or self._loop_s * len(job.loops) < WORTH_SHARING_S
            answers = self._solve_here(job, job.loops) if is_small or not idle else self._share(job, idle)
        return [answers[loop] for loop in job.loops]

    def wait_ready(self, timeout_s: float = 120.0) -> None:
        give_up_s = time.monotonic() + timeout_s
        while self.stats().ready["pool"] < self._size:
            if self._pause_s > 1 or time.monotonic() > give_up_s:
                raise InputError("the pool's processes do not start; use inline workers")
            time.sleep(0.01)
            with self._lock:
                self._tend()

    def stats(self) -> Stats:
        self._stats.ready["pool"] = sum(child.warm and not child.fault() for child in list(self._children))
        return self._stats

    def close(self) -> None:
        with self._lock:
            self._size = 0
            while self._children:
                self._children.pop().end()

    def _solve_here(self, job: Job, loops: Sequence[int]) -> dict[int, Answer]:
        began_s = time.thread_time()
        answers = super()._solve_here(job, loops)
        self._loop_s = (time.thread_time() - began_s) / max(len(loops), 1)
        return answers

    def _share(self, job: Job, idle: list[PoolProcess]) -> dict[int, Answer]:
        own, *batches = deal([int(loop) for loop in job.loops], len(idle) + 1)
        given = list(zip(idle, batches, strict=False))
        for child, batch in given:
            child.give(job.only(batch))
        began_s = time.monotonic()
        answers = self._solve_here(job, own)
        wait([child.owed for child, _ in given], time.monotonic() - began_s + GRACE_S)
        for child, batch in given:
            if _succeeded(child.owed):
                answers.update(zip(batch, child.owed.result(), strict=True))
                self._stats.loops["pool"] += len(batch)
            else:
                answers |= self._solve_here(job, batch)
                child.due_s = time.monotonic() + HUNG_S
        return answers

    def _tend(self) -> None:
        for child in list(self._children):
            if fault := child.fault():
                log.warning("a worker process is %s; starting another", fault)
                self._stats.faults[fault] += 1
                self._children.remove(child)
                self._pause(child.warm)
                child.end()
        while len(self._children) < self._size and time.monotonic() >= self._next_start_s:
            try:
                self._children.append(PoolProcess())
            except (OSError, NotImplementedError, AssertionError) as error:  # as multiprocessing refuses
                log.warning("cannot start a worker process: %s", error)
                self._pause(False)

    def _pause(self, was_warm: bool) -> None:
        self._pause_s = 0.0 if was_warm else min(2 * self._pause_s or 1.0, LONGEST_PAUSE_S)
        self._next_start_s = time.monotonic() + self._pause_s


def _succeeded(future: Future[Any]) -> bool:
    return future.done() and future.exception() is None


def _run(pickled: bytes) -> list[Answer]:
    return [tuple(map(int, answer)) for answer in pickle.loads(pickled).run()]


def _end_with_parent() -> None:
    def watch() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
        os._exit(0)

    os.setsid()  # Ctrl-C is for the parent
    threading.Thread(target=watch, daemon=True).start()

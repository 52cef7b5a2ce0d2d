"""Workers on a Dask cluster.

One thread owns the connection, so a scheduler that hangs or goes away holds up that thread and no solve.
"""

import importlib.util
import logging
import queue
import threading
from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import ExitStack, contextmanager
from typing import Any

from sda_daemon.errors import InputError
from sda_daemon.solver import Job, warm_up
from sda_daemon.workers import wire
from sda_daemon.workers.inline import Answer, Batch, InlineWorkers, deal

log = logging.getLogger(__name__)

CONNECT_S = 10.0
RETRY_S = 5.0
COUNT_EVERY_S = 1.0


@contextmanager
def dask_client(scheduler: str | None, processes: int) -> Iterator[Any]:
    """Connect to a scheduler, or without an address to a new cluster that listens on loopback alone."""
    from distributed import Client, LocalCluster

    with ExitStack() as stack:
        cluster = scheduler or stack.enter_context(
            LocalCluster(
                n_workers=processes,
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address=None,
                scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
                silence_logs=logging.CRITICAL,
            )
        )
        yield stack.enter_context(Client(cluster, timeout=CONNECT_S, set_as_default=False))


class DaskCluster(InlineWorkers):
    """Deals each round out to the cluster's threads, and solves it here if it is not back by the deadline."""

    def __init__(self, scheduler: str | None, processes: int, deadline_s: float) -> None:
        if importlib.util.find_spec("distributed") is None:
            raise InputError("Dask workers need the extra sda-daemon[dask]")
        super().__init__()
        self._scheduler, self._processes, self._deadline_s = scheduler, processes, deadline_s
        self._rounds: queue.SimpleQueue[tuple[Job, Future[dict[int, Answer]]] | None] = queue.SimpleQueue()
        self._last_round: Future[dict[int, Answer]] | None = None
        self._structure: tuple[str, Any] = ("", None)
        self._trouble = "it has no workers"
        self._settled = threading.Event()  # it is warm, or has failed once
        self._closed = threading.Event()
        self._thread = threading.Thread(target=self._keep_connected, name="sda-dask", daemon=True)
        self._thread.start()

    def solve(self, job: Job) -> list[Answer]:
        behind = self._last_round is not None and not self._last_round.done()
        if behind or not self._stats.ready["dask"] or not job.loops:
            return super().solve(job)
        self._last_round = Future()
        self._rounds.put((job, self._last_round))
        try:
            answers = self._last_round.result(self._deadline_s)
        except TimeoutError:
            self._stats.faults["late"] += 1
            answers = {}
        self._stats.loops["dask"] += len(answers)
        answers |= self._solve_here(job, [loop for loop in job.loops if loop not in answers])
        return [answers[loop] for loop in job.loops]

    def wait_ready(self, timeout_s: float = 120.0) -> None:
        self._settled.wait(timeout_s)
        if not self._stats.ready["dask"]:
            raise InputError(f"cannot use the Dask cluster at {self._address}: {self._trouble}")

    def close(self) -> None:
        self._closed.set()
        self._rounds.put(None)
        # Our own cluster has processes to end. A scheduler that has gone away is not worth waiting for.
        self._thread.join(1.0 if self._scheduler else CONNECT_S)

    @property
    def _address(self) -> str:
        return self._scheduler or "127.0.0.1"

    def _keep_connected(self) -> None:
        while not self._closed.is_set():
            try:
                with dask_client(self._scheduler, self._processes) as client:
                    self._structure = ("", None)
                    self._serve(client)
            except Exception as error:  # Dask raises whatever a worker raised
                self._stats.ready["dask"] = 0
                self._stats.faults["dead"] += 1
                if str(error) != self._trouble:
                    log.warning("solving without the Dask cluster at %s: %s", self._address, error)
                self._trouble = str(error)
                self._settled.set()
                self._closed.wait(RETRY_S)
        self._stats.ready["dask"] = 0

    def _serve(self, client: Any) -> None:
        warm: set[str] = set()
        while not self._closed.is_set():
            threads = client.nthreads()
            if cold := threads.keys() - warm:
                client.run(warm_up, workers=list(cold))
                self._stats.ready["dask"] = sum(threads.values())
                self._settled.set()
            warm = set(threads)
            self._stats.ready["dask"] = sum(threads.values())
            try:
                waiting = self._rounds.get(timeout=COUNT_EVERY_S)
            except queue.Empty:
                continue
            if waiting is not None:
                job, outcome = waiting
                answers: dict[int, Answer] = {}
                try:
                    answers = self._run(client, job)
                finally:
                    outcome.set_result(answers)

    def _run(self, client: Any, job: Job) -> dict[int, Answer]:
        if self._structure[0] != wire.structure_key(job):
            # The result of a task stays in the workers, and the scheduler makes it again if they lose it.
            self._structure = (
                wire.structure_key(job),
                client.submit(bytes, wire.structure_bytes(job), pure=False),
            )
        batches = deal(job.loops, max(1, self._stats.ready["dask"]))
        state = wire.state_bytes(job)
        tasks = [client.submit(_answer, self._structure[1], state, batch, pure=False) for batch in batches]
        return {
            loop: answer
            for batch, answers in zip(batches, client.gather(tasks), strict=True)
            for loop, answer in zip(batch, answers, strict=True)
        }


def _answer(structure: bytes, state: bytes, batch: Batch) -> list[Answer]:
    return wire.decode(structure, state, batch).run()

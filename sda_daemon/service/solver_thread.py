"""Runs the solver in a thread of its own, over the configured workers."""

import asyncio
import gc
import logging
import math
import time
from collections.abc import Awaitable, Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress

from sda_daemon.control.effects import Solve
from sda_daemon.control.events import RestorationPlanned, Solved, SolveFailed
from sda_daemon.errors import NoSolutionError
from sda_daemon.grid import Network
from sda_daemon.service.idle_search import IdleSearch
from sda_daemon.service.metrics import Metrics
from sda_daemon.solver import Result, Solver, TieLimits, warm_up
from sda_daemon.workers import InlineWorkers, Publish, WorkersSettings, open_workers

log = logging.getLogger(__name__)

HUNG_S = 600.0
QUICK_S = 0.005
"""The longest that the event loop stands still for a solve. It then has twice that for all else."""


class SolverThread:
    """Until `warm` is set, a kernel called on the event loop would block it for the whole compilation."""

    def __init__(self, settings: WorkersSettings, tie_limits: TieLimits, metrics: Metrics) -> None:
        self.warm = asyncio.Event()
        self.workers = InlineWorkers()
        self._settings, self._tie_limits, self._metrics = settings, tie_limits, metrics
        self._solver = Solver(tie_limits=tie_limits)
        self._thread = ThreadPoolExecutor(1, "solver")
        self._idle_search = IdleSearch()
        self._opened = ExitStack()
        self._began_s: float | None = None
        self._quick_from_s = math.inf

    @property
    def hung(self) -> bool:
        return self._began_s is not None and time.monotonic() - self._began_s > HUNG_S

    async def start(self, network: Network, publish: Publish) -> None:
        """Compile or load the kernels. The workers start after that, and find them in the cache."""
        loop = asyncio.get_running_loop()
        await loop.run_in_executor(self._thread, warm_up)

        def from_thread(topic: str, payload: bytes) -> None:
            loop.call_soon_threadsafe(publish, topic, payload)

        self.workers = self._opened.enter_context(
            open_workers(self._settings, network_name=network.name, publish=from_thread)
        )
        self.forget()
        # numba's objects live for ever. Walking them in each full collection would stall the event loop.
        gc.collect()
        gc.freeze()
        self.warm.set()

    async def solve(self, asked: Solve, drained: Callable[[], Awaitable[None]]) -> Solved | SolveFailed:
        """A solve takes the GIL at each of paho's system calls, so it waits until a backlog is `drained`.

        If the last solve was quick, and is a while ago, it is the event loop that waits instead.
        """
        self._idle_search.abandon()
        if not (is_quick := time.monotonic() >= self._quick_from_s):
            await drained()
        solving = self._thread.submit(self._solve, asked)
        with suppress(TimeoutError):
            return solving.result(QUICK_S if is_quick else 0)
        return await asyncio.wrap_future(solving)

    def search_deeper(self, advised: Result, effort: int, on_gain: Callable[[], None]) -> None:
        """Only between solves. The next one ends it, and does not wait for it."""
        self._idle_search.start(self._solver, advised, effort, on_gain)

    def restore(self, job: Callable[[], RestorationPlanned]) -> asyncio.Future[RestorationPlanned]:
        """In a thread apart, so that no long solve holds it up."""
        self._idle_search.abandon()
        return asyncio.get_running_loop().run_in_executor(None, _guarded, job)

    def forget(self) -> None:
        """Keep nothing of the last solves: the next is of another model."""
        self._idle_search.abandon()
        self._solver = Solver(workers=self.workers, tie_limits=self._tie_limits)

    def close(self) -> None:
        self._idle_search.close()
        self._thread.shutdown(wait=False, cancel_futures=True)
        self._opened.close()

    def _solve(self, asked: Solve) -> Solved | SolveFailed:
        self._began_s = began_s = time.monotonic()
        try:
            result = asked.answer(self._solver)
            if asked.chosen is None:
                self._metrics.solved(result, time.monotonic() - began_s)
            return Solved(result)
        except Exception as error:  # a pair in progress must still be finished
            if not isinstance(error, NoSolutionError):
                log.exception("the solver failed")
                self.forget()
            self._metrics.solves.labels("failed").inc()
            return SolveFailed(str(error) or type(error).__name__)
        finally:
            self._began_s, ended_s = None, time.monotonic()
            self._quick_from_s = ended_s + 2 * QUICK_S if ended_s < began_s + QUICK_S else math.inf


def _guarded(job: Callable[[], RestorationPlanned]) -> RestorationPlanned:
    try:
        return job()
    except Exception as error:
        log.exception("no restoration could be planned")
        return RestorationPlanned(failure=f"no restoration could be planned: {error}")

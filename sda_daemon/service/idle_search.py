"""A deeper search of the present loads, in a thread of its own, for as long as no solve is needed."""

import asyncio
import logging
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

from sda_daemon.grid import Network
from sda_daemon.solver import LOSS, Result, Solver

log = logging.getLogger(__name__)


class IdleSearch:
    """It advises nothing itself. It hands its state to the daemon's solver, whose next solve begins there."""

    def __init__(self) -> None:
        self._thread = ThreadPoolExecutor(1, "idle-search")
        self._searching: Solver | None = None
        self._finished: tuple[Network, int] | None = None  # the last that was searched to the end, and how

    def start(self, solver: Solver, advised: Result, most_effort: int, on_gain: Callable[[], None]) -> None:
        """Go on at the next effort that these loads have not had. A gain ends it, to be advised at once."""
        self.abandon()
        network, finished = advised.network, self._finished
        effort = finished[1] + 1 if finished and _same_problem(finished[0], network) else 2
        if effort > most_effort:
            return
        self._searching = deeper = solver.deeper(effort)

        def end(found: asyncio.Future[Result]) -> None:
            error = found.cancelled() or found.exception()
            if deeper is not self._searching:
                return
            self._searching, self._finished = None, (network, effort)
            if error:
                log.warning("the search in idle time failed: %r", error)
            elif LOSS.best(advised.before, [advised.after, found.result().after]) is not advised.after:
                solver.take_over(deeper)
                on_gain()
            else:
                self.start(solver, advised, most_effort, on_gain)

        asyncio.wrap_future(self._thread.submit(lambda: deeper.solve(network).safe())).add_done_callback(end)

    def abandon(self) -> None:
        if self._searching is not None:
            self._searching.abandon()
            self._searching = None

    def close(self) -> None:
        self.abandon()
        self._thread.shutdown(wait=False, cancel_futures=True)


def _same_problem(a: Network, b: Network) -> bool:
    """Where the switches stand does not change the best state."""
    if a.circuit is not b.circuit:
        return False
    return bool((a.load_kva == b.load_kva).all() and (a.switchable == b.switchable).all())

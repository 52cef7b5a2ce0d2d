"""Who waits for whom: the event loop for a quick solve, or a solve for the backlog."""

import asyncio
import threading

from sda_daemon.control.events import SolveFailed
from sda_daemon.errors import NoSolutionError
from sda_daemon.service import solver_thread
from sda_daemon.service.metrics import Metrics
from sda_daemon.solver import TieLimits
from sda_daemon.workers import WorkersSettings


class Asked:
    """A solve that takes until it is let go."""

    def __init__(self, held=False):
        self.may_end = threading.Event()
        if not held:
            self.may_end.set()

    def answer(self, solver):
        raise NoSolutionError("let go" if self.may_end.wait(30) else "never let go")


def test_the_event_loop_goes_on_beside_a_solve_that_turns_out_to_be_slow(monkeypatch):
    monkeypatch.setattr(solver_thread, "QUICK_S", 0.1)
    waits = []

    async def drained():
        waits.append("drained")

    async def solve_four_times():
        thread = solver_thread.SolverThread(WorkersSettings(), TieLimits(), Metrics("grid", "1", list))
        await thread.solve(Asked(), drained)
        await thread.solve(Asked(), drained)
        assert len(waits) == 2  # the first, and one straight after another
        await asyncio.sleep(0.21)
        slow = asyncio.create_task(thread.solve(asked := Asked(held=True), drained))
        await asyncio.sleep(0.01)
        asked.may_end.set()
        assert (await slow, len(waits)) == (SolveFailed("let go"), 2)
        await asyncio.sleep(0.21)
        await thread.solve(Asked(), drained)
        assert len(waits) == 3
        thread.close()

    asyncio.run(solve_four_times())

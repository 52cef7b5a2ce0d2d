"""One timed run of one method: its clock, its power flow, and the best states that it has found."""

import math
import time
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from benchmarks.cases import BenchmarkGrid
from sda_daemon.grid import power_flow
from sda_daemon.grid.flow import WITHIN_LIMITS
from sda_daemon.grid.infeeds import solve_all
from sda_daemon.grid.network import BASE_KVA, Bools
from sda_daemon.grid.sweep import new_sweep

PENALTY_KW_PER_PU = 1e4
SAME_LOSS = 1e-5


class TimeIsUp(Exception):
    """Ends a method from inside its cost function."""


class Mark(NamedTuple):
    """A radial state within limits that was better than all before it."""

    time_s: float
    loss_kw: float


class Race:
    """Gives a method the product's compiled power flow, and solves no state twice."""

    def __init__(self, case: BenchmarkGrid, budget_s: float = math.inf) -> None:
        self.case, self.network, self.budget_s = case, case.network, budget_s
        self.marks: list[Mark] = []
        self.loops = int((~self.network.closed).sum())
        self._sweep = new_sweep(self.network.circuit, self.loops + 1)
        flow = power_flow(self.network)
        self._loads, self._room, self._solved = flow.loads, flow.solution, self.network.closed.copy()
        self._costs: dict[bytes, float] = {}
        self.ended_s = math.inf
        self.start()

    def start(self) -> None:
        """Restart the clock. A method calls this once it has built its model or started its processes."""
        self._started = time.perf_counter()

    @property
    def elapsed_s(self) -> float:
        return time.perf_counter() - self._started

    def run(self, method: Callable[["Race", int], None], seed: int) -> "Race":
        self.start()
        with suppress(TimeIsUp):
            method(self, seed)
        self.ended_s = min(self.elapsed_s, self.budget_s)
        return self

    def cost(self, closed: Bools) -> float:
        """The loss in kW plus a penalty outside the limits. Infinite if a bus is cut off."""
        if self.elapsed_s > self.budget_s:
            raise TimeIsUp
        key = closed.tobytes()
        if key not in self._costs:
            self._costs[key] = self.submit(closed)
        return self._costs[key]

    def submit(self, closed: Bools) -> float:
        """Judge a state, whatever the time. Every method's loss is measured here, by the same power flow."""
        circuit, no_buses = self.network.circuit, np.empty(0, np.int64)
        score = solve_all(circuit, self._loads, closed, self._solved, no_buses, self._sweep, self._room)
        if score.buses < len(self.network.bus_ids):
            return math.inf
        loss_kw = score.loss * BASE_KVA
        if loss_kw < self.loss_kw and score.violation <= WITHIN_LIMITS and (~closed).sum() == self.loops:
            self.marks.append(Mark(self.elapsed_s, loss_kw))
        return loss_kw + PENALTY_KW_PER_PU * score.violation

    @property
    def loss_kw(self) -> float:
        return self.marks[-1].loss_kw if self.marks else math.inf

    def time_to_s(self, loss_kw: float) -> float:
        """When the method first had this loss or less; infinite if it never did."""
        return next((m.time_s for m in self.marks if m.loss_kw <= loss_kw * (1 + SAME_LOSS)), math.inf)

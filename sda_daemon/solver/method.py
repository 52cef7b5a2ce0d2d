"""From a network to a result: choose where to begin, search, keep to the pairs allowed, order the steps."""

from dataclasses import replace
from numbers import Integral
from typing import Literal, NamedTuple

import numpy as np

from sda_daemon.errors import InputError, NoSolutionError
from sda_daemon.grid import Flow, Network, power_flow
from sda_daemon.grid.network import Bools
from sda_daemon.solver.jobs import INLINE, Workers
from sda_daemon.solver.objective import LOSS, Objective
from sda_daemon.solver.ordering.plans import plan_from
from sda_daemon.solver.ordering.safety import TieLimits
from sda_daemon.solver.paper.algorithm import algorithm_1
from sda_daemon.solver.radial import made_radial
from sda_daemon.solver.result import Result
from sda_daemon.solver.sda.partition import Partition, movable_branches, partition
from sda_daemon.solver.search import Search
from sda_daemon.solver.trace import Trace
from sda_daemon.solver.tuning import EFFORTS, TUNING


def solve(
    network: Network,
    *,
    method: Literal["sda", "paper"] = "sda",
    effort: int = 1,
    max_pairs: int | None = None,
    workers: Workers = INLINE,
) -> Result:
    """Return the radial state of least loss that the decomposition finds.

    If it finds none within limits, the result is the least bad one, and not `feasible`.
    Raises NoSolutionError if no state's power flow converges.
    """
    if not hasattr(workers, "solve"):
        raise InputError(f"workers must come from sda_daemon.workers.open_workers, and not be {workers!r}")
    if method == "sda":
        return Solver(effort=effort, workers=workers).best(network, max_pairs)
    if method != "paper":
        raise InputError(f'method must be "sda" or "paper", not {method!r}')
    if max_pairs is not None or effort != 1:
        raise InputError("the paper's method has no effort setting and no limit on pairs")
    trace, start = Trace(), power_flow(network)
    return _result(start, algorithm_1(start, workers, trace), TieLimits(), trace)


class _Last(NamedTuple):
    network: Network  # with the loads of the last solve, in its best state
    free: Bools
    loops: Partition
    bound: bool


class Solver:
    """Solves one grid again and again. It begins at its last answer, and works only where loads changed."""

    def __init__(
        self,
        *,
        effort: int = 1,
        workers: Workers = INLINE,
        tie_limits: TieLimits | None = None,
        objective: Objective = LOSS,
    ) -> None:
        if effort not in EFFORTS:
            raise InputError(f"effort must be 1, 2 or 3, not {effort!r}")
        self._effort, self._workers, self._tie_limits = effort, workers, tie_limits or TieLimits()
        self._objective = objective
        self._last: _Last | None = None

    def solve(self, network: Network, max_pairs: int | None = None) -> Result:
        """As `best`. Where steps are blocked, also look for a way round them, which `Result.safe` returns."""
        result = tried = self.best(network, max_pairs)
        safe = result.safe()
        for _ in range(TUNING.detours if result.before.converged else 0):
            if tried.plan.blocked is None:
                break
            pair, switchable = tried.plan.pairs[tried.plan.safe], tried.network.switchable.copy()
            switchable[pair.close if pair.close >= 0 else pair.open] = False
            other = Solver(effort=self._effort, tie_limits=self._tie_limits, objective=self._objective)
            other._last = self._last
            tried = other.best(network.at(switchable=switchable), max_pairs)
            safe = min(safe, tried.safe(), key=lambda one: self._objective.rank(one.after, network.closed))
        if result.plan.blocked is None:
            return result
        result.trace.done("plan")
        return replace(result, detour=replace(result, after=safe.after, plan=safe.plan))

    def best(self, network: Network, max_pairs: int | None = None) -> Result:
        """Return the best state found, whether or not a safe order leads to it."""
        if max_pairs is not None and not (isinstance(max_pairs, Integral) and max_pairs >= 0):
            raise InputError(f"max_pairs must be a whole number, 0 or more, not {max_pairs!r}")
        trace, start = Trace(), power_flow(network)
        return _result(start, self._search(start, max_pairs, trace), self._tie_limits, trace)

    def best_flow(self, start: Flow) -> Flow:
        """The best state found under this flow's loads, for those who need no steps."""
        return _flow_at(start, self._search(start, None, Trace()))

    def _search(self, start: Flow, max_pairs: int | None, trace: Trace) -> Bools:
        radial, field = made_radial(start), start.network.closed
        free = movable_branches(radial.network, radial.supplied)
        search, loops = self._begin(radial, field, free, trace)
        trace.done("partition", radial.loss_kw)
        search.run(self._workers)
        for effort in range(2, self._effort + 1):
            search.deepen(EFFORTS[effort], self._workers)
        best = search.state.closed
        self._last = _Last(radial.network.at(closed=best), free, loops, search.rounds.bound)
        if max_pairs is not None and np.count_nonzero(best & ~field) > max_pairs:
            search = Search(radial, field, loops, self._objective, EFFORTS[self._effort], trace)
            search.run_within(max_pairs, best, self._tie_limits)
        return search.state.closed

    def _begin(self, present: Flow, field: Bools, free: Bools, trace: Trace) -> tuple[Search, Partition]:
        network, last, objective = present.network, self._last, self._objective
        effort = EFFORTS[1] if last is None else EFFORTS[1].briefer()
        if (
            last is None
            or last.network.circuit is not network.circuit
            or ((last.network.closed != network.closed) & ~(free & last.free)).any()
        ):
            loops = partition(network)
            return Search(present, field, loops, objective, effort, trace), loops
        same_loops = np.array_equal(free, last.free)
        loops = last.loops if same_loops else partition(network)
        begin = earlier = present.at(last.network.closed)
        if earlier is not present and not objective.rank(earlier, field) < objective.rank(present, field):
            begin = present
        resumes = same_loops and begin is earlier
        search = Search(
            begin, field, loops, objective, effort.resumed() if resumes and last.bound else effort, trace
        )
        if resumes:
            search.rounds.focus_on(network.load_kva != last.network.load_kva)
        return search, loops


def _flow_at(start: Flow, best: Bools) -> Flow:
    network, end = start.network, start.at(best)
    if not end.converged:
        raise NoSolutionError(
            f'network "{network.name}": the power flow converges in no switch state that was tried. '
            "The loads are more than the grid can carry: check their units, the ohms and base_kv"
        )
    return end


def _result(start: Flow, best: Bools, tie_limits: TieLimits, trace: Trace) -> Result:
    end, plan = _flow_at(start, best), plan_from(start, best, tie_limits)
    trace.done("plan", end.loss_kw)
    return Result(start, end, plan, trace, plan.blocked)

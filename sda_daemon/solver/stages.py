"""The best state by sda's own power flow: first the best cure that is allowed, then the least cost beside it.

A search knows only one rule, less violation and then less cost. The objective is put to it as limits.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sda_daemon.grid import Flow
from sda_daemon.grid.levels import levels_among
from sda_daemon.grid.limits import widened
from sda_daemon.grid.network import Bools, Circuit
from sda_daemon.solver.constrained.tightening import ties_elsewhere, tighten
from sda_daemon.solver.local_search import searched_locally
from sda_daemon.solver.problem import LastSearch, Means, Problem
from sda_daemon.solver.radial import made_radial, on_loops, without_loops_from_below
from sda_daemon.solver.sda.partition import Partition, movable_branches, partition
from sda_daemon.solver.search import Search
from sda_daemon.solver.standing import allowance, as_good_as, is_allowed, standing_in
from sda_daemon.solver.tuning import EFFORTS, TUNING, Effort

_FIRST = "first"


def best_by_own_flow(problem: Problem, means: Means) -> Flow:
    """Only from a meshed start, or one without a power flow, can the answer be one that is not allowed."""
    best = _by_the_kernels(problem, means)
    if best.converged and (
        best.unprotected or problem.objective.lost_load or problem.objective.is_of_the_worst
    ):
        if problem.objective.is_of_the_worst and not best.unprotected:
            problem = problem.without(ties_elsewhere(best, problem.objective))
        best = searched_locally(problem, best, means.trace.abandoned)
        means.trace.done("local search", best.loss_kw)
    return best


def _by_the_kernels(problem: Problem, means: Means) -> Flow:
    start, circuit = problem.start, problem.start.network.circuit
    cure = _Stage(_FIRST, circuit, problem, means).search(start)
    if cure.converged and start.violation and not is_allowed(cure, start):
        walled = start.of(start.network, start.loads._replace(allowed=allowance(start.network, start.excess)))
        cure = start.at(_Stage("allowed", circuit, problem, means.untraced()).search(walled).network.closed)
        means.trace.done("standing violations", cure.loss_kw)
    if cure.feasible or not is_allowed(cure, start):
        return _tightened(problem, cure, means)
    wide = widened(cure, as_good_as(start.network, cure.excess, standing_in(start)))
    further = means.untraced()
    cheapest = _tightened(problem, _Stage("cost", circuit, problem, further).search(wide), further)
    best = problem.best([cure, start.at(cheapest.network.closed), start])
    means.trace.done("standing violations", best.loss_kw)
    return best


def _tightened(problem: Problem, first: Flow, means: Means) -> Flow:
    if not problem.objective.is_of_the_worst:
        return first
    stage = _Stage("tightening", None, problem, means.untraced())
    best = tighten(first, problem.objective, lambda flow, effort: stage._replace(effort=effort).search(flow))
    if best is not first:
        means.trace.done("tightening", best.loss_kw)
    return best


def levels_of(problem: Problem) -> list[Bools]:
    """The switches of each voltage level that may have a loop, lowest first."""
    start, levels = problem.start, levels_among(problem.start.network, problem.scope)
    if len(levels) > 1:
        spare = ~problem.closed | (on_loops(start.network) if start.most_loops else False)
        levels = [level for level in levels if (level & spare).any()]
    return levels or [problem.scope]


def on_level(flow: Flow, level: Bools) -> Flow:
    """With the other levels locked, so that no bus comes to be fed backwards through a lower one."""
    free = without_loops_from_below(flow, level)
    same = free.tobytes() == flow.network.switchable.tobytes()
    return flow if same else replace(flow, network=flow.network.at(switchable=free))


class _Stage(NamedTuple):
    name: str
    circuit: Circuit | None  # the last search of this stage is taken up if it was on the same
    problem: Problem
    means: Means
    effort: Effort | None = None  # in place of effort 1

    def search(self, begin: Flow) -> Flow:
        """The state of least violation and then least cost, under the limits of this flow's network."""
        problem, best, levels = self.problem, begin, levels_of(self.problem)
        for n, level in enumerate(levels):
            best = best.at(self._search_level(on_level(best, level), n))
        if problem.pairs_left(best.network.closed) >= 0:
            return best
        start = begin.at(problem.closed)
        orders = [levels, levels[::-1]] if len(levels) > 1 and not start.most_loops else [levels]
        found = [self._within_pairs(start, order, best.network.closed) for order in orders]
        return min(found, key=lambda flow: problem.objective.rank(flow, problem.closed))

    def _search_level(self, present: Flow, level: int) -> Bools:
        radial, means = made_radial(present), self.means
        free = movable_branches(radial.network, radial.supplied)
        search, loops = self._begin(radial, free, means.memory.get((self.name, level)))
        means.trace.partitioned(radial, len(search.ties()))
        search.run(means.workers)
        for effort in range(2, self.problem.effort + 1):
            search.deepen(EFFORTS[effort], means.workers)
        if self.circuit is not None:
            ended = radial.network.at(closed=search.state.closed)
            means.memory[self.name, level] = LastSearch(self.circuit, ended, free, loops, search.rounds.bound)
        return search.state.closed

    def _within_pairs(self, flow: Flow, levels: list[Bools], best: Bools) -> Flow:
        """Each level in turn takes the pairs that are left."""
        problem, effort = self.problem, EFFORTS[self.problem.effort]
        for level in levels:
            radial, here = made_radial(on_level(flow, level)), flow.network.closed
            loops = partition(radial.network)
            search = Search(radial, here, loops, problem.objective, effort, self.means.trace)
            search.run_within(int(problem.pairs_left(here)), np.where(level, best, here), problem.tie_limits)
            flow = flow.at(search.state.closed)
        return flow

    def _begin(self, present: Flow, free: Bools, last: LastSearch | None) -> tuple[Search, Partition]:
        network, trace = present.network, self.means.trace
        objective, field = self.problem.objective, self.problem.closed
        again = last is not None and last.circuit is self.circuit
        hurried = again and len(network.bus_ids) > TUNING.hurried_buses
        effort = self.effort or EFFORTS[1]
        effort = effort.briefer()._replace(hurried=hurried) if again else effort
        if last is None or not again or ((last.network.closed != network.closed) & ~(free & last.free)).any():
            loops = partition(network)
            return Search(present, field, loops, objective, effort, trace), loops
        same_loops = np.array_equal(free, last.free)
        loops = last.loops if same_loops else partition(network)
        begin = earlier = present.at(last.network.closed)
        if earlier is not present and not objective.rank(earlier, field) < objective.rank(present, field):
            begin = present
        if last.bound and (same_loops or hurried):
            effort = effort.resumed()
        search = Search(begin, field, loops, objective, effort, trace)
        if same_loops and begin is earlier and self.name == _FIRST:  # the later stages' limits move too
            search.rounds.focus_on(network.load_kva != last.network.load_kva)
        return search, loops

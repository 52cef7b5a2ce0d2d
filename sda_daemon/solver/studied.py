"""The best state by what only a contingency study can tell: N-1, and the true energy not supplied.

Each state costs a whole study, so the answer is studied first, and others only if it falls short. The
objective's own rank is a bound, which rules most out. First come those round the answer, and then the
exchanges that improve on the best so far.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace
from heapq import heappop, heappush
from operator import itemgetter

import numpy as np

from sda_daemon.grid import Flow
from sda_daemon.grid.network import Bools
from sda_daemon.solver.local_search import exchanged, ranking
from sda_daemon.solver.objective import Rank
from sda_daemon.solver.ordering.orderer import order_between
from sda_daemon.solver.problem import Means, Problem
from sda_daemon.solver.restoration.security import NO_POWER_FLOW, Security
from sda_daemon.solver.stages import best_by_own_flow
from sda_daemon.solver.standing import as_good_as, eases, is_allowed, standing_in
from sda_daemon.solver.tuning import RESTORATION


class _Studies:
    def __init__(
        self, problem: Problem, best: Flow, security: Security | None, admits: Callable[[Flow], bool]
    ) -> None:
        start = problem.start
        self.problem, self._security, self._admits = problem, security, admits
        self.rank = ranking(problem, as_good_as(start.network, best.excess, standing_in(start)))
        self.found, self.least = start, Rank(np.inf, np.inf)
        self.bound, self.most_work = self.rank(best), np.inf  # for each of the two searches
        self.tried: dict[bytes, float] = {}  # with how far each fell short: in load left dark, or in cost
        self._start_cost, self._other_work = self.rank(start).cost, 0

    @property
    def work(self) -> int:
        lost_load = self.problem.objective.lost_load
        return self._other_work + sum(each.work for each in (self._security, lost_load) if each)

    @property
    def share(self) -> float:
        """Of the work. The less there is left to gain, the less is spent, unless the buses are few."""
        start, bound, least = self.problem.start, self.bound, self.least
        if len(start.network.bus_ids) <= RESTORATION.few_buses or least.violation > bound.violation:
            return self.most_work
        left = (least.cost - bound.cost) / max(self._start_cost - bound.cost, least.cost - bound.cost, 1e-12)
        return float(self.most_work * max(left, 0.0) ** RESTORATION.left_to_gain)

    def take_if_better(self, flow: Flow, hopeless: float = np.inf) -> bool:
        closed = flow.network.closed
        if closed.tobytes() in self.tried:
            return False
        self.tried[closed.tobytes()] = np.inf
        self._other_work += RESTORATION.case_work
        rank, stays = self.rank(flow), np.array_equal(closed, self.problem.closed)
        if not (stays or self._may_reach(flow)):
            return False
        if lost_load := self.problem.objective.lost_load:
            rank = rank._replace(cost=rank.cost + lost_load.cost(closed) - lost_load.least_cost(closed))
        self.tried[closed.tobytes()] = rank.cost if self._security is None else np.inf
        if not rank < self.least:
            return False
        if self._security and not stays:
            holds = self._security.holds(closed, np.inf if lost_load else hopeless)
            self.tried[closed.tobytes()] = self._security.last_kw
            if not holds:
                return False
        self.found, self.least = flow, rank
        return True

    def _may_reach(self, flow: Flow) -> bool:
        """A safe order must lead there, so that none ends in a state that was not studied."""
        problem, start, closed = self.problem, self.problem.start, flow.network.closed
        ordered = not problem.allow_interruption
        return (
            problem.pairs_left(closed) >= 0
            and is_allowed(flow, start)
            and not (ordered and order_between(start, closed, problem.tie_limits).blocked)
            and self._admits(flow)
        )

    def around(self, flow: Flow) -> list[tuple[Rank, Bools]]:
        """The states one pair away, the best first."""
        states = exchanged(flow.network, self.problem.scope, ~self.problem.closed)
        found = [(self.rank(flow.at(closed)), closed) for _, closed in states]
        self._other_work += len(found) * (flow.loads.power_pu.size + RESTORATION.case_work // 10)
        return sorted(found, key=itemgetter(0))


def best_studied(
    problem: Problem,
    best: Flow,
    security: Security | None,
    admits: Callable[[Flow], bool] = lambda _: True,
) -> Flow:
    """`best` is the answer without any study. The start is the last resort."""
    start = problem.start
    if not start.converged:  # so there is nothing to compare with, and any state that has a flow is a cure
        if security:
            security.given_up = NO_POWER_FLOW
        return best
    if best.network.closed.tobytes() == problem.closed.tobytes() and not problem.objective.lost_load:
        return best
    studies = _Studies(problem, best, security, admits)
    if best.most_loops == start.most_loops:  # or else an allowed state without the loops comes first
        studies.take_if_better(start)
    answers = [best, *_with_more_even_loads(problem)]
    for answer in answers:
        studies.take_if_better(answer)
    each = studies.work / max(len(studies.tried) - 1, 1)
    studies.most_work = problem.effort * max(RESTORATION.study_work, RESTORATION.least_studies * each) / 2
    if not _round_the_answer(studies, best):
        _from_the_best_so_far(studies, answers)
    if security and security.refused_kw and not security.strict and eases(best, studies.found):
        security.overruled = True
        return best
    return studies.found if problem.objective.lost_load else problem.best([start, studies.found])


def _with_more_even_loads(problem: Problem) -> Iterator[Flow]:
    """Where limits bind a restoration, a low loss stands for the room that the quick estimate cannot see."""
    objective, start = problem.objective, problem.start
    if objective.lost_load is None or not start.loss_kw > 0:
        return
    yield best_by_own_flow(replace(problem, objective=replace(objective, lost_load=None)), Means())
    even = objective.lost_load.least_cost(problem.closed) / start.loss_kw
    for times in RESTORATION.loss_prices:
        yield best_by_own_flow(
            replace(problem, objective=replace(objective, per_loss_kw=times * even)), Means()
        )


def _round_the_answer(studies: _Studies, best: Flow) -> bool:
    """Go on from the state that fell least short, each loop in turn. Say whether no hopeful one was left."""
    waiting, seen = [(np.inf, 0, studies.bound, 0, best.network.closed)], {best.network.closed.tobytes()}
    while waiting and studies.bound < studies.least:
        before, _, bound, turn, closed = heappop(waiting)
        if not bound < studies.least:
            continue
        if studies.work > studies.share:
            return False
        studies.take_if_better(flow := best.at(closed), before)
        short, turns = studies.tried[closed.tobytes()], Counter[bytes]()
        if before < np.inf and not short < before * (1 - 1e-6):  # it is no nearer, so its neighbours wait
            heappush(waiting, (np.inf, 0, bound, turn, closed))
            continue
        for other, state in studies.around(flow) if bound < studies.least else ():
            if state.tobytes() not in seen:
                seen.add(state.tobytes())
                turns[tie := (state & ~closed).tobytes()] += 1
                moves_no_load = math.isclose(other.loss_kw, bound.loss_kw, rel_tol=1e-6)
                heappush(waiting, (np.inf if moves_no_load else short, turns[tie], other, len(seen), state))
    return True


def _from_the_best_so_far(studies: _Studies, answers: list[Flow]) -> None:
    """The states on the way to the answers are tried too. A tie that has failed waits for the others."""
    start, loops, failures = studies.problem.start, answers[0].most_loops, Counter[bytes]()
    spent, leads = min(studies.work, studies.share), []
    for answer in answers:
        order = order_between(start, answer.network.closed, studies.problem.tie_limits)
        ways = (start.at(order.first(n).end) for n in range(1, len(order.steps)))
        leads += [(studies.rank(flow), flow.network.closed) for flow in ways if flow.most_loops == loops]
    while True:
        found = studies.found
        near = studies.around(found) if found.most_loops == loops else []
        hopeful = [
            ((closed & ~found.network.closed).tobytes(), closed)
            for bound, closed in sorted(near + leads, key=itemgetter(0))
            if bound < studies.least and closed.tobytes() not in studies.tried
        ]
        while studies.found is found:
            if not hopeful or studies.work > spent + studies.share:
                return
            ties, closed = hopeful.pop(min(range(len(hopeful)), key=lambda n: failures[hopeful[n][0]]))
            failures[ties] += not studies.take_if_better(start.at(closed))

"""Branch exchange judged by whole flows, for what the kernels do not see.

That is protection, reliability, and the last digits of the lowest voltage or the highest loading.
It always goes on from the best state that has a loop left to try. So it first descends, a loop at a time,
and then spreads out from where that has ended. On a small grid it meets every state.
"""

from collections.abc import Callable, Iterator
from heapq import heappop, heappush

import numpy as np

from sda_daemon.grid import Flow, Network
from sda_daemon.grid.network import Bools, Floats
from sda_daemon.grid.solution import FORBIDDEN
from sda_daemon.solver.objective import Rank
from sda_daemon.solver.problem import Problem
from sda_daemon.solver.sda.partition import exchanges_within
from sda_daemon.solver.standing import allowance, as_good_as, is_allowed, standing_in
from sda_daemon.solver.tuning import TUNING


def searched_locally(problem: Problem, best: Flow, abandoned: Bools) -> Flow:
    """From the kernels' `best` state and from the start: first the best cure, and then the least cost."""
    start = problem.start
    begins = [best, start] if start.most_loops == best.most_loops else [best]
    cure = _search(problem, begins, ranking(problem, np.zeros(1)), abandoned)
    if cure.feasible or not is_allowed(cure, start):
        return cure
    forgiven = as_good_as(start.network, cure.excess, standing_in(start))
    return problem.best([cure, _search(problem, [cure, *begins], ranking(problem, forgiven), abandoned)])


def ranking(problem: Problem, forgiven: Floats) -> Callable[[Flow], Rank]:
    """By the objective. An excess counts beyond what is `forgiven`, and above all where it is not allowed."""
    start = problem.start
    allowed = allowance(start.network, start.excess) if start.converged else np.full(1, np.inf)

    def rank(flow: Flow) -> Rank:
        plain = problem.objective.rank(flow, problem.closed)
        if flow.feasible or not flow.converged:
            return plain
        beyond = (flow.excess - forgiven).clip(0) + FORBIDDEN * (flow.excess - allowed).clip(0)
        return plain._replace(violation=float(beyond.sum()))

    return rank


def exchanged(network: Network, scope: Bools, home: Bools) -> Iterator[tuple[int, Bools]]:
    """The states one pair away, each with the switch that opens. Of a long loop, the near ones, a few
    between, and those that are open at `home`.
    """
    near, far = TUNING.near_switches, TUNING.far_switches
    for tie, loop in exchanges_within(network, scope):
        between = loop[near:-near]
        if len(between) > 2 * far:
            few = between[len(between) // far // 2 :: len(between) // far]
            loop = [*loop[:near], *(k for k in between if home[k] or k in few), *loop[-near:]]
        for k in loop:
            closed = network.closed.copy()
            closed[tie], closed[k] = True, False
            yield k, closed


def _search(problem: Problem, begins: list[Flow], rank: Callable[[Flow], Rank], abandoned: Bools) -> Flow:
    size, met = problem.start.loads.power_pu.size, set[bytes]()
    waiting: list[tuple[Rank, int, Bools, list[int], int]] = []  # with its ties, and how many have been tried
    best, least, gained_at = begins[0], rank(begins[0]), 0

    def meet(flow: Flow, ties: list[int]) -> None:
        nonlocal best, least, gained_at
        met.add(flow.network.closed.tobytes())
        heappush(waiting, (own := rank(flow), len(met), flow.network.closed, ties, 0))
        if own < least:
            best, least, gained_at = flow, own, len(met)

    for flow in {flow.network.closed.tobytes(): flow for flow in begins}.values():
        meet(flow, np.flatnonzero(problem.scope & ~flow.network.closed).tolist())
    most, patience = (problem.effort * work // size for work in (TUNING.local_work, TUNING.local_patience))
    while waiting and len(met) < most and not abandoned[0]:
        own, turn, closed, ties, tried = heappop(waiting)
        if least < own and len(met) > gained_at + patience:
            break
        if tried < len(ties):
            heappush(waiting, (own, turn, closed, ties, tried + 1))
            scope, flow = problem.scope & closed, best.at(closed)
            scope[ties[tried]] = True
            for k, other in exchanged(flow.network, scope, ~problem.closed):
                if other.tobytes() not in met and problem.pairs_left(other) >= 0:
                    meet(flow.at(other), [k, *ties[tried + 1 :], *ties[:tried]])
    return best

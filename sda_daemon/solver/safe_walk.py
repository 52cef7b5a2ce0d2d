"""Where the best state has no safe order: walk outward by safe pairs alone, the best states first.

On a small grid this meets every state that a safe order leads to.
"""

from collections.abc import Iterator
from dataclasses import replace
from heapq import heappop, heappush
from itertools import count

from sda_daemon.grid import Flow
from sda_daemon.solver.objective import Rank
from sda_daemon.solver.ordering.order import Order, Step
from sda_daemon.solver.ordering.safety import check_pair, worse_limit
from sda_daemon.solver.problem import Problem
from sda_daemon.solver.sda.partition import exchanges_within
from sda_daemon.solver.tuning import TUNING


def safely_reached(problem: Problem, known: Order) -> Iterator[tuple[Flow, Order]]:
    """States with their orders, from the start and from the states on a safe order that is `known`."""
    start, turns, seen = problem.start, count(), set[bytes]()
    most = TUNING.walk_work * problem.effort // (len(start.network.bus_ids) + TUNING.flow_work)
    waiting: list[tuple[Rank, int, Flow, Order, Step | None]] = []

    def push(flow: Flow, order: Order, step: Step | None) -> None:
        heappush(waiting, (problem.objective.rank(flow, problem.closed), next(turns), flow, order, step))

    opens = sum(step.close < 0 for step in known.steps)  # that end the loops of a meshed start
    for order in map(known.first, range(opens, min(len(known.steps), opens + most) + 1)):
        push(start.at(order.end), order, None)
    while waiting:
        _, _, flow, order, step = heappop(waiting)
        if (key := flow.network.closed.tobytes()) in seen:
            continue
        if step is not None:
            if check_pair(
                start.network.at(closed=order.end), step.close, step.open, problem.tie_limits, start
            ):
                continue
            order = replace(order, steps=(*order.steps, step.leading_to(flow)), safe=order.safe + 1)
        seen.add(key)
        yield flow, order
        closed = flow.network.closed
        if most > 0 and problem.pairs_left(closed) > 0:
            unmoved = problem.scope & (closed == problem.closed)
            for tie, branches in exchanges_within(flow.network, unmoved):
                for step in (Step("transfer", tie, k) for k in branches[: max(most, 0)]):
                    after, most = flow.at(step.applied(closed)), most - 1
                    if worse_limit(after, start) is None:
                        push(after, order, step)

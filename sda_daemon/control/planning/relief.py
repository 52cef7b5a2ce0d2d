"""Relief: the steps that cure a violation of limits, and so need not wait as long as a saving must."""

from contextlib import suppress
from itertools import count

import numpy as np

from sda_daemon.grid import Flow
from sda_daemon.solver import Order, TieLimits, cures, eases, order_between
from sda_daemon.solver.ordering.order import state_after


def _will_do(end: Flow, goal: Flow, start: Flow) -> bool:
    same = np.array_equal(end.network.closed, goal.network.closed)
    return same or (cures(end, start) and not eases(goal, end))


def only_relief(order: Order, start: Flow, tie_limits: TieLimits) -> Order:
    """The fewest of its steps that give all the relief. The rest only save loss, and can wait."""
    ends = (start.at(state_after(start.network.closed, order.steps[:n])) for n in count(1))
    goal = start.at(state_after(start.network.closed, order.steps))
    needed = order.first(next(n for n, end in enumerate(ends, 1) if _will_do(end, goal, start)))
    for step in reversed(needed.steps[:-1]):
        target = state_after(start.network.closed, needed.steps)
        target[step.switches] = start.network.closed[step.switches]
        end = start.at(target)
        alike = np.array_equal(end.supplied, goal.supplied) and end.most_loops == goal.most_loops
        if alike and _will_do(end, goal, start):
            with suppress(ValueError):  # a bus would be fed backwards
                fewer = order_between(start, target, tie_limits)
                needed = fewer if fewer.steps and fewer.blocked is None else needed
    return needed

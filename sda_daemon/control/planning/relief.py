"""Relief: the steps that ease a violation of limits, and so need not wait as long as a saving must."""

import math
from contextlib import suppress

import numpy as np

from sda_daemon.grid import Flow
from sda_daemon.solver import Order, TieLimits, order_between
from sda_daemon.solver.ordering.order import state_after

RELIEF = 0.95
LEAST_RELIEF = 0.002
"""A state eases a violation if it ends it, or leaves no more than that share and takes off this much."""


def eases(violation: float, before: float) -> bool:
    left = max(min(RELIEF * before, before - LEAST_RELIEF), 0.0)
    return before > 0 and math.isfinite(violation) and violation <= left


def only_relief(order: Order, start: Flow, tie_limits: TieLimits) -> Order:
    """The fewest of its steps that give all the relief. The rest only save loss, and can wait."""
    violations = [step.violation for step in order.steps]
    needed = order.first(violations.index(min(violations)) + 1)
    goal = start.at(state_after(start.network.closed, needed.steps))
    for step in reversed(needed.steps[:-1]):
        target = state_after(start.network.closed, needed.steps)
        target[step.switches] = start.network.closed[step.switches]
        end = start.at(target)
        alike = np.array_equal(end.supplied, goal.supplied) and end.most_loops == goal.most_loops
        if alike and end.converged and not eases(goal.violation, end.violation):
            with suppress(ValueError):  # a bus would be fed backwards
                fewer = order_between(start, target, tie_limits)
                needed = fewer if fewer.steps and fewer.blocked is None else needed
    return needed

"""Order the transfers between two states that supply the same buses."""

import math
from dataclasses import replace

import numpy as np

from sda_daemon.grid import Flow, Network, feeders
from sda_daemon.grid.flow import WITHIN_LIMITS
from sda_daemon.grid.levels import levels_among
from sda_daemon.grid.limits import widened
from sda_daemon.grid.network import BASE_KVA, Bools, Ints
from sda_daemon.solver.objective import Rank
from sda_daemon.solver.ordering.depth_first import order_any_steps
from sda_daemon.solver.ordering.greedy import order
from sda_daemon.solver.ordering.order import Order, Step, state_after
from sda_daemon.solver.ordering.safety import TieLimits, check_open, check_pair, ends_a_loop
from sda_daemon.solver.sda.partition import movable_branches
from sda_daemon.solver.standing import allowance, is_allowed
from sda_daemon.solver.state import new_state
from sda_daemon.solver.tuning import TUNING


def order_transfers(start: Flow, target: Bools, tie_limits: TieLimits) -> Order:
    """The compiled search knows no tolerance. So where it fails, it is given the limits that are allowed."""
    own = start.estimate()
    order = _by_level(own, target, tie_limits)
    guarded = start.network.equipment.has_settings
    order = order if own is start and not guarded else _checked(start, order, tie_limits)
    retried = guarded and order.blocked and start.converged and all(step.close >= 0 for step in order.steps)
    if retried and is_allowed(end := start.at(target), start):  # the compiled search sees no protection
        steps, blocked = order_any_steps(start, end, start, tie_limits, None)
        order = order if blocked else Order("loss", order.start, steps, len(steps))
    if order.blocked and start.converged and own.converged and own.violation:
        wide = widened(own, allowance(own.network, own.excess))
        other = _checked(start, _by_level(wide, target, tie_limits), tie_limits)
        return other if other.safe > order.safe else order
    return order


def _by_level(start: Flow, target: Bools, tie_limits: TieLimits) -> Order:
    """One voltage level at a time, lowest first, so that no state on the way feeds a bus backwards."""
    found = Order("loss", start.network.closed, (), 0)
    for level in levels_among(start.network, target != found.start):
        start = start.at(found.end) if found.steps else start
        found = found.then(_within_a_level(start, start.network.closed ^ level, tie_limits))
    return found


def _checked(start: Flow, ordered: Order, tie_limits: TieLimits) -> Order:
    """Check each step again, with each state solved as the start is: by the network's engine, if any."""
    flow, steps, safe, blocked = start, [], 0, None
    for step in ordered.steps:
        if blocked is None and step.close < 0:
            blocked = check_open(flow.network, step.open, start)
        elif blocked is None:
            blocked = check_pair(flow.network, step.close, step.open, tie_limits, start)
        flow, safe = flow.at(step.applied(flow.network.closed)), safe + (blocked is None)
        steps.append(step.leading_to(flow))
    return replace(ordered, steps=tuple(steps), safe=safe, blocked=blocked)


def _within_a_level(start: Flow, target: Bools, tie_limits: TieLimits) -> Order:
    network = start.network
    if np.count_nonzero(network.closed) != np.count_nonzero(target):
        return _end_loops_first(start, target, tie_limits)
    ties = _by_id(network, (target > network.closed).nonzero()[0])
    safe: tuple[Step, ...] = ()
    if not len(ties):
        return Order("loss", network.closed, safe, 0)
    orders = min(TUNING.most_orders, 1 + TUNING.ordering_work // (len(network.bus_ids) * len(ties)))
    for shuffle in range(orders if start.converged else 0):
        steps = _order(start, ties, target, tie_limits, True, shuffle)
        if len(steps) == len(ties):
            return Order("loss", network.closed, steps, len(steps))
        if steps and (not safe or min(map(_rank_after, steps)) < min(map(_rank_after, safe))):
            safe = steps
    stuck = start.at(state_after(network.closed, safe))
    rest = _order(stuck, ties, target, tie_limits, False, 0)
    reason = check_pair(stuck.network, rest[0].close, rest[0].open, tie_limits, start)
    return Order("loss", network.closed, safe + rest, len(safe), reason or "no safe order was found")


def _rank_after(step: Step) -> Rank:
    """As `LOSS` ranks the state after it."""
    return Rank(step.violation, step.loss_kw, step.loss_kw)


def _by_id(network: Network, branches: Ints) -> Ints:
    return np.array(sorted(branches.tolist(), key=network.branch_ids.__getitem__), np.int64)


def _order(
    start: Flow, ties: Ints, target: Bools, limits: TieLimits, checked: bool, shuffle: int
) -> tuple[Step, ...]:
    network, rows = start.network, np.empty((len(ties), 6))
    state = new_state(start, movable_branches(network, start.supplied), network.closed)
    count = order(state, ties, target.copy(), TieLimits(*map(float, limits)), checked, shuffle, rows)
    return tuple(
        Step(
            "transfer",
            int(close),
            int(opened),
            math.nan if diverged else loss * BASE_KVA,
            math.nan if diverged else 1 / inverse_v,
            violation if violation > WITHIN_LIMITS else 0.0,
        )
        for close, opened, loss, violation, inverse_v, diverged in rows[:count].tolist()
    )


def _end_loops_first(start: Flow, target: Bools, tie_limits: TieLimits) -> Order:
    """Open the loops of a meshed start where the target is open and the least current flows."""
    flow, steps, safe, blocked = start, [], 0, None
    for k in sorted(np.flatnonzero(start.network.closed & ~target).tolist(), key=start.current_a.__getitem__):
        if ends_a_loop(flow.network, k):
            blocked = blocked or check_open(flow.network, k, start)
            safe += not blocked
            flow = flow.at(flow.network.closed & (np.arange(len(target)) != k))
            steps.append(Step("transfer", open=k).leading_to(flow))
    if not steps or not np.array_equal(feeders(flow.network.at(closed=target)).supplied, start.supplied):
        raise ValueError("the target does not supply the same buses as the start")
    opens = Order("loss", start.network.closed, tuple(steps), safe, blocked)
    return opens.then(_within_a_level(flow, target, tie_limits))

"""The way from one switch state to another: the fewest operations, in a safe order where there is one."""

from dataclasses import replace

from sda_daemon.grid import Flow
from sda_daemon.grid.levels import levels_among
from sda_daemon.grid.network import Bools
from sda_daemon.solver.ordering.depth_first import order_any_steps
from sda_daemon.solver.ordering.order import Order, OrderKind
from sda_daemon.solver.ordering.safety import TieLimits, worst_of
from sda_daemon.solver.ordering.transfers import order_transfers


def order_between(
    start: Flow,
    target: Bools,
    tie_limits: TieLimits,
    kind: OrderKind = "loss",
    *,
    may_interrupt: Bools | None = None,
    end: Flow | None = None,
) -> Order:
    """Order the switches that differ. `end` is the target's flow, for a caller that has it.

    A `loss` order is all transfers, to a target that must supply the same buses from above. It always leads
    there, and `safe` says how far it may be followed live.

    Any other may change who has supply, and has safe steps only: if `blocked`, it goes part of the way.
    A bus that has supply at both ends never loses it on the way, unless it is one that `may_interrupt`.
    A way back is in no hurry, so it lets no violation grow or move if that can be helped.
    """
    if kind == "loss":
        return order_transfers(start, target, tie_limits)
    end = end or start.at(target)
    worst = worst_of(start, end)
    for strictly in (True, False) if kind == "return" and not worst.feasible else (False,):
        steps, blocked = order_any_steps(start, end, worst, tie_limits, may_interrupt, strictly)
        if not blocked:
            break
    return Order(kind, start.network.closed, steps, len(steps), blocked)


def with_interruptions(start: Flow, order: Order, tie_limits: TieLimits) -> Order:
    """Lead a blocked `loss` order to its end by opening first. If that fails too, it stays as it is."""
    whole, worst = order.first(order.safe), worst_of(start, start.at(order.end))
    for level in levels_among(start.network, whole.end != order.end):
        here = start.at(whole.end)
        there = start.at(whole.end ^ level)
        steps, blocked = order_any_steps(here, there, worst, tie_limits, start.supplied)
        if blocked:
            return order
        whole = whole.then(replace(whole, steps=steps, safe=len(steps)))
    return whole
